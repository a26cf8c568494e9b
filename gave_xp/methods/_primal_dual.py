"""The iterate of the interior-point method, and its step."""

import math
from typing import NamedTuple

import numpy as np

from .._batch import spread
from .._bounds import FAR_BOUND
from .._linear import ShiftedSolve, ShiftedSystems
from .._problems import Complementarity
from .._types import Array, Mask, Numbers, Vectors

_TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a step may go
_INEXACT = 0.3  # the share of the infeasibility that a solve may leave to the next step
_ROUNDINGS = 16  # of w, in ε of z, since the entries of M are about 1

# The start is so many times as far inside as the first guess was outside. Each factor of ten too many costs two steps.
_START_MARGIN = 3
_LEAST_MARGIN = 1e-2  # beside a drive of 1
_LOOSE_BOUND = 100  # a slack of more margins than this starts with less of a multiplier
_LOOSE_ROW = 1e6  # costs and demands in like units are seldom further apart than this

# Gondzio's corrector aims at a step that is this much longer, with products within a factor of their target.
_LONGER_STEP = 0.3
_CENTRAL = 10
_SHORT_STEP = 0.9  # a longer one leaves it too little to gain

# Steps under `_CRAWL`, each of which lets the point grow by `_GROWTH`, show that the solution is far larger than the
# start. After so many in a row it is quicker to start again, with a margin that is `_WIDER` than the point.
_CRAWL = 0.35
_GROWTH = 1.05
_MOST_CRAWLS = 4
_WIDER = 30

# The power with which the trend of slack over multiplier is carried on, to tell which of the two will vanish.
_STEPS_AHEAD = 3


class Direction(NamedTuple):
    z: Vectors
    slack: Array
    multiplier: Array
    reach: Vectors  # the length at which the first slack or multiplier is zero


