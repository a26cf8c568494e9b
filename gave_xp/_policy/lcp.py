"""The order of methods for an LCP."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._kernels import choose as kernels
from .._linear import dense_fits
from .._operators import Diagonal, Operator, Storage
from .._problems import LCP, Complementarity, Problem
from .._problems.system import StoredSystem
from .._problems.traits import Traits
from .._tuning import Budget
from ..methods import PSOR, Jacobi, Multigrid, Newton, PeacemanRachford, Pivoting, SmoothingNewton
from ..methods._base import Method
from ..methods._condensation import Condensation
from ..methods._gradient import ProjectedGradient
from ..methods._interior import InteriorPoint
from ..methods._lemke import Lemke
from ..methods._projected_cg import ProjectedCG
from ..methods._ridge_cg import RidgeCG
from . import contact, costs, program
from .search import early_search, last_search
from .stage import Attempt, Plan, Route, Stage, named

# Pivoting takes Cholesky's factors if M looks symmetric. They most often fail because M is singular, and then so does
# LU: on a small problem a path costs no more than finding that out.
_PIVOTING = Attempt("pivoting", "DensePivoting")
_BY_LU = Attempt("pivoting", "DensePivoting", (True,))
_PATH = Attempt("lemke", "LemkePath")
_SMALL = (_PIVOTING, _PATH, _BY_LU)
_MEDIUM = (_PIVOTING, _BY_LU, _PATH)
# Here a whole path costs more than the interior-point method, so a short one comes now and the whole one last.
_LARGE = (_PIVOTING, _BY_LU, Attempt("lemke", "LemkePath", (True,)))
_HUGE = (_PIVOTING, _BY_LU)
# On a fine grid pivoting moves a free boundary by one node a step, while the central path hardly minds the grid.
_BAND: tuple[Attempt, ...] = (Attempt("pivoting", "BandPivoting"), Attempt("interior-point", "BandInterior"))
_TRIDIAGONAL: tuple[Attempt, ...] = (Attempt("pivoting", "TridiagonalPivoting"), *_BAND)


def attempts(
    M: Any, method: str, members_per_matrix: int, is_batch: bool, has_start: bool, earlier_solves: int
) -> Plan | None:
    """For a matrix on the host."""
    n = M.shape[-1]
    is_dense = type(M) is np.ndarray
    if n == 0:
        return None
    if method != "lemke" and (not is_dense or n > tuning.RELAXED_ORDER):
        # A small matrix is quicker as a dense one, unless it is tridiagonal.
        band = kernels.band_of(M, tuning.MOST_DIAGONALS if n > tuning.RELAXED_ORDER else 3)
        if band is not None:
            order = _TRIDIAGONAL if len(band[0]) == 3 else _BAND
            return order if method == "auto" else named(method, order), band
    first = program.first_attempts(M, is_batch)
    if method != "auto":
        first = named(method, first)
    is_full = is_dense or M.nnz >= tuning.DENSIFIED_SHARE * n * n
    if first and n > tuning.DENSIFIED_LCP_ORDER:
        return first, (M,)
    if n > (tuning.PIVOTING_ORDER if is_full else tuning.DENSIFIED_LCP_ORDER):
        return None
    if n <= tuning.WHOLE_PATH_ORDER:
        order = _SMALL if n <= tuning.PATH_BEFORE_LU_ORDER and not has_start else _MEDIUM  # a path heeds no start
    else:
        order = _LARGE if n <= tuning.LEMKE_ORDER else _HUGE
    if method != "auto":
        order = named(method, order)
    elif members_per_matrix > 1 and costs.shares_factors(n, members_per_matrix):
        return (first, (M,)) if first else None
    return first + order, (M if is_dense or first else M.toarray(),)  # a twin that needs it dense makes it so


def tries_as_given(system: StoredSystem, batch: tuple[int, int]) -> bool:
    """Whether array-API code goes first. A zero on the diagonal most often marks a program's multiplier."""
    M = system.M
    n = M.shape[0]
    if M.storage is not Storage.DENSE or not n:
        return False
    if not system.traits.glance.has_positive_diagonal:
        return program.can_eliminate(system, batch)
    return dense_fits(M.backend, M.shape, math.prod(batch)) and not costs.shares_factors(n, batch[1])


