"""The whole policy of the default method. Its numbers are in `gave_xp._tuning`."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _tuning as tuning
from .._operators import Storage
from .._problems import Complementarity, Gave, Problem, Regression, Ridge
from .._problems.solvable import why_solvable
from .._tuning import Budget
from .._types import Mask
from . import _costs
from ._accelerated import Accelerated
from ._active_set import ActiveSet
from ._band_newton import BandNewton
from ._base import Method, Stage, check_choice
from ._compressed import CompressedSweeps
from ._enumerate import Enumerate
from ._gradient import ProjectedGradient
from ._interior import InteriorPoint
from ._jacobi import Jacobi
from ._lawson_hanson import LawsonHanson
from ._lemke import Lemke
from ._map import MAP
from ._multigrid import Multigrid
from ._newton import GaussNewton, Newton, SettledNewton
from ._newton_cg import NewtonCG
from ._peaceman_rachford import PeacemanRachford
from ._picard import RefinedPicard
from ._pivoting import Pivoting
from ._projected_cg import ProjectedCG
from ._psor import PSOR
from ._ridge_cg import RidgeCG
from ._sla import SLA
from ._smoothing import SmoothingNewton


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Start with what the matrices' traits favour, and move on from the best point whenever the rate is too slow.

    Parameters
    ----------
    fused : bool
        Whether compiled kernels may take the place of whole solves and of sweeps.
    """

    fused: bool = True

    name = "auto"

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))

    def route(self, problem: Problem) -> Iterator[Stage]:
        return self._as_asked(_route(problem))

    def overtime(self, problem: Problem) -> Iterator[Stage]:
        return self._as_asked(_overtime(problem))

    def _as_asked(self, stages: Iterator[Stage]) -> Iterator[Stage]:
        if self.fused:
            return stages
        return (stage._replace(method=stage.method.unfused()) for stage in stages)

    def finishing(self, problem: Problem, last: Method | None) -> Callable[[Problem], Iterator[Stage]] | None:
        route = _finishing_route(problem, last)
        return route and (lambda strict: self._as_asked(route(strict)))

    def advice(self, problem: Problem) -> str:
        if reason := why_solvable(problem):
            advice = (
                f"Every method that suits it was tried. It has a solution, since {reason}, but may be too "
                "ill-conditioned for rtol, or need an x0 near one."
            )
        else:
            advice = "Every method that suits it was tried: the problem may have no solution, or need an x0 near one."
        if problem.traits.can_factor:
            return advice
        return f"{advice} A factorisation would not fit in memory or in time, so only iterative solves were used."


def _route(problem: Problem) -> Iterator[Stage]:
    if isinstance(problem, Gave):
        yield from _quick_equation(problem)
        yield from _thorough_equation(problem)
    elif isinstance(problem, Regression):
        yield from _regression(problem)
    elif isinstance(problem, Complementarity):
        yield from _quick_lcp(problem)
        yield from _thorough_lcp(problem)
        yield from _last_search(problem)


def _finishing_route(problem: Problem, last: Method | None) -> Callable[[Problem], Iterator[Stage]] | None:
    if isinstance(problem, Gave):
        return _finish_equation
    if isinstance(last, InteriorPoint) and not isinstance(problem, Regression):
        return _finish_program
    if isinstance(last, PSOR) and not problem.traits.is_dominant_as_given:
        return _finish_by_sweeps
    # No residual test bounds the error of an ill-conditioned problem, so direct methods go on to all the digits.
    # Iterative ones converge only where that is not needed, and would be slowed many times over.
    if last is None:
        is_direct = problem.traits.factors_cheaply and not _shares_factors(problem)
    else:
        is_direct = not isinstance(last, PSOR | Multigrid | PeacemanRachford | RidgeCG) and problem.traits.can_factor
    return _finish_directly if is_direct else None


def _overtime(problem: Problem) -> Iterator[Stage]:
    """First the methods that need no factorisation, in case there was no time for one. Then ever new starts."""
    traits = problem.traits
    is_equation = isinstance(problem, Gave)
    if is_equation and traits.has_entries:
        yield Stage(Accelerated(), tuning.WHILE_PROGRESSING, balanced=True)
    elif isinstance(problem, Complementarity) and traits.has_positive_diagonal:
        yield Stage(PSOR(), tuning.WHILE_PROGRESSING)
    if isinstance(problem, Regression):  # it is convex, so another start is no help
        return
    if Enumerate.is_affordable(problem, tuning.OVERTIME_SEARCH):
        yield Stage(Enumerate())  # for as long as the time limit allows
    for seed in itertools.count(tuning.MANY_RESTARTS):
        yield Stage(Newton(), tuning.RESTARTED_NEWTON, balanced=is_equation, start=seed)
        yield Stage(SmoothingNewton(), tuning.SMOOTHING, balanced=is_equation, start=seed)


