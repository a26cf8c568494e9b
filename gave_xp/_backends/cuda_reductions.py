"""Sums and maxima on CuPy that keep the whole device at work.

CuPy gives each entry of a reduction's result to one thread block at most, so one block would read all of a long vector.
Such a vector is cut into runs here, which are reduced side by side, and then their results. The order is fixed.
"""

import math
from collections.abc import Callable

import cupy

from .._types import Array

# These are assumed, not measured. A block reads so long a vector in about the time of the second stage's launches.
_LONG_VECTOR = 2**16
_RUN = 2**12  # eight entries for each of a block's 512 threads
_ENOUGH_VECTORS = 128  # about one for each multiprocessor of a large GPU

# It reads views as they lie and broadcasts them, where `cupy.matmul` would first copy a stack that is not contiguous.
sum_of_products = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "gave_xp_sum_of_products")


def along_last_axis(reduce: Callable[..., Array], array: Array) -> Array:
    """``reduce(array, axis=-1, keepdims=True)``, for a reduction that can be applied to its own partial results."""
    *leading, length = array.shape
    if length < _LONG_VECTOR or not 0 < math.prod(leading) < _ENOUGH_VECTORS:
        return reduce(array, axis=-1, keepdims=True)
    count = length // _RUN
    runs = array[..., : count * _RUN].reshape(*leading, count, _RUN)
    partial = reduce(runs, axis=-1)
    if length % _RUN:
        rest = reduce(array[..., count * _RUN :], axis=-1, keepdims=True)
        partial = cupy.concatenate([partial, rest], axis=-1)
    return along_last_axis(reduce, partial)


def total(array: Array, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
    """The standard's `sum`."""
    if axis != -1:
        return cupy.sum(array, axis=axis, keepdims=keepdims)
    sums = along_last_axis(cupy.sum, array)
    return sums if keepdims else sums[..., 0]
