"""The linear solve d = J⁻¹r as an autograd function.

Each of its derivatives is one more solve, with J or Jᵀ, and is written with the function itself. So it has them to
any order, in reverse and in forward mode.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import torch

from .._types import Array
from .factors import Factor, Term, times, transposed
from .pytorch import refuse_tracing
from .transforms import batch_first, is_transforming, private, uncompiled


class Solves(Protocol):
    """The numerical side, on plain tensors. `members` says whose Jacobian each vector is for."""

    def __call__(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array: ...


@dataclasses.dataclass(frozen=True)
class _System:
    """J is a constant plus the `terms`. Their values are the function's inputs, so that each transform sees them."""

    solves: Solves
    n: int
    terms: list[Term]
    is_transposed: bool = False
    is_tangent: bool = False
    is_at_solution: bool = False  # r is then the residual of a solution, and is taken to be zero

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term]

    def with_values(self, values: Sequence[Array]) -> "_System":
        each = iter(values)
        terms = [[factor.with_values(next(each)) for factor in term] for term in self.terms]
        return dataclasses.replace(self, terms=terms)

    def places(self) -> Iterator[tuple[Term, Factor, Term]]:
        """Each factor, between those to its left and to its right."""
        for term in self.terms:
            for k, factor in enumerate(term):
                yield term[:k], factor, term[k + 1 :]

    def for_derivative(self, is_tangent: bool) -> "_System":
        is_transposed = self.is_transposed if is_tangent else not self.is_transposed
        return _System(self.solves, self.n, self.terms, is_transposed, is_tangent)

    def solve(self, r: Array, members: Array) -> Array:
        values = [factor.values for factor in self.factors]
        return _Solve.apply(self.with_values([None] * len(values)), r, members, *values)


def newton_step(solves: Solves, n: int, terms: list[Term], residual: Array, members: Array) -> Array:
    """J⁻¹ times the residual of a solution: n zeros, with the derivatives of that expression."""
    terms = [term for term in terms if any(factor.is_tracked for factor in term)]
    return _System(solves, n, terms, is_at_solution=True).solve(residual, members)


def _solve_plainly(system: _System, r: Array, members: Array) -> Array:
    refuse_tracing()
    d = system.solves(r.detach(), members, transposed=system.is_transposed, is_tangent=system.is_tangent)
    return d.to(r.dtype, copy=True)  # forward mode does not allow a function to return a view


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: _System, r: Array, members: Array, *values: Array) -> Array:
        if system.is_at_solution:
            return r.new_zeros((*members.shape, system.n))
        return uncompiled(_solve_plainly)(system, r, members)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.system, r, context.members, *values = inputs
        context.r_shape = r.shape
        context.has_tangent = False
        context.set_materialize_grads(False)
        context.save_for_backward(output, *values)
        context.save_for_forward(output, *values)

    @staticmethod
    def backward(context: Any, gradient: Array | None) -> tuple[Array | None, ...]:
        system = context.system
        if gradient is None:
            return (None,) * len(context.needs_input_grad)
        is_last_derivative = not (torch.is_grad_enabled() or context.has_tangent or is_transforming())
        if system.is_at_solution and is_last_derivative:
            # The gradients in J's values are multiples of d, which is zero.
            constant = dataclasses.replace(system, terms=[])
            u = constant.for_derivative(is_tangent=False).solve(gradient, context.members)
            return None, u, None, *[None] * len(system.factors)

        d, *values = context.saved_tensors
        system = system.with_values(values)
        u = system.for_derivative(is_tangent=False).solve(gradient, context.members)
        # The loss changes by −uᵀ dJ d.
        on_left, on_right = (d, u) if system.is_transposed else (u, d)
        gradients = []
        for (left, factor, right), is_needed in zip(system.places(), context.needs_input_grad[3:], strict=True):
            part = None
            if is_needed:
                part = -factor.gradient(times(transposed(left), on_left), times(right, on_right))
            gradients.append(part)
        return None, u, None, *gradients

    @staticmethod
    def jvp(context: Any, _: None, r_tangent: Array | None, __: None, *tangents: Array | None) -> Array:
        context.has_tangent = True
        # torch switches forward mode off in here, and an outer `jvp` would then take all this for a constant.
        with private("autograd.forward_ad._set_fwd_grad_enabled")(True):
            d, *values = map(_without_tangent, context.saved_tensors)
            system = context.system.with_values(values)
            r = d.new_zeros(context.r_shape) if r_tangent is None else r_tangent
            for (left, factor, right), tangent in zip(system.places(), tangents, strict=True):
                if tangent is not None:
                    term = [*left, factor.with_values(tangent), *right]
                    r = r - times(transposed(term) if system.is_transposed else term, d)
            return system.for_derivative(is_tangent=True).solve(r, context.members)

    @staticmethod
    def vmap(info: Any, in_dims: Any, system: _System, r: Array, members: Array, *values: Array) -> tuple[Array, int]:
        _, r_dimension, members_dimension, *dimensions = in_dims
        batch_ndim = members.ndim - (members_dimension is not None)
        members = batch_first(members, members_dimension, batch_ndim)
        members = members.expand(info.batch_size, *members.shape[members.ndim - batch_ndim :])
        r = batch_first(r, r_dimension, batch_ndim + 1).expand(*members.shape, -1)
        parts = zip(values, dimensions, system.factors, strict=True)
        batched = [batch_first(value, dimension, batch_ndim + factor.rank) for value, dimension, factor in parts]
        return _Solve.apply(system, r, members, *batched), 0


def _without_tangent(tensor: Array) -> Array:
    """Without that of the innermost forward pass, which is being computed. Outer ones keep theirs.

    An operator's values are None.
    """
    return None if tensor is None else private("_unpack_dual")(tensor, 0).primal


def first_order_only(tensor: Array, why: str) -> Array:
    """The tensor, with a first derivative that raises an error when it is differentiated in turn."""
    return _Limited.apply(tensor, tensor, 1, why)


class _Limited(torch.autograd.Function):
    """The identity, with so many derivatives left. They depend on all that the `source` does, in an unrecorded way."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Array, source: Array, left: int, why: str) -> Array:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        _, source, context.left, context.why = inputs
        context.save_for_backward(source)
        context.save_for_forward(source)

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array, None, None, None]:
        if not context.left:
            raise RuntimeError(context.why)
        return _Limited.apply(gradient, *context.saved_tensors, context.left - 1, context.why), None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Array, *_: Any) -> Array:
        if not context.left:
            raise RuntimeError(context.why)
        return _Limited.apply(tangent, *context.saved_tensors, context.left - 1, context.why)
