"""How a method describes a batch to the kernel table, which may have a twin of its whole iteration."""

import enum
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from .._operators import Operator
from .._types import Counts, Numbers, Vectors


class Iteration(enum.Enum):
    NEWTON = "newton"
    PIVOTING = "pivoting"


class SmallProblems(NamedTuple):
    """Ax − B|x| = b; or, with bounds, the LCP with M = A and q = −b, in the variable t = z − w."""

    A: Operator
    B: Operator  # the identity for an LCP
    b: Vectors
    bounds: tuple[Vectors, Vectors] | None = None


# The array-API definition of an iteration: its iterates from a start.
Definition: TypeAlias = Callable[[SmallProblems, Vectors], Iterator[Vectors]]

# Takes a start, each member's goal for ‖r‖/‖b‖, and the most steps. Returns each member's last point and its steps.
# A member that it does not finish keeps its start, and has 0 steps.
Twin: TypeAlias = Callable[[Vectors, Numbers, int], tuple[Vectors, Counts]]
