"""Block steps and residuals on dense rows. `B` is a matrix, or a vector for a diagonal; `y` is |x| if None.

The loops take one row from each quarter of their list at a time. Where the list runs through neighbouring rows, that
makes eight unbroken streams of reads, which the processor fetches ahead.
"""

from typing import Any

import numpy as np

from .intrinsics import load, magnitudes, prefetch, spread, store, total
from .jit import claim, inner, is_last, kernel, proceed
from .threads import LINE

_LINES_PER_FETCH = 8


@inner
def _kink(x: Any, y: Any, j: int) -> Any:
    if y is None:
        return abs(x[j])
    return y[j]


@inner
def _kinks(x: Any, y: Any, j: int) -> Any:
    if y is None:
        return magnitudes(load(x, j, x))
    return load(y, j, x)


@inner
def _four_rows(rows: Any, k: int, quarter: int, last: int) -> tuple[int, int, int, int]:
    """A quarter that has run out repeats the last row."""
    first, second = rows[min(k, last)], rows[min(k + quarter, last)]
    return first, second, rows[min(k + 2 * quarter, last)], rows[min(k + 3 * quarter, last)]


@inner
def _four_entries(A: Any, B: Any, i0: int, i1: int, i2: int, i3: int, x: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """Of Ax − By. Taking four at once loads x and y once for all of them."""
    line = LINE // x.itemsize
    whole = x.size - x.size % line
    t0 = t1 = t2 = t3 = spread(0, x)
    for j in range(0, whole, line):
        u = load(x, j, x)
        t0, t1 = t0 + load(A, (i0, j), x) * u, t1 + load(A, (i1, j), x) * u
        t2, t3 = t2 + load(A, (i2, j), x) * u, t3 + load(A, (i3, j), x) * u
        if B.ndim == 2:
            v = _kinks(x, y, j)
            t0, t1 = t0 - load(B, (i0, j), x) * v, t1 - load(B, (i1, j), x) * v
            t2, t3 = t2 - load(B, (i2, j), x) * v, t3 - load(B, (i3, j), x) * v
    s0, s1, s2, s3 = total(t0), total(t1), total(t2), total(t3)
    if y is None:  # the 16-bit copy, which comes with a y, is padded to whole lines
        for j in range(whole, whole + x.size % line):
            s0, s1, s2, s3 = s0 + A[i0, j] * x[j], s1 + A[i1, j] * x[j], s2 + A[i2, j] * x[j], s3 + A[i3, j] * x[j]
            if B.ndim == 2:
                size = abs(x[j])
                s0, s1, s2, s3 = s0 - B[i0, j] * size, s1 - B[i1, j] * size, s2 - B[i2, j] * size, s3 - B[i3, j] * size
    if B.ndim == 1:
        s0, s1 = s0 - B[i0] * _kink(x, y, i0), s1 - B[i1] * _kink(x, y, i1)
        s2, s3 = s2 - B[i2] * _kink(x, y, i2), s3 - B[i3] * _kink(x, y, i3)
    return s0, s1, s2, s3


@inner
def chunk_gradient(A: Any, B: Any, b: Any, w: Any, rows: Any, start: int, stop: int, x: Any, y: Any, g: Any) -> float:
    """Set g = Aᵀs over ``rows[start:stop]`` in one pass, and return ‖s‖². Row i is scaled by w[i], if given."""
    real, line, squares = x.dtype.type, LINE // x.itemsize, 0.0
    whole, quarter = x.size - x.size % line, (stop - start + 3) // 4
    for j in range(x.size):
        g[j] = 0
    for k in range(start, start + quarter):
        i0, i1, i2, i3 = _four_rows(rows, k, quarter, stop - 1)
        s0, s1, s2, s3 = _four_entries(A, B, i0, i1, i2, i3, x, y)
        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        s0, s1 = s0 - b[i0], (s1 - b[i1]) * real(k + quarter < stop)
        s2, s3 = (s2 - b[i2]) * real(k + 2 * quarter < stop), (s3 - b[i3]) * real(k + 3 * quarter < stop)
        squares += s0 * s0 + s1 * s1 + s2 * s2 + s3 * s3
        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        coming = _four_rows(rows, k + 1, quarter, stop - 1)
        for j in range(0, whole, line):
            pair = spread(s0, x) * load(A, (i0, j), x) + spread(s1, x) * load(A, (i1, j), x)
            other = spread(s2, x) * load(A, (i2, j), x) + spread(s3, x) * load(A, (i3, j), x)
            store(g, j, load(g, j, x) + pair + other)
            if j % (_LINES_PER_FETCH * line) == 0:  # these rows are in the cache, so memory would stand idle
                ahead = j // _LINES_PER_FETCH * x.itemsize // A.itemsize
                for i in coming:
                    prefetch(A, (i, ahead))
                    if B.ndim == 2:
                        prefetch(B, (i, ahead))
        if y is None:
            for j in range(whole, whole + x.size % line):
                g[j] += s0 * A[i0, j] + s1 * A[i1, j] + s2 * A[i2, j] + s3 * A[i3, j]
    return squares


@inner
def chunk_span(start: int, stop: int, chunk: int, chunks: int) -> tuple[int, int]:
    """A chunk's part of a block, in whole groups of four rows."""
    share = (stop - start + 4 * chunks - 1) // (4 * chunks) * 4
    return start + chunk * share, min(stop, start + (chunk + 1) * share)


@inner
def dot_rows(U: Any, i: int, V: Any, k: int) -> float:
    """For rows that are padded to whole lines, as in `add_row`."""
    sums = spread(0, U)
    for j in range(0, U.shape[1], LINE // U.itemsize):
        sums = sums + load(U, (i, j), U) * load(V, (k, j), U)
    return total(sums)


@inner
def add_row(U: Any, i: int, weight: float, V: Any, k: int) -> None:
    for j in range(0, U.shape[1], LINE // U.itemsize):
        store(U, (i, j), load(U, (i, j), U) + spread(weight, U) * load(V, (k, j), U))


@inner
def add_chunks(g: Any, squares: Any) -> tuple[float, float]:
    """Add the chunks' gradients into the first; return ‖s‖² and the Polyak ratio ‖s‖²/‖g‖², 0 when g = 0."""
    ss = squares[0]
    for chunk in range(1, len(g)):
        ss += squares[chunk]
        add_row(g, 0, 1.0, g, chunk)
    gg = dot_rows(g, 0, g, 0)
    return ss, ss / gg if gg > np.finfo(g.dtype).tiny else 0.0


@kernel
def steps(
    board: Any, chunks: int, A: Any, B: Any, b: Any, rows: Any, bounds: Any, blocks: Any, factors: Any, polyak: bool,
    x: Any, g: Any, squares: Any,
) -> None:  # fmt: skip
    """Step on each of the `blocks` of a partition, in place. ``squares[chunks]`` collects the blocks' ‖s‖²."""
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step, chunk = ticket // chunks, ticket % chunks
        start, stop = chunk_span(bounds[blocks[step]], bounds[blocks[step] + 1], chunk, chunks)
        squares[chunk] = chunk_gradient(A, B, b, None, rows, start, stop, x, None, g[chunk])
        if is_last(board, chunks):
            ss, ratio = add_chunks(g, squares)
            alpha = x.dtype.type(factors[step] * ratio if polyak else factors[step])
            for j in range(x.size):
                x[j] -= alpha * g[0, j]
            squares[chunks] += ss
            proceed(board, chunks, step + 1 < blocks.size)


@kernel
def residual(board: Any, chunks: int, A: Any, B: Any, b: Any, rows: Any, x: Any, out: Any) -> None:
    """The entries `rows` of Ax − B|x| − b, summed in the precision of x."""
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        start, stop = chunk_span(0, rows.size, chunk, chunks)
        quarter, last = (stop - start + 3) // 4, stop - 1
        for at in range(start, start + quarter):
            k1, k2, k3 = min(at + quarter, last), min(at + 2 * quarter, last), min(at + 3 * quarter, last)
            out[at], out[k1], out[k2], out[k3] = _four_entries(A, B, rows[at], rows[k1], rows[k2], rows[k3], x, None)
        for at in range(start, stop):
            out[at] -= b[rows[at]]
        if is_last(board, chunks):
            proceed(board, chunks, False)
