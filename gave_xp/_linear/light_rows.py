"""How a least-squares solve by QR keeps the digits of its light rows."""

from collections.abc import Callable

import numpy as np

from .._types import HostArray

NOISE = 16 * np.finfo(float).eps  # a number under this share of its terms, or of the largest, has no sign


def block_by_block(solve: Callable[..., HostArray], L: HostArray, c: HostArray, *by_column: HostArray) -> HostArray:
    """Reflections would leak the rounding of one independent block into the light rows of another."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    m, n = L.shape
    by_column = tuple(np.broadcast_to(vector, n) for vector in by_column)
    if L.all(axis=0).any():  # a full column ties all rows together
        return solve(L, c, *by_column)
    pattern = scipy.sparse.csr_array(L != 0)
    _, labels = connected_components(scipy.sparse.block_array([[None, pattern], [pattern.T, None]]))
    x = np.empty(n)
    for label in np.unique(labels[m:]):
        rows = np.flatnonzero(labels[:m] == label)
        if rows.size == 0:  # a column of zeros, for which any row will do
            rows = np.arange(1)
        columns = np.flatnonzero(labels[m:] == label)
        x[columns] = solve(L[np.ix_(rows, columns)], c[rows], *(vector[columns] for vector in by_column))
    return x


def heaviest_first(L: HostArray, c: HostArray) -> tuple[HostArray, HostArray]:
    """Householder's QR is stable row by row in this order (Cox and Higham)."""
    order = np.argsort(-np.abs(L).max(axis=1), kind="stable")
    return L[order], c[order]
