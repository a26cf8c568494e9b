"""The factors LDLᵀ of a sparse symmetric matrix whose diagonal changes, in one order and without pivoting.

Those of a quasi-definite matrix exist in any order (Vanderbei). A column gathers its updates from the left (George and
Liu). Neighbouring columns with one pattern form a *panel*, and update it in one pass.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .... import _clock
from ...._types import Counts, HostArray, Indices
from ..intrinsics import compile_compactly, span, upto
from ..jit import inner, kernel, subroutine
from ..minimum_degree import eliminate

# The rows of the table of columns. The first is indexed by the factor's numbering, and the second by the matrix's.
_ORDER = 0
_PLACE = 1
_START = 2  # of its entries under the diagonal
_PARENT = 3  # in the elimination tree
_PANEL = 4  # the first column of its panel
_LEFT = 5  # for a panel's last column, its entries that have not yet been used in an update
_WAITING = 6  # the last column of a panel that updates this column
_ALSO_WAITING = 7  # the next such panel
_ROWS = 8

_PIVOT, _INVERSE, _WORK = range(3)  # the rows of `vectors`
_WIDTH = 4  # of a full panel: its multipliers and their columns fit in the registers
_LONG = 16  # a shorter run of consecutive rows gains nothing from vector instructions
_NONE = -1
_UPDATES_PER_CALL = 5e7  # a twentieth of a second, after which Ctrl-C and the time limit are seen


class Csr(NamedTuple):
    """A square matrix with a symmetric pattern. Its rows times `signs` are symmetric."""

    indptr: Counts
    indices: Counts
    data: HostArray
    signs: HostArray


class Factors(NamedTuple):
    columns: Counts
    rows: HostArray  # of L's entries, as int32
    values: HostArray
    vectors: HostArray


def analyse(M: Csr, order: Counts) -> Factors:
    """Room for the factors, with their pattern."""
    n = order.size
    columns = np.empty((_ROWS, n + 1), np.int64)
    columns[_ORDER, :n] = order
    rows = np.empty(_trace(M, columns, np.empty(0, np.int32), True), np.int32)
    _trace(M, columns, rows, False)
    return Factors(columns, rows, np.empty(rows.size), np.zeros((3, n)))


@kernel
def _trace(M: Csr, columns: Counts, rows: HostArray, is_counting: bool) -> int:
    """Count the entries of L, or else list them. Those of a row are on the paths up the tree from its own (Liu)."""
    compile_compactly()
    n = len(M.signs)
    visited_by = columns[_WAITING]
    lengths = columns[_LEFT]
    for k in span(n):
        columns[_PLACE, columns[_ORDER, k]] = k
        columns[_PARENT, k] = _NONE
        lengths[k] = 0
    for k in span(n):
        visited_by[k] = k
        for p in span(M.indptr[columns[_ORDER, k]], M.indptr[columns[_ORDER, k] + 1]):
            j = columns[_PLACE, M.indices[p]]
            while j < k and visited_by[j] != k:
                visited_by[j] = k
                if not is_counting:
                    rows[columns[_START, j] + lengths[j]] = k
                lengths[j] += 1
                if columns[_PARENT, j] == _NONE:
                    columns[_PARENT, j] = k
                j = columns[_PARENT, j]

    columns[_START, 0] = 0
    columns[_PANEL, n] = n
    for k in span(n):
        columns[_START, k + 1] = columns[_START, k] + lengths[k]
        is_alike = k > 0 and columns[_PARENT, k - 1] == k and lengths[k - 1] == lengths[k] + 1
        columns[_PANEL, k] = columns[_PANEL, k - 1] if is_alike and k - columns[_PANEL, k - 1] < _WIDTH else k
    return columns[_START, n]


@inner
def _subtract_column(L: Factors, j: int, count: int) -> None:
    """Update the work vector by the last `count` entries of column j, of which the first is in the pivot's row."""
    end = L.columns[_START, j + 1]
    weight = L.values[end - count] * L.vectors[_PIVOT, j]
    for p in span(end - count, end):
        L.vectors[_WORK, L.rows[p]] -= weight * L.values[p]


