"""The generalized Newton method."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._batch import where
from .._kernels.small import Iteration
from .._problems import Gave, Problem
from .._types import Mask, Numbers, Vectors
from ._at_once import at_once
from ._base import Method, Run, Step, check_choice

# The twin in _kernels/cuda/small_problems.cu has copies of the numbers for Newton's steps.
_WINDOW = 5  # residuals that a step must not be worse than all of (Grippo, Lampariello and Lucidi)
_FREE_STEPS = 3  # at the start, which no residual limits
INEXACT = 1e-3  # for a Krylov solve: the signs are likely to change anyway
_ARMIJO = 1e-4
_HALVINGS = 12  # a Newton step that needs more is not worth taking
_DESCENT_HALVINGS = 40  # a kink may lie very near


def backtrack(
    problem: Problem,
    x: Vectors,
    move: Callable[[float], Vectors],
    size: Callable[[Vectors], Numbers],
    bar: Numbers,
    active: Mask,
    tries: int,
    slope: float = _ARMIJO,
) -> tuple[Vectors, Mask]:
    """For each active member the first of ``move(1)``, ``move(1/2)``, … whose `size` is under `bar`, or else x.

    Also returns the members that found none.
    """
    backend = problem.backend
    length = 1.0
    for _ in range(tries):
        trial = where(backend, active, move(length), x)
        accepted = active & (size(trial) <= bar * (1 - slope * length))
        active = active & ~accepted
        if not active.any():
            return trial, active
        x = where(backend, accepted, trial, x)
        length /= 2
    return x, active


def _between(x: Vectors, target: Vectors, length: float) -> Vectors:
    return target if length == 1 else x + length * (target - x)


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    """x ← x − t(A − B diag(sign x))⁺r(x), for square, tall and wide problems.

    The step is halved until the residual is under the worst of the last five. That breaks cycles, and leaves the
    first steps free to climb, as they often must to find the signs. On a tall problem without a solution it ends
    with descent to a least-squares point.

    Parameters
    ----------
    fused : bool
        Whether a compiled loop or a CUDA kernel may take small problems through all of their steps at once. The
        loop keeps a factorisation for as long as steps on it are the cheaper way on.
    """

    fused: bool = True

    name = "newton"

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if self.fused:
            x = yield from at_once(self, Iteration.NEWTON, problem, x, run)
        no_limit = np.full(run.active.size, np.finfo(float).max)
        recent = collections.deque([no_limit] * _FREE_STEPS, maxlen=_WINDOW)
        stuck = np.zeros(run.active.size, bool)
        while (active := run.active & ~stuck).any():
            recent.append(problem.residual_norm(x))
            move = functools.partial(_between, x, problem.newton_point(x, active, INEXACT))
            bar = np.maximum.reduce(recent)
            x, failed = backtrack(problem, x, move, problem.residual_norm, bar, active, _HALVINGS)
            stuck |= failed
            yield Step(x)


@dataclasses.dataclass(frozen=True)
class SettledNewton(Newton):
    """Newton's method until its signs repeat. With small penalties, rounding can hide a wrong one."""

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        xp = problem.backend.xp
        for step in super().iterate(problem, x, run):
            has_moved = problem.backend.read(xp.any(problem.piece(step.x) != problem.piece(x), axis=-1)) > 0
            x = step.x
            # An estimate over the tolerance keeps the driver from accepting the point.
            yield step._replace(estimate=np.maximum(problem.error(x), 2 * has_moved * problem.tolerance))


@dataclasses.dataclass(frozen=True)
class GaussNewton(Method):
    """Descent on ‖r‖ within an orthant. A minimum often lies on kinks, so entries may stop at zero and stay there."""

    name = "newton"
    limit = 100
    patience = 100

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Gave)
        stuck = np.zeros(run.active.size, bool)
        while (active := run.active & ~stuck & ~problem.is_least_squares(x)).any():
            x, failed = _descend(problem, x, active)
            stuck |= failed
            yield Step(x)


def _descend(problem: Gave, x: Vectors, active: Mask) -> tuple[Vectors, Mask]:
    backend = problem.backend
    xp = backend.xp
    r = problem.residual(x)
    signs = _orthant_of_descent(problem, x)
    J = dataclasses.replace(problem.jacobian(signs), p=abs(signs))  # entries that stay at zero have no column
    d = J.solve(r, active, rtol=INEXACT)

    def move(length: float) -> Vectors:
        moved = x - length * d
        return xp.where(moved * signs > 0, moved, 0.0)

    def residual_norm(trial: Vectors) -> Numbers:
        return problem.norm(problem.residual(trial))

    bar = problem.norm(r) * (1 - 4 * backend.eps)  # any decrease will do, if it is not rounding
    return backtrack(problem, x, move, residual_norm, bar, active, _DESCENT_HALVINGS, slope=0)


def _orthant_of_descent(problem: Gave, x: Vectors) -> Vectors:
    """The signs of x; at a zero, the side on which ‖r‖ falls faster, or 0 if it falls on neither."""
    backend = problem.backend
    up, down = problem.slopes_at(x)
    leaving = backend.cast((up < 0) & (up <= down)) - backend.cast((down < 0) & (down < up))
    return backend.xp.where(x == 0, leaving, backend.xp.sign(x))
