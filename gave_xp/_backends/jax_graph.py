"""A caller's arguments as parts of a computation that JAX traces, and functions on the host as steps of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._types import Array, ArrayLike, HostArray, Shape
from .base import Backend
from .choice import is_sparse
from .products import Products
from .visitors import is_traced

Map = Callable[[Array], Array]


def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Call a function of NumPy arrays, once for all that `vmap` maps over. Each `vmap` adds a leading dimension to
    every argument, of length 1 where it does not map over it. `shapes` has a `shaped` for each array that it returns.
    """

    # `jax.enable_x64` does not reach the thread that calls back, where JAX would round float64. So it crosses as bits.
    types = jax.tree.map(lambda value: value.dtype, arguments)

    def on_numpy(*values: Any) -> Any:
        plain = jax.tree.map(lambda value, dtype: _from_bits(np.asarray(value), dtype), values, types)
        return jax.tree.map(_to_bits, function(*plain))

    packed = jax.tree.map(_to_bits, jax.lax.stop_gradient(arguments))
    packed_shapes = jax.tree.map(functools.partial(jax.eval_shape, _to_bits), shapes)
    outputs = jax.pure_callback(on_numpy, packed_shapes, *packed, vmap_method="expand_dims")
    return jax.tree.map(lambda value, shape: _from_bits(value, shape.dtype), outputs, shapes)


def _to_bits(array: Array) -> Array:
    """A float64 as two integers, along one more dimension."""
    return array[..., None].copy().view(np.uint32) if array.dtype == np.float64 else array


def _from_bits(array: Array, dtype: Any) -> Array:
    return array.view(np.float64)[..., 0] if dtype == np.float64 else array


def shaped(shape: Shape, dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def with_derivatives(
    function: Callable[[dict[str, Array]], dict[str, Array]],
    formulas: Callable[[dict[str, Array], dict[str, Array]], dict[str, Array]],
    arguments: dict[str, Array],
) -> dict[str, Array]:
    """`function(arguments)`, of which `formulas(arguments, outputs)` restates some outputs in a differentiable way.

    They are evaluated only if a derivative is asked for.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        (values,), (changes,) = primals, tangents
        outputs = function(values)
        moving = {name: change for name, change in changes.items() if not isinstance(change, SymbolicZero)}
        point = {name: values[name] for name in moving}
        return jax.jvp(lambda moved: outputs | formulas(values | moved, outputs), (point,), (moving,))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(arguments)


@dataclasses.dataclass(frozen=True)
class Factor:
    """A linear map on arrays (..., length)."""

    times: Map
    transposed_times: Map
    is_tracked: bool = False

    def transposed(self) -> "Factor":
        return Factor(self.transposed_times, self.times, self.is_tracked)


def _resized(x: Array, length: int) -> Array:
    """Cut off, or filled up with zeros."""
    missing = length - x.shape[-1]
    return x[..., :length] if missing <= 0 else jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)])


def _inverse_of(J: Map | None, solve: Map, transposed_solve: Map, length: int, r: Array) -> Array:
    """`solve(r)`, for a linear function that JAX cannot look into. `J` is the part of its inverse that has derivatives.

    JAX wants a square system, so the vectors are filled up.
    """
    height = r.shape[-1]
    size = max(height, length)
    d = jax.lax.custom_linear_solve(
        lambda d: 0 * d if J is None else jnp.broadcast_to(_resized(J(d[..., :length]), size), d.shape),
        _resized(r, size),
        lambda _, v: _resized(solve(v[..., :height]), size),
        lambda _, v: _resized(transposed_solve(v[..., :length]), size),
    )
    return d[..., :length]


class Graph:
    """What the code that states the derivatives needs of JAX. It mirrors torch's `Autograd`."""

    xp = jnp
    detach = staticmethod(jax.lax.stop_gradient)
    is_tracked = staticmethod(is_traced)

    def __init__(self, host: Backend) -> None:
        self.host = host
        self.backend = Backend(jnp, None, host.bits)

    def tensor(self, value: ArrayLike) -> Array:
        return jnp.asarray(value, self.host.host_dtype)

    def diagonal(self, value: ArrayLike) -> Factor:
        times = functools.partial(jnp.multiply, self.tensor(value))
        return Factor(times, times, is_traced(value))

    def leading(self, rows: int, columns: int) -> Factor:
        return Factor(lambda x: _resized(x, rows), lambda r: _resized(r, columns))

    def matrix(self, value: ArrayLike) -> Factor:
        if value.ndim < 2:
            return self.diagonal(value)
        if isinstance(value, Products) or is_sparse(value):
            return self._constant(value)
        M = self.tensor(value)
        times, transposed_times = (
            functools.partial(jnp.einsum, indices, M, precision="highest")
            for indices in ("...ij,...j->...i", "...ij,...i->...j")
        )
        return Factor(times, transposed_times, is_traced(value))

    def _constant(self, matrix: Any) -> Factor:
        """Its products are made on the host."""
        host = self.host

        def product(transposed: bool, x: HostArray) -> HostArray:
            if isinstance(matrix, Products):
                return matrix.apply(host, "rmatvec" if transposed else "matvec", x.copy())
            images = x.reshape(-1, x.shape[-1]) @ (matrix if transposed else matrix.T)
            return images.reshape(*x.shape[:-1], matrix.shape[transposed]).astype(host.host_dtype)

        def opaque(transposed: bool, x: Array) -> Array:
            shape = shaped((*x.shape[:-1], matrix.shape[transposed]), host.host_dtype)
            return on_host(functools.partial(product, transposed), shape, x)

        times, transposed_times = (functools.partial(opaque, transposed) for transposed in (False, True))
        m, n = matrix.shape
        return Factor(
            functools.partial(_inverse_of, None, times, transposed_times, m),
            functools.partial(_inverse_of, None, transposed_times, times, n),
        )

    @staticmethod
    def times(term: list[Factor], x: Array) -> Array:
        return functools.reduce(lambda image, factor: factor.times(image), reversed(term), x)

    @staticmethod
    def transposed(term: list[Factor]) -> list[Factor]:
        return [factor.transposed() for factor in reversed(term)]

    def newton_step(self, solves: Any, n: int, terms: list[list[Factor]], residual: Array, members: Array) -> Array:
        """J⁻¹ times the residual of a solution: n zeros, with the derivatives of that expression."""
        terms = [term for term in terms if any(factor.is_tracked for factor in term)]
        J = (lambda d: sum(self.times(term, d) for term in terms)) if terms else None
        r = jnp.broadcast_to(residual - self.detach(residual), (*members.shape, residual.shape[-1]))
        return _inverse_of(
            J, functools.partial(solves, transposed=False), functools.partial(solves, transposed=True), n, r
        )

    def unless(self, is_wrong: Array, error: Exception) -> Array:
        """Zeros, which raise the error as they are computed if anything `is_wrong`."""

        def check(flags: HostArray) -> HostArray:
            if flags.any():
                raise error
            return np.zeros(flags.shape, self.host.host_dtype)

        return on_host(check, shaped(is_wrong.shape, self.host.host_dtype), is_wrong)
