"""A primal-dual interior-point method for LCPs: how "auto" treats linear and quadratic programs.

See Mehrotra, *On the implementation of a primal-dual interior point method*, and Gondzio, *Multiple centrality
corrections in a primal-dual method for linear programming*.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import _clock
from .._batch import where
from .._bounds import FAR_BOUND
from .._linear import ShiftedSystems
from .._problems import LCP, Complementarity, Problem
from .._types import Counts, Mask, Numbers, Vectors
from ._active_set import active_set_step, shifted_systems
from ._base import Method, Run, Step
from ._farkas import FarkasSearch
from ._primal_dual import PrimalDual

# The iterates never reach a bound, so active-set steps finish. That set shows only once the relative gap is small.
_FIRST_POLISH = 1e-8
_HURRIED_POLISH = 1e-6  # most of a batch is far beyond this by the time that its last member is there
_FALL_BETWEEN_POLISHES = 30
_MOST_POLISH_STEPS = 4

_STRETCH = 25  # of steps in a hurry, which few well-scaled programs need

_MOST_RESTARTS = 3  # each widens the start a hundredfold or more

# Once the gap is under ε², slacks or multipliers are far below rounding. So many more steps end the method.
_LAST_STEPS = 3


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """Predictor–corrector steps on Mz + q = λ − ν, (z − lower)λ = μ and (upper − z)ν = μ, while μ falls to zero.

    It converges if M is positive semidefinite, symmetric or not, however singular. If such a problem has no solution,
    the steps turn towards a proof of that.
    """

    tries_guess: bool = False  # whether active-set steps from the caller's start go first
    # Widening the start and refining the solves reach large solutions soon. But where the solutions are unbounded they
    # may reach a huge one, which lacks the digits. Without either, it is a proximal-point method.
    widens: bool = True
    refines: bool = True
    sees_far: bool = False  # whether bounds that look like stand-ins for infinity have a barrier
    eliminates: bool = False  # whether the multipliers are eliminated, which needs a dense optimality system
    # Whether it follows the path in one stretch, with one wait a step, and looks neither at the error nor for a proof.
    hurries: bool = False

    name = "interior-point"
    takes = Complementarity
    limit = 200
    patience = 80
    proof = (
        "The problem has no solution: a combination of its rows (a Farkas certificate, which holds to the rounding "
        "of M's entries) shows that no x within the bounds gives w the signs that it needs."
    )

    @staticmethod
    def has_far_bounds(problem: Complementarity) -> bool:
        xp = problem.backend.xp
        bounds = (problem.lower, problem.upper)
        # The method's own units differ a little from the problem's.
        return any(bool(xp.any(xp.isfinite(bound) & (abs(bound) > FAR_BOUND / 1000))) for bound in bounds)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        if self.hurries:
            with shifted_systems(problem, self.refines, self.eliminates) as systems:
                yield from self._steps(problem, systems, x, run)
            return
        best = x
        least_error = np.full(run.active.size, np.inf)
        with shifted_systems(problem, self.refines, self.eliminates) as systems:
            # The error may rise by any factor on the way, which the driver would take for divergence.
            for step in self._steps(problem, systems, x, run):
                error = problem.error(step.x)
                best = where(backend, error < least_error, step.x, best)
                least_error = np.fmin(error, least_error)
                yield step._replace(x=best, estimate=least_error)

    def _steps(self, problem: Complementarity, systems: ShiftedSystems, x: Vectors, run: Run) -> Iterator[Step]:
        backend = problem.backend
        is_linear = not (problem.bounds.has_upper or bool(backend.xp.any(backend.xp.isfinite(problem.lower))))
        if is_linear or (self.tries_guess and run.has_guess):
            yield from _polish(problem, systems, x, run.active, run)

        point = PrimalDual(problem, systems, run.active, _MOST_RESTARTS if self.widens else 0, self.sees_far)
        search = None if self.hurries else FarkasSearch(problem, point)
        polish_below = np.full(run.active.size, _HURRIED_POLISH if self.hurries else _FIRST_POLISH)
        steps_left = np.full(run.active.size, _LAST_STEPS)
        while (run.active & (steps_left > 0)).any():
            steps, gap = (_hurry if self.hurries else _take_step)(point, polish_below, run)
            x = _on_active_bounds(problem, point)
            # In a hurry, a point is judged only once it is polished.
            estimate = np.fmax(np.sqrt(gap), 2 * problem.tolerance) if self.hurries else None
            step = Step(x, steps, estimate, effort=float(np.max(steps)))
            if search and (proof := search.after_step(run.active)):
                step = step._replace(unsolvable=proof[0], certificate=proof[1])
            yield step

            steps_left -= ~(gap > point.backend.eps**2)
            is_ready = run.active & (gap < polish_below)
            polish_below = np.where(is_ready, gap / _FALL_BETWEEN_POLISHES, polish_below)
            if is_ready.any():
                yield from _polish(problem, systems, x, is_ready, run)


def _take_step(point: PrimalDual, goal: Numbers, run: Run) -> tuple[int | Counts, Numbers]:
    point.advance(run.active)
    return 1, point.relative_gap()


def _hurry(point: PrimalDual, goal: Numbers, run: Run) -> tuple[int | Counts, Numbers]:
    """Step until every member's μ is under its goal. Returns the steps that each has needed, and μ."""
    steps = np.zeros(goal.size, np.int64)
    is_waiting = run.active
    clock = _clock.current()
    for _ in range(int(max(1, min(run.left, _STRETCH)))):
        point.advance(run.active)
        steps += is_waiting
        mu = point.backend.read(point.mu)
        is_waiting = is_waiting & (mu >= goal)
        if not np.count_nonzero(is_waiting) or clock.is_over():
            break
    return steps, mu


def _on_active_bounds(problem: Complementarity, point: PrimalDual) -> Vectors:
    """The problem's iterate that has each entry on the bound that it is heading for."""
    backend = problem.backend
    xp = backend.xp
    side = point.active_bounds()
    push = backend.cast(abs(point.minus_w) * point.systems.w_unit)
    x = xp.where(side < 0, problem.lower - push, backend.cast(point.z * point.systems.x_unit))
    if problem.bounds.has_upper:
        x = xp.where(side > 0, problem.upper + push, x)
    return xp.where(problem.test.drive > 0, x, problem.corner) if isinstance(problem, LCP) else x


def _polish(problem: Complementarity, systems: ShiftedSystems, x: Vectors, wanted: Mask, run: Run) -> Iterator[Step]:
    """Active-set steps, for as long as each has a solution and changes fewer entries than the last."""
    backend = problem.backend
    changes = np.full(wanted.size, np.inf)
    for _ in range(_MOST_POLISH_STEPS):
        piece = problem.piece(x)
        x, is_consistent = active_set_step(problem, systems, x, wanted)
        yield Step(x)

        previous = changes
        changes = backend.read(backend.xp.sum(backend.cast(problem.piece(x) != piece), axis=-1))
        wanted = wanted & run.active & is_consistent & (changes > 0) & (changes < previous)
        if not wanted.any():
            return
