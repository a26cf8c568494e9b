"""Sparse LU on the host."""

import numpy as np

from .._operators import Sparse
from .._types import Vectors
from .guard import Solve

# A diagonal entry is strong if it is at least this share of every entry in its row.
_STRONG_DIAGONAL = 0.01
# While pivots can stay on the diagonal, a symmetric ordering has about half the fill of the default one.
_DIAGONAL_PIVOTS = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}


def factor(M: Sparse, shift: float = 0.0) -> Solve:
    """Solves with M plus `shift` times its largest diagonal entry; NaN if that is singular."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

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
