"""A prepared solver as the host's side of a call that JAX traces."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._backends import visitors
from .._derivatives import Solution, traced
from .._result import Result
from .._types import HostArray
from .options import Options


def solve(solver: Any, call: Any) -> Result:
    given = call.given
    if given.name != "numpy":
        raise ValueError(f"JAX is tracing the solve, which is then on the host with NumPy, and not on {given.name}")
    options = dataclasses.replace(call.options, backend="numpy", dtype=visitors.jax_dtype(f"float{given.bits}"))
    m, n = solver._m, solver._n
    tails: dict[str, Any] = dict.fromkeys(call.arrays, (n,)) | {solver._vector_names[0]: (m,)}
    tails |= {name: (length,) for name, length in solver._shaped_lengths.items()}
    tails |= {name: (m, n) for name, rank in zip(solver._matrix_names, solver._ranks, strict=True) if rank == 2}
    signature = traced.Signature(given, solver._kind, solver._result_type, call.layout.shape, (m, n), tails)

    # What runs on the host must hold no tracer, and must not call JAX.
    constants = {name: visitors.as_constant(value) for name, value in call.arrays.items()}
    if any(visitors.is_traced(call.arrays[name]) for name in solver._matrix_names):
        solver = copy.copy(solver)
        solver._matrices = ()
        solver._is_reused = solver._is_plain = False
    result = traced.solve(_Host(solver, constants, dataclasses.replace(options, x0=None)), signature, call.arrays)
    return dataclasses.replace(result, method=options.method.name)


class _Host(NamedTuple):
    solver: Any  # without matrices if any is traced
    constants: dict[str, Any]
    options: Options

    def _with(self, plain: dict[str, HostArray]) -> tuple[Any, dict[str, Any]]:
        """A solver, and the vectors for it."""
        arrays = self.constants | plain
        solver = self.solver
        if not solver._matrices:
            solver = copy.copy(solver)
            solver._matrices = tuple(arrays[name] for name in solver._matrix_names)
        return solver, {name: arrays[name] for name in solver._vector_names}

    def solve(self, plain: dict[str, HostArray]) -> Result:
        solver, vectors = self._with(plain)
        x0 = plain.get("x0", self.constants.get("x0"))
        return solver._solve(tuple(vectors.values()), dataclasses.replace(self.options, x0=x0))

    def solution(self, plain: dict[str, HostArray], x: HostArray, success: HostArray) -> Solution:
        solver, vectors = self._with(plain)
        call = solver._accept(vectors, dataclasses.replace(self.options, x0=x))  # x may have a larger batch
        layout = call.layout
        solved = layout.vectors(np.reshape(success, (*layout.shape, 1))).ravel()
        return solver._solution(call, solver._loaded_for(call), layout.vectors(call.arrays["x0"]), solved)
