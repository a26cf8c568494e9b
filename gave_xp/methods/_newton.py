"""The generalized Newton method."""

import collections
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from .._backends import Array
from .._batch import where
from .._problems import Gave, Problem
from ._base import Method, Run, Stage, Step

_WINDOW = 5
_INEXACT = 1e-3  # for a Krylov solve: the signs are likely to change anyway


def backtrack(
    problem: Problem, x: Array, move: Callable[[float], Array], size: Callable[[Array], np.ndarray],
    bar: np.ndarray, active: np.ndarray, tries: int, slope: float = 1e-4,
) -> tuple[Array, np.ndarray]:  # fmt: skip
    """For each active member the first of ``move(1)``, ``move(1/2)``, … whose `size` is under `bar`, or else x.

    Also returns the members that found none.
    """
    backend, length = problem.backend, 1.0
    for _ in range(tries):
        trial = where(backend, active, move(length), x)
        accepted = active & (size(trial) <= bar * (1 - slope * length))
        waiting = active & ~accepted
        if not waiting.any():
            return trial, waiting
        x, active, length = where(backend, accepted, trial, x), waiting, length / 2
    return x, active


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    """x ← x − t(A − B diag(sign x))⁺r(x), for square, tall and wide problems.

    The step is halved until the residual is under the worst of the last five. That breaks cycles, and leaves the
    first steps free to climb, as they often must to find the signs. On a tall problem without a solution it ends
    with descent to a least-squares point.
    """

    name = "newton"

    def route(self, problem: Problem) -> Iterator[Stage]:
        yield Stage(self)
        if isinstance(problem, Gave) and problem.is_tall:
            yield Stage(GaussNewton())

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        recent = collections.deque([np.full(run.active.size, np.finfo(float).max)] * 3, maxlen=_WINDOW)
        stuck, sizes = np.zeros(run.active.size, bool), [problem.norm(problem.residual(x))]

        def size(trial: Array) -> np.ndarray:
            sizes[0] = problem.norm(problem.residual(trial))
            return sizes[0]

        while (active := run.active & ~stuck).any():
            recent.append(sizes[0])
            d = problem.jacobian(x).solve(problem.residual(x), active, rtol=_INEXACT)
            x, failed = backtrack(problem, x, lambda t: x - t * d, size, np.maximum.reduce(recent), active, 12)  # noqa: B023
            stuck |= failed
            yield Step(x)


@dataclasses.dataclass(frozen=True)
class GaussNewton(Method):
    """Descent on ‖r‖ within an orthant. A minimum often lies on kinks, so entries may stop at zero and stay there."""

    name = "newton"
    limit = 100
    patience = 100

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Gave)
        backend, xp = problem.backend, problem.backend.xp
        stuck = np.zeros(run.active.size, bool)
        while (active := run.active & ~stuck & ~problem.is_least_squares(x)).any():
            r, (up, down) = problem.residual(x), problem.slopes_at(x)
            leaving = backend.cast((up < 0) & (up <= down)) - backend.cast((down < 0) & (down < up))
            signs = xp.where(x == 0, leaving, xp.sign(x))
            J = problem.jacobian(signs)
            J.p = xp.abs(signs)
            d = J.solve(r, active, rtol=_INEXACT)

            def move(t: float, x: Array = x, d: Array = d, signs: Array = signs) -> Array:
                return xp.where((x - t * d) * signs > 0, x - t * d, 0.0)

            bar = problem.norm(r) * (1 - 4 * backend.eps)
            x, failed = backtrack(problem, x, move, lambda y: problem.norm(problem.residual(y)), bar, active, 40, 0)
            stuck |= failed
            yield Step(x)
