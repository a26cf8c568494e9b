"""Polyak sweeps in one fixed random order, with Anderson acceleration over whole sweeps."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._kernels import choose as kernels
from .._kernels.reference.anderson import Anderson
from .._kernels.reference.step import Partition, Rule
from .._problems import Problem
from .._types import Rng, Vectors
from . import _costs
from ._base import Method, Run, Step, check_choice, check_count
from ._rim import SWEEPS_NEED, check_sweep_options

# Single rows are shuffled in runs, which keeps most reads sequential, while there are enough runs to mix them well.
_LONGEST_RUN = 128
_FEWEST_RUNS = 1000
_INTERLEAVED = 16  # of each so many rows the even go first: on a mesh a row's neighbour adds little right after it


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
        return "accelerated" if self.direction == "A" else "accelerated (jacobian)"

    @classmethod
    def presets(cls) -> list[Method]:
        return [cls(), cls(direction="jacobian")]

    @property
    def needs_entries(self) -> bool:
        return True

    def advice(self, problem: Problem) -> str:
        return f"{SWEEPS_NEED} {super().advice(problem)}"

    def partition(self, problem: Problem, rng: Rng) -> tuple[Partition, int]:
        """The blocks in the order of a sweep, and the sweeps between checks."""
        m = problem.shape[0]
        size = min(self.block_size or self._default_block_size(problem), m)
        if size == 1:
            partition = _single_rows(m, rng)
        else:
            # Neighbouring rows are often alike, so the more runs the better. Each rank gathers its own rows anyway.
            runs = size if problem.ranks > 1 else kernels.runs_per_block(problem, size)
            partition = Partition.shuffled(m, math.ceil(m / size), runs, rng)
        return partition, _costs.sweeps_per_check(problem, size)

    def _default_block_size(self, problem: Problem) -> int:
        if self.fused and self.direction == "A" and kernels.steps_on_single_rows(problem):
            return 1
        return _costs.block_size(problem)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        partition, sweeps = self.partition(problem, run.rng)
        blocks = len(partition)
        order = np.arange(blocks)[None]
        rule = Rule(polyak=True, factor=float(2 - self.zeta), jacobian=self.direction != "A")
        stepper = kernels.stepper(problem, rule, self.fused)
        anderson = Anderson(problem.backend, x, self.memory)
        while True:
            steps = int(min(sweeps * blocks, run.left))
            for done in range(0, steps, blocks):
                end, residual_norm = stepper.run(x, partition, order[:, : steps - done])
                x = anderson.extrapolate(x, end, residual_norm)
            is_whole_sweep = steps % blocks == 0  # only then has it met every row
            estimate = problem.backend.read(residual_norm) / problem.b_norm if is_whole_sweep else None
            yield Step(end, steps, estimate, steps / blocks)


def _single_rows(m: int, rng: Rng) -> Partition:
    run = min(math.ceil(m / _FEWEST_RUNS), _LONGEST_RUN)
    within = np.lexsort((np.arange(run) % 2, np.arange(run) // _INTERLEAVED))
    firsts = run * rng.permutation(math.ceil(m / run))
    rows = (firsts[:, None] + within).ravel()
    return Partition.cut(rows[rows < m], 1)
