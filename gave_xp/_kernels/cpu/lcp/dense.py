"""The box LCP with a dense M, solved and verified by block principal pivoting."""

from math import isclose

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from ..threads import ENTRIES_PER_CALL, chunk_count, frozen, share, thread_limit
from . import large, small
from .endings import HOPELESS, METHOD, MOST_ITERATIONS, NEEDS_PIVOTS, SOLVED, UNVERIFIED, Outcome, answer, one_by_one
from .noise import passes_but_for_noise
from .table import ROWS, Bound, load

# Up to these orders, with about half the indices free, the in-cache factorisations are quicker than LAPACK's.
_LARGEST_CHOLESKY = 450
_LARGEST_LU = 350
_LARGEST_SHARED = 600  # in a batch they stay ahead for longer, since each thread has a member of its own


def _looks_symmetric(M: HostArray, n: int) -> bool:
    """A probe of two pairs, up to rounding. A wrong guess costs one factorisation, whose residual shows the mistake."""
    if n < 2:
        return True
    entry = M.item
    return isclose(entry(1), entry(n)) and isclose(entry(n - 1), entry(-n))


def _solve_loaded(
    M: HostArray, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool, symmetric: bool
) -> Outcome:
    n = len(M)
    if n > (_LARGEST_CHOLESKY if symmetric else _LARGEST_LU):
        return large.solve(M, table, symmetric, rtol, atol, maxiter, single)
    work = np.empty(small.work_shape(n))
    if symmetric:
        return small.solve_one(M, table, work, rtol, atol, maxiter, single, True, None)
    return small.solve_one(M, table, work, rtol, atol, maxiter, single, None, True)


class DenseLCP:
    """Solves lower ≤ x ≤ upper with w = Mx + q zero, or positive at a lower bound, or negative at an upper.

    M is (n, n) for `solve`, and (g, n, n) for `solve_many`. `nit` counts the active sets solved on. An unsolved x is
    worth starting from unless its first entry is NaN.
    """

    __slots__ = ("_M",)

    def __init__(self, M: HostArray) -> None:
        self._M = np.ascontiguousarray(M)

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        M = self._M
        n = len(q)
        start = 0.0 if x0 is None else x0
        if maxiter > MOST_ITERATIONS:
            maxiter = MOST_ITERATIONS
        table = np.empty((ROWS, n))
        load(table, q, lower, upper, start, single)
        outcome = _solve_loaded(M, table, rtol, atol, maxiter, single, _looks_symmetric(M, n))
        if outcome[0] == NEEDS_PIVOTS:
            load(table, q, lower, upper, start, single)
            outcome = _solve_loaded(M, table, rtol, atol, maxiter, single, False)
        if outcome[0] == UNVERIFIED and passes_but_for_noise(M, table, rtol, atol, single):
            outcome = (SOLVED, *outcome[1:])
        return answer(table, outcome)

    def solve_many(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        members, n = q.shape
        M = self._M if self._M.ndim == 3 else self._M[None]
        options = (rtol, atol, min(maxiter, MOST_ITERATIONS), single)
        if q.size == 0 or n > _LARGEST_SHARED:
            return one_by_one([DenseLCP(matrix).solve for matrix in M], q, lower, upper, x0, *options)

        vectors = [_as_rows(vector, n) for vector in (q, lower, upper, 0.0 if x0 is None else x0)]
        x = np.empty((members, n))
        w = np.empty((members, n))
        outcomes = np.empty((4, members))
        pending = np.arange(members)
        if _looks_symmetric(M[0], n):
            _share_out(pending, n, M, *vectors, x, w, outcomes, *options, True, None)
            pending = np.flatnonzero(outcomes[0] == NEEDS_PIVOTS)
        _share_out(pending, n, M, *vectors, x, w, outcomes, *options, None, True)
        endings, nit, start_norms, residual_norms = outcomes
        x[endings >= HOPELESS, 0] = np.nan
        return Answer(x, endings == SOLVED, nit.astype(np.int64), start_norms, residual_norms, METHOD, w)


def _as_rows(vectors: Bound, n: int) -> HostArray:
    """One row for each member, or one for all."""
    if isinstance(vectors, float):
        return frozen(np.full((1, n), vectors))
    return frozen(np.atleast_2d(vectors))


def _share_out(members: HostArray, n: int, *arguments: object) -> None:
    """Solve those members on all threads, in calls short enough for Ctrl-C to be seen."""
    per_call = max(1, ENTRIES_PER_CALL // (n * n))
    for start in range(0, len(members), per_call):
        some = members[start : start + per_call]
        chunks = min(len(some), chunk_count(len(some) * n * n))
        tables = np.empty((chunks, 2 * ROWS, n))  # the spare rows keep the threads off each other's cache lines
        work = np.empty((chunks, *small.work_shape(n)))
        share(small.solve_batch, chunks, thread_limit(), some, tables, work, *arguments)
