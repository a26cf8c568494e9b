"""SciPy's BLAS and LAPACK, for compiled loops to call.

Fortran takes every argument by address: pass each through `intrinsics.by_address`.
"""

from typing import Any

import llvmlite.binding
import numba
from numba.extending import get_cython_function_address


def _routine(module: str, name: str, argument_count: int) -> Any:
    # A named symbol, unlike a ctypes pointer, lets the loops that call it be cached on disk.
    symbol = f"gave_xp_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(module, name))
    signature = numba.void(*[numba.types.voidptr] * argument_count)
    return numba.types.ExternalFunction(symbol, signature)


def blas(name: str, argument_count: int) -> Any:
    """A BLAS subroutine, such as ``blas("dgemv", 11)``."""
    return _routine("scipy.linalg.cython_blas", name, argument_count)


def lapack(name: str, argument_count: int) -> Any:
    """A LAPACK subroutine, such as ``lapack("dpotrf", 5)``."""
    return _routine("scipy.linalg.cython_lapack", name, argument_count)
