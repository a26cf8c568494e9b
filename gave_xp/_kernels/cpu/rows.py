"""CSR matrices in the form that the loops over short rows take."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._types import HostArray, Indices
from .intrinsics import span
from .jit import inner
from .threads import frozen

# A SciPy CSR matrix of float64, with sorted indices and no duplicates.
CSR: TypeAlias = Any

# Without reassociation a row's sum stays scalar. Vectorised gathers are slower than plain loads on short rows.
scalar_inner = functools.partial(inner, fastmath={"contract"})

# For arithmetic on an index that may go below zero. Numba's own `int` leaves an unsigned number unsigned.
signed: Callable[[Any], Any] = np.int64


class Rows(NamedTuple):
    """The arrays of a CSR matrix. The integers are unsigned, so an index needs no sign extension."""

    values: HostArray
    columns: Indices
    starts: Indices


def unsigned(indices: Indices) -> Indices:
    return indices.view(f"u{indices.itemsize}")


def rows_of(matrix: CSR) -> Rows:
    """Read-only views of the matrix's arrays."""
    return Rows(frozen(matrix.data), unsigned(frozen(matrix.indices)), unsigned(frozen(matrix.indptr)))


def vector(values: HostArray | float, n: int) -> HostArray:
    """A read-only float64 vector in C order, from a vector or from one number for every entry."""
    if np.size(values) != n:
        values = np.full(n, values)
    return frozen(np.asarray(values, np.float64))


@scalar_inner
def row_product(A: Rows, i: int, x: HostArray) -> float:
    """Entry i of Ax."""
    total = 0.0
    for k in span(A.starts[i], A.starts[i + 1]):
        total += A.values[k] * x[A.columns[k]]
    return total
