"""Accelerated sweeps on a 16-bit copy, refined in float64: how "auto" starts on a large dense problem on a CPU."""

import dataclasses
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from .._kernels import choose as kernels
from .._kernels.reference.step import Partition
from .._problems import Problem
from .._types import HostArray, Indices, Vectors
from ._base import Method, Run, Step

# A very tall problem is first solved on a sample of so many rows for each unknown, and then checked on all.
_ROWS_PER_UNKNOWN = 4
_LEAST_SAMPLE = 1000
_SAMPLE_MARGIN = 0.4  # on the tolerance, since the rows outside the sample are fitted less well
_LEAST_SAMPLE_GAIN = 10  # a round that gains less has met what the sample cannot tell
_ROUND_MARGIN = 0.7  # on the gain that a round aims at, so that one more is seldom needed
_FEWEST_TO_FORECAST = 8  # sweeps: before that, a well-conditioned problem looks like any other
_BLOCK_ENTRIES = 2**17  # a block of the copy stays in the second-level cache


@dataclasses.dataclass(frozen=True)
class CompressedSweeps(Method):
    name = "accelerated"

    @staticmethod
    def share_of_rows(problem: Problem) -> float | None:
        """The share of the rows that it would sweep; None if it does not apply."""
        return _rows_swept(problem) / problem.shape[0] if kernels.compressed_rows(problem) else None

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        m = problem.shape[0]
        count = _rows_swept(problem)
        if count < m:
            x = yield from _Rounds(problem, count, run).on_sample(x)
        yield from _Rounds(problem, m, run).on_all_rows(x)


def _rows_swept(problem: Problem) -> int:
    m, n = problem.shape
    sample = max(_ROWS_PER_UNKNOWN * n, _LEAST_SAMPLE)
    return sample if m >= 2 * sample else m


def _block_size(rows: int, n: int) -> int:
    """What fits in the cache. The sweeps needed hardly grow up to a fifth of n, if there are eight blocks or more."""
    cached = max(_BLOCK_ENTRIES // n, 128)
    harmless = max(n // 5, rows // 32)
    return max(4, min(cached, harmless, rows // 8))


def _early_forecast(gains: HostArray, goal: float) -> float | None:
    """The sweeps still needed, from the gains of the first few.

    At first the error of any problem falls like a power of the count k, and the rate per sweep is p/k + ρ. Only ρ
    lasts, so it is extrapolated from two rates. They are noisy, so it is taken as at least half the latest.
    """
    k = gains.size
    if k < _FEWEST_TO_FORECAST:
        return None
    earlier = np.log(gains[-5] / gains[-3]) / 2
    latest = np.log(gains[-3] / gains[-1]) / 2
    lasting = np.clip(((k - 1) * latest - (k - 3) * earlier) / 2, latest / 2, latest)
    return float(np.log(gains[-1] / goal) / lasting) if latest > 0 else None


class _Rounds:
    """Iterative refinement on `count` rows: each round sweeps for a correction, against a true residual."""

    def __init__(self, problem: Problem, count: int, run: Run) -> None:
        source = kernels.compressed_rows(problem)
        assert source is not None
        self.source = source
        self.problem = problem
        self.run = run
        self.is_first_stretch = True
        self.b = problem.backend.get(problem.b)[0, 0]
        self.rows, self.blocks, self.copy = problem.system.kept(("16-bit copy", count), lambda: self._copy(count))

    def _copy(self, count: int) -> tuple[Indices, int, Any]:
        m, n = self.problem.shape
        rng = self.run.rng
        rows = np.arange(m) if count == m else np.sort(rng.choice(m, count, replace=False))
        size = _block_size(count, n)
        partition = Partition.shuffled(count, math.ceil(count / size), size, rng)
        return rows, len(partition), self.source.copy(rows, partition)

    def on_all_rows(self, x: Vectors) -> Iterator[Step]:
        problem = self.problem
        while last := (yield from self._round(x, self._on_host(problem.residual(x)), problem.goal[0])):
            x = last.x
            self._remember_residual(x)
            yield last._replace(estimate=None)

    def on_sample(self, x: Vectors) -> Generator[Step, None, Vectors]:
        problem = self.problem
        goal = _SAMPLE_MARGIN * problem.goal[0]
        r = self._on_host(problem.residual(x))[self.rows]
        previous_error = math.inf
        while goal < self._error(r) < previous_error / _LEAST_SAMPLE_GAIN:
            previous_error = self._error(r)
            if not (last := (yield from self._round(x, r, goal))):
                return x
            x = last.x
            r = self.source.residual(self.b, self.rows, self._on_host(x))
            yield last
        self._remember_residual(x)
        yield Step(x, 0, effort=0)
        return x

    def _round(self, x: Vectors, r: HostArray, goal: float) -> Generator[Step, None, Step | None]:
        """Yields all steps but the last, which it returns, so that a true residual can go with it."""
        problem = self.problem
        error = self._error(r)
        gain = _ROUND_MARGIN * goal / error
        step = None
        for point, gains in self.copy.corrections(self._on_host(x), r, gain, self.run.left / self.blocks):
            if step:
                yield step
            # The copy's residual cannot show success, so the estimate does not invite the driver to check.
            estimate = np.array([max(error * gains[-1], 2 * problem.tolerance[0])])
            remaining = _early_forecast(gains, gain) if self.is_first_stretch else None
            self.is_first_stretch = False
            step = Step(
                problem.backend.put(point[None, None]), gains.size * self.blocks, estimate, gains.size, remaining
            )
        return step

    def _error(self, r: HostArray) -> float:
        squares = np.einsum("i,i", r, r)  # not `r @ r`: BLAS's threads would go on spinning against the sweeps
        return np.sqrt(squares * self.b.size / r.size) / self.problem.b_norm[0]

    def _remember_residual(self, x: Vectors) -> None:
        r = self.source.residual(self.b, np.arange(self.b.size), self._on_host(x))
        self.problem.remember(x, self.problem.backend.put(r[None, None]))

    def _on_host(self, vectors: Vectors) -> HostArray:
        return self.problem.backend.get(vectors)[0, 0]