def prefers_host(operators: list[Operator], members: int) -> bool:
    """A device has no sparse factorisation, so it keeps only a sparse matrix that iterations suit."""
    (M,) = operators
    if costs.is_quicker_on_host(M, members):
        return True
    if M.storage is not Storage.DEVICE_SPARSE:
        return members == 1 and program.is_sparse_in_dense_storage(M)
    return M.entries < tuning.DEVICE_SPARSE_ENTRIES or not _suits_iterations(M)


def _suits_iterations(M: Operator) -> bool:
    traits = Traits(M, Diagonal(M.backend, M.backend.full((1, 1, 1), 1)))
    return traits.has_positive_diagonal and traits.is_dominant_as_given and M.reach() >= tuning.MOST_DIAGONALS


def route(problem: LCP, tried: Collection[str]) -> Iterator[Stage]:
    yield from quick(problem, tried)
    yield from thorough(problem)
    yield from _last_resorts(problem, tried)
    yield from last_search(problem)


def _shares_factors(problem: Problem) -> bool:
    return costs.shares_factors(problem.shape[1], problem.members_per_matrix) and problem.traits.can_factor_each_group


def quick(problem: Complementarity, tried: Collection[str]) -> Iterator[Stage]:
    """Problems with a structure that a specialised method can use."""
    traits = problem.traits
    if _shares_factors(problem):
        yield Stage(PeacemanRachford(), tuning.PEACEMAN_RACHFORD)
    is_large = problem.shape[0] > tuning.RELAXED_ORDER
    suits_sweeps = traits.is_sparse and is_large and traits.is_dominant and traits.has_positive_diagonal
    sweeps_first = suits_sweeps and not problem.system.has_kept(Condensation.name)
    if not sweeps_first:
        yield from contact.route(problem)
    if suits_sweeps:
        on_host = problem.backend.on_host
        if on_host or not traits.is_symmetric:
            yield Stage(PSOR() if on_host else Jacobi(), tuning.SWEEPS_BEFORE_MULTIGRID)
        elif problem.system.least_curvature >= tuning.LEAST_GRADIENT_CURVATURE or not Multigrid.is_useful(problem):
            # A step costs a launch more than a Jacobi sweep, and they are fewer by the root of the condition number.
            yield Stage(ProjectedGradient(), tuning.GRADIENTS_BEFORE_MULTIGRID)
        if sweeps_first:
            yield from contact.route(problem, tuning.slight_flops(problem.entries[0]))
        if Multigrid.is_useful(problem):
            yield Stage(Multigrid(), tuning.MULTIGRID, is_final_at_rounding=True)
        elif not on_host:  # a graph that does not coarsen needs many colours, and each costs launches
            yield Stage(Jacobi(), tuning.SWEEPS_WITHOUT_COLOURS)
        yield Stage(PSOR(), tuning.SWEEPS_BEFORE_NEWTON)
    if program.is_large_program(problem):
        yield from program.route(problem)
    elif traits.factors_cheaply and Pivoting.name not in tried:
        yield Stage(Pivoting(), tuning.PIVOTING)


def thorough(problem: Complementarity) -> Iterator[Stage]:
    traits = problem.traits
    n = problem.shape[0]
    # On a mesh √n nodes lie across, and either method may move the free boundary by only one at a time.
    across = math.sqrt(n)
    is_large = n > tuning.LARGE_SPARSE_ORDER
    if is_large and not traits.can_factor_each_group and traits.is_convex:
        if traits.can_factor:
            steps = min(tuning.GRADIENT_STEPS_PER_NODE * across, costs.gradient_steps(problem))
            yield Stage(ProjectedGradient(until_settled=True), Budget(limit=steps))
        else:
            yield from by_products(problem) if isinstance(problem, LCP) else ()  # a regression has begun with them
            yield Stage(ProjectedCG())
    has_tried_interior = program.is_large_program(problem)
    if is_large and traits.is_sparse and traits.can_factor and not (traits.is_dominant or has_tried_interior):
        yield Stage(Newton(), tuning.BRIEF_NEWTON, is_final_at_rounding=True)
        yield from program.interior_point(problem)
        has_tried_interior = True
    newton = Budget(limit=30 + across, patience=15 if is_large else 6)
    yield Stage(Newton(), newton, is_final_at_rounding=True)
    yield from early_search(problem)
    if not has_tried_interior:
        yield from program.interior_point(problem)
    if traits.can_factor and traits.is_symmetric:  # even if M is indefinite, any local minimum is a solution
        yield Stage(ProjectedCG(), tuning.DESCENT)


