"""The box LCP with a dense M, solved and verified by block principal pivoting, or else by Lemke's method."""

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from ..threads import ENTRIES_PER_CALL, chunk_count, frozen, share, thread_limit
from . import small
from .dense_run import load_and_probe, looks_symmetric, run_pivoting
from .endings import HOPELESS, METHOD, MOST_ITERATIONS, SOLVED, answer, one_by_one, vectors_of
from .retries import Retries
from .table import ROWS, Bound

# Up to this order a batch is quicker on the in-cache factorisations, with a member for each thread, than on LAPACK's.
_LARGEST_SHARED = 600
_FLOAT64 = np.dtype(np.float64)


class DenseLCP:
    """Solves lower ≤ x ≤ upper with w = Mx + q zero, or positive at a lower bound, or negative at an upper.

    M is (n, n) for `solve`, and (g, n, n) for `solve_many`. `nit` counts the active sets solved on, and Lemke's
    pivots. An unsolved x is worth starting from unless its first entry is NaN.
    """

    __slots__ = ("_M",)

    def __init__(self, M: HostArray) -> None:
        self._M = np.ascontiguousarray(M, _FLOAT64)

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        M = self._M
        n = len(q)
        if maxiter > MOST_ITERATIONS:
            maxiter = MOST_ITERATIONS
        table = np.empty((ROWS, n))
        symmetric = load_and_probe(M, table, q, lower, upper, 0.0 if x0 is None else x0, single)
        outcome = run_pivoting(M, table, rtol, atol, maxiter, single, symmetric)
        ending, _, start_norm, residual_norm = outcome
        if ending == SOLVED and (residual_norm <= rtol * start_norm or x0 is not None):
            return answer(table, outcome)
        retries = Retries(M, q, lower, upper, x0, rtol, atol, maxiter, single, symmetric)
        return retries.after(retries.with_second_look(table, outcome), ending)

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
        symmetric = looks_symmetric.py_func(M[0])
        kinds = (True, None) if symmetric else (None, True)
        _share_out(members, n, M, *vectors, x, w, outcomes, *options, *kinds)
        endings, nit, start_norms, residual_norms = outcomes
        solved = endings == SOLVED
        x[endings >= HOPELESS, 0] = np.nan
        method = METHOD

        lacks_digits = (residual_norms > rtol * start_norms) & (x0 is None)
        for k in np.flatnonzero((endings >= HOPELESS) | lacks_digits).tolist():
            own_lower, own_upper, own_x0 = vectors_of(k, lower, upper, x0)
            retries = Retries(M[k * len(M) // members], q[k], own_lower, own_upper, own_x0, *options, symmetric)
            first = Answer(x[k], solved[k], int(nit[k]), start_norms[k], residual_norms[k], METHOD, w[k])
            again = retries.after(first, int(endings[k]))
            x[k], solved[k], nit[k], _, residual_norms[k], _, w[k] = again
            if again.method != METHOD:
                method = again.method
        return Answer(x, solved, nit.astype(np.int64), start_norms, residual_norms, method, w)


def _as_rows(vectors: Bound, n: int) -> HostArray:
    """One row for each member, or one for all."""
    if isinstance(vectors, float):
        return frozen(np.full((1, n), vectors))
    return frozen(np.atleast_2d(vectors))


def _share_out(members: int, n: int, *arguments: object) -> None:
    """Solve the members on all threads, in calls short enough for Ctrl-C to be seen."""
    per_call = max(1, ENTRIES_PER_CALL // (n * n))
    for first in range(0, members, per_call):
        count = min(per_call, members - first)
        chunks = min(count, chunk_count(count * n * n))
        tables = np.empty((chunks, 2 * ROWS, n))  # the spare rows keep the threads off each other's cache lines
        work = np.empty((chunks, *small.work_shape(n)))
        share(small.solve_batch, chunks, thread_limit(), first, count, tables, work, *arguments)
