"""LAPACK's LU for a sparse matrix whose entries lie in a narrow band."""

import numpy as np

from .._operators import Sparse
from .._types import Vectors
from .guard import Solve


def factor(M: Sparse) -> Solve:
    """Solves with M. They are not finite if it is singular."""
    from scipy.linalg import get_lapack_funcs

    backend = M.backend
    n = M.shape[0]
    below, above = M.bandwidths
    entries = M.matrix.tocoo(copy=False)
    # LAPACK keeps entry (i, j) in row `below + above + i − j`, under `below` more rows for the fill of pivoting.
    band = np.zeros((2 * below + above + 1, n), entries.dtype, order="F")
    band[below + above + entries.row - entries.col, entries.col] = entries.data
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    lu, pivots, _ = gbtrf(band, below, above, overwrite_ab=True)

    def solve(r: Vectors) -> Vectors:
        columns = backend.get(r).reshape(-1, n).T
        solution, _ = gbtrs(lu, below, above, columns, pivots)
        return backend.put(solution.T.reshape(r.shape))

    return solve
