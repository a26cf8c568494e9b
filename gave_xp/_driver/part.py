"""The members of a batch that one stage works on."""

from .._batch import Members
from .._problems import Problem
from .._types import HostArray, Indices, Vectors


class Part:
    """When that is all of them, nothing is copied."""

    def __init__(self, problem: Problem, positions: Indices) -> None:
        self.positions = positions
        self._members = Members(problem.backend, problem.batch, positions)
        self._is_whole = positions.size == problem.tolerance.size
        self.problem = problem if self._is_whole else problem.select(self._members)

    def of_vectors(self, whole: Vectors) -> Vectors:
        return whole if self._is_whole else self._members.of_vectors(whole)

    def merge(self, whole: Vectors, part: Vectors) -> Vectors:
        """`whole`, with these members' vectors replaced."""
        return part if self._is_whole else self._members.merge(whole, part)

    def scatter(self, whole: HostArray, part: HostArray) -> HostArray:
        """The same for one number of each member."""
        if self._is_whole:
            return part
        whole = whole.copy()
        whole[self.positions] = part
        return whole
