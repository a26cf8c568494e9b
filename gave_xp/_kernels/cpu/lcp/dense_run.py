"""One run of block pivoting on a dense M, by the route that suits its size."""

import numpy as np

from ...._types import HostArray
from . import large, small
from .endings import Outcome

# Up to these orders, with about half the indices free, the in-cache factorisations are quicker than LAPACK's.
LARGEST_CHOLESKY = 450
LARGEST_LU = 350


def run_pivoting(
    M: HostArray, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool, symmetric: bool
) -> Outcome:
    """Solve from the table's x."""
    n = len(M)
    if n > (LARGEST_CHOLESKY if symmetric else LARGEST_LU):
        return large.solve(M, table, symmetric, rtol, atol, maxiter, single)
    work = np.empty(small.work_shape(n))
    if symmetric:
        return small.solve_one(M, table, work, rtol, atol, maxiter, single, True, None)
    return small.solve_one(M, table, work, rtol, atol, maxiter, single, None, True)
