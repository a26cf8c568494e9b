"""The order of methods for the optimality conditions of a linear or quadratic program."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._linear import normal_entries
from .._operators import Operator, Storage
from .._problems import Complementarity, Problem, System
from ..methods._active_set import ActiveSet
from ..methods._interior import InteriorPoint
from .stage import Attempt, Stage

_SAMPLED_ROWS = 8

# Pivoting on the multipliers needs a definite P, and declines any other at the cost of one factorisation.
_DUAL = Attempt("pivoting", "DualPivoting")
_INTERIOR = Attempt("interior-point", "SparseInterior")
_UNLESS_CONTACT = _INTERIOR._replace(options=(tuning.CONDENSED_SHARE,))  # few bounds are better left to condensation


def first_attempts(M: Any, is_batch: bool) -> tuple[Attempt, ...]:
    """For a matrix on the host. There are none unless a glance shows a multiplier."""
    if type(M) is not np.ndarray:
        order = M.shape[0]
        multipliers = order - np.count_nonzero(M.diagonal())
        may_be_contact = order > tuning.DENSIFIED_LCP_ORDER and multipliers <= tuning.CONDENSED_SHARE * order
        return (_UNLESS_CONTACT if may_be_contact else _INTERIOR,) if multipliers else ()
    first = M if M.ndim == 2 else M[0]
    if first[-1, -1] != 0 or np.count_nonzero(first[-1] + first[:, -1]):
        return ()
    n = np.count_nonzero(first.diagonal())
    if n == 0 and len(first) <= tuning.VERTEX_ORDER:
        return ()
    has_own_matrices = M.size > first.size
    if n > tuning.SPARSE_PROGRAM_ORDER and not has_own_matrices:
        sample = first[: n : n // _SAMPLED_ROWS]
        if np.count_nonzero(sample) < tuning.SPARSE_PROGRAM_SHARE * n * len(sample):
            return (_INTERIOR,)
    dual = (_DUAL,) if 0 < n <= tuning.DUAL_PIVOTING_ORDER and first[n - 1, n - 1] > 0 else ()
    # The twin of the interior-point method takes members one by one, and its sparse factors are no match for BLAS.
    return dual if is_batch or n > tuning.DUAL_PIVOTING_ORDER else (*dual, _INTERIOR)


def is_sparse_in_dense_storage(M: Operator) -> bool:
    """Whether a device's dense matrix has a multiplier, and so few entries that sparse factors are quicker."""
    if M.storage is not Storage.DENSE:
        return False
    xp = M.backend.xp
    if bool(xp.all(M.diagonal() != 0)):
        return False
    return int(xp.count_nonzero(M.dense())) < tuning.HOSTED_PROGRAM_ROW_ENTRIES * M.shape[0]


def can_eliminate(system: System, batch: tuple[int, int]) -> bool:
    unknowns = system.traits.unknowns
    return unknowns is not None and system.backend.fits(8 * normal_entries(unknowns, batch))


def first_route() -> Iterator[Stage]:
    """For dense data as they are given."""
    yield Stage(InteriorPoint(tries_guess=True, widens=False, eliminates=True, hurries=True), tuning.HURRIED_PATH)


def is_large_program(problem: Complementarity) -> bool:
    """Pivoting and Newton's method wander on a program's degenerate bases, at a new LU for each step."""
    if problem.traits.is_sparse:
        return problem.shape[0] > tuning.RELAXED_ORDER and problem.traits.is_optimality_system
    return can_eliminate(problem.system, problem.batch)


def _member_by_member(problem: Complementarity, *stages: Stage) -> Iterator[Stage]:
    """Members that share a matrix in symmetric form take turns with its one factorisation."""
    count = problem.tolerance.size
    if count == 1 or problem.traits.symmetric_form is None or problem.shape[0] <= tuning.RELAXED_ORDER:
        yield from stages
        return
    for member in range(count):
        yield from (stage._replace(only=np.arange(count) == member) for stage in stages)


def interior_point(problem: Complementarity, tries_guess: bool = False) -> Iterator[Stage]:
    """One run that takes far bounds for none, and another that sees them if there are any."""
    yield from _member_by_member(problem, Stage(InteriorPoint(tries_guess=tries_guess)))
    if InteriorPoint.has_far_bounds(problem):
        yield from _member_by_member(problem, Stage(InteriorPoint(sees_far=True)))


def route(problem: Complementarity) -> Iterator[Stage]:
    """Ever more cautious runs of the interior-point method. Nearly all problems end in the first."""
    if not problem.traits.is_sparse and problem.shape[0] > tuning.RELAXED_ORDER:
        yield Stage(InteriorPoint(tries_guess=True, eliminates=True), tuning.ELIMINATING_PATH)
    yield from interior_point(problem, tries_guess=True)
    yield from _member_by_member(
        problem,
        Stage(InteriorPoint(widens=False)),
        Stage(InteriorPoint(widens=False, refines=False), is_final_at_rounding=True),
    )


def finish(problem: Problem) -> Iterator[Stage]:
    assert isinstance(problem, Complementarity)
    return _member_by_member(problem, Stage(ActiveSet(), tuning.LAST_ACTIVE_SET))
