"""A call that JAX traces. The solve, and each linear solve behind a derivative, is a call back to the host.

Nothing is kept between them, since JAX may run each of them any number of times, in any order.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backends import Backend, visitors
from .._problems import Problem
from .._result import Result
from .._types import Array, HostArray, Shape
from .formulas import Solved, attach, has_weight
from .sensitivity import Sensitivity, jacobian_shape
from .solution import Solution

_TEXTS = {"message": "Traced by JAX: `success` and `status` say how the solve ended.", "method": "", "history": ()}
_VECTORS = ("x", "w")
_TYPES: dict[str, Any] = {"success": bool, "unsolvable": bool, "status": np.int32, "nit": np.int32}  # or else floats


class Host(Protocol):
    """A front door. It gets NumPy arrays for the traced ones, which may have more leading dimensions."""

    def solve(self, plain: dict[str, HostArray]) -> Result: ...
    def solution(self, plain: dict[str, HostArray], x: HostArray, success: HostArray) -> Solution: ...


class Signature(NamedTuple):
    given: Backend  # NumPy, in the precision of the solve
    kind: type[Problem]
    result_type: type[Result]
    batch: Shape
    shape: tuple[int, int]  # of the first matrix
    tails: dict[str, Shape]  # each argument's trailing dimensions, which are not part of the batch


def solve(host: Host, signature: Signature, arrays: dict[str, Any]) -> Result:
    from .._backends import jax_graph

    given, kind, result_type, batch, shape, tails = signature
    graph = jax_graph.Graph(given)
    names = [field.name for field in dataclasses.fields(result_type) if field.name not in _TEXTS]
    field_tails = {name: shape[1:] if name in _VECTORS else () for name in names}
    if has_weight(kind, shape):
        field_tails["weight"] = (1,)
    types = {name: _TYPES.get(name, given.host_dtype) for name in field_tails}

    def aligned(values: dict[str, Array]) -> dict[str, Array]:
        """All with as many dimensions of the batch, so that those of `vmap` line up before them."""
        shapes = {name: np.broadcast_shapes(values[name].shape, (1,) * len(batch) + tails[name]) for name in values}
        return {name: graph.xp.broadcast_to(value, shapes[name]) for name, value in values.items()}

    def solve_on_host(plain: dict[str, HostArray]) -> dict[str, HostArray]:
        leading = np.broadcast_shapes(batch, *(value.shape[: -len(tails[name])] for name, value in plain.items()))
        result = host.solve(plain)
        fields = {name: getattr(result, name) for name in names}
        if "weight" in field_tails:
            sensitivity = Sensitivity(host.solution(plain, result.x, result.success), may_change=False)
            fields["weight"] = sensitivity.weights[sensitivity.members]
        return {
            name: np.asarray(fields[name], types[name]).reshape(leading + tail) for name, tail in field_tails.items()
        }

    def outputs_of(values: dict[str, Array]) -> dict[str, Array]:
        shapes = {name: jax_graph.shaped((*batch, *tail), types[name]) for name, tail in field_tails.items()}
        return jax_graph.on_host(solve_on_host, shapes, aligned(values))

    def result_of(outputs: dict[str, Array]) -> Result:
        return result_type(**{name: outputs[name] for name in names}, **_TEXTS)  # type: ignore[arg-type]

    def formulas(values: dict[str, Array], outputs: dict[str, Array]) -> dict[str, Array]:
        state = (
            aligned({name: value for name, value in values.items() if name != "x0"}),
            outputs["x"],
            outputs["success"],
        )
        marks = {"members": outputs["success"], "weight": outputs.get("weight")}
        solves = _Solves(host, jacobian_shape(kind, shape), state)
        return attach(graph, arrays | values, Solved(result_of(outputs), True, marks, kind, solves))

    traced = {name: graph.tensor(value) for name, value in arrays.items() if visitors.is_traced(value)}
    return result_of(jax_graph.with_derivatives(outputs_of, formulas, traced))


class _Solves(NamedTuple):
    """A `Sensitivity` for traced vectors."""

    host: Host
    shape: tuple[int, int]  # of the Jacobian
    state: tuple[dict[str, Array], Array, Array]  # the traced arguments, x and success

    def __call__(self, r: Array, *, transposed: bool) -> Array:
        return self._solve(Sensitivity.__call__, self.shape[0 if transposed else 1], r, transposed)

    def of_normal_equations(self, r: Array, *, transposed: bool) -> Array:
        return self._solve(Sensitivity.of_normal_equations, self.shape[1], r, transposed)

    def _solve(self, method: Callable[..., Array], length: int, r: Array, transposed: bool) -> Array:
        from .._backends import jax_graph

        host = self.host

        def solve_on_host(v: HostArray, plain: dict[str, HostArray], x: HostArray, success: HostArray) -> HostArray:
            batch = np.broadcast_shapes(v.shape[:-1], x.shape[:-1])
            if not v.any():  # as for the step at the solution itself
                return np.zeros((*batch, length), v.dtype)
            sensitivity = Sensitivity(host.solution(plain, x, success), may_change=False)
            members = np.broadcast_to(sensitivity.members, batch)
            d = method(sensitivity, v, members, transposed=transposed, is_tangent=not transposed)
            return np.where(v.any(axis=-1, keepdims=True), d, 0).astype(v.dtype)

        return jax_graph.on_host(solve_on_host, jax_graph.shaped((*r.shape[:-1], length), r.dtype), r, *self.state)