def _early_search(problem: Problem) -> Iterator[Stage]:
    """A tiny problem, or one that falls into small blocks, is searched sooner than restarts would solve it."""
    if not isinstance(problem, Regression) and Enumerate.is_cheap(problem):
        yield Stage(Enumerate(tuning.SHORT_SEARCH))


def _last_search(problem: Problem) -> Iterator[Stage]:
    if Enumerate.is_affordable(problem, tuning.LAST_SEARCH):
        yield Stage(Enumerate(tuning.LAST_SEARCH))
    elif Enumerate.is_affordable(problem, tuning.OVERTIME_SEARCH):  # it cannot end, but may well meet a solution
        yield Stage(Enumerate(tuning.SHORT_SEARCH))


def _has_many_right_hand_sides(problem: Problem) -> bool:
    return problem.members_per_matrix >= tuning.MANY_RIGHT_HAND_SIDES


def _shares_factors(problem: Problem) -> bool:
    return tuning.shares_factors(problem.shape[1], problem.members_per_matrix) and problem.traits.can_factor_each_group


# Equations


def _quick_equation(problem: Problem) -> Iterator[Stage]:
    """Most problems end here."""
    traits = problem.traits
    if not traits.has_entries:
        return
    if traits.is_tiny and not _has_many_right_hand_sides(problem):
        yield Stage(Newton(), tuning.FIRST_NEWTON)
    elif traits.is_banded:
        yield from _banded_equation(problem)
    elif _suits_relaxation(problem):
        yield from _dominant_equation(problem)
    elif not _costs.factors_sooner_than_sweeps(problem):
        yield from _sweeps_then_picard(problem)


def _suits_relaxation(problem: Problem) -> bool:
    """B's other entries are not weighed: sweeps often converge in spite of them, and are left at once if not."""
    traits = problem.traits
    if not traits.is_sparse or problem.B.storage is Storage.DENSE:
        return False
    is_dominant = traits.is_dominant and traits.outweighs_second
    return is_dominant and (traits.has_diagonal_second or not _costs.factors_sooner_than_sweeps(problem))


def _banded_equation(problem: Problem) -> Iterator[Stage]:
    """A tridiagonal solve costs about four sweeps, so they are tried only on a wider band."""
    traits = problem.traits
    is_alone = problem.batch == (1, 1)
    if not (is_alone and traits.is_tridiagonal) and traits.is_dominant and traits.outweighs_second:
        yield Stage(PSOR(), tuning.SWEEPS_BEFORE_BAND)
    if is_alone:
        yield Stage(BandNewton(), tuning.FIRST_NEWTON)


def _dominant_equation(problem: Problem) -> Iterator[Stage]:
    """Relaxation, while its rate beats what follows. With a diagonal B, that is what an LCP on a mesh gets."""
    traits = problem.traits
    on_host = problem.backend.on_host
    relaxation = PSOR() if on_host else Jacobi()
    if not traits.has_diagonal_second:
        yield Stage(relaxation, tuning.SWEEPS_BEFORE_NEWTON)
        return
    yield Stage(relaxation, tuning.SWEEPS_BEFORE_MULTIGRID)
    if not on_host and traits.is_symmetric:
        yield Stage(NewtonCG(), tuning.STEPS_BEFORE_MULTIGRID)
    if Multigrid.is_useful(problem):
        yield Stage(Multigrid(), tuning.MULTIGRID)
    yield Stage(NewtonCG() if traits.is_symmetric else relaxation, tuning.SWEEPS_BEFORE_NEWTON)


def _sweeps_then_picard(problem: Problem) -> Iterator[Stage]:
    """Sweeps go on while they promise to beat a factorisation."""
    can_factor = problem.traits.can_factor_each_group
    if not RefinedPicard.has_factors(problem):
        share = CompressedSweeps.share_of_rows(problem)
        sweeps = _costs.sweeps_per_factorisation(problem, share) if can_factor else tuning.SWEEPS_BEFORE_KRYLOV
        budget = Budget(sweeps, tuning.SWEEP_PATIENCE, forecast=True)
        if share:
            if sweeps > tuning.FEW_SWEEPS or not problem.traits.looks_ill_conditioned:
                yield Stage(CompressedSweeps(), budget)
        elif sweeps >= tuning.LEAST_SWEEPS and not problem.traits.is_tiny:
            yield Stage(Accelerated(), budget)
    if can_factor:
        steps = tuning.PICARD_STEPS * min(problem.members_per_matrix, 10)
        yield Stage(RefinedPicard(), Budget(steps, patience=4, forecast=True))


