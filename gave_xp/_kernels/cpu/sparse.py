"""Block steps on CSR rows, at the cost of the block's non-zeros. A matrix is (values, indices, row pointers)."""

import functools
from typing import Any

import numpy as np

from .intrinsics import prefetch
from .jit import inner, kernel

_AHEAD = 4  # rows
_CACHED_BYTES = 2**19  # a longer x leaves the second-level cache


@inner
def _fetch_row(M: Any, i: int) -> None:
    for at in (M[2][i], M[2][i + 1]):
        prefetch(M[0], at)
        prefetch(M[1], at)


@inner
def _fetch_unknowns(M: Any, i: int, x: Any) -> None:
    for at in range(M[2][i], M[2][i + 1]):
        prefetch(x, M[1][at])


@inner
def _fetch_ahead(A: Any, B: Any, b: Any, rows: Any, at: int, x: Any) -> None:
    """Three stages: the pointers of a far row, the entries of a nearer one, and the unknowns of the nearest."""
    if at + 4 * _AHEAD < rows.size:
        nearest, nearer, far = rows[at + _AHEAD], rows[at + 3 * _AHEAD], rows[at + 4 * _AHEAD]
        prefetch(A[2], far)
        prefetch(B[2], far)
        prefetch(b, far)
        _fetch_row(A, nearer)
        _fetch_row(B, nearer)
        if x.size * x.itemsize > _CACHED_BYTES:
            _fetch_unknowns(A, nearest, x)
            _fetch_unknowns(B, nearest, x)


@functools.partial(inner, fastmath={"contract"})  # vectorised gathers are slower than plain loads on short rows
def _row_residual(A: Any, B: Any, b: Any, i: int, x: Any) -> tuple[float, float]:
    """Entry i of the residual, and the squared length of A's row."""
    s, kinked, energy = -b[i], x.dtype.type(0), x.dtype.type(0)
    for at in range(A[2][i], A[2][i + 1]):
        s += A[0][at] * x[A[1][at]]
        energy += A[0][at] * A[0][at]
    for at in range(B[2][i], B[2][i + 1]):
        kinked += B[0][at] * abs(x[B[1][at]])
    return s - kinked, energy


@inner
def _add_row(A: Any, i: int, weight: float, out: Any) -> None:
    for at in range(A[2][i], A[2][i + 1]):
        out[A[1][at]] += weight * A[0][at]


@kernel
def steps(
    A: Any, B: Any, b: Any, rows: Any, bounds: Any, blocks: Any, factors: Any, polyak: bool, x: Any, g: Any, moved: Any
) -> Any:
    """Step on each of the `blocks` of a partition, in place, and return the sum of ‖s‖². `g` is left zero."""
    real, total, tiny = x.dtype.type, 0.0, np.finfo(x.dtype).tiny
    for step in range(blocks.size):
        start, stop, factor = bounds[blocks[step]], bounds[blocks[step] + 1], factors[step]
        if stop == start + 1:
            _fetch_ahead(A, B, b, rows, start, x)
            s, energy = _row_residual(A, B, b, rows[start], x)
            if energy > tiny:
                _add_row(A, rows[start], real(-factor * s / energy if polyak else -factor * s), x)
            total += s * s
            continue
        ss, gg, count = 0.0, 0.0, 0
        for at in range(start, stop):
            _fetch_ahead(A, B, b, rows, at, x)
            s = _row_residual(A, B, b, rows[at], x)[0]
            _add_row(A, rows[at], s, g)
            ss += s * s
        for at in range(start, stop):  # a column met again has been zeroed, and adds nothing
            for entry in range(A[2][rows[at]], A[2][rows[at] + 1]):
                moved[count] = g[A[1][entry]]
                g[A[1][entry]] = 0
                gg += moved[count] * moved[count]
                count += 1
        alpha, count = real(factor * (ss / gg if gg > tiny else 0.0) if polyak else factor), 0
        for at in range(start, stop):
            for entry in range(A[2][rows[at]], A[2][rows[at] + 1]):
                x[A[1][entry]] -= alpha * moved[count]
                count += 1
        total += ss
    return total
