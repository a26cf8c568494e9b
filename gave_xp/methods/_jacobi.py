"""The nonlinear Jacobi method."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.reference.relaxation import row_solver
from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step
from ._psor import relaxable

_FIRST_STRETCH = 8  # sweeps: enough to show a rate
_LONGEST_STRETCH = 64  # a check then costs a small share of it


@dataclasses.dataclass(frozen=True)
class Jacobi(Method):
    """Solve every row for its own unknown at once, within its bounds if it has any.

    It takes about twice the sweeps of Gauss–Seidel, but a sweep is a few operations on whole vectors with no set-up,
    which suits a device. It converges if M, or both of A ± B, are diagonally dominant. An iteration is a sweep.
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
        backend = problem.backend
        points = _box(problem, x) if isinstance(problem, Complementarity) else _equation(problem, x)
        x, state = next(points)
        sweeps = _FIRST_STRETCH
        while run.left >= 1:
            sweeps = int(min(sweeps, run.left))
            changes = []
            for sweep in range(sweeps):
                previous = state
                x, state = next(points)
                if sweep in (sweeps // 2, sweeps - 1):
                    changes.append(backend.norm(state - previous))
            midway, last = backend.read(backend.xp.stack([changes[0], changes[-1]])).reshape(2, -1)
            rate = np.nan_to_num(last / midway) ** (1 / max(1, sweeps - 1 - sweeps // 2))
            # An equation's last change is its residual, one sweep ago.
            error = problem.error(x) if x is state else last * rate.clip(max=1) / problem.b_norm
            needed = np.where(rate < 1, np.log(problem.goal / error) / np.log(rate), math.inf)
            remaining = float(needed[run.active & (error > problem.goal)].max(initial=0))
            yield Step(x, sweeps, error, sweeps, remaining if remaining < math.inf else None)
            sweeps = math.ceil(min(remaining + 1, _LONGEST_STRETCH if remaining < math.inf else _FIRST_STRETCH))


# Each of these yields the start and then every sweep's x, with a vector whose changes show the rate.


def _box(problem: Complementarity, x: Vectors) -> Iterator[tuple[Vectors, Vectors]]:
    if not problem.traits.has_positive_diagonal:
        raise ValueError("method 'jacobi' needs a stored matrix with a positive diagonal; use 'auto' with others")
    backend = problem.backend
    steps = 1 / problem.traits.survey.diagonal
    z = problem.clip(x)
    while True:
        yield z, z
        z = problem.clip(backend.multiply_add(z, steps, problem.M.residual(problem.b, z)))


def _equation(problem: Problem, x: Vectors) -> Iterator[tuple[Vectors, Vectors]]:
    """Row i reads a x − β|x| = t. From one sweep to the next, t changes by the residual."""
    traits = relaxable(problem, Jacobi.name)
    backend = problem.backend
    A, B, b = problem.A, problem.B, problem.b
    a = traits.survey.diagonal
    solve_rows = row_solver(backend, a, traits.second_diagonal)
    t = backend.multiply_add(a * x, traits.second_diagonal, abs(x), -1)
    while True:
        yield x, t
        if traits.has_diagonal_second:
            t = backend.multiply_add(A.residual(b, x), a, x)
        else:
            t = A.residual(t + b, x) + B.matvec(abs(x))
        x = solve_rows(t)
