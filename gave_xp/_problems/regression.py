"""Least squares with a sign constraint or penalty: solved on LᵀL, and verified on L itself.

L has columns of about unit length. The error is the largest entry of the gradient, each over its column's length
and ‖c‖, so that no column's units matter.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._linear import Jacobian
from .._operators import Diagonal, Operator, shifted
from .base import Problem
from .box import Complementarity


@dataclasses.dataclass(eq=False, kw_only=True)
class _Regression(Problem):
    M: Operator  # LᵀL
    L: Operator
    c: Array
    weights: Array
    given: Backend
    _fitted: tuple[Array, Array, Array] | None = dataclasses.field(default=None, init=False)

    def _fit(self, x: Array) -> tuple[Array, Array]:
        """The answer that the caller gets, in this problem's units, and its Lz − c."""
        if self._fitted is None or self._fitted[0] is not x:
            z = self.backend.cast(self.answer(x)) / self.unit
            self._fitted = x, z, self.L.matvec(z) - self.c
        return self._fitted[1:]

    def _unbalanced(self, z: Array, gradient: Array) -> Array:
        """What the constraint or the penalty leaves of the misfit's gradient."""
        raise NotImplementedError

    def verified_error(self, x: Array) -> np.ndarray:
        z, misfit = self._fit(x)
        return self.backend.read(self.backend.max_abs(self._unbalanced(z, self.L.rmatvec(misfit)) * self.weights))

    def report(self, x: Array, error: np.ndarray) -> dict[str, Any]:
        length = self.norm(self.c)
        relative = self.norm(self._fit(x)[1]) / np.where(length > 0, length, 1.0)
        return {"residual_norm": relative * self.reference, "optimality": error}


@dataclasses.dataclass(eq=False, kw_only=True)
class Nonnegative(_Regression, Complementarity):
    """The LCP with M = LᵀL and q = −Lᵀc."""

    def _unbalanced(self, z: Array, gradient: Array) -> Array:
        return self.violation(z, gradient)


@dataclasses.dataclass(eq=False, kw_only=True)
class Ridge(_Regression):
    """(LᵀL + λ + μ)x − (μ − λ)|x| = Lᵀc. The residual takes λ or μ by x's sign: their sum can lose the smaller."""

    lam: Array
    mu: Array

    @functools.cached_property
    def A(self) -> Operator:
        return shifted(self.M, self.lam + self.mu)

    @functools.cached_property
    def B(self) -> Operator:
        return Diagonal(self.backend, self.mu - self.lam)

    @functools.cached_property
    def matrices(self) -> tuple[Operator, Operator]:
        return self.M, Diagonal(self.backend, self.backend.full((1, 1, self.M.shape[0]), 1))

    def _penalty(self, x: Array) -> Array:
        return 2 * self.backend.xp.where(x >= 0, self.lam, self.mu)

    def _residual(self, x: Array) -> Array:
        return self.M.matvec(x) + self._penalty(x) * x - self.b

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(*self.matrices, self.backend.xp.ones_like(x), self._penalty(x), symmetric=True)

    def start(self, x0: Array | None) -> Array:
        zero = self.backend.full(self.b.shape, 0)
        return zero if x0 is None else self.backend.xp.where(self.backend.norm(self.b) > 0, x0 / self.unit, zero)

    def answer(self, x: Array) -> Array:
        return self.given.narrow(x * self.unit)

    def _unbalanced(self, z: Array, gradient: Array) -> Array:
        return gradient + self._penalty(z) * z
