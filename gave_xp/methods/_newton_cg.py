"""Inexact Newton steps by conjugate gradients."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from .._linear import krylov
from .._problems import Problem
from .._types import Vectors
from ._base import Method, Run, Step
from ._psor import relaxable

_STEPS_PER_CHECK = 12  # a check costs about two steps, and on a device a wait
# A linear solve is abandoned once the signs that have changed leave this many times its own residual.
_OUTDATED = 1.5


@dataclasses.dataclass(frozen=True)
class NewtonCG(Method):
    """Newton's method for a symmetric A and a diagonal B with A ± B definite, as in Brugnano and Casulli's flows.

    The equation then states a convex minimum. Conjugate gradients, scaled by the diagonal, work on a Jacobian for as
    long as its signs hold well enough. An iteration is one of their steps.
    """

    name = "newton-cg"
    limit = 100_000
    patience = 2_000

    @property
    def needs_entries(self) -> bool:
        return True

    def advice(self, problem: Problem) -> str:
        return f"It needs a symmetric A and a diagonal B, with A ± B definite. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        traits = relaxable(problem, self.name)
        backend = problem.backend
        while run.left >= 1:
            start = x
            corrections = _corrections(problem, traits.survey.diagonal, traits.second_diagonal, start)
            is_current = True
            while is_current and run.left >= 1:
                steps = int(min(_STEPS_PER_CHECK, run.left))
                correction, left = next(itertools.islice(corrections, steps - 1, None))
                x = start - correction
                norms = backend.xp.stack([backend.norm(problem.residual(x)), backend.norm(left)])
                error, linear_error = backend.read(norms).reshape(2, -1) / problem.b_norm
                yield Step(x, steps, error, steps)
                is_current = bool(np.any(run.active & (error < _OUTDATED * linear_error)))


def _corrections(problem: Problem, a: Vectors, beta: Vectors, x: Vectors) -> Iterator[tuple[Vectors, Vectors]]:
    backend = problem.backend
    shift = beta * backend.xp.sign(x)
    inverse_diagonal = 1 / (a - shift)
    return krylov.conjugate_gradients(
        backend,
        lambda v: backend.multiply_add(problem.A.matvec(v), shift, v, -1),
        problem.residual(x),
        lambda r: inverse_diagonal * r,
    )
