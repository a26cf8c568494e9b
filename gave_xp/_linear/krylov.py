"""Conjugate gradients on any backend, for a whole batch at once, with a read back only every few steps.

Members that have converged take steps of length 0 while the others go on.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from .._backends import Backend
from .._operators import Operator
from .._types import Array, Vectors

_STEPS_PER_READ = 10  # a read makes the host wait for the device
_HOST_STEPS_PER_READ = 3  # there it costs about a third of a step
_LEAST_ROUNDS = 30  # on a small system, rounding can make convergence take several times n steps
_ATTAINABLE = 10  # the least relative residual worth asking for, in units of ε


def _rounds(n: int) -> range:
    """The rounds of `_STEPS_PER_READ` steps that a system in n unknowns is allowed."""
    return range(_LEAST_ROUNDS + int(math.sqrt(n)))  # a mesh's Laplacian needs a few times √n steps


def _ratio(backend: Backend, top: Vectors, bottom: Vectors, live: Array) -> Vectors:
    """top/bottom, or 0 for a member that has converged or broken down."""
    return backend.xp.where(live & (bottom > 0), top / bottom, 0.0)


def _tolerance(backend: Backend, rtol: float | None) -> float:
    return max(rtol or 0.0, _ATTAINABLE * backend.eps)


def conjugate_gradients(
    backend: Backend,
    matvec: Callable[[Vectors], Vectors],
    r: Vectors,
    precondition: Callable[[Vectors], Vectors] | None = None,
    goal: Vectors | None = None,
    is_symmetric: bool = True,
) -> Iterator[tuple[Vectors, Vectors]]:
    """For a definite M, yield x and r − Mx after each step from 0, without end. Nothing is read back.

    Given a `goal`, a member stops once its residual's square is within it, or its M turns out not to be positive.
    Each direction is made conjugate to the last explicitly, as Notay's is, which suits an unsymmetric M too.
    """
    xp = backend.xp
    x: Any = None
    p = Mp = curvature = x
    while True:
        z = r if precondition is None else precondition(r)
        if x is None:
            p, Mp = z, matvec(z)
        elif is_symmetric:
            p = backend.multiply_add(z, backend.dot(z, Mp) / curvature, p, -1)
            Mp = matvec(p)
        else:
            Mz = matvec(z)
            overlap = backend.dot(p, Mz) / curvature
            p = backend.multiply_add(z, overlap, p, -1)
            Mp = backend.multiply_add(Mz, overlap, Mp, -1)
        slope = backend.dot(p, r)
        curvature = backend.dot(p, Mp)
        if goal is not None:
            goal = xp.where(curvature > 0, goal, math.inf)
        moves = curvature != 0 if goal is None else slope > goal
        curvature = xp.where(moves, curvature, math.inf)  # which gives a step of 0
        alpha = slope / curvature
        x = alpha * p if x is None else backend.multiply_add(x, alpha, p)
        r = backend.multiply_add(r, alpha, Mp, -1)
        yield x, r


def solve_definite(
    backend: Backend, matvec: Callable[[Array], Array], r: Array, rtol: float | None, most_steps: int
) -> tuple[Array, bool]:
    """A solution of Mx = r, and whether every residual fell by `rtol` within about `most_steps`.

    It gives up on a member whose M turns out to be indefinite or singular.
    """
    share = _tolerance(backend, rtol) ** 2
    first = backend.dot(r, r)
    steps = conjugate_gradients(backend, matvec, r, goal=share * first)
    per_read = _HOST_STEPS_PER_READ if backend.on_host else _STEPS_PER_READ
    previous: Any = math.nan
    for x, left in itertools.islice(steps, per_read - 1, most_steps + per_read, per_read):
        ratio = backend.read(backend.dot(left, left) / (first + backend.tiny))
        # The square grows by no more than the condition number.
        if not ((ratio > share) & (ratio < 1 / backend.eps) & (ratio != previous)).any():
            return x, bool((ratio <= share * (1 + _ATTAINABLE * backend.eps)).all())
        previous = ratio
    return x, False


def positive_definite(
    backend: Backend, matvec: Callable[[Vectors], Vectors], r: Vectors, rtol: float | None, most_steps: int = 0
) -> Vectors:
    """The solution alone. Unless `most_steps` is given, it may take as many as suit a mesh."""
    return solve_definite(backend, matvec, r, rtol, most_steps or _STEPS_PER_READ * len(_rounds(r.shape[-1])))[0]


def least_squares(M: Operator, r: Vectors, rtol: float | None) -> Vectors:
    """Minimise ‖Mx − r‖ by CGLS, until the residual has fallen by `rtol` or is orthogonal to M's columns."""
    backend = M.backend
    tolerance = _tolerance(backend, rtol)
    p = M.rmatvec(r)
    x = backend.xp.zeros_like(p)
    gradient_squared = backend.norm(p) ** 2
    residual_goal = backend.norm(r) * tolerance
    # An ill-conditioned M has small gradients far from the solution, so they are held to the tolerance's square.
    gradient_goal = gradient_squared * _tolerance(backend, tolerance**2) ** 2
    live = gradient_squared > 0
    for _ in _rounds(M.shape[1]):
        for _ in range(_STEPS_PER_READ):
            Mp = M.matvec(p)
            alpha = _ratio(backend, gradient_squared, backend.norm(Mp) ** 2, live)
            x = x + alpha * p
            r = r - alpha * Mp

            gradient = M.rmatvec(r)
            previous = gradient_squared
            gradient_squared = backend.norm(gradient) ** 2
            beta = _ratio(backend, gradient_squared, previous, live)
            p = gradient + beta * p
            live = live & (backend.norm(r) > residual_goal) & (gradient_squared > gradient_goal)
        if not backend.read(live).any():
            break
    return x
