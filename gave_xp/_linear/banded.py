"""LAPACK's LU for a sparse matrix whose entries lie in a narrow band."""

import numpy as np

from .._backends.host import routine
from .._operators import Operator, Sparse
from .._types import HostArray, Vectors
from .guard import Solve


def band_of(M: Operator, below: int, above: int) -> HostArray:
    """The diagonals of a square matrix, from the highest down. Entry (i, j) is in column j, as LAPACK keeps it."""
    matrix = M.to_scipy()
    n = M.shape[0]
    band = np.zeros((below + above + 1, n), matrix.dtype)
    if below + above <= 2:  # a pass for each diagonal is then quicker than a scatter
        for offset in range(-below, above + 1):
            band[above - offset, max(offset, 0) : n + min(offset, 0)] = matrix.diagonal(offset)
        return band
    entries = matrix.tocoo(copy=False)
    band[above + entries.row - entries.col, entries.col] = entries.data
    return band


def solve_band(band: HostArray, below: int, r: HostArray) -> HostArray:
    """For one vector, and a band that may be overwritten. The answer is not finite if the matrix is singular."""
    above = len(band) - below - 1
    if below == above == 1:  # three times as quick
        *_, x, zero_pivot = routine("gtsv", band)(band[2, :-1], band[1], band[0, 1:], r, True, True, True)
    else:
        *_, x, zero_pivot = routine("gbsv", band)(below, above, _with_room(band, below), r, overwrite_ab=True)
    return np.full_like(x, np.nan) if zero_pivot else x


def _with_room(band: HostArray, below: int) -> HostArray:
    """Under `below` more rows, for the fill of pivoting."""
    whole = np.zeros((below + len(band), band.shape[1]), band.dtype, order="F")
    whole[below:] = band
    return whole


def factor(M: Sparse) -> Solve:
    """Solves with M. They are not finite if it is singular."""
    backend = M.backend
    below, above = M.bandwidths
    band = _with_room(band_of(M, below, above), below)
    lu, pivots, _ = routine("gbtrf", band)(band, below, above, overwrite_ab=True)

    def solve(r: Vectors) -> Vectors:
        columns = backend.get(r).reshape(-1, M.shape[0]).T
        solution, _ = routine("gbtrs", lu)(lu, below, above, columns, pivots.copy())  # SciPy renumbers them in place
        return backend.put(solution.T.reshape(r.shape))

    return solve
