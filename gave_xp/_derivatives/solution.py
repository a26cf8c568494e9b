"""What a front door hands over after a solve, and what is kept of it for the derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Layout
from .._operators import Operator
from .._problems import Complementarity, Gave, Problem, Ridge
from .._result import Result
from .._types import Array, Mask, Vectors
from . import linearisation
from .active_set import active_set
from .sensitivity import Sensitivity


class Solution(NamedTuple):
    """All in the caller's own units."""

    given: Backend
    layout: Layout
    arrays: dict[str, Any]  # the caller's arguments, by name
    kind: type[Problem]
    operators: list[Operator]  # the matrices as they were loaded
    x: Vectors
    solved: Mask
    # The equilibrated problem, which is costly and seldom needed. It is given `arrays` as they were at the solve,
    # since the caller may have overwritten a vector by then.
    pose: Callable[[dict[str, Any]], Problem]
    load: Callable[[], list[Operator]]  # `operators` once more, to see whether the caller's matrices have changed


class Solved(NamedTuple):
    """A result, and what its derivatives will need."""

    result: Result
    is_complete: bool  # whether every member was solved
    marks: dict[str, Array]  # arrays in the caller's layout, which `vmap` maps like the result's own
    kind: type[Problem] | None = None
    sensitivity: Sensitivity | None = None


def prepare(solution: Solution, result: Result) -> Solved:
    """The part that works on plain tensors."""
    given, layout, solved = solution.given, solution.layout, solution.solved
    problem = solution.pose(solution.arrays)
    x = problem.start(problem.backend.cast(solution.x))
    numbers = given.put(np.arange(solved.size).reshape(layout.groups, layout.shared, 1))
    marks = {"members": layout.restore(numbers)[..., 0]}
    weights = None
    if isinstance(problem, Complementarity):
        active = active_set(problem, x, solution.x, solved)
        linearise = linearisation.of_complementarity(problem, active.t, active.is_free, active.gap)
        marks["is_free"] = layout.restore(active.is_free)
        marks["is_nearer_lower"] = layout.restore(active.is_nearer_lower)
    elif isinstance(problem, Ridge):
        linearise = linearisation.of_ridge(problem, x)
    else:
        assert isinstance(problem, Gave)
        linearise = linearisation.of_equation(problem, x)
        weights = _inverse_sizes(problem)
        marks["weight"] = weights[marks["members"]][..., None]
    sensitivity = Sensitivity(given, solved, linearise, weights)
    return Solved(result, bool(solved.all()), marks, solution.kind, sensitivity)


def _inverse_sizes(problem: Gave) -> Array:
    """For each member, 1 over the size of its matrices if that is extreme, and else 1."""
    divisors = np.ones(1) if problem.system.divisors is None else problem.system.divisors
    return problem.backend.put(np.broadcast_to(1 / divisors[:, None], problem.batch).flatten())
