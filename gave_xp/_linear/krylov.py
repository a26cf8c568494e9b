"""Conjugate gradients on any backend, for a whole batch at once, with a read back only every few steps."""

import math
from collections.abc import Callable

from .._backends import Array, Backend
from .._operators import Operator

_STEPS_PER_READ = 10


def _rounds(n: int) -> range:
    return range(30 + int(math.sqrt(n)))  # a mesh's Laplacian needs a few times √n steps


def _ratio(backend: Backend, top: Array, bottom: Array, live: Array) -> Array:
    return backend.xp.where(live & (bottom > 0), top / bottom, 0.0)


def _tolerance(backend: Backend, rtol: float | None) -> float:
    return max(rtol or 0.0, 10 * backend.eps)


def positive_definite(backend: Backend, times: Callable[[Array], Array], r: Array, rtol: float | None) -> Array:
    xp, squared = backend.xp, backend.norm(r) ** 2
    x, direction, goal = xp.zeros_like(r), r, squared * _tolerance(backend, rtol) ** 2
    for _ in _rounds(r.shape[-1]):
        for _ in range(_STEPS_PER_READ):
            live, image = squared > goal, times(direction)
            alpha = _ratio(backend, squared, xp.sum(direction * image, axis=-1, keepdims=True), live)
            x, r = x + alpha * direction, r - alpha * image
            previous, squared = squared, backend.norm(r) ** 2
            direction = r + _ratio(backend, squared, previous, live) * direction
        if not backend.read(squared > goal).any():
            break
    return x


def least_squares(M: Operator, r: Array, rtol: float | None) -> Array:
    """CGLS, until the residual has fallen by `rtol` or is orthogonal to M's columns."""
    backend, tolerance = M.backend, _tolerance(M.backend, rtol)
    direction = M.rmatvec(r)
    x, squared = backend.xp.zeros_like(direction), backend.norm(direction) ** 2
    goal, flat = backend.norm(r) * tolerance, squared * _tolerance(backend, tolerance**2) ** 2
    live = squared > 0
    for _ in _rounds(M.shape[1]):
        for _ in range(_STEPS_PER_READ):
            image = M.matvec(direction)
            alpha = _ratio(backend, squared, backend.norm(image) ** 2, live)
            x, r = x + alpha * direction, r - alpha * image
            gradient = M.rmatvec(r)
            previous, squared = squared, backend.norm(gradient) ** 2
            direction = gradient + _ratio(backend, squared, previous, live) * direction
            live = live & (backend.norm(r) > goal) & (squared > flat)
        if not backend.read(live).any():
            break
    return x
