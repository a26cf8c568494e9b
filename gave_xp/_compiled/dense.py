"""Block steps and residuals on dense rows. `B` is a matrix, or a vector for a diagonal; `y` stands for |x|."""

from typing import Any

import numpy as np

from .jit import claim, inner, is_last, kernel, proceed


@inner
def four_rows(A: Any, B: Any, i0: int, i1: int, i2: int, i3: int, x: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """Four entries of Ax − By. Taking four at once loads x and y once for all of them."""
    s0 = s1 = s2 = s3 = x.dtype.type(0)
    real = x.dtype.type
    if B.ndim == 2:
        for j in range(x.size):
            s0 += real(A[i0, j]) * x[j] - real(B[i0, j]) * y[j]
            s1 += real(A[i1, j]) * x[j] - real(B[i1, j]) * y[j]
            s2 += real(A[i2, j]) * x[j] - real(B[i2, j]) * y[j]
            s3 += real(A[i3, j]) * x[j] - real(B[i3, j]) * y[j]
        return s0, s1, s2, s3
    for j in range(x.size):
        s0 += real(A[i0, j]) * x[j]
        s1 += real(A[i1, j]) * x[j]
        s2 += real(A[i2, j]) * x[j]
        s3 += real(A[i3, j]) * x[j]
    return s0 - B[i0] * y[i0], s1 - B[i1] * y[i1], s2 - B[i2] * y[i2], s3 - B[i3] * y[i3]


@inner
def lane_gradient(A: Any, B: Any, b: Any, w: Any, rows: Any, start: int, stop: int, x: Any, y: Any, g: Any) -> float:
    """Set g = Aᵀs over ``rows[start:stop]`` in one pass, and return ‖s‖². Row i is scaled by w[i], if given."""
    real, n, squares = x.dtype.type, x.size, 0.0
    for j in range(n):
        g[j] = 0
    for at in range(start, stop, 4):
        # A short last group repeats its last row, with weight zero.
        i0, i1, i2, i3 = rows[at], rows[min(at + 1, stop - 1)], rows[min(at + 2, stop - 1)], rows[min(at + 3, stop - 1)]
        s0, s1, s2, s3 = four_rows(A, B, i0, i1, i2, i3, x, y)
        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        s0, s1 = s0 - b[i0], (s1 - b[i1]) * real(at + 1 < stop)
        s2, s3 = (s2 - b[i2]) * real(at + 2 < stop), (s3 - b[i3]) * real(at + 3 < stop)
        squares += s0 * s0 + s1 * s1 + s2 * s2 + s3 * s3
        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        for j in range(n):
            g[j] += s0 * real(A[i0, j]) + s1 * real(A[i1, j]) + s2 * real(A[i2, j]) + s3 * real(A[i3, j])
    return squares


@inner
def lane_span(start: int, stop: int, lane: int, lanes: int) -> tuple[int, int]:
    """A lane's part of a block, in whole groups of four rows."""
    share = (stop - start + 4 * lanes - 1) // (4 * lanes) * 4
    return start + lane * share, min(stop, start + (lane + 1) * share)


@inner
def add_lanes(g: Any, squares: Any, n: int) -> tuple[float, float]:
    """Add the lanes' gradients into the first; return ‖s‖² and the Polyak ratio ‖s‖²/‖g‖², 0 when g = 0."""
    ss, gg = squares[0], g.dtype.type(0)
    for lane in range(1, len(g)):
        ss += squares[lane]
        for j in range(n):
            g[0, j] += g[lane, j]
    for j in range(n):
        gg += g[0, j] * g[0, j]
    return ss, ss / gg if gg > np.finfo(g.dtype).tiny else 0.0


@kernel
def steps(
    board: Any, lanes: int, A: Any, B: Any, b: Any, rows: Any, spans: Any, factors: Any, polyak: bool,
    x: Any, y: Any, g: Any, squares: Any,
) -> None:  # fmt: skip
    """Step on ``rows[start:stop]`` for each span, in place. ``squares[lanes]`` collects the blocks' ‖s‖²."""
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step, lane = ticket // lanes, ticket % lanes
        start, stop = lane_span(spans[step, 0], spans[step, 1], lane, lanes)
        squares[lane] = lane_gradient(A, B, b, None, rows, start, stop, x, y, g[lane])
        if is_last(board, lanes):
            ss, ratio = add_lanes(g, squares, x.size)
            alpha = x.dtype.type(factors[step] * ratio if polyak else factors[step])
            for j in range(x.size):
                x[j] -= alpha * g[0, j]
                y[j] = abs(x[j])
            squares[lanes] += ss
            proceed(board, lanes, step + 1 < len(spans))


@kernel
def residual(board: Any, lanes: int, A: Any, B: Any, b: Any, rows: Any, x: Any, y: Any, out: Any) -> None:
    """The entries `rows` of Ax − By − b, summed in the precision of x."""
    while True:
        lane = claim(board)
        if lane < 0:
            return
        start, stop = lane_span(0, rows.size, lane, lanes)
        for at in range(start, stop, 4):
            k1, k2, k3 = min(at + 1, stop - 1), min(at + 2, stop - 1), min(at + 3, stop - 1)
            out[at], out[k1], out[k2], out[k3] = four_rows(A, B, rows[at], rows[k1], rows[k2], rows[k3], x, y)
        for at in range(start, stop):
            out[at] -= b[rows[at]]
        if is_last(board, lanes):
            proceed(board, lanes, False)
