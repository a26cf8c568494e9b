"""Newton's method on a band."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._kernels import choose as kernels
from .._linear import banded
from .._operators import Sparse
from .._problems import Problem
from .._types import HostArray, Vectors
from ._base import Method, Run, Step

_STEPS_PER_CHECK = 3  # a check costs about as much as a step


@dataclasses.dataclass(frozen=True)
class BandNewton(Method):
    """Whole Newton steps for one equation whose A and B are narrow bands on the host. They are laid out only once.

    A step solves (A − B diag(sign x))x = b, so it is the last if it leaves the signs as they were.
    """

    fused: bool = True

    name = "newton"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        backend = problem.backend
        A, B = problem.matrices
        b, point = (backend.get(vector)[0, 0] for vector in (problem.b, x))
        is_plain = problem.traits.is_tridiagonal and problem.traits.has_diagonal_second
        twin = kernels.tridiagonal_step(A) if self.fused and is_plain else None
        signs = np.sign(point)
        is_settled = False
        while not is_settled:
            steps = 0
            while not is_settled and steps < min(1 if run.watched else _STEPS_PER_CHECK, run.left):
                quick = twin and twin(A.to_scipy(), backend.get(B.diagonal())[0, 0], b, signs)
                point = _step(problem, b, signs) if quick is None else quick
                is_settled = np.array_equal(signs, signs := np.sign(point))
                steps += 1
            yield Step(backend.put(point[None, None]), steps, effort=steps)


def _step(problem: Problem, b: HostArray, signs: HostArray) -> HostArray:
    below, A, B = problem.system.kept("bands", lambda: _bands(problem))
    above = len(A) - below - 1
    jacobian = A.copy()
    jacobian[slice(above, above + 1) if len(B) == 1 else slice(None)] -= B * signs
    return banded.solve_band(jacobian, below, b)


def _bands(problem: Problem) -> tuple[int, HostArray, HostArray]:
    """The diagonals under the main one, and the bands of A and of B. A diagonal B has only one row."""
    A, B = problem.matrices
    below, above = np.max([M.bandwidths for M in (A, B) if isinstance(M, Sparse)], axis=0).tolist()
    second = banded.band_of(B, below, above) if isinstance(B, Sparse) else problem.backend.get(B.diagonal())[0]
    return below, banded.band_of(A, below, above), second
