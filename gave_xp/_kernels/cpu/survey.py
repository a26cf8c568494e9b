"""What a pass over a square sparse matrix tells: its scales and its connected components."""

from typing import NamedTuple

import numpy as np

from ..._types import HostArray, Indices
from .intrinsics import larger, smaller, upto
from .jit import inner, kernel
from .rows import CSR, Rows, rows_of, signed


class Survey(NamedTuple):
    """Facts about a finite matrix."""

    diagonal: HostArray
    row_sums: HostArray  # of magnitudes, the diagonal's included
    row_max_abs: HostArray
    column_max_abs: HostArray


def survey(matrix: CSR) -> Survey:
    found = Survey(*np.zeros((len(Survey._fields), matrix.shape[0])))
    _survey(rows_of(matrix), found)
    return found


@kernel
def _survey(A: Rows, found: Survey) -> None:
    for i in upto(found.diagonal.size):
        total = 0.0
        largest = 0.0
        for k in upto(A.starts[i], A.starts[i + 1]):
            j = A.columns[k]
            size = abs(A.values[k])
            total += size
            largest = larger(largest, size)
            found.column_max_abs[j] = larger(found.column_max_abs[j], size)
            if signed(j) == i:
                found.diagonal[i] = A.values[k]
        found.row_sums[i] = total
        found.row_max_abs[i] = largest


def components(matrix: CSR) -> tuple[int, Indices]:
    """The number of weakly connected components, and each row's, numbered by first row. Stored zeros join nothing."""
    rows = rows_of(matrix)
    labels = np.arange(matrix.shape[0], dtype=rows.columns.dtype)
    count = _label_components(rows, labels)
    return count, labels.view(matrix.indices.dtype)


@kernel
def _label_components(A: Rows, parents: Indices) -> int:
    """Union-find, in which a tree's root is its first row. The labels overwrite the parents."""
    for i in upto(parents.size):
        root = _root(parents, parents[i])
        for k in upto(A.starts[i], A.starts[i + 1]):
            parent = parents[A.columns[k]]
            if parent != root and A.values[k] != 0:
                other = _root(parents, parent)
                parents[larger(root, other)] = smaller(root, other)
                root = smaller(root, other)
    count = 0
    for i in upto(parents.size):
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
