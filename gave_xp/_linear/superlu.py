"""Sparse LU on the host, begun only when the factors are expected to fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Array
from .._operators import Sparse

_ALWAYS_AFFORDABLE = 2_000  # unknowns
_BYTES_PER_FILL = 24
_MOST_FLOPS = 1e11


def forecast(matrix: Any) -> tuple[float, float]:
    """Bytes and flops of an LU, from the widths of the fronts in reverse Cuthill–McKee order.

    Their sums bound a banded factorisation. On a mesh, minimum degree does far better: a few dense blocks as wide
    as the widest front. On a random graph both come near n², which is the case to catch.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n, pattern = matrix.shape[0], matrix.tocoo()
    place = np.empty(n, dtype=np.int64)
    place[reverse_cuthill_mckee(matrix.tocsr())] = np.arange(n)
    rows, columns, first = place[pattern.row], place[pattern.col], np.arange(n)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    widths = np.cumsum(np.bincount(first, minlength=n) - 1).astype(float)
    fill = min(2 * widths.sum() + n, 40 * widths.max() ** 2 + 10 * matrix.nnz)
    return _BYTES_PER_FILL * fill, min(2 * widths @ widths, 10 * widths.max() ** 3 + 100 * matrix.nnz)


def is_affordable(M: Sparse) -> bool:
    if M.shape[0] <= _ALWAYS_AFFORDABLE:
        return True
    size, flops = forecast(M.matrix)
    return flops <= _MOST_FLOPS and size <= 0.8 * M.backend.free_memory()


def factor(M: Sparse, shift: float = 0.0) -> Callable[[Array], Array] | None:
    """Solves with M plus `shift` times its largest diagonal entry; NaN if that is singular, None if unaffordable."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    if not is_affordable(M):
        return None
    backend, matrix, diagonal = M.backend, M.matrix, np.abs(M.matrix.diagonal())
    if shift:
        diagonal = np.full_like(diagonal, shift * diagonal.max() + backend.tiny)
        matrix = matrix + scipy.sparse.diags_array(diagonal)
    # While pivots can stay on the diagonal, a symmetric ordering has about half the fill of the default one.
    strong = shift or (np.repeat(diagonal, np.diff(matrix.indptr)) >= 0.01 * np.abs(matrix.data)).all()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
    parts = matrix.data, matrix.indices, matrix.indptr  # read by columns, they are the transpose
    try:
        lu = splu(scipy.sparse.csc_array(parts, shape=M.shape, copy=True), **(options if strong else {}))
    except RuntimeError:
        return lambda r: r * np.nan

    def solve(r: Array) -> Array:
        return backend.put(lu.solve(backend.get(r).reshape(-1, M.shape[0]).T, trans="T").T.reshape(r.shape))

    return solve