def _thorough_equation(problem: Problem) -> Iterator[Stage]:
    traits = problem.traits
    if traits.has_entries and not traits.can_factor:
        yield Stage(Accelerated(), tuning.BALANCED_SWEEPS, balanced=True)
    # A small problem may have another solution, with less rounding, that is cheap to look for.
    newton = tuning.TALL_NEWTON if traits.is_tall else tuning.LONG_NEWTON
    yield Stage(Newton(), newton, balanced=True, is_final_at_rounding=not traits.is_small)
    if not traits.is_tall:
        yield from _early_search(problem)

    if not traits.is_twice_as_tall:
        smoothing = tuning.LONG_SMOOTHING if traits.is_small else tuning.SMOOTHING
        yield Stage(SmoothingNewton(), smoothing, balanced=True, start="given")
    elif traits.has_entries:
        sweeps = tuning.JACOBIAN_SWEEPS if traits.can_factor else tuning.LONG_JACOBIAN_SWEEPS
        yield Stage(Accelerated(direction="jacobian"), sweeps, balanced=True)

    if traits.can_factor and traits.has_rmatvec:
        search = tuning.LONG_PROJECTIONS if traits.is_small else tuning.PROJECTIONS
        yield Stage(MAP(), tuning.ONE_PROJECTION if traits.is_twice_as_tall else search, balanced=True, start="given")
    if traits.is_small and not traits.is_twice_as_tall:
        yield Stage(SLA(), tuning.LINEAR_PROGRAMS, balanced=True, start="given")
        for seed in range(tuning.EQUATION_RESTARTS):
            yield Stage(Newton(), tuning.RESTARTED_NEWTON, balanced=True, start=seed)
    if traits.is_tall and traits.has_rmatvec:
        yield Stage(GaussNewton())
    yield from _last_search(problem)  # after the descent, since a proof that there is no solution ends the solve


def _finish_equation(problem: Problem) -> Iterator[Stage]:
    yield from _quick_equation(problem)
    if problem.traits.can_factor and not problem.traits.is_tiny:
        yield Stage(Newton(), tuning.FINISHING)


# Complementarity


def _is_large_program(problem: Complementarity) -> bool:
    """Pivoting and Newton's method wander on a program's degenerate bases, at a new sparse LU for each step."""
    return problem.shape[0] > tuning.RELAXED_ORDER and problem.traits.is_optimality_system


def _member_by_member(problem: Complementarity, *stages: Stage) -> Iterator[Stage]:
    """Members that share a matrix in symmetric form take turns with its one factorisation."""
    count = problem.tolerance.size
    if count == 1 or problem.traits.symmetric_form is None or problem.shape[0] <= tuning.RELAXED_ORDER:
        yield from stages
        return
    for member in range(count):
        yield from (stage._replace(only=np.arange(count) == member) for stage in stages)


def _interior_point(problem: Complementarity, tries_guess: bool = False) -> Iterator[Stage]:
    """One run that takes far bounds for none, and another that sees them if there are any."""
    yield from _member_by_member(problem, Stage(InteriorPoint(tries_guess=tries_guess)))
    if InteriorPoint.has_far_bounds(problem):
        yield from _member_by_member(problem, Stage(InteriorPoint(sees_far=True)))


def _program(problem: Complementarity) -> Iterator[Stage]:
    """Ever more cautious runs of the interior-point method. Nearly all problems end in the first."""
    yield from _interior_point(problem, tries_guess=True)
    yield from _member_by_member(
        problem,
        Stage(InteriorPoint(widens=False)),
        Stage(InteriorPoint(widens=False, refines=False), is_final_at_rounding=True),
    )


def _finish_program(problem: Problem) -> Iterator[Stage]:
    assert isinstance(problem, Complementarity)
    return _member_by_member(problem, Stage(ActiveSet(), tuning.LAST_ACTIVE_SET))


def _finish_by_sweeps(problem: Problem) -> Iterator[Stage]:
    """In uneven units the drive is loose for the smaller unknowns, so the sweeps go on to rounding level."""
    yield Stage(PSOR(), tuning.SWEEPS_BEFORE_NEWTON)


def _quick_lcp(problem: Complementarity) -> Iterator[Stage]:
    """Problems with a structure that a specialised method can use."""
    traits = problem.traits
    if _shares_factors(problem):
        yield Stage(PeacemanRachford(), tuning.PEACEMAN_RACHFORD)
    is_large = problem.shape[0] > tuning.RELAXED_ORDER
    if traits.is_sparse and is_large and traits.is_dominant and traits.has_positive_diagonal:
        if problem.backend.on_host:
            yield Stage(PSOR(), tuning.SWEEPS_BEFORE_MULTIGRID)
        if Multigrid.is_useful(problem):
            yield Stage(Multigrid(), tuning.MULTIGRID, is_final_at_rounding=True)
        yield Stage(PSOR(), tuning.SWEEPS_BEFORE_NEWTON)
    if _is_large_program(problem):
        yield from _program(problem)
    elif traits.factors_cheaply:
        yield Stage(Pivoting(), tuning.PIVOTING)


