"""A primal-dual interior-point method for LCPs: how "auto" treats degenerate linear and quadratic programs."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from .._problems import Complementarity, Problem
from .._types import Array, Mask, Vectors
from ._base import Method, Run, Step
from ._smoothing import polished

_TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a step may go
_NEWTON_RTOL = 1e-8  # where the linear solve is iterative; it grows ill-conditioned as μ falls

# A step aims at σμ. A long step shows that the point is well centred, and earns the next one a small σ.
_FIRST_CENTRING = 0.3
_LEAST_CENTRING = 0.03
_MOST_CENTRING = 0.5

# The iterates never reach a bound, so a Newton step on the active set finishes. That set shows only once μ is small.
_FIRST_POLISH = 1e-7
_FALL_BETWEEN_POLISHES = 30


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """Newton steps on Mz + q = λ − ν, (z − lower)λ = μ and (upper − z)ν = μ, while μ falls to zero.

    It converges if M is positive semidefinite, symmetric or not, however singular.
    """

    name = "interior-point"
    factorises = True
    limit = 150
    patience = 60

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        xp = backend.xp
        point = _PrimalDual(problem, x)
        centring = xp.zeros_like(x[..., :1]) + _FIRST_CENTRING
        polish_below = np.full(run.active.size, _FIRST_POLISH)
        while True:
            mu = point.mean_product()
            length = point.advance(centring, mu, run.active)
            centring = xp.clip((1 - length) ** 2, min=_LEAST_CENTRING, max=_MOST_CENTRING)

            host_mu = backend.read(mu)
            ready = run.active & (host_mu < polish_below)
            polish_below = np.where(ready, host_mu / _FALL_BETWEEN_POLISHES, polish_below)
            w = problem.M.matvec(point.z) - problem.b
            yield Step(polished(problem, point.z - w, ready))


class _PrimalDual:
    """A point z strictly inside the bounds, with a slack and a multiplier for each bound.

    Those have a leading axis for the lower and the upper bound. A bound that is infinite, or that fixes its variable,
    is not counted: its slack stays 1 and its multiplier 0.
    """

    def __init__(self, problem: Complementarity, like: Vectors) -> None:
        backend = problem.backend
        xp = backend.xp
        zero = xp.zeros_like(like)
        lower = problem.lower + zero
        upper = problem.upper + zero
        bounds = xp.stack([lower, upper])
        is_counted = xp.isfinite(bounds) & (lower < upper)

        self.problem = problem
        self.inward = xp.stack([zero + 1, zero - 1])
        self.movable = backend.cast(lower < upper)
        self.counted = backend.cast(is_counted)
        self.count = xp.clip(_over_bounds(xp.sum, self.counted), min=1.0)

        # The problem is balanced, so slacks and multipliers of 1 are a fair start.
        margin = xp.clip((upper - lower) / 2, max=1.0)
        self.z = xp.minimum(xp.maximum(zero, lower + margin), upper - margin)
        self.slack = xp.where(is_counted, self.inward * (self.z - bounds), 1.0)
        self.multiplier = self.counted / xp.clip(self.slack, min=1.0)

    def mean_product(self) -> Vectors:
        """μ, the mean of slack times multiplier."""
        return _over_bounds(self.problem.backend.xp.sum, self.slack * self.multiplier) / self.count

    def advance(self, centring: Vectors, mu: Vectors, active: Mask) -> Vectors:
        """Take a Newton step towards products of `centring` times μ, as far as it stays inside. Returns its length."""
        backend = self.problem.backend
        xp = backend.xp
        target = self.counted * centring * mu / self.slack  # the multipliers that would give those products
        dz = self._newton_direction(target, active)
        d_slack = self.counted * self.inward * dz
        d_multiplier = target - self.multiplier - self.multiplier / self.slack * d_slack

        relative_falls = xp.maximum(-d_slack / self.slack, -d_multiplier / (self.multiplier + backend.tiny))
        length = _TO_BOUNDARY / xp.clip(_over_bounds(xp.max, relative_falls), min=_TO_BOUNDARY)
        self.z = self.z + length * dz
        self.slack = self.slack + length * d_slack
        self.multiplier = self.multiplier + length * d_multiplier
        return length

    def _newton_direction(self, target: Array, active: Mask) -> Vectors:
        """Eliminating slacks and multipliers leaves (M + D)dz = λ − ν − (Mz + q), with the `target` for λ and ν."""
        problem = self.problem
        xp = problem.backend.xp
        D = xp.sum(self.multiplier / self.slack, axis=0)
        rhs = xp.sum(self.inward * target, axis=0) - problem.M.matvec(self.z) + problem.b
        # D grows without limit at an active bound, so the columns are scaled. A fixed variable gets a unit column.
        scale = self.movable / (1 + D)
        J = problem.pencil(scale, 1 - self.movable + scale * D + problem.least_ridge)
        return scale * J.solve(rhs, active, rtol=_NEWTON_RTOL)


def _over_bounds(reduction: Callable[..., Array], values: Array) -> Vectors:
    """Reduce an array (2, g, s, n) to one number for each member."""
    return reduction(values, axis=(0, 3))[..., None]
