"""The loops that make a 16-bit copy of A and B, and run accelerated sweeps on it, whole stretches at a time.

A round of sweeps starts from a point `base` and seeks the correction d with Ad − B(|base + d| − |base|) = b.
"""

import numpy as np

from ...._types import Counts, HostArray, Indices
from ..intrinsics import larger, load, magnitudes, smaller, store, upto
from ..jit import claim, inner, is_last, kernel, proceed
from ..threads import LINE
from .dense import add_chunks, add_row, chunk_gradient, chunk_span, dot_rows

MEMORY = 6  # earlier sweeps that Anderson's update combines; with a right-hand side, they fit in one line of float64

# The rows of the matrix V that holds a round's vectors.
BASE = 0
D = 1
_Y = 2  # |base + d| − |base|
_START = 3  # d at the start of this sweep
_MOVE = 4  # the previous sweep's end less its start
_END = 5  # the previous sweep's end
_MOVES = 6  # the first row of a ring of differences between successive moves
_ENDS = _MOVES + MEMORY  # the same for ends
VECTORS = _ENDS + MEMORY

# The entries of the vector `state`, which carries a round from one call to the next.
_HELD = 0  # sweeps since Anderson's last restart
OVER = 1  # whether the round is over
STATE_SIZE = 2

_FULL_SCALE = 32_000.0  # a row's largest entry in the copy: under 2¹⁵, with room for rounding
_NEGLIGIBLE_ROW = 1e-30  # the factor that brings a smaller row to full scale may overflow float32
_MAGNITUDE_BITS = 0x7FFFFFFF  # all of a float32 but its sign

_RELATIVE_RIDGE = 1e-6  # the Gram matrix is summed in float32, and is no more accurate than this
_ABSOLUTE_RIDGE = 1e-60  # gives a difference of zero the weight zero

# A rate is the share of the sum of ‖s‖² that a sweep leaves.
_BEST_RATE = 0.05  # no better one is counted on for the next sweep
_SLOW_RATE = 0.6  # sweeps this slow, and within `_NEAR_FLOOR` times the copy's noise, have levelled off
_NEAR_FLOOR = 8


@inner
def _measure_row(A: HostArray, i: int) -> tuple[np.float32, np.float32]:
    """The largest magnitude in a row, and the row's squared length."""
    # Magnitudes order as their bit patterns do, and an integer maximum vectorises without assuming away NaN.
    largest_bits = np.int32(0)
    length_squared = np.float32(0)
    for j in upto(A.shape[1]):
        entry = np.float32(A[i, j])
        bits = np.int32(np.float32(entry).view(np.int32) & _MAGNITUDE_BITS)
        largest_bits = larger(largest_bits, bits)
        length_squared += entry * entry
    return np.int32(largest_bits).view(np.float32), length_squared


@inner
def _round_row(A: HostArray, i: int, scale: float, out: HostArray, place: int) -> None:
    """out[place] = scale · A[i], rounded to integers and padded with zeros."""
    for j in upto(A.shape[1]):
        out[place, j] = np.int32(np.rint(np.float32(A[i, j]) * np.float32(scale)))
    for j in upto(A.shape[1], out.shape[1]):
        out[place, j] = 0


@kernel
def compress(
    board: Counts, chunks: int, A: HostArray, B: HostArray, rows: Indices, places: Indices,
    A16: HostArray, B16: HostArray, w: HostArray, unit: HostArray,
) -> None:  # fmt: skip
    """Round row ``rows[k]`` into row ``places[k]`` of the copy: w·A16 ≈ unit·A has unit length, and w·B16 ≈ unit·B.

    A diagonal B is only scaled, and stays in floating point.
    """
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        start, stop = chunk_span(0, rows.size, chunk, chunks)
        for k in upto(start, stop):
            i = rows[k]
            place = places[k]
            max_abs, length_squared = _measure_row(A, i)
            if B.ndim == 2:
                max_abs = larger(max_abs, _measure_row(B, i)[0])
            scale = 1.0
            if max_abs > _NEGLIGIBLE_ROW:
                scale = _FULL_SCALE / max_abs
            unit[place] = 0
            if length_squared > 0:
                unit[place] = 1 / np.sqrt(length_squared)
            w[place] = unit[place] / scale
            _round_row(A, i, scale, A16, place)
            if B.ndim == 2:
                _round_row(B, i, scale, B16, place)
            elif B.size:
                B16[place] = B[i] * scale
        if is_last(board, chunks):
            proceed(board, chunks, False)


