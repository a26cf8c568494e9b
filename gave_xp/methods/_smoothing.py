"""The smoothing Newton method."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import spread, where
from .._problems import Problem
from .._types import Mask, Numbers, Vectors
from ._base import Method, Run, Step
from ._newton import backtrack

_SHRINK = 5  # μ falls by this factor, which leaves the last point a good start for the next μ
_HALVINGS = 25  # of a step's length; a member that finds no descent by then goes on with a smaller μ
_NEWTON_RTOL = 1e-6  # where the linear solve is iterative; the next step corrects its error


@dataclasses.dataclass(frozen=True)
class SmoothingNewton(Method):
    """Damped Newton steps with |x| replaced by √(x² + μ²), while μ falls to zero.

    Rounding the corners makes singular and degenerate problems regular. Each time that μ falls, steps with exact
    signs are tried, and kept if they solve the problem.
    """

    name = "smoothing-newton"
    limit = 300
    patience = 60

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        backend = problem.backend
        gain = _typical_gain(problem, x)
        largest_residual = backend.read(backend.max_abs(problem.residual(x)))
        mu = np.maximum(largest_residual / gain, backend.tiny**0.25)  # so that μ² is far from underflow
        least_mu = mu * backend.eps
        while True:
            width = spread(backend, mu, x)
            x, stuck = _damped_step(problem, x, width, run.active)

            # Smoothing itself changes the residual by about μ times the gain, so there is no use in going far below.
            r, _ = problem.smoothed(x, width)
            close = run.active & (backend.read(backend.max_abs(r)) < mu * gain / 2)
            done_with_mu = close | stuck
            mu = np.where(done_with_mu, mu / _SHRINK, mu)
            mu = np.maximum(mu, least_mu)
            yield Step(polished(problem, x, done_with_mu))


def _typical_gain(problem: Problem, like: Vectors) -> Numbers:
    """How far a typical entry of the residual moves when every entry of x moves by 1, with a random sign."""
    backend = problem.backend
    m, n = problem.shape
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n)
    probe = backend.full(like.shape, 1) * backend.put(signs)
    first, second = (problem.norm(M.matvec(probe)) for M in problem.matrices)
    return np.maximum(first, second) / np.sqrt(m) + backend.tiny


def _damped_step(problem: Problem, x: Vectors, width: Vectors, active: Mask) -> tuple[Vectors, Mask]:
    """A Newton step with a line search on the smoothed equation, and the members for which it found no descent."""
    r, J = problem.smoothed(x, width)
    d = J.solve(r, active, rtol=_NEWTON_RTOL)

    def move(length: float) -> Vectors:
        return x - length * d

    def residual_norm(trial: Vectors) -> Numbers:
        trial_r, _ = problem.smoothed(trial, width)
        return problem.norm(trial_r)

    return backtrack(problem, x, move, residual_norm, problem.norm(r), active, _HALVINGS)


def polished(problem: Problem, x: Vectors, wanted: Mask) -> Vectors:
    """x, or for the `wanted` members a Newton step with exact signs from it, if that is better."""
    if not wanted.any():
        return x
    before = problem.error(x)
    guess = problem.newton_point(x, wanted, _NEWTON_RTOL)
    is_better = problem.error(guess) < before
    return where(problem.backend, wanted & is_better, guess, x)