@inner
def _subtract_panel(L: Factors, j: int, count: int) -> None:
    """The same for a full panel that begins at column j."""
    values = L.values
    work = L.vectors[_WORK]
    a = L.columns[_START, j + 1] - count
    b = L.columns[_START, j + 2] - count
    c = L.columns[_START, j + 3] - count
    d = L.columns[_START, j + 4] - count
    of_a = values[a] * L.vectors[_PIVOT, j]
    of_b = values[b] * L.vectors[_PIVOT, j + 1]
    of_c = values[c] * L.vectors[_PIVOT, j + 2]
    of_d = values[d] * L.vectors[_PIVOT, j + 3]
    first = L.rows[a]
    if count >= _LONG and L.rows[a + count - 1] - first == count - 1:
        for p in upto(count):
            work[first + p] -= of_a * values[a + p] + of_b * values[b + p] + of_c * values[c + p] + of_d * values[d + p]
        return
    for p in span(count):
        work[L.rows[a + p]] -= of_a * values[a + p] + of_b * values[b + p] + of_c * values[c + p] + of_d * values[d + p]


@inner
def _wait(L: Factors, last: int, count: int) -> None:
    """Queue a panel for the column that its last `count` entries update."""
    columns = L.columns
    columns[_LEFT, last] = count
    if count:
        k = L.rows[columns[_START, last + 1] - count]
        columns[_ALSO_WAITING, last] = columns[_WAITING, k]
        columns[_WAITING, k] = last


@subroutine
def factor(M: Csr, added: HostArray, L: Factors, first: int, updates: float) -> int:
    """The columns of L for M + diag(added), from `first` on, until about so many `updates` of an entry are made.

    Returns the next column. After a zero pivot, solves are not finite.
    """
    columns = L.columns
    work = L.vectors[_WORK]
    if first == 0:
        for k in span(len(work)):
            columns[_WAITING, k] = _NONE
            work[k] = 0.0
    for k in span(first, len(work)):
        if updates < 0:
            return k
        i = columns[_ORDER, k]
        work[k] = M.signs[i] * added[i]
        for p in span(M.indptr[i], M.indptr[i + 1]):
            if columns[_PLACE, M.indices[p]] >= k:
                work[columns[_PLACE, M.indices[p]]] += M.signs[i] * M.data[p]

        length = columns[_START, k + 1] - columns[_START, k]
        for j in span(columns[_PANEL, k], k):
            _subtract_column(L, j, length + 1)
        last = columns[_WAITING, k]
        while last != _NONE:
            following = columns[_ALSO_WAITING, last]
            count = columns[_LEFT, last]
            if last - columns[_PANEL, last] == _WIDTH - 1:
                _subtract_panel(L, columns[_PANEL, last], count)
            else:
                for j in span(columns[_PANEL, last], last + 1):
                    _subtract_column(L, j, count)
            updates -= count * (1 + last - columns[_PANEL, last])
            _wait(L, last, count - 1)
            last = following

        inverse = 1 / work[k]
        L.vectors[_PIVOT, k] = work[k]
        L.vectors[_INVERSE, k] = inverse
        for p in span(columns[_START, k], columns[_START, k + 1]):
            L.values[p] = work[L.rows[p]] * inverse
            work[L.rows[p]] = 0.0
        if columns[_PANEL, k + 1] != columns[_PANEL, k]:
            _wait(L, k, length)
    return len(work)


@subroutine
def solve(M: Csr, L: Factors, r: HostArray, d: HostArray) -> None:
    """Solve (M + diag(added))d = r."""
    columns = L.columns
    work = L.vectors[_WORK]
    n = len(work)
    for k in span(n):
        work[k] = M.signs[columns[_ORDER, k]] * r[columns[_ORDER, k]]
    for k in span(n):
        entry = work[k]
        for p in span(columns[_START, k], columns[_START, k + 1]):
            work[L.rows[p]] -= L.values[p] * entry
    for done in span(n):
        k = n - 1 - done
        entry = work[k] * L.vectors[_INVERSE, k]
        for p in span(columns[_START, k], columns[_START, k + 1]):
            entry -= L.values[p] * work[L.rows[p]]
        work[k] = d[columns[_ORDER, k]] = entry


