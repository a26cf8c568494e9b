"""Block principal pivoting."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from .. import _clock
from .._batch import where
from .._kernels.small import Iteration
from .._problems import Problem
from .._problems.as_given import AsGiven
from .._types import Mask, Numbers, Vectors
from ._at_once import at_once
from ._base import Method, Run, Step, check_choice
from ._newton import INEXACT

# Block steps that may pass without a new least count of wrong indices. Júdice and Pires found ten best.
# The twin in _kernels/cuda/small_problems.cu has a copy.
_BLOCK_TRIES = 10
_STRETCH = 10  # steps: a P-matrix seldom needs more, and a degenerate index may change sides for ever


@dataclasses.dataclass(frozen=True)
class Pivoting(Method):
    """Solve the linear system of the present active set, and exchange every index that comes out on the wrong side.

    If that stops lowering their number, only the last one is exchanged (Murty's rule), which ends on any P-matrix.
    See Júdice and Pires, *A block principal pivoting algorithm for large-scale strictly monotone linear
    complementarity problems*.

    Parameters
    ----------
    fused : bool
        Whether a compiled loop or a CUDA kernel may take a dense or banded problem through all of its steps at once.
    """

    fused: bool = True

    name = "pivoting"
    limit = 1000
    patience = 200

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if self.fused:
            x = yield from at_once(self, Iteration.PIVOTING, problem, x, run)
        exchanges = _Exchanges(problem, x, run.active.size)
        # On the data as given, a check costs more than a step, and can pass only once no index is wrong.
        stretch = _STRETCH if isinstance(problem, AsGiven) else 1
        for checks in itertools.count():
            steps = np.zeros(run.active.size, np.int64)
            is_moving = run.active
            for _ in range(int(min(stretch, run.left))):
                steps += is_moving
                solution, wrong = exchanges.step(run.active)
                is_moving = run.active & (wrong > 0)
                if not is_moving.any() or _clock.current().is_over():
                    break
            yield Step(solution, steps, effort=steps.max())
            if stretch > 1 and checks and steps.max() == 1:  # that only refined, and the rest is for the full test
                return


class _Exchanges:
    """Only the piece that each entry of x lies on matters, so x stands for the active set."""

    def __init__(self, problem: Problem, x: Vectors, members: int) -> None:
        self._problem = problem
        self._x = x
        self._piece = problem.piece(x)
        self._fewest = np.full(members, np.inf)
        self._tries = np.zeros(members, int)

    def step(self, active: Mask) -> tuple[Vectors, Numbers]:
        """The solution on the present active set, and how many of its indices are on the wrong side."""
        problem = self._problem
        backend = problem.backend
        xp = backend.xp
        x = self._x
        solution = where(backend, active, problem.newton_point(x, active, INEXACT), x)
        piece = problem.piece(solution)
        is_wrong = piece != self._piece
        count = backend.read(xp.count_nonzero(is_wrong, axis=-1))
        self._tries = np.where((count < self._fewest) | (count == 0), 0, self._tries + 1)
        self._fewest = np.minimum(self._fewest, count)

        self._x = problem.towards(x, solution)
        if (is_cycling := self._tries > _BLOCK_TRIES).any():
            positions = backend.put(np.arange(1.0, x.shape[-1] + 1))
            last_wrong = backend.max_abs(xp.where(is_wrong, positions, 0.0))
            self._x = where(backend, is_cycling, xp.where(positions == last_wrong, self._x, x), self._x)
        self._piece = piece if self._x is solution else problem.piece(self._x)
        return solution, count
