"""Sparse LU on the host, begun only when the factors are expected to fit."""

from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._operators import Sparse
from .._types import Vectors
from .guard import Solve

_BYTES_PER_FILL = 24  # a value, an index, and SuperLU's room to grow
# A diagonal entry is strong if it is at least this share of every entry in its row.
_STRONG_DIAGONAL = 0.01
# While pivots can stay on the diagonal, a symmetric ordering has about half the fill of the default one.
_DIAGONAL_PIVOTS = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}


def forecast(matrix: Any) -> tuple[float, float]:
    """Bytes and flops of an LU, from the widths of the fronts in reverse Cuthill–McKee order.

    Their sums bound a banded factorisation. On a mesh, minimum degree does far better: a few dense blocks as wide
    as the widest front. On a random graph both come near n², which is the case to catch.
    """
    widths = _front_widths(matrix)
    widest = widths.max()
    fill = min(2 * widths.sum() + widths.size, 40 * widest**2 + 10 * matrix.nnz)
    flops = min(2 * widths @ widths, 10 * widest**3 + 100 * matrix.nnz)
    return _BYTES_PER_FILL * fill, flops


def _front_widths(matrix: Any) -> np.ndarray:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = matrix.shape[0]
    # The order is that of M + Mᵀ, in which the skew blocks of an optimality system would cancel.
    order = reverse_cuthill_mckee(abs(matrix).tocsr())
    place = np.empty(n, dtype=np.int64)
    place[order] = np.arange(n)
    entries = matrix.tocoo()
    rows = place[entries.row]
    columns = place[entries.col]
    first_met = np.arange(n)
    np.minimum.at(first_met, np.maximum(rows, columns), np.minimum(rows, columns))
    return np.cumsum(np.bincount(first_met, minlength=n) - 1).astype(float)


def is_affordable(M: Sparse) -> bool:
    if M.shape[0] <= tuning.ALWAYS_FACTORED_ORDER:
        return True
    size, flops = forecast(M.matrix)
    return flops <= tuning.MOST_SPARSE_FLOPS and size <= tuning.MEMORY_SHARE * M.backend.free_memory()


def factor(M: Sparse, shift: float = 0.0) -> Solve | None:
    """Solves with M plus `shift` times its largest diagonal entry; NaN if that is singular, None if unaffordable."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    if not is_affordable(M):
        return None
    backend = M.backend
    matrix = M.matrix
    diagonal = np.abs(matrix.diagonal())
    if shift:
        added = np.full_like(diagonal, shift * diagonal.max() + backend.tiny)
        matrix = matrix + scipy.sparse.diags_array(added)
    is_strong = shift or (np.repeat(diagonal, np.diff(matrix.indptr)) >= _STRONG_DIAGONAL * np.abs(matrix.data)).all()
    # Read by columns, the arrays of a CSR matrix are its transpose.
    transpose = scipy.sparse.csc_array((matrix.data, matrix.indices, matrix.indptr), shape=M.shape, copy=True)
    try:
        lu = splu(transpose, **(_DIAGONAL_PIVOTS if is_strong else {}))
    except RuntimeError:
        return lambda r: r * np.nan

    def solve(r: Vectors) -> Vectors:
        columns = backend.get(r).reshape(-1, M.shape[0]).T
        return backend.put(lu.solve(columns, trans="T").T.reshape(r.shape))

    return solve
