"""The iterate of the interior-point method, and its step."""

import math
from typing import NamedTuple

import numpy as np

from .._batch import spread
from .._bounds import FAR_BOUND
from .._linear import ShiftedSystems
from .._problems import LCP, Complementarity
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
    """The changes in the slacks and in the multipliers are shares of their present values."""

    z: Vectors
    slack: Array
    multiplier: Array
    fall: Vectors  # the least of those shares, which is negative if anything falls


class PrimalDual:
    """A point z strictly inside the bounds, with a slack and a multiplier for each bound, in the units of `systems`.

    Those are for the lower bounds and then, if any is finite, for the upper. A bound that is infinite, or that fixes
    its variable, is not counted: its slack and its multiplier stay 1, and have no effect. Nor is a far one, unless it
    `sees_far`: wherever the solutions reach that far the barrier would draw z halfway there, and leave no digits.

    With one side and direct solves, a step is some 60 operations on vectors, and reads nothing back from a device.
    """

    def __init__(
        self, problem: Complementarity, systems: ShiftedSystems, active: Mask, restarts: int, sees_far: bool
    ) -> None:
        self.backend = backend = systems.M.backend
        self.systems = systems
        xp = backend.xp
        self._has_upper = problem.bounds.has_upper
        self.b = backend.cast(problem.b) / systems.w_unit
        self._b_magnitudes = abs(self.b)
        zero = xp.zeros_like(self.b)
        self.lower = backend.cast(problem.lower) / systems.x_unit + zero
        self.upper = backend.cast(problem.upper) / systems.x_unit + zero
        is_movable = self.lower < self.upper
        if isinstance(problem, LCP):  # a block without a drive is solved by its corner, and by no point near that
            is_movable = is_movable & (problem.test.drive > 0)
        self.movable = backend.cast(is_movable)

        bounds = self._by_side(self.lower, self.upper)
        nearest = xp.minimum(xp.maximum(zero, self.lower), self.upper)
        is_in_sight = abs(bounds - self._by_side(nearest)) < (math.inf if sees_far else FAR_BOUND)
        self._is_counted = is_in_sight & self._by_side(is_movable)
        self.counted = backend.cast(self._is_counted)
        self.inward = self.counted * self._by_side(zero + 1, zero - 1) if self._has_upper else self.counted
        self.bounds = xp.where(self._is_counted, bounds, 0.0)
        self.count = xp.clip(self._total(self.counted), min=1.0)
        self._minus_counted = -self.counted
        self._weights = self.counted / self.count + backend.tiny  # of a mean that is never 0
        self._minus_share = backend.full((1, 1, 1), -_TO_BOUNDARY)

        w = systems.M.matvec(nearest) - self.b
        self._surplus = self._surplus_of_loose_rows(nearest, w)
        self._is_tight = self.movable * backend.cast(self._over_sides(self._surplus) == 0)  # others' rounding is huge
        self._guess, self._margin = self._first_guess(nearest, w, active)
        self._size = np.zeros(active.size)
        self._crawls = np.zeros(active.size, int)
        self._may_restart = restarts > 0
        self._restarts_left = np.full(active.size, restarts)
        self.z, self.slack, self.multiplier = self._start()
        self.dz = zero  # the direction of the last step
        self._earlier = self.slack, self.multiplier
        self._measure()

    def _surplus_of_loose_rows(self, nearest: Vectors, w: Vectors) -> Array:
        """The multipliers at the point nearest to 0 that dwarf every violation there, and else 0.

        They belong to constraints that are far from active, and must not set the size of the start.
        """
        xp = self.backend.xp
        multiplier = self.inward * self._by_side(w)
        multiplier = xp.where((multiplier > 0) & (self.bounds == self._by_side(nearest)), multiplier, 0.0)
        violation = self.backend.max_abs(self.movable * (w - self._over_sides(self.inward * multiplier)))
        return xp.where(multiplier > _LOOSE_ROW * violation, multiplier, 0.0)

    def _first_guess(self, nearest: Vectors, w: Vectors, active: Mask) -> tuple[Vectors, Vectors]:
        """Mehrotra's: the solution with a spring to the box in place of each bound; and the margin to start with."""
        backend = self.backend
        xp = backend.xp
        springs = xp.clip(self._over_sides(self.counted), max=1.0)
        solve = self.systems.factor(springs, self._is_tight, xp.zeros_like(nearest), active)
        r = self._is_tight * -w
        move = solve(r, None if self.systems.is_direct else _INEXACT * backend.read(backend.norm(r)))
        z = nearest + move
        outside = xp.max(self.inward * (self.bounds - self._by_side(z)), axis=-1, keepdims=True)
        typical_force = self._total(self.counted * self._by_side(abs(move))) / self.count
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
        slack = xp.maximum(self.inward * (self._by_side(z) - self.bounds), self._by_side(inset))
        multiplier = self._surplus + margin * xp.clip(_LOOSE_BOUND * margin / slack, max=1.0)
        return z, xp.where(self._is_counted, slack, 1.0), xp.where(self._is_counted, multiplier, 1.0)

    def _restart_if_outgrown(self, length: Numbers) -> None:
        backend = self.backend
        xp = backend.xp
        previous = self._size
        multipliers = backend.max_abs(self.counted * self.multiplier - self._surplus)
        size = xp.maximum(backend.max_abs(self.z - self._guess), multipliers)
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
        self.minus_w = self.b - self.systems.M.matvec(self.z)
        self._products = self.slack * self.multiplier
        self.mu = self.backend.dot(self._weights, self._products)
        self._force = self.inward * self.multiplier

    @property
    def infeasibility_norm(self) -> Vectors:
        return self.backend.norm(self._is_tight * (self.minus_w + self._over_sides(self._force)))

    def advance(self, active: Mask) -> None:
        """Take a step of Mehrotra's predictor and corrector."""
        backend = self.backend
        rate = self.inward / self.slack
        solve = self.systems.factor(self._over_sides(self._force * rate), self.movable, self.z, active)
        goal = None if self.systems.is_direct else self._allowed_residual()

        def towards(aim: Array | None) -> Direction:
            """Newton's direction, towards feasibility and products that are `aim` times the present ones, or else 0."""
            dz = solve(self.minus_w if aim is None else self._right_side(aim), goal)
            slack = rate * self._by_side(dz)
            multiplier = (self._minus_counted if aim is None else self._minus_counted + aim) - slack
            return Direction(dz, slack, multiplier, backend.least(slack, multiplier))

        predictor = towards(None)
        second_order = predictor.slack * predictor.multiplier
        target = self._target(predictor, second_order)
        aim = self.counted * target / self._products - second_order
        direction = towards(aim)

        for _ in range(self.systems.correctors):
            if backend.read(direction.fall).min() >= -1 / _SHORT_STEP:
                break
            aim = aim + self._towards_centre(direction, target)
            corrected = towards(aim)
            if not (backend.read(corrected.fall - direction.fall) > 0).all():
                break
            direction = corrected

        length = self._minus_share / backend.xp.clip(direction.fall, max=-_TO_BOUNDARY)
        self._earlier = self.slack, self.multiplier
        self.z = backend.multiply_add(self.z, length, direction.z)
        self.slack, self.multiplier = self._moved(direction, length)
        self.dz = direction.z
        if self._may_restart:
            self._restart_if_outgrown(backend.read(length))
        self._measure()

    def _right_side(self, aim: Array) -> Vectors:
        if self._has_upper:
            return self.minus_w + self._over_sides(self._force * aim)
        return self.backend.multiply_add(self.minus_w, self._force, aim)

    def _allowed_residual(self) -> Numbers:
        """What a solve may leave. Chasing the rounding of w would send z far along a direction that M hardly sees."""
        backend = self.backend
        xp = backend.xp
        harmless = self.mu / (1 + backend.max_abs(self.z))  # it adds no more than μ to the gap
        allowed = _INEXACT * xp.maximum(self.infeasibility_norm, harmless)
        return backend.read(xp.maximum(allowed, _ROUNDINGS * backend.eps * backend.norm(self.z)))

    def _target(self, predictor: Direction, second_order: Array) -> Vectors:
        """The μ to aim at. The more the predictor gains, the less centring is needed.

        A step of length t along it multiplies each product by 1 − t + t² · second_order.
        """
        fall = self.backend.xp.clip(predictor.fall, max=-1.0)  # which is −1/t
        curvature = self.backend.dot(self._weights * self._products, second_order)
        predicted = self.mu + (self.mu + curvature / fall) / fall
        share_left = predicted / self.mu
        return share_left * share_left * predicted

    def _towards_centre(self, direction: Direction, target: Vectors) -> Array:
        """Gondzio's change to the aims of the products that would be far from their `target` after a longer step."""
        xp = self.backend.xp
        reach = -1 / xp.clip(direction.fall, max=-1.0)
        slack, multiplier = self._moved(direction, xp.clip(reach + _LONGER_STEP, max=1.0))
        products = slack * multiplier
        central = xp.minimum(xp.maximum(products, target / _CENTRAL), target * _CENTRAL)
        return self.counted * xp.maximum(central - products, -_CENTRAL * target) / self._products

    def _moved(self, direction: Direction, length: Vectors) -> tuple[Array, Array]:
        multiply_add = self.backend.multiply_add
        slack = multiply_add(self.slack, length * self.slack, direction.slack)
        return slack, multiply_add(self.multiplier, length * self.multiplier, direction.multiplier)

    def active_bounds(self) -> Vectors:
        """−1 or 1 where z is heading for its lower or upper bound, and else 0.

        The trend of slack over multiplier (Tapia's indicator) tells early and in any units, but is noise at the end.
        The ratio itself tells late, and surely.
        """
        ratio = self.slack / self.multiplier
        earlier_slack, earlier_multiplier = self._earlier
        is_active = ratio * (ratio * earlier_multiplier / earlier_slack) ** _STEPS_AHEAD < 1
        return -self._over_sides(self.inward * self.backend.cast(is_active))

    def relative_gap(self) -> Numbers:
        """μ beside the terms of zᵀw, or beside the drive if they are small."""
        terms = self._total(abs(self.z) * (self._b_magnitudes + abs(self.minus_w)))
        return self.backend.read(self.mu / (1 + terms / self.count))

    def _by_side(self, for_lower: Vectors, for_upper: Vectors | None = None) -> Array:
        if not self._has_upper:
            return for_lower
        return self.backend.xp.concat([for_lower, for_lower if for_upper is None else for_upper], axis=-1)

    def _over_sides(self, values: Array) -> Vectors:
        if not self._has_upper:
            return values
        n = values.shape[-1] // 2
        return values[..., :n] + values[..., n:]

    def _total(self, values: Array) -> Vectors:
        return self.backend.xp.sum(values, axis=-1, keepdims=True)