@inner
def _extrapolate(V: HostArray, held: int, gram: HostArray, system: HostArray) -> None:
    """Anderson's update of d, the twin of `Anderson.extrapolate`, with `held` earlier sweeps on record."""
    count = smaller(held, MEMORY)
    slot = (held + MEMORY - 1) % MEMORY

    # Record the sweep that has just ended. With none before it the differences mean nothing, but then none is used.
    for j in upto(0, V.shape[1], LINE // V.itemsize):
        end = load(V, (D, j), V)
        move = end - load(V, (_START, j), V)
        store(V, (_MOVES + slot, j), move - load(V, (_MOVE, j), V))
        store(V, (_ENDS + slot, j), end - load(V, (_END, j), V))
        store(V, (_MOVE, j), move)
        store(V, (_END, j), end)
    for i in upto(count):
        gram[i, slot] = gram[slot, i] = dot_rows(V, _MOVES + i, V, _MOVES + slot)

    # The normal equations for the weights that best cancel the move, with the right-hand side in column MEMORY.
    for i in upto(count):
        for j in upto(0, gram.shape[1], LINE // gram.itemsize):
            store(system, (i, j), load(gram, (i, j), gram))
        system[i, i] = gram[i, i] * (1 + _RELATIVE_RIDGE) + _ABSOLUTE_RIDGE
        system[i, MEMORY] = dot_rows(V, _MOVES + i, V, _MOVE)

    # Gauss–Jordan elimination. The matrix is positive definite, so it needs no pivoting.
    for i in upto(count):
        for k in upto(count):
            if k != i:
                add_row(system, k, -system[k, i] / system[i, i], system, i)

    for i in upto(count):
        weight = system[i, MEMORY] / system[i, i]
        add_row(V, D, -weight, V, _ENDS + i)


@inner
def _is_round_over(latest: float, rate: float, goal: float, floor: float) -> bool:
    """Whether the next sweep's sum of ‖s‖² should be under `goal` or `floor`, or is near `floor` and hardly falls.

    A sweep measures its residuals before it corrects them, so the next sum is what describes the present d.
    """
    expected = latest
    if _BEST_RATE < rate < 1:
        expected *= rate
    elif 0 < rate <= _BEST_RATE:
        expected *= _BEST_RATE
    if rate > _SLOW_RATE:
        floor *= _NEAR_FLOOR
    return not (expected > goal and expected > floor)  # in this form, a NaN ends the round too


@kernel
def sweeps(
    board: Counts, chunks: int, A: HostArray, B: HostArray, b: HostArray, w: HostArray, rows: Indices, bounds: Indices,
    goal: float, noise: float, V: HostArray, g: HostArray, squares: HostArray,
    sums: HostArray, state: Counts, gram: HostArray, system: HostArray,
) -> None:  # fmt: skip
    """Take Polyak steps on the blocks in turn, and extrapolate after each sweep, until `sums` is full.

    ``sums[k]`` receives the sum of ‖s‖² over sweep k = 1, 2, …, and ``sums[0]`` holds that of the sweep before them.
    The round may be over sooner: at `goal`, or at `noise` times ‖d‖², which is what the copy's own errors add.
    """
    blocks = bounds.size - 1
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step = ticket // chunks
        chunk = ticket % chunks
        sweep = step // blocks + 1
        block = step % blocks
        start, stop = chunk_span(bounds[block], bounds[block + 1], chunk, chunks)
        squares[chunk] = chunk_gradient(A, B, b, w, rows, start, stop, V[D], V[_Y], g[chunk])
        if is_last(board, chunks):
            s_squared, polyak_ratio = add_chunks(g, squares)
            sums[sweep] += s_squared
            add_row(V, D, -polyak_ratio, g, 0)

            more = True
            ends_sweep = block == blocks - 1
            if ends_sweep:
                rate = sums[sweep] / sums[sweep - 1]
                if rate > 1:  # the history has misled, so it is forgotten
                    state[_HELD] = 0
                _extrapolate(V, state[_HELD], gram, system)
                state[_HELD] += 1
                state[OVER] = _is_round_over(sums[sweep], rate, goal, noise * dot_rows(V, D, V, D))
                more = sweep + 1 < sums.size and not state[OVER]

            for j in upto(0, V.shape[1], LINE // V.itemsize):
                base = load(V, (BASE, j), V)
                d = load(V, (D, j), V)
                store(V, (_Y, j), magnitudes(base + d) - magnitudes(base))
                if ends_sweep:
                    store(V, (_START, j), d)
            proceed(board, chunks, more)
