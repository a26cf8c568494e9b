"""Squared spectral norms of blocks of rows: the largest eigenvalue of each block's Gram matrix, by Lanczos's method.

BLAS and LAPACK are slow on so many small matrices, and their threads would then spin against the sweeps.
"""

import numpy as np

from ...._types import Counts, HostArray, Indices
from ..intrinsics import smaller, upto
from ..jit import claim, inner, is_last, kernel, proceed

_BISECTIONS = 55  # a few more than float64 has bits
_MOST_LANCZOS_STEPS = 80  # the largest eigenvalue converges first, long before the Krylov space is complete
_SPARE_LANCZOS_STEPS = 2  # beyond the matrix's order, since rounding spoils the vectors' orthogonality
_BREAKDOWN = 1e-28  # a new vector of this squared length, relative to the matrix, is only rounding error


@inner
def _gram(A: HostArray, rows: Indices, G: HostArray) -> None:
    """The rows' inner products, in tiles of four by two, whose eight sums stay in registers.

    A tile at the edge repeats the last row.
    """
    last = rows.size - 1
    for i0 in upto(0, rows.size, 4):
        i1 = smaller(i0 + 1, last)
        i2 = smaller(i0 + 2, last)
        i3 = smaller(i0 + 3, last)
        a0, a1, a2, a3 = A[rows[i0]], A[rows[i1]], A[rows[i2]], A[rows[i3]]
        for k0 in upto(i0, rows.size, 2):
            k1 = smaller(k0 + 1, last)
            u = A[rows[k0]]
            v = A[rows[k1]]
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = A.dtype.type(0)
            for j in upto(u.size):
                u0 += a0[j] * u[j]
                u1 += a1[j] * u[j]
                u2 += a2[j] * u[j]
                u3 += a3[j] * u[j]
                v0 += a0[j] * v[j]
                v1 += a1[j] * v[j]
                v2 += a2[j] * v[j]
                v3 += a3[j] * v[j]
            G[i0, k0], G[i1, k0], G[i2, k0], G[i3, k0] = u0, u1, u2, u3
            G[i0, k1], G[i1, k1], G[i2, k1], G[i3, k1] = v0, v1, v2, v3
    for i in upto(rows.size):
        for k in upto(i):
            G[i, k] = G[k, i]


@inner
def _lanczos(G: HostArray, size: int, v: HostArray, w: HostArray, alpha: HostArray, beta_squared: HostArray) -> int:
    """Fill a tridiagonal matrix whose largest eigenvalue is G's, and return its order. `v` and `w` are scratch.

    The diagonal is `alpha`, and ``beta_squared[k]`` is the square of the entry between rows k − 1 and k.
    """
    w_squared = 0.0
    for i in upto(size):
        v[i] = 0.0
        w[i] = np.sin(1.0 + i * i)  # fixed, yet with no pattern that an eigenvector would be orthogonal to
        w_squared += w[i] * w[i]

    most_steps = smaller(size + _SPARE_LANCZOS_STEPS, _MOST_LANCZOS_STEPS)
    for k in upto(most_steps):
        # v ← w/β and w ← Gv − βv′, where v′ is the v before.
        beta_squared[k] = w_squared
        beta = np.sqrt(w_squared)
        for i in upto(size):
            previous = v[i]
            v[i] = w[i] / beta
            w[i] = -beta * previous
        alpha[k] = 0.0
        for i in upto(size):
            entry = w[i]
            for j in upto(size):
                entry += G[i, j] * v[j]
            w[i] = entry
            alpha[k] += entry * v[i]

        # w ← w − αv
        w_squared = 0.0
        for i in upto(size):
            w[i] -= alpha[k] * v[i]
            w_squared += w[i] * w[i]
        if not w_squared > _BREAKDOWN * alpha[0] ** 2:
            return k + 1
    return most_steps


@inner
def _largest_eigenvalue(alpha: HostArray, beta_squared: HostArray, order: int, high: float) -> float:
    """Of the tridiagonal matrix T, by bisection between 0 and `high`.

    A number μ is above every eigenvalue if all pivots of μI − T are positive.
    """
    low = 0.0
    for _ in upto(_BISECTIONS):
        middle = (low + high) / 2
        pivot = middle - alpha[0]
        k = 1
        while k < order and pivot > 0:
            pivot = middle - alpha[k] - beta_squared[k] / pivot
            k += 1
        if pivot > 0:
            high = middle
        else:
            low = middle
    return high


@kernel
def block_norms(board: Counts, chunks: int, A: HostArray, blocks: Indices, out: HostArray, work: HostArray) -> None:
    """‖A[block]‖₂² for each row of `blocks`. For blocks of ℓ rows, `work` is (chunks, ℓ + 4, ℓ + 2 or more)."""
    size = blocks.shape[1]
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        G = work[chunk]
        alpha = work[chunk, size]
        beta_squared = work[chunk, size + 1]
        v = work[chunk, size + 2]
        w = work[chunk, size + 3]
        for block in upto(chunk, len(blocks), chunks):
            _gram(A, blocks[block], G)
            trace = 0.0  # no eigenvalue is larger, and it carries any NaN of the block to the answer
            for i in upto(size):
                trace += G[i, i]
            order = _lanczos(G, size, v, w, alpha, beta_squared)
            out[block] = _largest_eigenvalue(alpha, beta_squared, order, trace)
        if is_last(board, chunks):
            proceed(board, chunks, False)
