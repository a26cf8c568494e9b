"""The search for a Farkas certificate.

One solves the problem with q = 0 on the cone of the directions in which the box is unbounded. If there is one, an
interior point runs off along it.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._linear.krylov import least_squares
from .._problems import LCP, Complementarity
from .._types import Mask, Numbers, Vectors
from ._active_set import solve_free_rows
from ._certificate import proves, weigh
from ._primal_dual import PrimalDual

_STALLED = 0.5  # a step that leaves more than this share of the infeasibility is looked at
# A direction is worth a factorisation once it rules out all points up to so many times the drive, and again each time
# that this distance has grown by the second factor.
_FIRST_DISTANCE = 1e3
_FURTHER = 10
_ACTIVE_SET_STEPS = 2  # they finish at once or not at all
_PROJECTIONS = 8  # each levels the slopes that the last one raised
_NOISE = 1e-11  # entries of y under this share of the largest are what a solve leaves of a zero
_NOISE_LEVELS = (1e-4, 1e-8)  # the same for what a step has of other directions, which is not known


class FarkasSearch:
    """Watches the steps of an interior point for a certificate."""

    def __init__(self, problem: Complementarity, point: PrimalDual) -> None:
        backend = problem.backend
        self.problem = problem
        self.point = point
        self._may_fall = ~backend.xp.isfinite(point.lower)
        self._may_rise = ~backend.xp.isfinite(point.upper)
        self._infeasibility = backend.read(point.infeasibility_norm)
        self._next_distance = np.full(self._infeasibility.size, _FIRST_DISTANCE)

    def after_step(self, active: Mask) -> tuple[Mask, Vectors] | None:
        """The members that are now proved to have no solution, if any is; and their certificates."""
        problem = self.problem
        backend = problem.backend
        # A regression always has a solution. In float32, too many problems are within rounding of having none.
        if not (isinstance(problem, LCP) and problem.traits.has_entries and backend.bits == 64):
            return None
        previous = self._infeasibility
        self._infeasibility = backend.read(self.point.infeasibility_norm)
        wanted = active & (self._infeasibility > _STALLED * previous)
        if not wanted.any():
            return None

        # The step shows the direction sooner, and the point itself more steadily.
        step = self._in_cone(self.point.dz)
        whole = self._in_cone(self.point.z)
        step_distance = self._distance(step)
        distance = np.fmax(step_distance, self._distance(whole))
        y = where(backend, step_distance == distance, step, whole)
        wanted &= distance >= self._next_distance
        if not wanted.any():
            return None
        self._next_distance = np.where(wanted, _FURTHER * distance, self._next_distance)

        is_proved = np.zeros_like(wanted)
        for candidate in self._candidates(problem, y, wanted):
            is_new = wanted & ~is_proved & proves(problem, candidate / self.point.systems.w_unit)
            y = where(backend, is_new, candidate, y)
            is_proved |= is_new
            if (is_proved == wanted).all():
                break
        return (is_proved, y / self.point.systems.w_unit) if is_proved.any() else None

    def _distance(self, y: Vectors) -> Numbers:
        """How far from 0 a solution would have to be, by the direction y."""
        backend = self.problem.backend
        _, gap, excess = self._weigh(y)
        return gap / (backend.read(backend.xp.sum(excess, axis=-1)) + backend.tiny)

    def _candidates(self, problem: LCP, y: Vectors, wanted: Mask) -> Iterator[Vectors]:
        """The direction itself, and then ever cleaner versions of it."""
        yield y
        cleaned = y
        for _ in range(_ACTIVE_SET_STEPS):
            cleaned = self._after_active_set_step(cleaned, wanted)
            yield cleaned
        for noise in _NOISE_LEVELS:
            yield from self._projections(problem, self._in_cone(y, noise), noise)

    def _projections(self, problem: LCP, y: Vectors, noise: float) -> Iterator[Vectors]:
        """Least changes to the entries that y has, which level every endless slope that has been seen.

        An active-set step cannot do that where an entry of y and its slope are both zero.
        """
        backend = problem.backend
        xp = backend.xp
        w_unit = self.point.systems.w_unit
        is_level = xp.zeros_like(y) > 0
        for _ in range(_PROJECTIONS):
            _, gap, excess = self._weigh(y)
            if not (gap > 0).any():
                return
            is_level = is_level | (excess > 0)
            terms = problem.system.magnitudes.rmatvec(abs(y) / w_unit)
            scale = xp.where(is_level & (terms > 0), 1 / terms, 0.0)
            slopes = scale * problem.M.rmatvec(y / w_unit)
            # Changes are relative, so that few entries cross zero.
            effects = problem.M.scaled(y / w_unit, scale).transposed()
            rounding = backend.eps * math.sqrt(y.shape[-1])
            changes = least_squares(effects, slopes, rtol=rounding / (problem.norm(slopes).max() + 2 * rounding))
            y = self._in_cone(y * (1 - changes), noise)
            yield y

    def _in_cone(self, y: Vectors, noise: float = _NOISE) -> Vectors:
        """The part of y along which the box is unbounded, with a largest entry of 1 and without its noise."""
        backend = self.problem.backend
        xp = backend.xp
        y = xp.where((y > 0) & self._may_rise | (y < 0) & self._may_fall, y, 0.0)
        y = y / (backend.max_abs(y) + backend.tiny)
        return xp.where(abs(y) > noise, y, 0.0)

    def _after_active_set_step(self, y: Vectors, wanted: Mask) -> Vectors:
        """An active-set step on the problem with q = 0, which makes the entries of Mᵀy that should be zero so."""
        backend = self.problem.backend
        systems = self.point.systems
        is_free = self._may_fall & self._may_rise | (self._in_cone(y - systems.M.matvec(y)) != 0)
        free = backend.cast(is_free)
        z, _, _ = solve_free_rows(self.problem.M, 0 * y, systems, free * y * systems.x_unit, free, wanted)
        return self._in_cone(z / systems.x_unit)

    def _weigh(self, y: Vectors) -> tuple[Vectors, Numbers, Vectors]:
        return weigh(self.problem, y / self.point.systems.w_unit)
