"""The compiled loops behind the interfaces of their array-API definitions: on operators, and on batches."""

import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from ..._batch import by_member
from ..._operators import Operator
from ..._types import Indices, Numbers, Vectors
from ..reference.relaxation import Progress, Sweeps
from ..reference.survey import Survey
from . import threads
from .threads import frozen


def survey(M: Operator) -> tuple[Survey, tuple[Vectors, Vectors]]:
    """Of a sparse matrix on the host, with its `line_maxima`."""
    from .survey import survey

    found = survey(M.to_scipy())
    diagonal, row_sums, rows, columns = (M.backend.put(vector[None, None]) for vector in found[:4])
    return Survey(diagonal, row_sums), (rows, columns)


class CompiledSweeps:
    """The twin of `ColouredSweeps`, for one matrix on the host. The members of a batch take turns."""

    def __init__(self, M: Operator, diagonal: Vectors, B: Operator | None) -> None:
        self.backend = M.backend
        self.B = None if B is None else B.to_scipy().astype(np.float64, copy=False)
        self.matrix = M.to_scipy().astype(np.float64, copy=False)
        self.diagonal = by_member(M.backend, diagonal, (1, 1))[0]

    @functools.cached_property
    def _sor(self) -> Any:
        from .relaxation.sor import ProjectedSOR

        return ProjectedSOR(self.matrix, self.diagonal)

    def equation(self, B_diagonal: Vectors, b: Vectors, x: Vectors, goal: Numbers, limit: float) -> Sweeps:
        from .relaxation.gauss_seidel import EquationSweeps

        members = zip(*(by_member(self.backend, part, x.shape[:2]) for part in (B_diagonal, b, x)), goal, strict=True)
        runs = [
            EquationSweeps(self.matrix, self.diagonal, own_B, self.B).iterate(own_b, own_x, own_goal, limit)
            for own_B, own_b, own_x, own_goal in members
        ]
        return self._together(runs, x)

    def box(self, b: Vectors, lower: Vectors, upper: Vectors, z: Vectors, goal: Vectors, limit: float) -> Sweeps:
        parts = (by_member(self.backend, part, z.shape[:2]) for part in (-b, lower, upper, z, goal))
        runs = [self._sor.iterate(*member, limit=limit) for member in zip(*parts, strict=True)]
        return self._together(runs, z)

    def _together(self, runs: list[Generator[Any, Any, None]], like: Vectors) -> Sweeps:
        reports: list[Any] = [None] * len(runs)
        goals: Any = [None] * len(runs)
        while True:
            sweeps = 0
            for k, run in enumerate(runs):
                try:
                    reports[k] = run.send(goals[k])
                    sweeps = max(sweeps, reports[k].sweeps)
                except StopIteration:  # it diverged or met the limit, and its last report stands
                    continue
            if not sweeps:
                return
            x = reports[0].x if len(runs) == 1 else np.stack([report.x for report in reports])
            estimates = np.array([report.estimate for report in reports])
            remaining = max(_remaining(report.estimate, report.rate) for report in reports)
            goal = yield Progress(self.backend.put(x.reshape(like.shape)), sweeps, estimates, remaining)
            goals = [None] * len(runs) if goal is None else by_member(self.backend, goal, like.shape[:2])


def _remaining(estimate: float, rate: float) -> float:
    """The sweeps that bring the estimate down to 1. A rate of 1 or more is a transient, or shows in the estimate."""
    if not (1 < estimate < math.inf and 0 < rate < 1):
        return 0.0
    return math.log(estimate) / -math.log(rate)


def solve_small_systems(
    P: Operator, Q: Operator, p: Vectors | None, q: Vectors, r: Vectors, wanted: Indices
) -> tuple[Vectors, Indices]:
    """The twin of `Jacobian.solve`. Also returns the members whose matrix was too near to singular."""
    from .factorisations import small

    backend = P.backend
    n = P.shape[1]
    first = frozen(backend.get(P.dense()))
    second = Q.host_array()
    second = frozen(backend.get(Q.dense()) if second is None else second)
    vectors = (np.ones(1, first.dtype) if p is None else backend.get(p), backend.get(q), backend.get(r))
    flat = [frozen(np.broadcast_to(vector, r.shape).reshape(-1, n)) for vector in vectors]

    d = np.zeros_like(flat[2])
    chunks = threads.chunk_count(wanted.size * n * n)
    work = threads.aligned_matrices(chunks, n + 1, n, first.dtype)
    free = threads.aligned_rows(chunks, n + 1, np.uint64)
    threads.share(small.solve, chunks, threads.thread_limit(), first, second, *flat, wanted, d, work, free)
    return backend.put(d.reshape(r.shape)), np.flatnonzero(~np.isfinite(d.sum(axis=1)))


SmallSystems = Callable[[Operator, Operator, Vectors | None, Vectors, Vectors, Indices], tuple[Vectors, Indices]]
