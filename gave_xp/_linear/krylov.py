"""Conjugate gradients on any backend, for a whole batch at once, with a read back only every few steps.

Members that have converged take steps of length 0 while the others go on.
"""

import math
from collections.abc import Callable

from .._backends import Backend
from .._operators import Operator
from .._types import Array, Vectors

_STEPS_PER_READ = 10  # a read makes the host wait for the device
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


def positive_definite(
    backend: Backend, matvec: Callable[[Vectors], Vectors], r: Vectors, rtol: float | None, most_steps: int = 0
) -> Vectors:
    """Solve Mx = r for a symmetric positive definite M, until the residual has fallen by `rtol`.

    It gives up on a member whose M turns out to be indefinite or singular.
    """
    xp = backend.xp
    x = xp.zeros_like(r)
    p = r
    r_squared = backend.norm(r) ** 2
    goal = r_squared * _tolerance(backend, rtol) ** 2
    ceiling = r_squared / backend.eps  # the square grows by no more than the condition number
    for _ in range(math.ceil(most_steps / _STEPS_PER_READ)) or _rounds(r.shape[-1]):
        for _ in range(_STEPS_PER_READ):
            live = r_squared > goal
            Mp = matvec(p)
            curvature = backend.dot(p, Mp)
            alpha = _ratio(backend, r_squared, curvature, live)
            x = x + alpha * p
            r = r - alpha * Mp

            previous = r_squared
            r_squared = backend.norm(r) ** 2
            beta = _ratio(backend, r_squared, previous, live)
            p = r + beta * p
        if not backend.read((r_squared > goal) & (r_squared < ceiling) & (curvature > 0)).any():
            break
    return x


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
