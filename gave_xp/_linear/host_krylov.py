"""Krylov methods for one system on the host. SciPy's use BLAS, whose sums depend on the number of threads."""

import math
from collections.abc import Callable

import numpy as np

from .._types import HostArray

HostSolve = Callable[[HostArray], HostArray]

# A step of refinement that leaves more than this share of the residual is idle.
_IDLE = 0.9
_MOST_IDLE_STEPS = 4  # in a row; the skew blocks alone make every other step idle
_MOST_STEPS = 20  # they cost about as much as another factorisation


def refined(matvec: HostSolve, approximate: HostSolve, d: HostArray, left: HostArray, goal: float) -> HostArray:
    """Improve a solution d that has `left` a residual, until the norm of that is under `goal` or the steps run out.

    Plain refinement on regularised factors crawls along the eigenvectors that the ridge outweighs. They are few, so
    generalised conjugate residuals (Eisenstat, Elman and Schultz) remove them in about as many steps.
    """
    best = d
    size = norm(left)
    directions: list[tuple[HostArray, HostArray]] = []  # each with its image; the images are orthonormal
    idle_steps = 0
    source = left
    while size > goal and len(directions) < _MOST_STEPS and idle_steps < _MOST_IDLE_STEPS:
        direction = approximate(source)
        image = matvec(direction)
        for earlier, earlier_image in directions:
            overlap = _dot(earlier_image, image)
            direction -= overlap * earlier
            image -= overlap * earlier_image
        length = norm(image)
        if not 0 < length < math.inf:
            break
        direction /= length
        image /= length
        directions.append((direction, image))

        step = _dot(image, left)
        d = d + step * direction
        left = left - step * image
        previous = size
        size = norm(left)
        if size > _IDLE * previous:
            idle_steps += 1  # it may have gone far along a null vector, for nothing
            source = image  # the residual has hardly changed, and would give the same direction again
        else:
            idle_steps = 0
            source = left
            best = d
    return best


def bicgstab(matvec: HostSolve, r: HostArray, goal: float, most_steps: int) -> HostArray:
    """Van der Vorst's method, until the residual's norm is under `goal` or it breaks down. A step is two products."""
    # The usual shadow is r itself, which breaks down at once if r has few entries.
    shadow = np.random.default_rng(0).standard_normal(r.size)
    d = np.zeros_like(r)
    direction = r
    rho = _dot(shadow, r)
    for _ in range(most_steps):
        image = matvec(direction)
        alpha = rho / _dot(shadow, image)
        if not math.isfinite(alpha):
            break
        d += alpha * direction
        r = r - alpha * image
        if norm(r) <= goal:
            break

        r_image = matvec(r)
        omega = _dot(r_image, r) / _dot(r_image, r_image)
        d += omega * r
        r = r - omega * r_image
        previous = rho
        rho = _dot(shadow, r)
        direction = r + (rho / previous) * (alpha / omega) * (direction - omega * image)
    return d


def _dot(u: HostArray, v: HostArray) -> np.float64:
    return np.einsum("i,i", u, v)


def norm(v: HostArray) -> float:
    return math.sqrt(_dot(v, v))
