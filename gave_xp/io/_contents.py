"""What every reader hands back, and the checks that all of them share."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._backends.memory import free_host_memory

Array: TypeAlias = Any  # a NumPy array or a SciPy sparse array
PathLike: TypeAlias = str | os.PathLike[str]

DAMAGED = "the file is truncated or damaged"
COMPLEX = "the numbers are complex, and only real problems can be solved"


@dataclass
class Contents:
    """The variables of an open file. A field of a struct is named ``struct.field``, a lone array ``""``."""

    #: Loaded on demand, so that the rest of a saved workspace costs nothing and cannot get in the way.
    arrays: dict[str, Callable[[], Array]] = field(default_factory=dict)
    #: What each of the other variables is, such as "a cell array".
    others: dict[str, str] = field(default_factory=dict)
    #: Leading dimensions are a batch. MATLAB and spreadsheets count from the other end.
    numpy_layout: bool = False
    #: The file is text from a place where 1,5 is a number.
    decimal_comma: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.arrays, *self.others]

    def listing(self) -> str:
        """Name the variables, for a message."""
        if self.names == [""]:
            return "one unnamed array"
        more = ", ..." if len(self.names) > 20 else ""
        return ", ".join(self.names[:20]) + more or "no variables"

    def load(self, name: str) -> Array:
        """Load a variable as float32 or float64, in CSR form if it is sparse."""
        if name in self.others:
            raise ValueError(f"{name} is {self.others[name]}")
        try:
            return _as_real(self.arrays[name]())
        except ValueError as error:
            if not name:
                raise
            raise ValueError(f"variable {name}: {error}") from error


def _as_real(array: Array) -> Array:
    if array.dtype.kind == "c":
        raise ValueError(COMPLEX)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected numbers, got data of type {array.dtype}")
    if isinstance(array, np.memmap):
        return array  # converting would pull it into memory
    if not isinstance(array, np.ndarray):
        array = _checked_csr(array)
    dtype = np.dtype(np.float32 if array.dtype.char == "f" else np.float64)
    if array.dtype != dtype:
        require_memory(array.size * dtype.itemsize)
    return array.astype(dtype, copy=False)


def _checked_csr(matrix: Array) -> Array:
    from scipy.sparse import csr_array

    # A few entries can declare any shape. Its row pointers and the vectors of a solve must still fit.
    require_memory(64 * sum(matrix.shape))
    if matrix.format in ("csr", "csc", "bsr"):
        # SciPy's compiled conversions trust the indices, and write out of bounds when they are wrong.
        try:
            matrix.check_format(full_check=True)
            if np.any(np.diff(matrix.indptr) < 0):
                raise ValueError("the index pointers decrease")
        except ValueError as error:
            raise ValueError(f"{DAMAGED} ({error})") from error
    return csr_array(matrix)


def require_memory(size: int) -> None:
    """Refuse an array of `size` bytes that cannot fit, before anything is allocated for it."""
    # Windows does not overcommit, so there the allocation fails at once and is a better judge than an estimate.
    if sys.platform != "win32" and size > (free := free_host_memory()):
        raise ValueError(f"what it declares needs {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free")
