"""Complementarity: lower ≤ z ≤ upper, and w = Mz + q is zero, positive at a lower bound or negative at an upper.

With t = z − w, z = clip(t) and the conditions are M clip(t) + q + t − clip(t) = 0. In φ(t) = 2 clip(t) − t, which is
|t| for the bounds 0 and ∞, that reads (M + I)t/2 − (I − M)φ(t)/2 = −q. Methods iterate on t.
"""

import dataclasses

from .._backends import Backend
from .._bounds import Bounds
from .._linear import Jacobian, LinearSolver
from .._operators import Operator
from .._types import Vectors
from .base import Problem
from .system import SquareSystem

# Shifts that make a semidefinite M regular, and change a step little. A smoothed Jacobian needs less.
_RIDGE = 1e-8
_SMOOTHED_RIDGE = 1e-13


@dataclasses.dataclass(eq=False, kw_only=True)
class Complementarity(Problem):
    """M is balanced, and `b` is −q."""

    system: SquareSystem
    bounds: Bounds
    w_unit: Vectors  # the caller's w is this one's times `w_unit`
    given: Backend  # the caller's precision, which may be lower than the working one

    _point: tuple[Vectors, Vectors, Vectors] | None = dataclasses.field(default=None, init=False)  # the last t, z, w

    @property
    def M(self) -> Operator:
        return self.system.M

    @property
    def lower(self) -> Vectors:
        return self.bounds.lower

    @property
    def upper(self) -> Vectors:
        return self.bounds.upper

    @property
    def is_plain(self) -> bool:
        return self.bounds.are_standard

    def clip(self, t: Vectors) -> Vectors:
        return self.bounds.clip(self.backend, t)

    def inside(self, t: Vectors) -> Vectors:
        """1 where t is strictly between its bounds, and else 0."""
        return self.backend.cast(self.bounds.is_free(t))

    def kink(self, x: Vectors) -> Vectors:
        return abs(x) if self.is_plain else 2 * self.clip(x) - x

    def slope(self, x: Vectors) -> Vectors:
        return 2 * self.inside(x) - 1

    def piece(self, x: Vectors) -> Vectors:
        """−1 at the lower bound, 1 at the upper and 0 between them; and 0 for a fixed entry, which has one piece."""
        if not self.bounds.has_upper:
            return -self.backend.cast(x <= self.lower)
        side = self.backend.cast(x >= self.upper) - self.backend.cast(x <= self.lower)
        return side * self.backend.cast(self.lower < self.upper)

    def towards(self, x: Vectors, target: Vectors) -> Vectors:
        if not self.bounds.has_upper:
            return target
        skips = abs(self.piece(target) - self.piece(x)) > 1
        return self.backend.xp.where(skips, (self.lower + self.upper) / 2, target)

    def gradient(self, z: Vectors) -> Vectors:
        """w = Mz − b."""
        return self.system.product(z) - self.b

    def descent(self, z: Vectors) -> Vectors:
        """−w, by the quickest way."""
        return self.M.residual(self.b, z)

    @property
    def error_weights(self) -> Vectors:
        """The largest product of a violation with its weight is about the `error`."""
        raise NotImplementedError

    def point(self, t: Vectors) -> tuple[Vectors, Vectors]:
        """z and w. The last are kept, so the residual and the verdict share one product."""
        if self._point is None or self._point[0] is not t:
            z = self.clip(t)
            self._point = t, z, self.gradient(z)
        return self._point[1:]

    def _residual(self, x: Vectors) -> Vectors:
        z, w = self.point(x)
        return w + (x - z)

    def from_feasible(self, z: Vectors) -> Vectors:
        """The t for a point of the box. At a bound, w decides whether the entry stays there or is set free."""
        w = self.gradient(z)
        return z - w * (1 - self.inside(z))

    def at_feasible(self, z: Vectors) -> Vectors:
        """A t whose clip is z itself: no entry is set free."""
        w = self.gradient(z)
        xp = self.backend.xp
        is_held = (z <= self.lower) & (w > 0)
        if self.bounds.has_upper:
            is_held = is_held | (z >= self.upper) & (w < 0)
        t = xp.where(is_held, z - w, z)
        self._point = t, z, w
        return t

    def pencil(self, p: Vectors, q: Vectors, ridge: float = 0) -> Jacobian:
        """M diag(p) + diag(q)."""
        is_by_products = self.traits.linear_solver is LinearSolver.KRYLOV
        return Jacobian(*self.matrices, p, q, symmetric=is_by_products and self.traits.is_convex, ridge=ridge)

    def jacobian(self, x: Vectors) -> Jacobian:
        inside = self.inside(x)
        return self.pencil(inside, 1 - inside, max(_RIDGE, 100 * self.backend.eps))

    def smoothed(self, x: Vectors, mu: Vectors) -> tuple[Vectors, Jacobian]:
        xp = self.backend.xp
        far = self.backend.huge**0.4  # stands in for an infinite bound, and can still be squared
        z = self.clip(x)
        slope = xp.zeros_like(x)
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            gap = xp.clip(x - bound, -far, far)
            rounded = xp.sqrt(gap * gap + mu * mu)
            z = z + sign * mu * mu / (2 * (rounded + abs(gap)))  # (rounded − |gap|)/2, without the cancellation
            slope = slope + sign * gap / (2 * rounded)
        return self.M.matvec(z) - self.b + (x - z), self.pencil(slope, 1 - slope + self.least_ridge)

    @property
    def least_ridge(self) -> float:
        return max(_SMOOTHED_RIDGE, 10 * self.backend.eps)

    def limits(self, z: Vectors, is_near: bool) -> Vectors:
        """About the violation that each row may have. It is exact only if z `is_near` a solution."""
        raise NotImplementedError

    def guess(self, x0: Vectors | None) -> Vectors:
        """The point of the box that is nearest to the caller's start."""
        xp = self.backend.xp
        zero = self.backend.full(self.b.shape, 0)
        if x0 is None:
            return self.clip(zero)
        z = x0 / self.unit
        return self.clip(xp.where(xp.isfinite(z), z, zero))

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        return self.at_feasible(self.guess(x0))

    def opening(self, x: Vectors) -> Vectors:
        """With each entry set free that rests on a bound which w pulls it off."""
        z, w = self.point(x)
        return self.backend.xp.where(self.bounds.is_free(x) | (x != z), x, z - w)

    def answer(self, x: Vectors) -> Vectors:
        return self.given.narrow(self.clip(x) * self.unit)
