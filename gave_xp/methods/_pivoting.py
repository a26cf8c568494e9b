"""Block principal pivoting."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._kernels.small import Iteration
from .._problems import Problem
from .._types import Vectors
from ._at_once import at_once
from ._base import Method, Run, Step, check_choice
from ._newton import INEXACT

# Block steps that may pass without a new least count of wrong indices. Júdice and Pires found ten best.
# The twin in _kernels/cuda/small_problems.cu has a copy.
_BLOCK_TRIES = 10


@dataclasses.dataclass(frozen=True)
class Pivoting(Method):
    """Solve the linear system of the present active set, and exchange every index that comes out on the wrong side.

    If that stops lowering their number, only the last one is exchanged (Murty's rule), which ends on any P-matrix.
    See Júdice and Pires, *A block principal pivoting algorithm for large-scale strictly monotone linear
    complementarity problems*.

    Parameters
    ----------
    fused : bool
        Whether, on a GPU, a kernel may take many small problems through all of their steps at once.
    """

    fused: bool = True

    name = "pivoting"
    factorises = True
    limit = 1000
    patience = 200

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if self.fused:
            x = yield from at_once(self, Iteration.PIVOTING, problem, x, run)
        backend = problem.backend
        xp = backend.xp
        positions = backend.put(np.arange(1.0, x.shape[-1] + 1))
        fewest = np.full(run.active.size, np.inf)
        tries = np.zeros(run.active.size, int)
        while True:
            # Only the piece that each entry of x lies on matters, so x stands for the active set.
            solution = where(backend, run.active, problem.newton_point(x, run.active, INEXACT), x)
            yield Step(solution)

            is_wrong = problem.piece(solution) != problem.piece(x)
            count = backend.read(xp.sum(backend.cast(is_wrong), axis=-1))
            tries = np.where((count < fewest) | (count == 0), 0, tries + 1)
            fewest = np.minimum(fewest, count)

            exchanged = problem.towards(x, solution)
            if (is_cycling := tries > _BLOCK_TRIES).any():
                last_wrong = backend.max_abs(xp.where(is_wrong, positions, 0.0))
                exchanged = where(backend, is_cycling, xp.where(positions == last_wrong, exchanged, x), exchanged)
            x = exchanged
