"""The order of methods for the optimality conditions of a linear or quadratic program."""

from collections.abc import Iterator

import numpy as np

from .. import _tuning as tuning
from .._problems import Complementarity, Problem
from ..methods._active_set import ActiveSet
from ..methods._interior import InteriorPoint
from .stage import Stage


def is_large_program(problem: Complementarity) -> bool:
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


def interior_point(problem: Complementarity, tries_guess: bool = False) -> Iterator[Stage]:
    """One run that takes far bounds for none, and another that sees them if there are any."""
    yield from _member_by_member(problem, Stage(InteriorPoint(tries_guess=tries_guess)))
    if InteriorPoint.has_far_bounds(problem):
        yield from _member_by_member(problem, Stage(InteriorPoint(sees_far=True)))


def route(problem: Complementarity) -> Iterator[Stage]:
    """Ever more cautious runs of the interior-point method. Nearly all problems end in the first."""
    yield from interior_point(problem, tries_guess=True)
    yield from _member_by_member(
        problem,
        Stage(InteriorPoint(widens=False)),
        Stage(InteriorPoint(widens=False, refines=False), is_final_at_rounding=True),
    )


def finish(problem: Problem) -> Iterator[Stage]:
    assert isinstance(problem, Complementarity)
    return _member_by_member(problem, Stage(ActiveSet(), tuning.LAST_ACTIVE_SET))
