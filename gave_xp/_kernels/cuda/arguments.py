"""Arrays as the kernels take them."""

import ctypes
from typing import Any

from ..._backends import Backend
from ..._backends.gpu import Gpu
from ..._operators import Dense, Diagonal, Operator
from ..._types import Array, Shape


class View(ctypes.Structure):
    """The twin of `View` in common.cuh. It does not keep its array alive."""

    _fields_ = (("data", ctypes.c_void_p), ("strides", ctypes.c_int64 * 3))


def fields(views: str, integers: str, reals: str) -> list[tuple[str, Any]]:
    """For a kernel's structure of arguments. Each takes a multiple of 8 bytes, so no compiler pads between them."""
    kinds = ((views, View), (integers, ctypes.c_int64), (reals, ctypes.c_double))
    return [(name, kind) for names, kind in kinds for name in names.split()]


def view(gpu: Gpu, array: Array) -> View:
    """Of a three-dimensional array, whose axes of length 1 are broadcast."""
    address, strides = gpu.locate(array)
    return View(
        address, tuple(0 if length == 1 else stride for length, stride in zip(array.shape, strides, strict=True))
    )


def stored(M: Operator) -> Array:
    """The array of a matrix that is known to be dense or diagonal."""
    assert isinstance(M, Dense | Diagonal)
    return M.data


def empty(backend: Backend, shape: Shape) -> Array:
    """Memory for a kernel to fill, which costs no launch."""
    return backend.xp.empty(shape, dtype=backend.dtype, device=backend.device)
