"""The smoothing Newton method."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._batch import spread, where
from .._problems import Problem
from ._base import Method, Run, Step
from ._newton import backtrack

_SHRINK = 5


@dataclasses.dataclass(frozen=True)
class SmoothingNewton(Method):
    """Damped Newton steps with |x| replaced by √(x² + μ²), while μ falls to zero.

    Rounding the corners makes singular and degenerate problems regular. Each time that μ falls, steps with exact
    signs are tried, and kept if they solve the problem.
    """

    name = "smoothing-newton"
    limit = 300
    patience = 60

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        backend, read = problem.backend, problem.backend.read
        # The Jacobian's size turns the residual's units into x's.
        ones = backend.full(x.shape, 1)
        gain = np.maximum(*(problem.norm(M.matvec(ones * _signs(problem))) for M in problem.matrices))
        gain = gain / np.sqrt(problem.shape[0]) + backend.tiny
        mu = np.maximum(read(backend.max_abs(problem.residual(x))) / gain, backend.tiny**0.25)
        floor = mu * backend.eps
        while True:
            width = spread(backend, mu, x)
            r, J = problem.smoothed(x, width)
            d = J.solve(r, run.active, rtol=1e-6)

            def size(trial: Array, width: Array = width) -> np.ndarray:
                return problem.norm(problem.smoothed(trial, width)[0])

            x, stuck = backtrack(problem, x, lambda t: x - t * d, size, problem.norm(r), run.active, 25)  # noqa: B023
            close = run.active & (read(backend.max_abs(problem.smoothed(x, width)[0])) < mu * gain / 2)
            mu = np.maximum(np.where(close | stuck, mu / _SHRINK, mu), floor)
            yield Step(polished(problem, x, close | stuck))


def _signs(problem: Problem) -> Array:
    return problem.backend.put(np.random.default_rng(0).choice([-1.0, 1.0], problem.shape[1]))


def polished(problem: Problem, x: Array, wanted: np.ndarray) -> Array:
    """x, or for the `wanted` members a Newton step with exact signs from it, if that is better."""
    if not wanted.any():
        return x
    before = problem.error(x)
    guess = x - problem.jacobian(x).solve(problem.residual(x), wanted, rtol=1e-6)
    return where(problem.backend, wanted & (problem.error(guess) < before), guess, x)
