"""Many small linear systems, each built and solved while it is in the first-level cache."""

from typing import Any

import numpy as np

from .intrinsics import load, spread, store
from .jit import claim, inner, is_last, kernel, proceed
from .threads import LINE


@inner
def _eliminate(W: Any, rhs: Any, order: int, floor: float) -> bool:
    """Gaussian elimination with partial pivoting; `rhs` becomes the solution. False if a pivot is under `floor`.

    The rows of W are padded to whole cache lines, so that no update has a scalar tail.
    """
    k: Any  # unsigned, like every index here, which spares a test for negative ones
    j: Any
    line, one, n = np.uint64(LINE // W.itemsize), np.uint64(1), np.uint64(order)
    for k in range(n):
        first, best, largest = k // line * line, k, abs(W[k, k])
        for i in range(k + one, n):
            entry = abs(W[i, k])
            best, largest = i if entry > largest else best, entry if entry > largest else largest
        if not largest > floor:
            return False
        if best != k:
            rhs[k], rhs[best] = rhs[best], rhs[k]
            for j in range(first, n):
                W[k, j], W[best, j] = W[best, j], W[k, j]
        inverse = W.dtype.type(1) / W[k, k]
        for i in range(k + one, n):
            factor = W[i, k] * inverse
            rhs[i] -= factor * rhs[k]
            j = first
            while j < n:
                store(W, (i, j), load(W, (i, j), W) - spread(factor, W) * load(W, (k, j), W))
                j += line
    for done in range(n):
        k = n - one - done
        rhs[k] /= W[k, k]
        for i in range(k):
            rhs[i] -= W[i, k] * rhs[k]
    return True


@kernel
def newton(
    board: Any, chunks: int, A: Any, B: Any, b: Any, goals: Any, most: int, start: int, stop: int,
    x: Any, r: Any, steps: Any, work: Any,
) -> None:  # fmt: skip
    """Full Newton steps for members `start` to `stop`, until ‖r‖ meets the goal. B is (g, n, n), or (g, n)."""
    n = b.shape[1]
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        W, rhs, signs = work[chunk], work[chunk, n], work[chunk, n + 1]
        for k in range(start + chunk * (stop - start) // chunks, start + (chunk + 1) * (stop - start) // chunks):
            P, Q, point = A[k * len(A) // len(b)], B[k * len(B) // len(b)], x[k]
            while True:
                squares, peak = 0.0, 0.0
                for j in range(n):
                    signs[j] = (point[j] > 0) - (point[j] < 0)
                for i in range(n):
                    total = -b[k, i]
                    for j in range(n):
                        W[i, j] = P[i, j] - Q[i, j] * signs[j] if B.ndim == 3 else P[i, j]
                        total += W[i, j] * point[j]
                    if B.ndim == 2:
                        W[i, i] -= Q[i] * signs[i]
                        total -= Q[i] * abs(point[i])
                    r[k, i] = rhs[i] = total
                    squares, peak = squares + total * total, max(peak, abs(W[i, i]), abs(W[i, 0]))
                floor = 100 * np.finfo(b.dtype).eps * peak
                if not squares > goals[k] ** 2 or steps[k] == most or not _eliminate(W, rhs, n, floor):
                    break
                for j in range(n):
                    point[j] -= rhs[j]
                steps[k] += 1
        if is_last(board, chunks):
            proceed(board, chunks, False)


@kernel
def solve(
    board: Any, chunks: int, P: Any, Q: Any, p: Any, q: Any, r: Any, members: Any, out: Any, work: Any, free: Any
) -> None:
    """Solve (P diag(p) + Q diag(q)) d = r for the listed members; a singular one gets NaN.

    Q is (g, n, n), or (g, n) for a diagonal. Then a column with p = 0 has one entry, and stays out of the elimination.
    """
    n = r.shape[1]
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        W, rhs, kept = work[chunk], work[chunk, n], free[chunk]
        for k in members[chunk * members.size // chunks : (chunk + 1) * members.size // chunks]:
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
        if is_last(board, chunks):
            proceed(board, chunks, False)