class PrimalDual:
    """A point z strictly inside the bounds, with a slack and a multiplier for each bound, in the units of `systems`.

    Those have a leading axis for the lower bound and, if any is finite, the upper. A bound that is infinite, or that
    fixes its variable, is not counted: its slack stays 1 and its multiplier 0. Nor is a far one, unless it `sees_far`:
    wherever the solutions reach that far the barrier would draw z halfway there, and no digits would be left.
    """

    def __init__(
        self, problem: Complementarity, systems: ShiftedSystems, active: Mask, restarts: int, sees_far: bool
    ) -> None:
        backend = problem.backend
        xp = backend.xp
        zero = xp.zeros_like(problem.b)
        self.backend = backend
        self.systems = systems
        self.b = problem.b / systems.w_unit
        self.lower = problem.lower / systems.x_unit + zero
        self.upper = problem.upper / systems.x_unit + zero
        self.movable = backend.cast(self.lower < self.upper)

        sides = 1 + problem.bounds.has_upper
        bounds = xp.stack([self.lower, self.upper][:sides])
        nearest = xp.minimum(xp.maximum(zero, self.lower), self.upper)
        is_in_sight = abs(bounds - nearest) < (math.inf if sees_far else FAR_BOUND)
        is_counted = is_in_sight & (self.lower < self.upper)
        self.counted = backend.cast(is_counted)
        self.inward = self.counted * xp.stack([zero + 1, zero - 1][:sides])
        self.bounds = xp.where(is_counted, bounds, 0.0)
        self.count = xp.clip(self._total(self.counted), min=1.0)
        self._uncounted = 1 - self.counted

        w = systems.M.matvec(nearest) - self.b
        self._surplus = self._surplus_of_loose_rows(nearest, w)
        self._is_tight = backend.cast(self._over_sides(self._surplus) == 0)  # the rounding of other rows is huge
        self._guess, self._margin = self._first_guess(
            nearest, w - self._over_sides(self.inward * self._surplus), active
        )
        self._size = np.zeros(active.size)
        self._crawls = np.zeros(active.size, int)
        self._restarts_left = np.full(active.size, restarts)
        self.z, self.slack, self.multiplier = self._start()
        self.dz = zero  # the direction of the last step
        self._earlier_ratio = self._ratio()
        self._measure()

    def _surplus_of_loose_rows(self, nearest: Vectors, w: Vectors) -> Array:
        """The multipliers at the point nearest to 0 that dwarf every violation there, and else 0.

        They belong to constraints that are far from active, and must not set the size of the start.
        """
        xp = self.backend.xp
        multiplier = self.inward * w
        multiplier = xp.where((multiplier > 0) & (self.bounds == nearest), multiplier, 0.0)
        violation = self.backend.max_abs(self.movable * (w - self._over_sides(self.inward * multiplier)))
        return xp.where(multiplier > _LOOSE_ROW * violation, multiplier, 0.0)

    def _first_guess(self, nearest: Vectors, w: Vectors, active: Mask) -> tuple[Vectors, Vectors]:
        """Mehrotra's: the solution with a spring to the box in place of each bound; and the margin to start with."""
        backend = self.backend
        xp = backend.xp
        springs = xp.max(self.counted, axis=0)
        movable = self.movable * self._is_tight
        solve = self.systems.factor(springs, movable, xp.zeros_like(nearest), active)
        move = solve(-w, _INEXACT * backend.read(backend.norm(w)))
        z = nearest + move
        outside = self._largest(self.inward * (self.bounds - z))
        typical_force = self._total(self.counted * abs(move)) / self.count
        return z, _START_MARGIN * xp.clip(xp.maximum(outside, typical_force), min=_LEAST_MARGIN)

    def _start(self) -> tuple[Vectors, Array, Array]:
        """The first guess moved inside by the margin, with its slacks, and multipliers of that size."""
        xp = self.backend.xp
        margin = self._margin
        # A large slack or multiplier gets a small partner, so that their product does not dominate μ.
        inset = margin * margin / (margin + self._over_sides(self._surplus))
        inset = xp.minimum(inset, (self.upper - self.lower) / 2)
        z = xp.minimum(xp.maximum(self._guess, self.lower + inset), self.upper - inset)
        # Beside a huge bound the inset may be lost in z, but the slack keeps it.
        slack = xp.where(self.counted > 0, xp.maximum(self.inward * (z - self.bounds), inset), 1.0)
        return z, slack, self._surplus + self.counted * margin * _at_most_one(xp, _LOOSE_BOUND * margin / slack)

    def _restart_if_outgrown(self, length: Numbers) -> None:
        backend = self.backend
        xp = backend.xp
        previous = self._size
        size = xp.maximum(backend.max_abs(self.z - self._guess), self._largest(self.multiplier - self._surplus))
        self._size = backend.read(size)
        self._crawls = np.where((length < _CRAWL) & (self._size > _GROWTH * previous), self._crawls + 1, 0)
        has_outgrown = (self._crawls >= _MOST_CRAWLS) & (self._restarts_left > 0)
        if not has_outgrown.any():
            return
        has_outgrown &= backend.read(size / self._margin) > _START_MARGIN
        restarts = spread(backend, has_outgrown, self.z)
        self._margin = xp.where(restarts, _WIDER * size, self._margin)
        z, slack, multiplier = self._start()
        self.z = xp.where(restarts, z, self.z)
        self.slack = xp.where(restarts, slack, self.slack)
        self.multiplier = xp.where(restarts, multiplier, self.multiplier)
        self._crawls[has_outgrown] = 0
        self._restarts_left -= has_outgrown

    def _measure(self) -> None:
        self.w = self.systems.M.matvec(self.z) - self.b
        self.products = self.slack * self.multiplier
        self.mu = self._total(self.products) / self.count
        self.infeasibility = self.movable * (self.w - self._over_sides(self.inward * self.multiplier))
        self.infeasibility_norm = self.backend.norm(self._is_tight * self.infeasibility)

    def advance(self, active: Mask) -> None:
        """Take a step of Mehrotra's predictor and corrector."""
        backend = self.backend
        xp = backend.xp
        solve = self.systems.factor(self._over_sides(self.multiplier / self.slack), self.movable, self.z, active)
        goal = self._allowed_residual()

        predictor = self._direction(solve, -self.products, goal)
        target = self._target(predictor)
        change = self.counted * target - self.products - predictor.slack * predictor.multiplier
        direction = self._direction(solve, change, goal)

        for _ in range(self.systems.correctors):
            if backend.read(direction.reach).min() >= _SHORT_STEP:
                break
            change = change + self._towards_centre(direction, target)
            corrected = self._direction(solve, change, goal)
            if not (backend.read(corrected.reach - direction.reach) > 0).all():
                break
            direction = corrected

        length = _at_most_one(xp, _TO_BOUNDARY * direction.reach)
        self._earlier_ratio = self._ratio()
        self.z = self.z + length * direction.z
        self.slack, self.multiplier = self._moved(direction, length)
        self.dz = direction.z
        self._restart_if_outgrown(backend.read(length))
        self._measure()

    def _allowed_residual(self) -> Numbers:
        """What a solve may leave. Chasing the rounding of w would send z far along a direction that M hardly sees."""
        backend = self.backend
        xp = backend.xp
        harmless = self.mu / (1 + backend.max_abs(self.z))  # it adds no more than μ to the gap
        allowed = _INEXACT * xp.maximum(self.infeasibility_norm, harmless)
        return backend.read(xp.maximum(allowed, _ROUNDINGS * backend.eps * backend.norm(self.z)))

    def _target(self, predictor: Direction) -> Vectors:
        """The μ to aim at. The more the predictor gains, the less centring is needed."""
        xp = self.backend.xp
        slack, multiplier = self._moved(predictor, _at_most_one(xp, predictor.reach))
        share_left = self._total(slack * multiplier) / (self.count * self.mu + self.backend.tiny)
        return _at_most_one(xp, share_left) ** 3 * self.mu

    def _direction(self, solve: ShiftedSolve, change: Array, goal: Numbers) -> Direction:
        """Newton's, towards feasibility and this `change` in the products of slacks and multipliers."""
        xp = self.backend.xp
        pull = change / self.slack
        dz = solve(self._over_sides(self.inward * pull) - self.infeasibility, goal)
        d_slack = self.inward * dz
        slack_growth = d_slack / self.slack
        d_multiplier = pull - self.multiplier * slack_growth
        growth = xp.minimum(slack_growth, d_multiplier / (self.multiplier + self._uncounted))
        fall = self._largest(-growth)
        return Direction(dz, d_slack, d_multiplier, 1 / xp.where(fall > self.backend.eps, fall, self.backend.eps))

    def _towards_centre(self, direction: Direction, target: Vectors) -> Array:
        """Gondzio's change to the products that would be far from their `target` after a longer step."""
        xp = self.backend.xp
        slack, multiplier = self._moved(direction, _at_most_one(xp, direction.reach + _LONGER_STEP))
        products = slack * multiplier
        central = xp.minimum(xp.maximum(products, target / _CENTRAL), target * _CENTRAL)
        return self.counted * xp.maximum(central - products, -_CENTRAL * target)

    def _moved(self, direction: Direction, length: Vectors) -> tuple[Array, Array]:
        return self.slack + length * direction.slack, self.multiplier + length * direction.multiplier

    def active_bounds(self) -> Vectors:
        """−1 or 1 where z is heading for its lower or upper bound, and else 0.

        The trend of slack over multiplier (Tapia's indicator) tells early and in any units, but is noise at the end.
        The ratio itself tells late, and surely.
        """
        ratio = self._ratio()
        is_active = ratio * (ratio / self._earlier_ratio) ** _STEPS_AHEAD < 1
        return -self._over_sides(self.inward * self.backend.cast(is_active))

    def relative_gap(self) -> Numbers:
        """μ beside the terms of zᵀw, or beside the drive if they are small."""
        terms = self.backend.xp.sum(abs(self.z) * (abs(self.b) + abs(self.w)), axis=-1, keepdims=True)
        return self.backend.read(self.mu / (1 + terms / self.count))

    def _ratio(self) -> Array:
        return self.slack / (self.multiplier + self._uncounted)

    def _over_sides(self, values: Array) -> Vectors:
        return values[0, ...] if values.shape[0] == 1 else values[0, ...] + values[1, ...]

    def _total(self, values: Array) -> Vectors:
        return self.backend.xp.sum(values, axis=(0, 3))[..., None]

    def _largest(self, values: Array) -> Vectors:
        return self.backend.xp.max(values, axis=(0, 3))[..., None]


def _at_most_one(xp: Array, values: Vectors) -> Vectors:
    return xp.where(values < 1, values, 1.0)
