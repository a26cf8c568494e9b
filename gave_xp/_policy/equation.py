"""The order of methods for Ax − B|x| = b."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._backends import NumPyBackend
from .._operators import Operator, Storage
from .._problems import Gave, Problem
from .._problems.traits import Traits
from .._tuning import Budget
from ..methods import MAP, PSOR, SLA, Accelerated, Multigrid, Newton, Picard, SmoothingNewton
from ..methods._band_newton import BandNewton
from ..methods._base import Method
from ..methods._compressed import CompressedSweeps
from ..methods._jacobi import Jacobi
from ..methods._newton import GaussNewton
from ..methods._newton_cg import NewtonCG
from ..methods._picard import RefinedPicard
from . import costs
from .search import early_search, last_search
from .stage import Attempt, Plan, Stage, named

_NEWTON = Attempt("newton", "SmallNewton")
_PICARD = Attempt("picard", "KeptInverse")


def attempts(
    A: Any, B: Any, method: str, members_per_matrix: int, is_batch: bool, has_start: bool, earlier_solves: int
) -> Plan | None:
    """For matrices on the host. B may be a number, or a diagonal."""
    m, n = A.shape[-2:]
    is_sparse = type(A) is not np.ndarray or type(B) not in (float, np.ndarray)
    if not 0 < n <= m or m * n > (tuning.DENSIFIED_SPARSE_ENTRIES if is_sparse else tuning.KEPT_INVERSE_ENTRIES):
        return None
    is_small = n <= tuning.NEWTON_ORDER if m == n else m * n * n <= tuning.NEWTON_GRAM_FLOPS
    order: tuple[Attempt, ...] = (_NEWTON,) if is_small else ()
    if earlier_solves and not is_batch and _repays_inverse(n, earlier_solves):
        order = (_PICARD, *order)
    if method != "auto":
        order = named(method, order)
    elif members_per_matrix > 1 and costs.shares_factors(n, members_per_matrix):
        return None
    if is_sparse:
        A, B = (M if type(M) in (float, np.ndarray) else M.toarray()[None if is_batch else ...] for M in (A, B))
    return (order, (A, B)) if order else None


def _repays_inverse(n: int, earlier_solves: int) -> bool:
    """Whether it would have done so by now. A small problem waits longer, since it must also load another loop."""
    due = tuning.SOLVES_BEFORE_INVERSE if n > tuning.RELAXED_ORDER else tuning.MANY_SOLVES
    return n >= tuning.INVERSE_ORDER and earlier_solves >= due


def prefers_host(operators: list[Operator], members: int) -> bool:
    """A device has no sparse factorisation, so it keeps a sparse equation only if the host would iterate too."""
    A, B = operators
    if not B.has_entries:
        return False
    if costs.is_quicker_on_host(A, members):
        return True
    if A.storage is not Storage.DEVICE_SPARSE or B.storage is Storage.DENSE:
        return False
    entries = members * (A.entries + B.entries)
    if entries < tuning.DEVICE_SPARSE_ENTRIES:
        return True
    traits = Traits(A, B)
    if traits.can_relax and _suits_device_sweeps(A, B, traits):
        return False
    if entries < tuning.DEVICE_BLOCK_SWEEP_ENTRIES:
        return True
    return not traits.is_twice_as_tall and traits.fill.is_affordable(NumPyBackend(A.backend.bits))


def _suits_device_sweeps(A: Operator, B: Operator, traits: Traits) -> bool:
    """Whether Jacobi's sweeps are sure to be quick, or else it is a mesh that multigrid or Newton–CG can take over.

    One that is only nearly dominant may be indefinite, like Helmholtz's, and then needs factors.
    """
    backend = A.backend
    diagonal, row_sums = traits.survey
    second = abs(B.diagonal()) if traits.has_diagonal_second else B.row_bounds()
    rate = float(backend.xp.max((row_sums + second) / abs(diagonal))) - 1  # it bounds that of the sweeps
    if rate <= tuning.QUICK_JACOBI_RATE:
        return True
    is_dominant = rate <= 1 + tuning.ROW_SUM_ROUNDINGS * backend.eps
    return is_dominant and traits.has_diagonal_second and A.reach() >= tuning.MOST_DIAGONALS


def route(problem: Gave, tried: Collection[str]) -> Iterator[Stage]:
    yield from _quick(problem, tried)
    yield from _thorough(problem)


def named_route(problem: Gave, method: Method) -> Iterator[Stage]:
    """One method, in the quickest form that it has for this problem."""
    if method == Accelerated() and CompressedSweeps.share_of_rows(problem):
        yield Stage(CompressedSweeps(), Budget(method.limit, tuning.SWEEP_PATIENCE))
    if method == Newton() and problem.batch == (1, 1) and problem.traits.is_banded:
        yield Stage(BandNewton(), tuning.FIRST_NEWTON)
    yield Stage(method)
    if isinstance(method, Newton) and problem.is_tall and problem.traits.has_rmatvec:
        yield Stage(GaussNewton())


def _quick(problem: Problem, tried: Collection[str] = ()) -> Iterator[Stage]:
    """Most problems end here."""
    traits = problem.traits
    if not traits.has_entries:
        return
    if traits.is_tiny and not costs.has_many_right_hand_sides(problem):
        if Newton.name not in tried:
            yield Stage(Newton(), tuning.FIRST_NEWTON)
    elif traits.is_banded:
        yield from _banded_equation(problem)
    elif _suits_relaxation(problem):
        yield from _dominant_equation(problem)
    elif not costs.factors_sooner_than_sweeps(problem):
        yield from _sweeps_then_picard(problem)


def _suits_relaxation(problem: Problem) -> bool:
    """B's other entries are not weighed: sweeps often converge in spite of them, and are left at once if not."""
    traits = problem.traits
    if not traits.is_sparse or problem.B.storage is Storage.DENSE:
        return False
    is_dominant = traits.is_dominant and traits.outweighs_second
    return is_dominant and (traits.has_diagonal_second or not costs.factors_sooner_than_sweeps(problem))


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
        yield Stage(Multigrid(), tuning.MULTIGRID, is_final_at_rounding=not traits.is_small)
    yield Stage(NewtonCG() if traits.is_symmetric else relaxation, tuning.SWEEPS_BEFORE_NEWTON)


