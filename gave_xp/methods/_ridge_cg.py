"""Nonlinear conjugate gradients, for a ridge regression that is costly to factorise."""

import dataclasses
from collections.abc import Iterator

from .._problems import Problem, Ridge
from .._types import Vectors
from ._base import Method, Run, Step

_STEPS_PER_CHECK = 25  # a check costs a few products of its own
_LINE_STEPS = 2  # Newton's, along a direction: the second allows for the signs that the first has changed


@dataclasses.dataclass(frozen=True)
class RidgeCG(Method):
    """Polak and Ribière's method on the convex objective, preconditioned by its Hessian's diagonal.

    That diagonal follows the signs of x, and so takes the ratio of λ to μ out of the condition number.
    """

    name = "conjugate-gradients"
    takes = Ridge
    limit = 50_000
    patience = 2_000  # the objective falls all the time, but the gradient by fits and starts

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Ridge)
        descent = _Descent(problem, x)
        while True:
            steps = int(min(_STEPS_PER_CHECK, run.left))
            for _ in range(steps):
                descent.step()
            yield Step(descent.x, steps, effort=steps)
            descent.refresh()


class _Descent:
    def __init__(self, problem: Ridge, x: Vectors) -> None:
        self.problem = problem
        self.backend = problem.backend
        self.x = x
        self.direction = self.scaled_gradient = self.backend.xp.zeros_like(x)
        self.squared_gradient = self.backend.full((1, 1, 1), 1)  # in the preconditioner's norm
        self.refresh()

    def refresh(self) -> None:
        """Form the misfit's gradient anew, since its recurrence drifts."""
        self.misfit_gradient = self._gram_product(self.x) - self.problem.b

    def _gram_product(self, v: Vectors) -> Vectors:
        """A sparse L has far fewer entries than LᵀL."""
        L = self.problem.system.L
        return L.rmatvec(L.matvec(v))

    def step(self) -> None:
        system = self.problem.system
        backend = self.backend
        xp = backend.xp
        curvature = self.problem.curvature(self.x)
        gradient = self.misfit_gradient + curvature * self.x
        scaled_gradient = gradient / (system.gram_diagonal + curvature + backend.tiny)
        conjugation = backend.dot(gradient, scaled_gradient - self.scaled_gradient) / self.squared_gradient
        self.direction = xp.clip(conjugation, min=0.0) * self.direction - scaled_gradient
        self.scaled_gradient = scaled_gradient
        self.squared_gradient = backend.dot(gradient, scaled_gradient) + backend.tiny

        Md = self._gram_product(self.direction)
        length = self._best_length(Md)
        self.x = self.x + length * self.direction
        self.misfit_gradient = self.misfit_gradient + length * Md

    def _best_length(self, Md: Vectors) -> Vectors:
        """Along the direction the objective is piecewise quadratic, and needs no further product."""
        backend = self.backend
        d = self.direction
        misfit_slope = backend.dot(self.misfit_gradient, d)
        misfit_curvature = backend.dot(d, Md)
        length = backend.xp.zeros_like(misfit_slope)
        for _ in range(_LINE_STEPS):
            trial = self.x + length * d
            weighted = self.problem.curvature(trial) * d
            slope = misfit_slope + length * misfit_curvature + backend.dot(weighted, trial)
            length = length - slope / (misfit_curvature + backend.dot(weighted, d) + backend.tiny)
        return length
