"""Iterative refinement by generalised conjugate residuals (Eisenstat, Elman and Schultz), on the host.

Plain refinement on regularised factors crawls along the eigenvectors that the regularisation outweighs. They are few,
so a Krylov method removes them in about as many steps.
"""

import math

import numpy as np

from .._types import HostArray
from .quasi_definite import HostSolve

# A step that leaves more than this share of the residual is idle: it meets rounding, or an inconsistent system.
_IDLE = 0.9
_MOST_IDLE_STEPS = 4  # in a row; the skew blocks alone make every other step idle
_MOST_STEPS = 20  # they cost about as much as another factorisation


def refined(matvec: HostSolve, approximate: HostSolve, d: HostArray, left: HostArray, goal: float) -> HostArray:
    """Improve a solution d that has `left` a residual, until the norm of that is under `goal` or the steps run out."""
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


def _dot(u: HostArray, v: HostArray) -> float:
    """Without BLAS, whose sum depends on the number of threads."""
    return float(np.einsum("i,i", u, v))


def norm(v: HostArray) -> float:
    return math.sqrt(_dot(v, v))
