"""One run of block pivoting on a dense M, by the route that suits its size."""

import numpy as np

from ...._types import HostArray
from ..jit import kernel, pasted
from . import large, small
from .endings import Outcome
from .table import Bound, load

# Up to these orders, with about half the indices free, the in-cache factorisations are quicker than LAPACK's.
LARGEST_CHOLESKY = 450
LARGEST_LU = 350
_MIRROR_RTOL = 1e-9  # far above the rounding of any product that formed M

_load = pasted(load)


@pasted
def looks_symmetric(M: HostArray) -> bool:
    """A probe of two pairs, up to rounding. A wrong guess costs one factorisation, whose residual shows the mistake."""
    last = len(M) - 1
    if last < 1:
        return True
    is_near_alike = abs(M[0, 1] - M[1, 0]) <= _MIRROR_RTOL * abs(M[0, 1])
    is_far_alike = abs(M[0, last] - M[last, 0]) <= _MIRROR_RTOL * abs(M[0, last])
    return is_near_alike & is_far_alike


@kernel
def load_and_probe(
    M: HostArray, table: HostArray, q: HostArray, lower: Bound, upper: Bound, x0: Bound, single: bool
) -> bool:
    """Fill in the table, and say whether M looks symmetric. In Python the probe would take longer than this call."""
    _load(table, q, lower, upper, x0, single)
    return looks_symmetric(M)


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
