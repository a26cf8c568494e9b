"""The nonlinear Jacobi method."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.reference.relaxation import row_solver
from .._operators import Storage
from .._problems import Problem
from .._types import Vectors
from ._base import Method, Run, Step
from ._psor import relaxable

_FIRST_STRETCH = 8  # sweeps: enough to show a rate
_LONGEST_STRETCH = 64  # a check then costs a small share of it


@dataclasses.dataclass(frozen=True)
class Jacobi(Method):
    """Solve every row for its own unknown at once. It needs a square A whose diagonal outweighs B's.

    It takes about twice the sweeps of Gauss–Seidel, but a sweep is a few operations on whole vectors with no set-up,
    which suits a device. It converges if A ± B are diagonally dominant. An iteration is a sweep.
    """

    name = "jacobi"
    limit = 100_000
    patience = 2_000

    @property
    def needs_entries(self) -> bool:
        return True

    def advice(self, problem: Problem) -> str:
        return f"Relaxation needs a matrix that is diagonally dominant. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        traits = relaxable(problem, self.name)
        backend = problem.backend
        A, B, b = problem.A, problem.B, problem.b
        a = traits.survey.diagonal
        beta = traits.second_diagonal
        solve_rows = row_solver(backend, a, beta)

        # Row i reads a x − β|x| = t. From one sweep to the next, t changes by the residual.
        t = backend.multiply_add(a * x, beta, abs(x), -1)
        sweeps = _FIRST_STRETCH
        while run.left >= 1:
            sweeps = int(min(sweeps, run.left))
            norms = []
            for sweep in range(sweeps):
                previous = t
                if B.storage is Storage.DIAGONAL:
                    t = backend.multiply_add(A.residual(b, x), a, x)
                else:
                    t = A.residual(t + b, x) + B.matvec(abs(x))
                x = solve_rows(t)
                if sweep in (sweeps // 2, sweeps - 1):
                    norms.append(backend.norm(t - previous))
            errors = backend.read(backend.xp.stack([norms[0], norms[-1]])).reshape(2, -1) / problem.b_norm
            rate = np.nan_to_num(errors[1] / errors[0]) ** (1 / max(1, sweeps - 1 - sweeps // 2))
            estimate = errors[1] * rate.clip(max=1)  # the last residual that was seen is one sweep old
            needed = np.where(rate < 1, np.log(problem.goal / estimate) / np.log(rate), math.inf)
            remaining = float(needed[run.active & (estimate > problem.goal)].max(initial=0))
            yield Step(x, sweeps, estimate, sweeps, remaining if remaining < math.inf else None)
            sweeps = math.ceil(min(remaining + 1, _LONGEST_STRETCH if remaining < math.inf else _FIRST_STRETCH))