def _thorough_lcp(problem: Complementarity) -> Iterator[Stage]:
    traits = problem.traits
    n = problem.shape[0]
    # On a mesh √n nodes lie across, and either method may move the free boundary by only one at a time.
    across = math.sqrt(n)
    is_large = n > tuning.LARGE_SPARSE_ORDER
    if is_large and not traits.can_factor_each_group and traits.is_convex:
        yield Stage(ProjectedGradient(), Budget(limit=min(across, _costs.gradient_stretches(problem))))
        if not traits.can_factor:
            yield Stage(ProjectedCG())
    has_tried_interior = _is_large_program(problem)
    if is_large and traits.is_sparse and traits.can_factor and not (traits.is_dominant or has_tried_interior):
        yield Stage(Newton(), tuning.BRIEF_NEWTON, is_final_at_rounding=True)
        yield from _interior_point(problem)
        has_tried_interior = True
    newton = Budget(limit=30 + across, patience=15 if is_large else 6)
    yield Stage(Newton(), newton, is_final_at_rounding=not traits.is_small)
    yield from _early_search(problem)
    if not has_tried_interior:
        yield from _interior_point(problem)
    if traits.can_factor and traits.is_symmetric:  # even if M is indefinite, any local minimum is a solution
        yield Stage(ProjectedCG(), tuning.DESCENT)
    yield Stage(SmoothingNewton(), start="given")
    if traits.has_entries and n * n <= tuning.LEMKE_ENTRIES:
        paths = tuning.MANY_RESTARTS if n <= tuning.MANY_PATHS_ORDER else tuning.FEW_RESTARTS
        yield Stage(Lemke(), Budget(limit=paths))
        for seed in range(tuning.MANY_RESTARTS if n <= tuning.MANY_RESTARTS_ORDER else tuning.FEW_RESTARTS):
            yield Stage(Newton(), tuning.RESTARTED_NEWTON, start=seed)
            if seed % 3 == 0:  # it costs about three times as much
                yield Stage(SmoothingNewton(), tuning.SMOOTHING, start=seed)
    elif traits.has_entries and problem.backend.on_host and n * n <= tuning.DENSIFIED_ENTRIES:
        yield Stage(Lemke(is_short=True), Budget(limit=2))  # one path of each kind


# Regressions


def _needs_qr(problem: Regression) -> Mask:
    """For each member, whether its condition number cannot be squared, and need not be."""
    system = problem.system
    # Small penalties on a wide or rank-deficient L look ill-conditioned, but Newton's method solves such a ridge many
    # times sooner. Only for a few tall ones is a QR for each member affordable.
    is_costly = system.L.shape[0] < system.L.shape[1] or _has_many_right_hand_sides(problem)
    if not system.can_use_qr or (is_costly and not isinstance(problem, Complementarity)):
        return np.zeros(problem.tolerance.size, bool)
    return np.repeat(system.is_ill_conditioned, problem.tolerance.size // system.is_ill_conditioned.size)


def _fills_in(problem: Regression) -> bool:
    """Whether a factorisation would cost more than a thousand products, or cannot be had."""
    traits = problem.traits
    return tuning.krylov_steps(traits.sparse_factor_flops, problem.system.M.entries, traits.can_factor) > 0


def _regression(problem: Regression) -> Iterator[Stage]:
    yield Stage(LawsonHanson(), only=_needs_qr(problem))
    if isinstance(problem, Complementarity):
        yield from _quick_lcp(problem)
        yield from _thorough_lcp(problem)
    elif isinstance(problem, Ridge) and problem.system.uses_woodbury:  # steps are cheap, however large LᵀL is
        yield Stage(SettledNewton(), is_final_at_rounding=True)
        yield Stage(RidgeCG() if _fills_in(problem) else SmoothingNewton())
    else:
        if _fills_in(problem):
            yield Stage(RidgeCG())
        yield Stage(Newton(), is_final_at_rounding=True)
        yield Stage(SmoothingNewton())
    if problem.system.can_use_qr:
        yield Stage(LawsonHanson())


def _finish_directly(problem: Problem) -> Iterator[Stage]:
    if not isinstance(problem, Regression):
        yield Stage(Pivoting(), tuning.FINISHING)
        return
    needs_qr = _needs_qr(problem)
    yield Stage(LawsonHanson(), only=needs_qr)
    yield Stage(Pivoting(), tuning.FINISHING, only=~needs_qr)
