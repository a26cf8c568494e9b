"""Where the exact search comes on a route."""

from collections.abc import Iterator

from .. import _tuning as tuning
from .._problems import Problem, Regression
from ..methods import Enumerate
from .stage import Stage


def early_search(problem: Problem) -> Iterator[Stage]:
    """A tiny problem, or one that falls into small blocks, is searched sooner than restarts would solve it."""
    if not isinstance(problem, Regression) and Enumerate.is_cheap(problem):
        yield Stage(Enumerate(tuning.SHORT_SEARCH))


def last_search(problem: Problem) -> Iterator[Stage]:
    if Enumerate.is_affordable(problem, tuning.LAST_SEARCH):
        yield Stage(Enumerate(tuning.LAST_SEARCH))
    elif Enumerate.is_affordable(problem, tuning.OVERTIME_SEARCH):  # it cannot end, but may well meet a solution
        yield Stage(Enumerate(tuning.SHORT_SEARCH))
