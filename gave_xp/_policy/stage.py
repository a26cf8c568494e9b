"""What the policy hands to the driver."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from .._problems import Problem
from .._tuning import Budget
from .._types import Mask
from ..methods._base import Method


class Stage(NamedTuple):
    """One method on one route, and when to give it up."""

    method: Method
    budget: Budget = Budget()
    balanced: bool = False  # work on the equilibrated problem
    start: str | int = "best"  # or "given", or the seed of a random point
    only: Mask | None = None  # the members that it is for, if not for all
    is_final_at_rounding: bool = False  # a member that it leaves with a residual at rounding level goes no further


Route: TypeAlias = Callable[[Problem], Iterator[Stage]]


class Attempt(NamedTuple):
    """A method's compiled twin, which solves a problem as it is given and applies the quick test."""

    method: str
    twin: str  # its name in `_kernels.choose`
    options: tuple[Any, ...] = ()


# The attempts in their order, and the matrices in the form that they take.
Plan: TypeAlias = tuple[tuple[Attempt, ...], tuple[Any, ...]]


def named(name: str, attempts: tuple[Attempt, ...]) -> tuple[Attempt, ...]:
    """Those that a caller who names a method gets."""
    return tuple(attempt for attempt in attempts if attempt.method == name)
