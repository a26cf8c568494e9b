"""Regressions on L itself, for matrices whose condition number cannot be squared."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._problems import Problem, Regression
from .._types import Vectors
from ._base import Method, Run, Step

_MEMBERS_PER_CHECK = 64


@dataclasses.dataclass(frozen=True)
class LawsonHanson(Method):
    """The active-set method of Lawson and Hanson on a QR factorisation, member by member on the host."""

    fused: bool = True

    name = "lawson-hanson"
    factorises = True
    on_host = True

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Regression)
        left = np.flatnonzero(run.active)
        # Under a time limit the driver must have its turn, at the cost of a check.
        size = len(left) if run.deadline == math.inf else _MEMBERS_PER_CHECK
        for start in range(0, len(left), size):
            wanted = np.isin(np.arange(run.active.size), left[start : start + size])
            x = where(problem.backend, wanted, problem.from_solution(problem.solve_by_qr(wanted, self.fused)), x)
            yield Step(x, steps=wanted.astype(np.int64), effort=0)
