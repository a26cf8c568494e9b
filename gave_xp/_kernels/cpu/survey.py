"""What a pass over a square sparse matrix tells: its scales, signs, bandwidths and connected components."""

from typing import NamedTuple

import numpy as np

from ..._types import HostArray, Indices
from .jit import inner, kernel
from .rows import CSR, Rows, rows_of, signed


class Survey(NamedTuple):
    """Facts about a matrix. The vectors mean nothing unless `is_finite`."""

    diagonal: HostArray
    row_sums: HostArray  # of magnitudes, the diagonal's included
    row_max_abs: HostArray
    column_max_abs: HostArray
    is_finite: bool
    is_z_matrix: bool  # no entry off the diagonal is positive
    lower_bandwidth: int  # stored zeros count, so a band of this width has room for every stored entry
    upper_bandwidth: int


def survey(matrix: CSR) -> Survey:
    n = matrix.shape[0]
    diagonal, row_sums, row_max_abs, column_max_abs = np.zeros((4, n))
    facts = _survey(rows_of(matrix), diagonal, row_sums, row_max_abs, column_max_abs)
    sums_are_finite, is_z_matrix, below, above = facts
    # A sum of finite entries can overflow.
    is_finite = sums_are_finite or bool(np.isfinite(matrix.data[: matrix.nnz]).all())
    return Survey(diagonal, row_sums, row_max_abs, column_max_abs, is_finite, is_z_matrix, below, above)


@kernel
def _survey(
    A: Rows, diagonal: HostArray, row_sums: HostArray, row_max_abs: HostArray, column_max_abs: HostArray
) -> tuple[bool, bool, int, int]:
    sums_are_finite = True
    largest_off_diagonal = 0.0
    below = 0
    above = 0
    for i in range(diagonal.size):
        start = A.starts[i]
        stop = A.starts[i + 1]
        if start == stop:
            continue
        total = 0.0
        largest = 0.0
        for k in range(start, stop):
            j = A.columns[k]
            value = A.values[k]
            size = abs(value)
            total += size
            largest = _larger(largest, size)
            column_max_abs[j] = _larger(column_max_abs[j], size)
            if signed(j) == i:
                diagonal[i] = value
            else:
                largest_off_diagonal = _larger(largest_off_diagonal, value)
        row_sums[i] = total
        row_max_abs[i] = largest
        sums_are_finite &= total < np.inf
        below = max(below, i - signed(A.columns[start]))
        above = max(above, signed(A.columns[signed(stop) - 1]) - i)
    return sums_are_finite, largest_off_diagonal <= 0, below, above


@inner
def _larger(a: float, b: float) -> float:
    """One instruction, where `max` takes several for the sake of NaN."""
    return a if a > b else b


def components(matrix: CSR) -> tuple[int, Indices]:
    """The number of weakly connected components, and each row's, numbered by first row. Stored zeros join nothing."""
    rows = rows_of(matrix)
    labels = np.arange(matrix.shape[0], dtype=rows.columns.dtype)
    count = _label_components(rows, labels)
    return count, labels.view(matrix.indices.dtype)


@kernel
def _label_components(A: Rows, parents: Indices) -> int:
    """Union-find, in which a tree's root is its first row. The labels overwrite the parents."""
    for i in range(parents.size):
        root = _root(parents, parents[i])
        for k in range(A.starts[i], A.starts[i + 1]):
            parent = parents[A.columns[k]]
            if parent != root and A.values[k] != 0:
                other = _root(parents, parent)
                parents[max(root, other)] = min(root, other)
                root = min(root, other)
    count = 0
    for i in range(parents.size):
        if signed(parents[i]) == i:
            parents[i] = count
            count += 1
        else:
            parents[i] = parents[parents[i]]  # a parent comes before its child, so it holds its label already
    return count


@inner
def _root(parents: Indices, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]  # path halving
        node = parents[node]
    return node
