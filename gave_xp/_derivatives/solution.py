"""What a front door hands over after a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, library_of
from .._batch import Layout
from .._operators import Operator
from .._problems import Problem
from .._types import Mask, Vectors

_IN_OPERATORS = ("A", "B", "M", "L", "lam", "mu")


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

    def with_own_vectors(self) -> "Solution":
        """With copies of the right-hand side and the bounds, which the caller is free to overwrite."""
        vectors = {name: value for name, value in self.arrays.items() if name not in (*_IN_OPERATORS, "x0")}
        return self._replace(arrays=self.arrays | {name: self._copy(value) for name, value in vectors.items()})

    def _copy(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        return self.given.copy(self.given.adopt(value)) if library_of(value) == "torch" else value
