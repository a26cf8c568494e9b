"""A banded M stored by diagonals, and the linear algebra that pivoting needs on it.

``bands[k, i]`` is the entry of row i in column i + k − below, or 0 where there is no such column.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...._types import HostArray, Indices
from ..intrinsics import larger, upto
from ..jit import kernel
from .table import DIAGONAL, Q, T, W, X


def of_csr(M: Any, most_diagonals: int) -> tuple[HostArray, int] | None:
    """`bands` and `below`, with at least one diagonal on each side; None if M has more than `most_diagonals`."""
    below, above = _measure(M.data, M.indices, M.indptr, most_diagonals)
    if below + above >= most_diagonals:
        return None
    below = max(below, 1)
    bands = np.zeros((below + 1 + max(above, 1), M.shape[0]))
    _unpack(M.data, M.indices, M.indptr, below, bands)
    return bands, below


@kernel
def _measure(data: HostArray, indices: Indices, indptr: Indices, limit: int) -> tuple[int, int]:
    """The bandwidths of a CSR matrix, as far as the first row that makes their sum exceed `limit`."""
    below = 0
    above = 0
    for i in upto(len(indptr) - 1):
        for k in upto(indptr[i], indptr[i + 1]):
            if data[k] != 0:
                below = larger(below, i - indices[k])
                above = larger(above, indices[k] - i)
        if below + above > limit:
            break
    return below, above


@kernel
def _unpack(data: HostArray, indices: Indices, indptr: Indices, below: int, bands: HostArray) -> None:
    """Add a CSR matrix to `bands`. An entry outside them leaves a NaN, so that no answer is verified without it."""
    for i in upto(len(indptr) - 1):
        for k in upto(indptr[i], indptr[i + 1]):
            band = indices[k] - i + below
            if 0 <= band < len(bands):
                bands[band, i] += data[k]
            elif data[k] != 0:
                bands[below, i] = np.nan


@kernel
def evaluate(bands: HostArray, below: int, table: HostArray) -> None:
    """Fill in w = Mx + q, t = |q| + |M||x| and the diagonal."""
    n = table.shape[1]
    for i in upto(n):
        table[W, i] = table[Q, i]
        table[T, i] = abs(table[Q, i])
        table[DIAGONAL, i] = bands[below, i]
    for band in upto(len(bands)):
        offset = band - below
        first_row = larger(-offset, 0)
        first_column = larger(offset, 0)
        for k in upto(larger(n - abs(offset), 0)):
            term = bands[band, first_row + k] * table[X, first_column + k]
            table[W, first_row + k] += term
            table[T, first_row + k] += abs(term)


@kernel
def _submatrix(bands: HostArray, below: int, free: Indices, reach: int, out: HostArray) -> None:
    """Row i of the submatrix on `free`, which is no wider than M, from `reach` places before its diagonal on."""
    for i in upto(len(free)):
        row = free[i]
        for place in upto(out.shape[1]):
            j = i + place - reach
            band = free[j] - row + below if 0 <= j < len(free) else -1
            out[i, place] = bands[band, row] if 0 <= band < len(bands) else 0.0


class BandAlgebra:
    """See `steps.Algebra`. Its shortcut is symmetry.

    Rows in C order are LAPACK's band storage of the transpose. Pivoting on that is indifferent to the rows' units.
    """

    def __init__(self, bands: HostArray, below: int) -> None:
        self.matrix = bands
        self.below = below
        self.above = len(bands) - 1 - below
        # Only a probe: a residual shows if the outer diagonals differ.
        self.symmetric = below == self.above and np.array_equal(bands[below + 1, :-1], bands[below - 1, 1:])
        self.factors: Any = None
        self.pivots: Any = None

    def evaluate(self, table: HostArray) -> None:
        evaluate(self.matrix, self.below, table)

    def factor(self, free: Indices, shift: HostArray | float = 0.0) -> bool:
        """`shift` is added to the submatrix's diagonal."""
        # LU needs room for the fill that its exchanges cause, and Cholesky only the upper half.
        reach = 0 if self.symmetric else self.below + self.above
        rows = np.empty((len(free), reach + 1 + self.above))
        _submatrix(self.matrix, self.below, free, reach, rows)
        rows[:, reach] += shift
        if self.symmetric:
            self.factors, info = lapack.dpbtrf(rows.T, lower=True, overwrite_ab=True)
        else:
            self.factors, self.pivots, info = lapack.dgbtrf(rows.T, self.above, self.below, overwrite_ab=True)
        return info == 0

    def solve(self, rhs: HostArray) -> HostArray:
        if self.symmetric:
            return lapack.dpbtrs(self.factors, rhs, lower=True, overwrite_b=True)[0]
        return lapack.dgbtrs(self.factors, self.above, self.below, rhs, self.pivots, trans=1, overwrite_b=True)[0]

    def drop_shortcut(self) -> bool:
        was_symmetric = self.symmetric
        self.symmetric = False
        return was_symmetric
