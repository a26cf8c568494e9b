"""A primal-dual interior-point method for LCPs: how "auto" treats linear and quadratic programs.

See Mehrotra, *On the implementation of a primal-dual interior point method*, and Gondzio, *Multiple centrality
corrections in a primal-dual method for linear programming*.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._bounds import FAR_BOUND
from .._linear import ShiftedSystems
from .._problems import Complementarity, Problem
from .._types import Mask, Vectors
from ._active_set import active_set_step, shifted_systems
from ._base import Method, Run, Step
from ._farkas import FarkasSearch
from ._primal_dual import PrimalDual

# The iterates never reach a bound, so active-set steps finish. That set shows only once the relative gap is small.
_FIRST_POLISH = 1e-8
_FALL_BETWEEN_POLISHES = 30
_MOST_POLISH_STEPS = 4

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
        best = x
        least_error = np.full(run.active.size, np.inf)
        with shifted_systems(problem, self.refines) as systems:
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
        search = FarkasSearch(problem, point)
        polish_below = np.full(run.active.size, _FIRST_POLISH)
        steps_left = np.full(run.active.size, _LAST_STEPS)
        while (run.active & (steps_left > 0)).any():
            point.advance(run.active)
            x = _on_active_bounds(problem, point)
            yield Step(x, unsolvable=search.after_step(run.active))

            gap = point.relative_gap()
            steps_left -= ~(gap > backend.eps**2)
            is_ready = run.active & (gap < polish_below)
            polish_below = np.where(is_ready, gap / _FALL_BETWEEN_POLISHES, polish_below)
            if is_ready.any():
                yield from _polish(problem, systems, x, is_ready, run)


def _on_active_bounds(problem: Complementarity, point: PrimalDual) -> Vectors:
    """The problem's iterate that has each entry on the bound that it is heading for."""
    xp = problem.backend.xp
    side = point.active_bounds()
    push = abs(point.w) * point.systems.w_unit
    x = xp.where(side < 0, problem.lower - push, point.z * point.systems.x_unit)
    return xp.where(side > 0, problem.upper + push, x) if problem.bounds.has_upper else x


def _polish(problem: Complementarity, systems: ShiftedSystems, x: Vectors, wanted: Mask, run: Run) -> Iterator[Step]:
    """Active-set steps, for as long as each has a solution and changes fewer entries than the last."""
    backend = problem.backend
    changes = np.full(wanted.size, np.inf)
    for _ in range(_MOST_POLISH_STEPS):
        piece = problem.piece(x)
        x, is_consistent = active_set_step(problem, systems, x, wanted)
        yield Step(x)

        previous = changes
        changes = backend.read(backend.xp.sum(abs(problem.piece(x) - piece), axis=-1))
        wanted = wanted & run.active & is_consistent & (changes > 0) & (changes < previous)
        if not wanted.any():
            return
