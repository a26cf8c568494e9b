"""The LCP with bounds: lower ≤ z ≤ upper, and w = Mz + q is zero, positive at a lower bound or negative at an upper.

With t = z − w, z = clip(t) and the conditions are M clip(t) + q + t − clip(t) = 0. In φ(t) = 2 clip(t) − t, which is
|t| for the bounds 0 and ∞, that reads (M + I)t/2 − (I − M)φ(t)/2 = −q.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._linear import Jacobian
from .._operators import Diagonal, Operator, shifted
from .base import Problem

# Shifts that make a semidefinite M regular, and change a step little. A smoothed Jacobian needs less.
_RIDGE, _SMOOTHED_RIDGE = 1e-8, 1e-13


@dataclasses.dataclass(eq=False, kw_only=True)
class Complementarity(Problem):
    """M is balanced, and `b` is −q."""

    M: Operator
    lower: Array
    upper: Array
    w_unit: Array  # the caller's w is this one's times `w_unit`
    weights: Array  # the same for the relative error
    drive: np.ndarray  # the size of w at the point of the box nearest to 0
    standard: bool  # whether the bounds are 0 and ∞
    given: Backend  # the caller's precision, which may be lower than the working one
    least_share: Array | None = None  # of `reference` that a row is held to, where the bounds set it and q does not

    @functools.cached_property
    def A(self) -> Operator:
        return shifted(self.M.entrywise(lambda entries: entries / 2), self._identity.data / 2)

    @functools.cached_property
    def B(self) -> Operator:
        return shifted(self.M.entrywise(lambda entries: entries / -2), self._identity.data / 2)

    @functools.cached_property
    def _identity(self) -> Diagonal:
        return Diagonal(self.backend, self.backend.full((1, 1, self.M.shape[0]), 1))

    @property
    def matrices(self) -> tuple[Operator, Operator]:
        return self.M, self._identity

    @property
    def is_plain(self) -> bool:
        return self.standard

    @functools.cached_property
    def is_convex(self) -> bool:
        """Whether M looks symmetric and positive semidefinite to a random probe. Only speed depends on it."""
        backend, M = self.backend, self.M
        v = backend.probe((M.groups, 1, M.shape[0]))
        image = M.matvec(v)
        asymmetry = backend.norm(image - M.rmatvec(v)) - 1e3 * backend.eps * backend.norm(image)
        return bool((backend.read(asymmetry) <= 0).all() and (backend.read(backend.xp.vecdot(v, image)) > 0).all())

    def clip(self, t: Array) -> Array:
        z = self.backend.xp.maximum(t, self.lower)
        return z if self.standard else self.backend.xp.minimum(z, self.upper)

    def inside(self, t: Array) -> Array:
        return self.backend.cast((t > self.lower) & (t < self.upper))

    def kink(self, x: Array) -> Array:
        return super().kink(x) if self.standard else 2 * self.clip(x) - x

    def slope(self, x: Array) -> Array:
        return 2 * self.inside(x) - 1

    def _residual(self, x: Array) -> Array:
        z = self.clip(x)
        return self.M.matvec(z) - self.b + (x - z)

    def pencil(self, p: Array, q: Array, ridge: float = 0) -> Jacobian:
        """M diag(p) + diag(q)."""
        J = Jacobian(self.M, self._identity, p, q, ridge=ridge)
        J.symmetric = not J.is_dense and self.is_convex
        return J

    def jacobian(self, x: Array) -> Jacobian:
        inside = self.inside(x)
        return self.pencil(inside, 1 - inside, max(_RIDGE, 100 * self.backend.eps))

    def smoothed(self, x: Array, mu: Array) -> tuple[Array, Jacobian]:
        xp, far = self.backend.xp, self.backend.huge**0.4
        z, p = self.clip(x), 0
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            gap = xp.clip(x - bound, -far, far)
            rounded = xp.sqrt(gap * gap + mu * mu)
            z, p = z + sign * mu * mu / (2 * (rounded + xp.abs(gap))), p + sign * gap / (2 * rounded)
        return self.M.matvec(z) - self.b + (x - z), self.pencil(p, 1 - p + self.least_ridge)

    @property
    def least_ridge(self) -> float:
        return max(_SMOOTHED_RIDGE, 10 * self.backend.eps)

    def from_feasible(self, z: Array) -> Array:
        """The t for a point of the box. At a bound, w decides whether the entry stays there or is set free."""
        return z - (1 - self.inside(z)) * (self.M.matvec(z) - self.b)

    def start(self, x0: Array | None) -> Array:
        xp, zero = self.backend.xp, self.backend.full(self.b.shape, 0)
        guess = zero if x0 is None else x0 / self.unit
        return self.from_feasible(self.clip(xp.where(xp.isfinite(guess), guess, zero)))

    def violation(self, z: Array, w: Array) -> Array:
        """The part of w that no bound accounts for. It is never less than the natural residual, and has w's units."""
        xp = self.backend.xp
        held = (z <= self.lower) & (w > 0)
        return xp.where(held if self.standard else held | (z >= self.upper) & (w < 0), 0.0, w)

    @functools.cached_property
    def _magnitudes(self) -> Operator:
        return self.M.entrywise(abs)

    def _weights_at(self, z: Array) -> Array:
        """One large bound must not excuse the rows that it does not enter, so each is held to its own terms."""
        if self.least_share is None:
            return self.weights
        xp, terms = self.backend.xp, self._magnitudes.matvec(abs(z)) * self.weights
        return self.weights / xp.clip(xp.maximum(terms, self.least_share), max=1.0)

    def error(self, x: Array) -> np.ndarray:
        # The caller's test alone would let rows in small units be wrong.
        backend, z = self.backend, self.clip(x)
        wrong = self.violation(z, self.residual(x) - (x - z))
        return np.maximum(
            backend.read(backend.max_abs(wrong * self._weights_at(z))),
            backend.read(backend.max_abs(wrong)) / self.drive,
        )

    def answer(self, x: Array) -> Array:
        return self.given.narrow(self.clip(x) * self.unit)

    def _delivered(self, x: Array) -> tuple[Array, Array]:
        """The z that the caller gets, in this problem's units, and its w in the widest precision."""
        z = self.backend.cast(self.answer(x)) / self.unit
        return z, self.M.wide_matvec(z) - self.backend.widest.cast(self.b)

    def verified_error(self, x: Array) -> np.ndarray:
        wide, (z, w) = self.backend.widest, self._delivered(x)
        return wide.read(wide.max_abs(self.violation(z, w) * wide.cast(self._weights_at(z))))

    def report(self, x: Array, error: np.ndarray) -> dict[str, Any]:
        wide, xp = self.backend.widest, self.backend.xp
        z, w = self._delivered(x)
        w = w * wide.cast(self.w_unit)
        above, below = (wide.cast((z - bound) * self.unit) for bound in (self.lower, self.upper))
        natural = xp.maximum(xp.minimum(w, above), below)
        return {"residual_norm": wide.read(wide.max_abs(natural)), "w": self.given.narrow(w)}
