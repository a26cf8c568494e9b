"""The twin of Newton's method for a dense Ax − B|x| = b with m ≥ n that fits in the cache."""

import math

import numpy as np

from ...._types import HostArray
from ...answer import Answer, stretches, unanswered
from .. import threads
from ..factorisations import lu
from . import small

_FLOAT64 = np.dtype(np.float64)
_LAPACK_ORDER = 200  # from which its blocked LU repays the call and the copies


def as_matrices(A: HostArray, B: HostArray | float) -> tuple[HostArray, HostArray]:
    """In float64 and C order. B is like A, or a diagonal, which a number becomes."""
    if type(B) is float:
        B = np.full((*A.shape[:-2], A.shape[-1]), B)
    return np.ascontiguousarray(A, _FLOAT64), np.ascontiguousarray(B, _FLOAT64)


def _factorise_by_lapack(A: HostArray, work: HostArray) -> bool:
    """The first Jacobian, which most often serves to the end. False if it is singular."""
    from scipy.linalg.lapack import dgetrf

    factors, swaps, is_singular = dgetrf(A)
    if not is_singular:
        lu.adopt(factors.T, swaps, work, work[len(A) + small.PIVOTS_ROW])
    return not is_singular


class SmallNewton:
    """For `solve_many`, A is (g, m, n), and B is (g, m, n) or (g, n); either may have g = 1."""

    __slots__ = ("_A", "_B")

    def __init__(self, A: HostArray, B: HostArray | float) -> None:
        self._A, self._B = as_matrices(A, B)

    def solve(self, b: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool) -> Answer:
        m, n = self._A.shape
        x = np.zeros(n) if x0 is None else x0.copy()
        work = np.zeros(small.work_shape(n))
        b = np.ascontiguousarray(b)
        holds_A = m == n >= _LAPACK_ORDER and not x.any() and _factorise_by_lapack(self._A, work)
        solved, nit, start_norm, r_norm, _ = small.solve_one(
            self._A, self._B, b, x, rtol, atol, maxiter, single, work, np.empty(m), m > n or None, holds_A
        )
        if not (solved or nit == maxiter):
            x[0] = math.nan
        return tuple.__new__(Answer, (x, solved, nit, start_norm, r_norm, None))

    def solve_many(
        self, b: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Answer:
        _, m, n = self._A.shape
        whole = unanswered(len(b), n, None)
        whole.x[:] = 0.0 if x0 is None else x0
        data = self._A, self._B, threads.frozen(b), whole.x, rtol, atol, maxiter, single
        chunks = threads.chunk_count(len(b) * m * n)
        work = threads.aligned_matrices(chunks, *small.work_shape(n), np.float64)
        residuals = threads.aligned_rows(chunks, m, np.float64)
        for first, count in stretches(len(b), m * n):
            arguments = (first, count, *data, work, residuals, m > n or None, *whole[1:5])
            threads.share(small.solve_batch, chunks, threads.thread_limit(), *arguments)
        whole.x[~whole.solved & (whole.nit < maxiter), 0] = math.nan
        return whole