# The halves of a solve work in place on the columns of `work`, in the factor's numbering. An entry reaches only its
# ancestors in the tree, so a right-hand side with few entries, or a solution of which few are wanted, uses little of L.


@inner
def _subtract_row(work: HostArray, i: int, weight: float, k: int) -> None:
    for j in upto(work.shape[1]):
        work[i, j] -= weight * work[k, j]


@kernel
def _forward(L: Factors, work: HostArray) -> None:
    starts = L.columns[_START]
    n, width = work.shape
    for k in span(n):
        size = 0.0
        for j in span(width):
            size += abs(work[k, j])
        if size != 0 and width == 1:
            entry = work[k, 0]
            for p in span(starts[k], starts[k + 1]):
                work[L.rows[p], 0] -= L.values[p] * entry
        elif size != 0:
            for p in span(starts[k], starts[k + 1]):
                _subtract_row(work, L.rows[p], L.values[p], k)


@kernel
def _backward(L: Factors, work: HostArray, is_wanted: HostArray) -> None:
    starts = L.columns[_START]
    n, width = work.shape
    for k in span(n):
        if is_wanted[k] and L.columns[_PARENT, k] != _NONE:
            is_wanted[L.columns[_PARENT, k]] = True
    for done in span(n):
        k = n - 1 - done
        if is_wanted[k] and width == 1:
            entry = work[k, 0] * L.vectors[_INVERSE, k]
            for p in upto(starts[k], starts[k + 1]):
                entry -= L.values[p] * work[L.rows[p], 0]
            work[k, 0] = entry
        elif is_wanted[k]:
            for j in span(width):
                work[k, j] *= L.vectors[_INVERSE, k]
            for p in span(starts[k], starts[k + 1]):
                _subtract_row(work, k, L.values[p], L.rows[p])


@kernel
def _factor_some(M: Csr, added: HostArray, L: Factors, first: int, updates: float) -> int:
    return factor(M, added, L, first, updates)


@kernel
def _solve_one(M: Csr, L: Factors, r: HostArray, d: HostArray) -> None:
    solve(M, L, r, d)


class SparseLDL:
    """For one thread at a time. `matrix` is in CSR form, and its rows times `signs` are symmetric."""

    def __init__(self, matrix: Any, signs: HostArray, order: Counts | None = None) -> None:
        self._M = M = Csr(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, signs)
        self._L = analyse(M, eliminate(M.indptr, M.indices, math.inf).order if order is None else order)

    @property
    def pivots(self) -> HostArray:
        return self._L.vectors[_PIVOT]

    def factor(self, added: HostArray) -> Callable[[HostArray], HostArray]:
        """Solves with the matrix plus diag(added), until the next call."""
        column = 0
        while column < added.size:
            _clock.require()
            column = _factor_some(self._M, added, self._L, column, _UPDATES_PER_CALL)
        return self._solve

    def _solve(self, r: HostArray) -> HostArray:
        d = np.empty(r.size)
        _solve_one(self._M, self._L, np.ascontiguousarray(r), d)
        return d

    # Threads may share these two, which use the last factors.

    def forward(self, r: HostArray) -> HostArray:
        """The first half of the solves for the columns of r. It is linear in r."""
        order = self._L.columns[_ORDER, :-1]
        half = np.ascontiguousarray(r).take(order, axis=0)
        half *= self._M.signs[order, None]
        _forward(self._L, half)
        return half

    def backward(self, half: HostArray, wanted: Indices | slice) -> HostArray:
        """The `wanted` rows of the solutions."""
        places = self._L.columns[_PLACE, :-1][wanted]
        is_wanted = np.zeros(len(half), bool)
        is_wanted[places] = True
        work = half.copy()
        _backward(self._L, work, is_wanted)
        return work.take(places, axis=0)