def by_products(problem: Problem) -> Iterator[Stage]:
    """For a large convex problem. Conjugate gradients need the fewer steps, unless it is degenerate.

    But their step has four times the launches, and on a blur, which a device's regression most often is, they need as
    many.
    """
    is_loose = (problem.goal >= tuning.LOOSE_TOLERANCE).all()
    gradients = Stage(ProjectedGradient(), tuning.LOOSE_GRADIENTS if is_loose else tuning.PRODUCTS_BEFORE_FACTORS)
    conjugate = Stage(ProjectedCG(until_spoiled=True), tuning.PRODUCTS_BEFORE_FACTORS)
    yield from (conjugate, gradients) if problem.backend.is_cpu or isinstance(problem, LCP) else (gradients, conjugate)


def _last_resorts(problem: Complementarity, tried: Collection[str]) -> Iterator[Stage]:
    """For an M that is not monotone, as with friction or in a game."""
    n = problem.shape[0]
    has_path = problem.traits.has_entries and n <= tuning.LEMKE_ORDER
    if has_path and (Lemke.name not in tried or n > tuning.WHOLE_PATH_ORDER):
        yield Stage(Lemke(), Budget(limit=1), is_final_at_rounding=True)
    yield Stage(SmoothingNewton(), start="given", is_final_at_rounding=True)
    if has_path and n <= tuning.RESTARTED_ORDER:
        paths = tuning.MANY_RESTARTS if n <= tuning.MANY_PATHS_ORDER else tuning.FEW_RESTARTS
        yield Stage(Lemke(fused=False), Budget(limit=paths))
        for seed in range(tuning.MANY_RESTARTS if n <= tuning.MANY_RESTARTS_ORDER else tuning.FEW_RESTARTS):
            yield Stage(Newton(), tuning.RESTARTED_NEWTON, start=seed)
            if seed % 3 == 0:  # it costs about three times as much
                yield Stage(SmoothingNewton(), tuning.SMOOTHING, start=seed)


def finishing(problem: LCP, last: Method | None) -> Route | None:
    if isinstance(last, InteriorPoint):
        return program.finish
    if isinstance(last, Condensation):
        return lambda _: iter([Stage(last, tuning.FINISHING)])
    if isinstance(last, PSOR | Jacobi) and not problem.traits.is_dominant_as_given:
        return finish_by_sweeps
    return _finish_directly if is_direct(problem, last) else None


def is_direct(problem: Problem, last: Method | None) -> bool:
    """No residual test bounds the error of an ill-conditioned problem, so direct methods go on to all the digits.

    Iterative ones converge only where that is not needed, and would be slowed many times over.
    """
    if last is None:
        return problem.traits.factors_cheaply and not _shares_factors(problem)
    if isinstance(last, ProjectedGradient | ProjectedCG):
        return problem.traits.factors_cheaply
    return not isinstance(last, PSOR | Jacobi | Multigrid | PeacemanRachford | RidgeCG) and problem.traits.can_factor


def _finish_directly(problem: Problem) -> Iterator[Stage]:
    yield Stage(Pivoting(), tuning.FINISHING)


def finish_by_sweeps(problem: Problem) -> Iterator[Stage]:
    """In uneven units the drive is loose for the smaller unknowns, so the sweeps go on to rounding level."""
    yield Stage(PSOR(), tuning.SWEEPS_BEFORE_NEWTON)
