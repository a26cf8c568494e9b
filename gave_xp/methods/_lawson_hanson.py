"""Regressions on L itself, for matrices whose condition number cannot be squared."""

import dataclasses
from collections.abc import Iterator

from .._problems import Problem, Regression
from .._types import Vectors
from ._base import Method, Run, Step


@dataclasses.dataclass(frozen=True)
class LawsonHanson(Method):
    """The active-set method of Lawson and Hanson on a QR factorisation, member by member on the host."""

    name = "lawson-hanson"
    factorises = True
    on_host = True

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Regression)
        yield Step(problem.from_solution(problem.solve_by_qr(run.active)))
