"""Many small linear systems, each built and solved while it is in the first-level cache.

Matrices are built by columns, as `lu` wants them: ``W[j, i]`` is entry (i, j).
"""

from typing import Any

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import larger, upto
from ..jit import claim, inner, is_last, kernel, proceed
from ..threads import aligned_rows
from . import lu

_SINGULAR = 100  # a pivot under this many ε of the matrix's size is rounding error


@inner
def _pivot_floor(W: HostArray, order: int) -> float:
    """The diagonal and the first column stand in for the whole matrix, which would take longer to scan."""
    largest = 0.0
    for i in upto(order):
        largest = larger(largest, larger(abs(W[i, i]), abs(W[0, i])))
    return _SINGULAR * np.finfo(W.dtype).eps * largest


@inner
def _build(P: HostArray, Q: HostArray, p: HostArray, q: HostArray, kept: Indices, W: HostArray) -> int:
    """List in `kept` the unknowns that need elimination, set W to their block, and return its order."""
    order = 0
    for j in upto(len(p)):
        kept[order] = j
        order += Q.ndim == 2 or p[j] != 0
    for j in upto(order):
        column = kept[j]
        if Q.ndim == 2:
            for i in upto(order):
                W[j, i] = P[i, j] * p[j] + Q[i, j] * q[j]
        else:
            for i in upto(order):
                W[j, i] = P[kept[i], column] * p[column]
            W[j, j] += Q[column] * q[column]
    return order


@inner
def _substitute(
    P: HostArray, Q: HostArray, p: HostArray, q: HostArray, r: HostArray, kept: Indices, d: HostArray
) -> None:  # fmt: skip
    """Given d on the kept unknowns, find each of the others from its own row. Q is a diagonal."""
    for row in upto(len(p)):
        if p[row] == 0:
            rest = r[row]
            for column in kept:
                rest -= P[row, column] * p[column] * d[column]
            d[row] = rest / (Q[row] * q[row])


@kernel
def _solve(
    board: Any, chunks: int, P: HostArray, Q: HostArray, p: HostArray, q: HostArray, r: HostArray, members: Indices,
    out: HostArray, work: HostArray, free: Indices, scratch: HostArray, pivots: Indices,
) -> None:  # fmt: skip
    n = r.shape[1]
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        W = work[chunk]
        rhs = W[n]
        kept = free[chunk]
        for k in members[chunk * members.size // chunks : (chunk + 1) * members.size // chunks]:
            own_P = P[k * len(P) // len(r)]
            own_Q = Q[k * len(Q) // len(r)]
            order = _build(own_P, own_Q, p[k], q[k], kept, W)
            for i in upto(order):
                rhs[i] = r[k, kept[i]]
            if lu.factor(W, pivots, order, _pivot_floor(W, order)):
                lu.solve(W, pivots, order, rhs, scratch)
            else:
                for i in upto(order):
                    rhs[i] = np.nan
            for i in upto(order):
                out[k, kept[i]] = rhs[i]
            if Q.ndim == 2:
                _substitute(own_P, own_Q, p[k], q[k], r[k], kept[:order], out[k])
        if is_last(board, chunks):
            proceed(board, chunks, False)


def solve(
    board: Any, chunks: int, P: HostArray, Q: HostArray, p: HostArray, q: HostArray, r: HostArray, members: Indices,
    out: HostArray, work: HostArray, free: Indices,
) -> None:  # fmt: skip
    """Solve (P diag(p) + Q diag(q)) d = r for the listed members; a singular one gets NaN.

    Q is (g, n, n), or (g, n) for a diagonal. Then a column with p = 0 has one entry, and stays out of the elimination.
    Each thread runs this function, and so has its own scratch and pivots.
    """
    n = r.shape[1]
    scratch = aligned_rows(1, n, work.dtype)[0]
    pivots = aligned_rows(1, n, np.int64)[0]
    _solve(board, chunks, P, Q, p, q, r, members, out, work, free, scratch, pivots)
