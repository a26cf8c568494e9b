"""Block steps and residuals on dense rows.

`B` is a matrix, or a vector for a diagonal, which is empty for a B = 0 of any shape. `y` is the vector that B
multiplies, or None for |x|. Tests of ``B.ndim`` and of None are settled when a loop is compiled, and cost
nothing when it runs.

The loops take one row from each quarter of their list at a time. Where the list runs through neighbouring rows, that
makes eight unbroken streams of reads, which the processor fetches ahead.
"""

from typing import TypeAlias

import numpy as np

from ...._types import Counts, HostArray, Indices
from ..intrinsics import Line, load, magnitudes, prefetch, smaller, spread, store, total, upto
from ..jit import claim, inner, is_last, kernel, proceed
from ..threads import LINE

_FourIndices: TypeAlias = tuple[int, int, int, int]

# While four rows are added to g, the first eighth of the next four is fetched. The processor follows on by itself.
_LINES_PER_FETCH = 8


@inner
def _y_entry(x: HostArray, y: HostArray | None, j: int) -> float:
    if y is None:
        return abs(x[j])
    return y[j]


@inner
def _y_line(x: HostArray, y: HostArray | None, j: int) -> Line:
    if y is None:
        return magnitudes(load(x, j, x))
    return load(y, j, x)


@inner
def _four_rows(rows: Indices, k: int, quarter: int, last: int) -> _FourIndices:
    """``rows[k]`` and its fellows in the other quarters. A quarter that has run out repeats the last row."""
    i0 = rows[smaller(k, last)]
    i1 = rows[smaller(k + quarter, last)]
    i2 = rows[smaller(k + 2 * quarter, last)]
    i3 = rows[smaller(k + 3 * quarter, last)]
    return i0, i1, i2, i3


@inner
def _four_entries(
    A: HostArray, B: HostArray, four_rows: _FourIndices, x: HostArray, y: HostArray | None
) -> tuple[float, float, float, float]:
    """Four entries of Ax − By. Taking them together loads x and y once for all of them."""
    i0, i1, i2, i3 = four_rows
    line = LINE // x.itemsize
    tail = x.size % line
    whole = x.size - tail

    sums0 = sums1 = sums2 = sums3 = spread(0, x)
    for j in upto(0, whole, line):
        x_line = load(x, j, x)
        sums0 = sums0 + load(A, (i0, j), x) * x_line
        sums1 = sums1 + load(A, (i1, j), x) * x_line
        sums2 = sums2 + load(A, (i2, j), x) * x_line
        sums3 = sums3 + load(A, (i3, j), x) * x_line
        if B.ndim == 2:
            y_line = _y_line(x, y, j)
            sums0 = sums0 - load(B, (i0, j), x) * y_line
            sums1 = sums1 - load(B, (i1, j), x) * y_line
            sums2 = sums2 - load(B, (i2, j), x) * y_line
            sums3 = sums3 - load(B, (i3, j), x) * y_line
    s0 = total(sums0)
    s1 = total(sums1)
    s2 = total(sums2)
    s3 = total(sums3)

    if y is None:  # the 16-bit copy, which comes with a y, is padded to whole lines
        for j in upto(whole, whole + tail):  # this form shows LLVM that the loop is too short to vectorise
            s0 += A[i0, j] * x[j]
            s1 += A[i1, j] * x[j]
            s2 += A[i2, j] * x[j]
            s3 += A[i3, j] * x[j]
            if B.ndim == 2:
                magnitude = abs(x[j])
                s0 -= B[i0, j] * magnitude
                s1 -= B[i1, j] * magnitude
                s2 -= B[i2, j] * magnitude
                s3 -= B[i3, j] * magnitude
    if B.ndim == 1 and B.size:
        s0 -= B[i0] * _y_entry(x, y, i0)
        s1 -= B[i1] * _y_entry(x, y, i1)
        s2 -= B[i2] * _y_entry(x, y, i2)
        s3 -= B[i3] * _y_entry(x, y, i3)
    return s0, s1, s2, s3


