"""Many small linear systems, each built and solved while it is in the first-level cache."""

from typing import Any

import numpy as np

from .jit import claim, inner, is_last, kernel, proceed

VECTOR = 8  # rows are padded to whole vectors, so that no loop has a scalar tail


@inner
def _eliminate(W: Any, rhs: Any, n: int, floor: float) -> bool:
    """Gaussian elimination with partial pivoting; `rhs` becomes the solution. False if a pivot is under `floor`."""
    width = np.uint64((n + VECTOR - 1) // VECTOR * VECTOR)
    for k in range(n):
        first, best, largest = np.uint64(k // VECTOR * VECTOR), k, abs(W[k, k])
        for i in range(k + 1, n):
            if abs(W[i, k]) > largest:
                best, largest = i, abs(W[i, k])
        if not largest > floor:
            return False
        if best != k:
            rhs[k], rhs[best] = rhs[best], rhs[k]
            for j in range(first, width):
                W[k, j], W[best, j] = W[best, j], W[k, j]
        inverse = 1 / W[k, k]
        for i in range(k + 1, n):
            factor = W[i, k] * inverse
            rhs[i] -= factor * rhs[k]
            for j in range(first, width):
                W[i, j] -= factor * W[k, j]
    for k in range(n - 1, -1, -1):
        total = rhs[k]
        for j in range(k + 1, n):
            total -= W[k, j] * rhs[j]
        rhs[k] = total / W[k, k]
    return True


@kernel
def solve(
    board: Any, lanes: int, P: Any, Q: Any, p: Any, q: Any, r: Any, members: Any, out: Any, work: Any, free: Any
) -> None:
    """Solve (P diag(p) + Q diag(q)) d = r for the listed members; a singular one gets NaN.

    Q is (g, n, n), or (g, n) for a diagonal. Then a column with p = 0 has one entry, and stays out of the elimination.
    """
    n = r.shape[1]
    while True:
        lane = claim(board)
        if lane < 0:
            return
        W, rhs, kept = work[lane], work[lane, n], free[lane]
        for k in members[lane * members.size // lanes : (lane + 1) * members.size // lanes]:
            a, c, size, peak = k * len(P) // len(r), k * len(Q) // len(r), 0, 0.0
            for j in range(n):
                kept[size] = j
                size += Q.ndim == 3 or p[k, j] != 0
            for i in range(size):
                row = kept[i]
                if Q.ndim == 3:
                    for j in range(n):
                        W[i, j] = P[a, i, j] * p[k, j] + Q[c, i, j] * q[k, j]
                else:
                    for j in range(size):
                        W[i, j] = P[a, row, kept[j]] * p[k, kept[j]]
                    W[i, i] += Q[c, row] * q[k, row]
                for j in range(size, W.shape[1]):
                    W[i, j] = 0
                rhs[i], peak = r[k, row], max(peak, abs(W[i, i]), abs(W[i, 0]))
            solved = _eliminate(W, rhs, size, 100 * np.finfo(r.dtype).eps * peak)
            for i in range(size):
                out[k, kept[i]] = rhs[i] if solved else np.nan
            if Q.ndim == 2:
                for i in range(size):
                    rhs[i] *= p[k, kept[i]]
                for row in range(n):
                    if p[k, row] == 0:
                        total = r[k, row]
                        for j in range(size):
                            total -= P[a, row, kept[j]] * rhs[j]
                        out[k, row] = total / (Q[c, row] * q[k, row])
        if is_last(board, lanes):
            proceed(board, lanes, False)
