"""Accelerated sweeps on a 16-bit copy, refined in float64: how "auto" starts on a large dense problem on a CPU."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from .._backends import Array
from .._kernels import fused
from .._kernels.cpu.compressed_copy import Compressed
from .._kernels.reference.step import Partition
from .._operators import Dense, Streamed
from .._problems import Gave, Problem
from ._base import Method, Run, Step

_SAMPLE = 4  # rows for each unknown: a taller problem is first solved on so many, then checked on all
_BLOCK_ENTRIES = 2**17


def applies(problem: Problem) -> bool:
    dense = isinstance(problem.matrices[0], Dense) and not isinstance(problem.matrices[1], Streamed)
    lone = problem.batch == (1, 1) and problem.backend.bits == 64
    return isinstance(problem, Gave) and dense and lone and fused.is_large_dense(problem)


def rows_swept(problem: Problem) -> int:
    m, n = problem.shape
    sample = max(_SAMPLE * n, 1000)
    return sample if m >= 2 * sample else m


@dataclasses.dataclass(frozen=True)
class CompressedSweeps(Method):
    name = "accelerated"

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        m, count = problem.shape[0], rows_swept(problem)
        if count < m:
            sample = np.sort(run.rng.choice(m, count, replace=False))
            x = yield from self._refine(problem, x, run, sample)
        yield from self._refine(problem, x, run, np.arange(m))

    def _refine(self, problem: Problem, start: Array, run: Run, rows: np.ndarray) -> Generator[Step, None, Array]:
        backend, (m, n), whole = problem.backend, problem.shape, rows.size == problem.shape[0]
        A, B = (fused.host_array(M)[0] for M in (problem.A, problem.B))  # type: ignore[index]
        b, x, b_norm = backend.get(problem.b)[0, 0], backend.get(start)[0, 0], problem.b_norm[0]
        goal = max(problem.tolerance[0], backend.eps) * (1 if whole else 0.4)
        size = max(4, min(max(_BLOCK_ENTRIES // n, 128), max(n // 5, rows.size // 32), rows.size // 8))
        partition = Partition.shuffled(rows.size, math.ceil(rows.size / size), size, run.rng)
        copy, r = Compressed(A, B, rows, partition), backend.get(problem.residual(start))[0, 0, rows]

        def residual_of(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            if fused.is_row_major(problem):
                return fused.residual(A, B, b, rows, x)
            return backend.get(problem.residual(backend.put(x[None, None])))[0, 0, rows]

        error = np.inf
        while True:
            previous, error = error, np.sqrt(np.einsum("i,i", r, r) * m / rows.size) / b_norm
            if not whole and not goal < error < previous / 10:
                start = backend.put(x[None, None])
                problem.remember(start, backend.put(residual_of(x, np.arange(m))[None, None]))
                yield Step(start, 0, effort=0)
                return start
            pending = None
            gain = 0.7 * goal / error
            corrections = copy.corrections(x, r, gain, run.left / len(partition))
            for x, sweeps, gained in corrections:
                if pending:
                    yield pending
                estimate = np.array([max(error * gained, 2 * problem.tolerance[0])])
                pending = Step(backend.put(x[None, None]), sweeps * len(partition), estimate, sweeps)
            if pending is None:
                return start
            r, start = residual_of(x, rows), pending.x
            if whole:
                problem.remember(start, backend.put(r[None, None]))
            yield pending._replace(estimate=None) if whole else pending
