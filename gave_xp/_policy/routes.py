"""The route for each kind of problem and each `method=`."""

import functools
import itertools
from collections.abc import Collection, Iterator

from .. import _tuning as tuning
from .._operators import Storage
from .._problems import LCP, BoundedRegression, Complementarity, Gave, GivenLCP, GivenNNLS, Problem, Regression
from .._problems.solvable import why_solvable
from ..methods import PSOR, Accelerated, Auto, Enumerate, Newton, Pivoting, SmoothingNewton
from ..methods._base import Method
from ..methods._gradient import ProjectedGradient
from . import equation, lcp, program, regression
from .stage import Route, Stage


def first_route(problem: Problem) -> Iterator[Stage]:
    """For data as they are given."""
    if isinstance(problem, GivenNNLS) and problem.system.L.storage is not Storage.DENSE:
        return lcp.by_products(problem)
    if isinstance(problem, GivenLCP) and not problem.traits.glance.has_positive_diagonal:
        return program.first_route()
    return iter([Stage(Pivoting(), tuning.PIVOTING)])


def route(method: Method, tried: Collection[str] = ()) -> Route:
    """`tried` names the methods that have had their turn on the data as given."""
    return functools.partial(_automatic, tried) if isinstance(method, Auto) else functools.partial(_named, method)


def _automatic(tried: Collection[str], problem: Problem) -> Iterator[Stage]:
    if isinstance(problem, Gave):
        return equation.route(problem, tried)
    if isinstance(problem, Regression):
        return regression.route(problem, tried)
    assert isinstance(problem, LCP)
    return lcp.route(problem, tried)


def _named(method: Method, problem: Problem) -> Iterator[Stage]:
    return equation.named_route(problem, method) if isinstance(problem, Gave) else iter([Stage(method)])


def finishing(method: Method, problem: Problem, last: Method | None) -> Route | None:
    """The route for answers that pass but could have more digits, after the method `last`; None to leave them."""
    if not isinstance(method, Auto):
        return None
    if isinstance(problem, Gave):
        return equation.finish
    if isinstance(problem, Regression):
        return regression.finishing(problem, last)
    assert isinstance(problem, LCP)
    return lcp.finishing(problem, last)


def overtime(problem: Problem) -> Iterator[Stage]:
    """First the methods that need no factorisation, in case there was no time for one. Then ever new starts."""
    if isinstance(problem, BoundedRegression):
        yield Stage(ProjectedGradient(), tuning.WHILE_PROGRESSING)
    if isinstance(problem, Regression):  # it is convex, so another start is no help
        return
    traits = problem.traits
    is_equation = isinstance(problem, Gave)
    if is_equation and traits.has_entries:
        yield Stage(Accelerated(), tuning.WHILE_PROGRESSING, balanced=True)
    elif isinstance(problem, Complementarity) and traits.has_positive_diagonal:
        yield Stage(PSOR(), tuning.WHILE_PROGRESSING)
    if Enumerate.is_affordable(problem, tuning.OVERTIME_SEARCH):
        yield Stage(Enumerate())  # for as long as the time limit allows
    for seed in itertools.count(tuning.MANY_RESTARTS):
        yield Stage(Newton(), tuning.RESTARTED_NEWTON, balanced=is_equation, start=seed)
        yield Stage(SmoothingNewton(), tuning.SMOOTHING, balanced=is_equation, start=seed)


def advice(method: Method, problem: Problem) -> str:
    """What to tell the caller after a stall or a divergence."""
    if not isinstance(method, Auto):
        return method.advice(problem)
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
