"""The twin of block principal pivoting for a dense M."""

from typing import Any

import numpy as np

from .... import _clock
from .... import _tuning as tuning
from ...._types import HostArray
from ...answer import Answer, one_by_one, stretches, unanswered
from ..jit import kernel, pasted
from ..threads import chunk_count, frozen, share, thread_limit
from . import large, small
from .endings import HOPELESS, SOLVED, answer
from .table import ROWS, Bound, load

# Up to these orders, with about half the indices free, the in-cache factorisations are quicker than LAPACK's.
LARGEST_CHOLESKY = 450
LARGEST_LU = 350
# Up to this order a batch is quicker on the in-cache factorisations, with a member for each thread, than on LAPACK's.
_LARGEST_SHARED = 600
_MIRROR_RTOL = 1e-9  # far above the rounding of any product that formed M
_FLOAT64 = np.dtype(np.float64)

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
def _load_and_probe(
    M: HostArray, table: HostArray, q: HostArray, lower: Bound, upper: Bound, x0: Bound, single: bool
) -> bool:
    """Fill in the table, and say whether M looks symmetric. In Python the probe would take longer than this call."""
    _load(table, q, lower, upper, x0, single)
    return looks_symmetric(M)


class DensePivoting:
    """M is (n, n) for `solve`, and may be (g, n, n) for `solve_many`. `nit` counts the active sets solved on.

    It takes Cholesky's factors of an M that looks symmetric, and LU of any other. With `lu_if_symmetric` it takes LU
    of just the former, and declines the rest.
    """

    __slots__ = ("_M", "_lu_if_symmetric")

    def __init__(self, M: Any, lu_if_symmetric: bool = False) -> None:
        self._M = np.ascontiguousarray(M if type(M) is np.ndarray else M.toarray(), _FLOAT64)
        self._lu_if_symmetric = lu_if_symmetric

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer | None:  # fmt: skip
        M = self._M
        n = len(q)
        table = np.empty((ROWS, n))
        symmetric = _load_and_probe(M, table, q, lower, upper, 0.0 if x0 is None else x0, single)
        if self._lu_if_symmetric:
            if not symmetric:
                return None
            symmetric = False
        if n > (LARGEST_CHOLESKY if symmetric else LARGEST_LU):
            if not _clock.current().fits(tuning.host_seconds(n**3 / 3)):  # which is LU of most of M
                return None
            return answer(table, large.solve(M, table, symmetric, rtol, atol, maxiter, single))
        work = np.empty(small.work_shape(n))
        if symmetric:
            return answer(table, small.solve_one(M, table, work, rtol, atol, maxiter, single, True, None))
        return answer(table, small.solve_one(M, table, work, rtol, atol, maxiter, single, None, True))

    def solve_many(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer | None:
        members, n = q.shape
        M = self._M if self._M.ndim == 3 else self._M[None]
        whole = unanswered(members, n, (n,))
        if n > _LARGEST_SHARED:
            twins = [DensePivoting(matrix, self._lu_if_symmetric) for matrix in M]
            return one_by_one(lambda k: twins[k * len(M) // members].solve, whole, (q, lower, upper, x0), *limits)
        symmetric = looks_symmetric.py_func(M[0])
        if self._lu_if_symmetric and not symmetric:
            return None

        kinds = (True, None) if symmetric and not self._lu_if_symmetric else (None, True)
        vectors = [as_rows(vector, n) for vector in (q, lower, upper, 0.0 if x0 is None else x0)]
        outcomes = blank_outcomes(members)
        for first, count in stretches(members, n * n):
            chunks = min(count, chunk_count(count * n * n))
            tables = np.empty((chunks, 2 * ROWS, n))  # the spare rows keep the threads off each other's cache lines
            work = np.empty((chunks, *small.work_shape(n)))
            arguments = (first, count, tables, work, M, *vectors, whole.x, whole.extra, outcomes, *limits, *kinds)
            share(small.solve_batch, chunks, thread_limit(), *arguments)
        return batch_answer(whole, outcomes)


def as_rows(vectors: Bound, n: int) -> HostArray:
    """One row for each member, or one for all."""
    if isinstance(vectors, float):
        return frozen(np.full((1, n), vectors))
    return frozen(np.atleast_2d(vectors))


def blank_outcomes(members: int) -> HostArray:
    """An `Outcome` in each column, for members that the time limit may leave untouched."""
    return np.repeat([[HOPELESS], [0], [np.nan], [np.nan]], members, axis=1)


def batch_answer(whole: Answer, outcomes: HostArray) -> Answer:
    endings, nit, start_norms, residual_norms = outcomes
    whole.x[endings >= HOPELESS, 0] = np.nan
    return Answer(whole.x, endings == SOLVED, nit.astype(np.int64), start_norms, residual_norms, whole.extra)
