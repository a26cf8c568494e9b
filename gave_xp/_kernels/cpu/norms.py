"""Squared spectral norms of blocks of rows.

BLAS and LAPACK are slow on so many small matrices, and their threads would then spin against the sweeps.
"""

from typing import Any

import numpy as np

from .jit import claim, inner, is_last, kernel, proceed

_BISECTIONS = 55
_MOST_LANCZOS_STEPS = 80


@inner
def _gram(A: Any, rows: Any, G: Any) -> None:
    """The rows' inner products, in tiles of four by two. A tile at the edge repeats the last row."""
    last = rows.size - 1
    for i in range(0, rows.size, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a0, a1, a2, a3 = A[rows[i]], A[rows[i1]], A[rows[i2]], A[rows[i3]]
        for k in range(i, rows.size, 2):
            k1 = min(k + 1, last)
            u, v = A[rows[k]], A[rows[k1]]
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = A.dtype.type(0)
            for j in range(u.size):
                u0, u1, u2, u3 = u0 + a0[j] * u[j], u1 + a1[j] * u[j], u2 + a2[j] * u[j], u3 + a3[j] * u[j]
                v0, v1, v2, v3 = v0 + a0[j] * v[j], v1 + a1[j] * v[j], v2 + a2[j] * v[j], v3 + a3[j] * v[j]
            G[i, k], G[i1, k], G[i2, k], G[i3, k] = u0, u1, u2, u3
            G[i, k1], G[i1, k1], G[i2, k1], G[i3, k1] = v0, v1, v2, v3
    for i in range(rows.size):
        for k in range(i):
            G[i, k] = G[k, i]


@inner
def _lanczos(G: Any, size: int, v: Any, w: Any, alpha: Any, beta: Any) -> int:
    """Fill a tridiagonal matrix whose largest eigenvalue is G's, and return its order. `beta` holds squares."""
    length, most = 0.0, min(size + 2, _MOST_LANCZOS_STEPS)
    for i in range(size):
        v[i], w[i] = 0.0, np.sin(1.0 + i * i)
        length += w[i] * w[i]
    for k in range(most):
        beta[k], root, alpha[k], length = length, np.sqrt(length), 0.0, 0.0
        for i in range(size):
            v[i], w[i] = w[i] / root, -root * v[i]
        for i in range(size):
            total = w[i]
            for j in range(size):
                total += G[i, j] * v[j]
            w[i] = total
            alpha[k] += total * v[i]
        for i in range(size):
            w[i] -= alpha[k] * v[i]
            length += w[i] * w[i]
        if not length > 1e-28 * alpha[0] ** 2:
            return k + 1
    return most


@inner
def _largest_eigenvalue(alpha: Any, beta: Any, order: int, high: float) -> float:
    """By bisection: a bound is above every eigenvalue if all pivots of the shifted matrix are positive."""
    low = 0.0
    for _ in range(_BISECTIONS):
        middle, k = (low + high) / 2, 1
        pivot = middle - alpha[0]
        while k < order and pivot > 0:
            pivot, k = middle - alpha[k] - beta[k] / pivot, k + 1
        low, high = (low, middle) if pivot > 0 else (middle, high)
    return high


@kernel
def block_norms(board: Any, chunks: int, A: Any, blocks: Any, out: Any, work: Any) -> None:
    """‖A[block]‖₂² for each row of `blocks`. For blocks of ℓ rows, `work` is (chunks, ℓ + 4, ℓ + 2 or more)."""
    size = blocks.shape[1]
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        G, alpha, beta = work[chunk], work[chunk, size], work[chunk, size + 1]
        for block in range(chunk, len(blocks), chunks):
            _gram(A, blocks[block], G)
            trace = 0.0
            for i in range(size):
                trace += G[i, i]
            out[block] = _largest_eigenvalue(alpha, beta, _lanczos(G, size, G[-2], G[-1], alpha, beta), trace)
        if is_last(board, chunks):
            proceed(board, chunks, False)
