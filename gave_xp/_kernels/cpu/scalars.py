"""The precisions, and the operations on single numbers that several families of loops use."""

import math

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

# The share of a residual's terms that rounding can account for: that of x to the caller's precision, and of the sums.
ROUNDING = 4 * EPSILON + 16 * EPSILON
SINGLE_ROUNDING = 4 * _SINGLE_EPSILON + 16 * EPSILON

_LARGEST_EXPONENT = 1000  # of a power of two whose reciprocal is a normal number too


def unit_for(size: float) -> float:
    """A power of two that brings `size` near 1, so that sums of squares neither overflow nor underflow."""
    exponent = math.frexp(size)[1]
    return 2.0 ** -min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
