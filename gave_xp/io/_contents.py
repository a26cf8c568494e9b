"""What every reader hands back, and the checks that all of them share."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._backends.memory import free_host_memory

SparseArray: TypeAlias = Any  # SciPy's, which has no type stubs
StoredArray: TypeAlias = Any  # a `HostArray` or a `SparseArray`, whichever the file holds
PathLike: TypeAlias = str | os.PathLike[str]

DAMAGED = "the file is truncated or damaged"
COMPLEX = "the numbers are complex, and only real problems can be solved"

FLOAT_BYTES = 8
_BYTES_PER_ROW_OR_COLUMN = 8 * FLOAT_BYTES  # a row pointer, and the handful of vectors that any solve needs
_LISTED_NAMES = 20  # as many as a message can show and still be read


@dataclass(frozen=True)
class TextOptions:
    """What the caller says about delimited text. None leaves a question to be settled from the file."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    allows_nan: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, got {self.decimal!r}")
        for name in ("header", "row_labels"):
            value = getattr(self, name)
            if isinstance(value, np.bool_):
                object.__setattr__(self, name, bool(value))
            elif not isinstance(value, bool | None):  # pandas' header=0 means True, and would pass for False
                raise ValueError(f"{name} must be True, False or None, got {value!r}")


@dataclass
class Notes:
    """What a reader did that its caller may want to see."""

    #: What was passed over, such as "row labels".
    skipped: list[str] = field(default_factory=list)
    #: Each guess that may be wrong, with the way to settle it.
    doubts: list[str] = field(default_factory=list)

    def warnings(self, path: PathLike) -> list[str]:
        """Return the doubts, each with the name of the file."""
        return [f"{path}: {doubt}" for doubt in self.doubts]

    def warn(self, path: PathLike) -> None:
        """Issue the doubts as warnings, at the line that called the public function that calls this."""
        for message in self.warnings(path):
            warnings.warn(message, UserWarning, stacklevel=3)


@dataclass
class Contents:
    """The variables of an open file. A field of a struct is named ``struct.field``, a lone array ``""``."""

    #: Loaded on demand, so that the rest of a saved workspace costs nothing and cannot get in the way.
    arrays: dict[str, Callable[[], StoredArray]] = field(default_factory=dict)
    #: What each of the other variables is, such as "a cell array".
    others: dict[str, str] = field(default_factory=dict)
    #: Leading dimensions are a batch. MATLAB and spreadsheets count from the other end.
    numpy_layout: bool = False
    #: The file is text from a place where 1,5 is a number.
    decimal_comma: bool = False
    notes: Notes = field(default_factory=Notes)

    @property
    def names(self) -> list[str]:
        return [*self.arrays, *self.others]

    def listing(self) -> str:
        """Name the variables, for a message."""
        if self.names == [""]:
            return "one unnamed array"
        if not self.names:
            return "no variables"
        listing = ", ".join(self.names[:_LISTED_NAMES])
        if len(self.names) > _LISTED_NAMES:
            listing += ", ..."
        return listing

    def load(self, name: str) -> StoredArray:
        """Load a variable as float32 or float64, in CSR form if it is sparse."""
        if name in self.others:
            raise ValueError(f"{name} is {self.others[name]}")
        try:
            return _as_real(self.arrays[name]())
        except ValueError as error:
            if not name:
                raise
            raise ValueError(f"variable {name}: {error}") from error


def _as_real(array: StoredArray) -> StoredArray:
    if array.dtype.kind == "c":
        raise ValueError(COMPLEX)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected numbers, got data of type {array.dtype}")
    if isinstance(array, np.memmap):
        return array  # converting would pull it into memory
    if not isinstance(array, np.ndarray):
        array = _checked_csr(array)
    is_single = array.dtype.char == "f"  # in either byte order
    dtype = np.dtype(np.float32 if is_single else np.float64)
    if array.dtype != dtype:
        require_memory(array.size * dtype.itemsize)
    return array.astype(dtype, copy=False)


def _checked_csr(matrix: SparseArray) -> SparseArray:
    from scipy.sparse import csr_array

    # A few entries can declare any shape. Its row pointers and the vectors of a solve must still fit.
    require_memory(_BYTES_PER_ROW_OR_COLUMN * sum(matrix.shape))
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
    if sys.platform == "win32":
        return
    free = free_host_memory()
    if size > free:
        raise ValueError(f"what it declares needs {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free")