@inner
def chunk_gradient(
    A: HostArray, B: HostArray, b: HostArray, w: HostArray | None, rows: Indices, start: int, stop: int,
    x: HostArray, y: HostArray | None, g: HostArray,
) -> float:  # fmt: skip
    """With s = Ax − By − b on ``rows[start:stop]``, set g = Aᵀs and return ‖s‖², in one pass over the rows.

    If `w` is given, row i of A and of B stands for w[i] times itself.
    """
    real = x.dtype.type
    line = LINE // x.itemsize
    tail = x.size % line
    whole = x.size - tail
    quarter = (stop - start + 3) // 4
    s_squared = 0.0
    for j in upto(x.size):
        g[j] = 0

    for k in upto(start, start + quarter):
        four_rows = _four_rows(rows, k, quarter, stop - 1)
        i0, i1, i2, i3 = four_rows
        s0, s1, s2, s3 = _four_entries(A, B, four_rows, x, y)
        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        # A row that only fills in for a quarter that has run out must not count twice.
        s0 = s0 - b[i0]
        s1 = (s1 - b[i1]) * real(k + quarter < stop)
        s2 = (s2 - b[i2]) * real(k + 2 * quarter < stop)
        s3 = (s3 - b[i3]) * real(k + 3 * quarter < stop)
        s_squared += s0 * s0 + s1 * s1 + s2 * s2 + s3 * s3

        if w is not None:
            s0, s1, s2, s3 = s0 * w[i0], s1 * w[i1], s2 * w[i2], s3 * w[i3]
        next_rows = _four_rows(rows, k + 1, quarter, stop - 1)
        for j in upto(0, whole, line):
            first_pair = spread(s0, x) * load(A, (i0, j), x) + spread(s1, x) * load(A, (i1, j), x)
            second_pair = spread(s2, x) * load(A, (i2, j), x) + spread(s3, x) * load(A, (i3, j), x)
            store(g, j, load(g, j, x) + first_pair + second_pair)
            if j % (_LINES_PER_FETCH * line) == 0:  # these rows are in the cache, so memory would stand idle
                column = j // _LINES_PER_FETCH * x.itemsize // A.itemsize
                for i in next_rows:
                    prefetch(A, (i, column))
                    if B.ndim == 2:
                        prefetch(B, (i, column))
        if y is None:
            for j in upto(whole, whole + tail):
                g[j] += s0 * A[i0, j] + s1 * A[i1, j] + s2 * A[i2, j] + s3 * A[i3, j]
    return s_squared


@inner
def chunk_span(start: int, stop: int, chunk: int, chunks: int) -> tuple[int, int]:
    """A chunk's part of a block, in whole groups of four rows."""
    groups_per_chunk = (stop - start + 4 * chunks - 1) // (4 * chunks)
    first = start + 4 * groups_per_chunk * chunk
    return first, smaller(stop, first + 4 * groups_per_chunk)


@inner
def dot_rows(U: HostArray, i: int, V: HostArray, k: int) -> float:
    """U[i] · V[k], for rows that are padded to whole lines."""
    sums = spread(0, U)
    for j in upto(0, U.shape[1], LINE // U.itemsize):
        sums = sums + load(U, (i, j), U) * load(V, (k, j), U)
    return total(sums)


@inner
def add_row(U: HostArray, i: int, weight: float, V: HostArray, k: int) -> None:
    """U[i] += weight · V[k], for rows that are padded to whole lines."""
    for j in upto(0, U.shape[1], LINE // U.itemsize):
        store(U, (i, j), load(U, (i, j), U) + spread(weight, U) * load(V, (k, j), U))


@inner
def add_chunks(g: HostArray, squares: HostArray) -> tuple[float, float]:
    """Add the chunks' gradients into the first; return ‖s‖² and the Polyak ratio ‖s‖²/‖g‖², 0 when g = 0."""
    s_squared = squares[0]
    for chunk in upto(1, len(g)):
        s_squared += squares[chunk]
        add_row(g, 0, 1.0, g, chunk)
    g_squared = dot_rows(g, 0, g, 0)
    if g_squared > np.finfo(g.dtype).tiny:
        return s_squared, s_squared / g_squared
    return s_squared, 0.0


@kernel
def steps(
    board: Counts, chunks: int, A: HostArray, B: HostArray, b: HostArray,
    rows: Indices, bounds: Indices, blocks: Indices, factors: HostArray, polyak: bool,
    x: HostArray, g: HostArray, squares: HostArray,
) -> None:  # fmt: skip
    """x ← x − αAᵀs on each of the `blocks` of a partition, in place.

    α is the step's factor, times ‖s‖²/‖Aᵀs‖² if `polyak`. `g` and `squares` have a place for each chunk, and
    ``squares[chunks]`` collects the blocks' ‖s‖².
    """
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step = ticket // chunks
        chunk = ticket % chunks
        block = blocks[step]
        start, stop = chunk_span(bounds[block], bounds[block + 1], chunk, chunks)
        squares[chunk] = chunk_gradient(A, B, b, None, rows, start, stop, x, None, g[chunk])
        if is_last(board, chunks):
            s_squared, polyak_ratio = add_chunks(g, squares)
            length = factors[step]
            if polyak:
                length *= polyak_ratio
            alpha = x.dtype.type(length)
            for j in upto(x.size):
                x[j] -= alpha * g[0, j]
            squares[chunks] += s_squared
            proceed(board, chunks, step + 1 < blocks.size)


@kernel
def residual(
    board: Counts, chunks: int, A: HostArray, B: HostArray, b: HostArray, rows: Indices, x: HostArray, out: HostArray
) -> None:
    """The entries `rows` of Ax − B|x| − b, summed in the precision of x."""
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        start, stop = chunk_span(0, rows.size, chunk, chunks)
        quarter = (stop - start + 3) // 4
        for k0 in upto(start, start + quarter):
            k1 = smaller(k0 + quarter, stop - 1)
            k2 = smaller(k0 + 2 * quarter, stop - 1)
            k3 = smaller(k0 + 3 * quarter, stop - 1)
            four_rows = rows[k0], rows[k1], rows[k2], rows[k3]
            out[k0], out[k1], out[k2], out[k3] = _four_entries(A, B, four_rows, x, None)
        for k in upto(start, stop):
            out[k] -= b[rows[k]]
        if is_last(board, chunks):
            proceed(board, chunks, False)