def _sweeps_then_picard(problem: Problem) -> Iterator[Stage]:
    """Sweeps go on while they promise to beat a factorisation."""
    can_factor = problem.traits.can_factor_each_group
    if not RefinedPicard.has_factors(problem):
        share = CompressedSweeps.share_of_rows(problem)
        sweeps = costs.sweeps_per_factorisation(problem, share) if can_factor else tuning.SWEEPS_BEFORE_KRYLOV
        budget = Budget(sweeps, tuning.SWEEP_PATIENCE, forecast=True)
        if share:
            if sweeps > tuning.FEW_SWEEPS or not problem.traits.looks_ill_conditioned:
                yield Stage(CompressedSweeps(), budget)
        elif sweeps >= tuning.LEAST_SWEEPS and not problem.traits.is_tiny:
            yield Stage(Accelerated(), budget)
    if can_factor:
        steps = tuning.PICARD_STEPS * min(problem.members_per_matrix, 10)
        yield Stage(RefinedPicard(), Budget(steps, patience=4, forecast=True))


def _thorough(problem: Problem) -> Iterator[Stage]:
    traits = problem.traits
    if traits.has_entries and not traits.can_factor:
        yield Stage(Accelerated(), tuning.BALANCED_SWEEPS, balanced=True)
    # A small problem may have another solution, with less rounding, that is cheap to look for.
    newton = tuning.TALL_NEWTON if traits.is_tall else tuning.LONG_NEWTON
    yield Stage(Newton(), newton, balanced=True, is_final_at_rounding=not traits.is_small)
    if traits.has_entries and traits.can_factor:
        # Newton's steps may wander, or lose their digits, where A is ill-conditioned. On a contraction these cannot.
        yield Stage(Picard(), tuning.CONTRACTION, start="given")
    if not traits.is_tall:
        yield from early_search(problem)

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
    yield from last_search(problem)  # after the descent, since a proof that there is no solution ends the solve


def finish(problem: Problem) -> Iterator[Stage]:
    yield from _quick(problem)
    if problem.traits.can_factor and not problem.traits.is_tiny:
        yield Stage(Newton(), tuning.FINISHING)
