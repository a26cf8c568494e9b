"""What a regression's test of success adds for the constraint Σx = total.

The sum must be met to the rounding of its terms. Its multiplier λ is added to every entry of the gradient, and is the
number that makes one entry zero: that of the *reference* column, which x alone decides.
"""

import math

from .._backends import Backend
from .._bounds import Bounds
from .._types import Array, Vectors


def excess(backend: Backend, x: Vectors, total: Vectors, rounding: float) -> Vectors:
    """Σx − total, or 0 where that is within the share `rounding` of Σ|x|."""
    xp = backend.xp
    difference = xp.sum(x, axis=-1, keepdims=True) - total
    return xp.where(abs(difference) <= rounding * xp.sum(abs(x), axis=-1, keepdims=True), 0.0, difference)


def is_out_of_reach(backend: Backend, bounds: Bounds, total: Vectors, rounding: float) -> Array:
    """Whether the bounds leave no x with this sum."""
    is_too_low = excess(backend, backend.cast(bounds.lower), total, rounding) > 0
    return is_too_low | (excess(backend, backend.cast(bounds.upper), total, rounding) < 0)


def reference_column(
    backend: Backend, x: Vectors, gradient: Vectors, bounds: Bounds, lengths: Vectors, is_over: Array
) -> Array:
    """The index of the shortest free column, whose gradient has the least rounding.

    If none is free, it is the first that would leave its bound to raise the sum; or to lower it, if that `is_over`.
    """
    xp = backend.xp
    may_rise = x < bounds.upper
    may_fall = x > bounds.lower
    is_free = may_rise & may_fall
    falls = is_over | ~xp.any(may_rise, axis=-1, keepdims=True)
    held = xp.where(falls, xp.where(may_fall, -gradient, math.inf), xp.where(may_rise, gradient, math.inf))
    rank = xp.where(xp.any(is_free, axis=-1, keepdims=True), xp.where(is_free, lengths, math.inf), held)
    return xp.argmin(rank, axis=-1, keepdims=True)
