"""Polyak sweeps in one fixed random order, with Anderson acceleration over whole sweeps."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._kernels import fused
from .._kernels.reference.anderson import Anderson
from .._kernels.reference.step import Partition, Rule
from .._operators import Dense
from .._problems import Problem
from . import _costs
from ._base import Method, Run, Stage, Step, check_choice, check_count
from ._rim import SWEEPS_NEED, check_sweep_options

_RUN, _FEWEST_RUNS = 128, 1000  # single sparse rows are shuffled in runs, which keeps most reads sequential
_CACHED_BYTES = 2**25  # about a last-level cache
_STREAMS = 4  # beyond the cache, memory delivers its full rate only to long runs


@dataclasses.dataclass(frozen=True)
class Accelerated(Method):
    """Sweep every block once with the Polyak step, then extrapolate from the last few sweeps.

    Parameters
    ----------
    block_size : int, optional
        Rows in a block. By default it suits the problem and the device.
    memory : int
        How many earlier sweeps the extrapolation draws on.
    zeta, direction, fused
        As for `RIM`.
    """

    block_size: int | None = None
    memory: int = 6
    zeta: float = 1.0
    direction: str = "A"
    fused: bool = True

    limit = 10_000
    patience = 100

    def __post_init__(self) -> None:
        check_sweep_options(self.block_size, self.zeta, self.fused)
        check_count("memory", self.memory, 1)
        check_choice("direction", self.direction, ("A", "jacobian"))

    @property
    def name(self) -> str:  # type: ignore[override]
        return "accelerated" + " (jacobian)" * (self.direction != "A")

    def route(self, problem: Problem) -> Iterator[Stage]:
        yield Stage(self, finds_nan=self.fused and self.direction == "A" and fused.fuses_dense(problem))

    def advice(self, problem: Problem) -> str:
        return f"{SWEEPS_NEED} {super().advice(problem)}"

    def partition(self, problem: Problem, rng: np.random.Generator) -> tuple[Partition, int]:
        """The blocks in the order of a sweep, and the sweeps between checks."""
        m = problem.shape[0]
        single = self.fused and self.direction == "A" and fused.is_large_sparse(problem)
        size = min(self.block_size or (1 if single else _costs.block_size(problem)), m)
        if size == 1:
            run = min(math.ceil(m / _FEWEST_RUNS), _RUN)
            # Of each 16 rows the even go first, since on a mesh a row's neighbour has little to add right after it.
            within = np.lexsort((np.arange(run) % 2, np.arange(run) // 16))
            rows = (rng.permutation(math.ceil(m / run))[:, None] * run + within).ravel()
            partition = Partition.cut(rows[rows < m], 1)
        else:
            partition = Partition.shuffled(m, math.ceil(m / size), _pieces(problem, size), rng)
        return partition, _costs.sweeps_per_check(problem, size)

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        partition, sweeps = self.partition(problem, run.rng)
        stepper = fused.choose_stepper(problem, Rule(True, float(2 - self.zeta), self.direction != "A"), self.fused)
        anderson, order = Anderson(problem.backend, x, self.memory), np.arange(len(partition))[None]
        while True:
            steps = int(min(sweeps * order.size, run.left))
            for done in range(0, steps, order.size):
                end, error = stepper.run(x, partition, order[:, : steps - done])
                x = anderson.extrapolate(x, end, error)
            estimate = problem.backend.read(error) / problem.b_norm if steps % order.size == 0 else None
            yield Step(end, steps, estimate, steps / order.size)


def _pieces(problem: Problem, size: int) -> int:
    """The runs of rows in a block. Neighbouring rows are often alike, so the more the better, where they are cheap."""
    if problem.ranks > 1:
        return size
    if not (isinstance(problem.A, Dense) and problem.backend.on_host and fused.is_row_major(problem)):
        return 1
    return size if problem.stored_bytes <= _CACHED_BYTES else _STREAMS  # evenly spaced rows are still a plain view
