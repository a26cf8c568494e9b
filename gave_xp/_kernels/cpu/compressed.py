"""Accelerated sweeps on a 16-bit copy of A and B, whole stretches at a time."""

from typing import Any

import numpy as np

from .dense import add_chunks, add_row, chunk_gradient, chunk_span, dot_rows
from .intrinsics import load, magnitudes, store
from .jit import claim, inner, is_last, kernel, proceed
from .threads import LINE

MEMORY = 6
# The rows of the matrix V that holds a round's vectors: the point, its correction d, |base + d| − |base|, this sweep's
# start, the previous sweep's move and end, and the rings of their differences.
BASE, D, _Y, _START, _MOVE, _END, _MOVES, _ENDS, VECTORS = 0, 1, 2, 3, 4, 5, 6, 6 + MEMORY, 6 + 2 * MEMORY
_FULL_SCALE = 32_000.0
_MAGNITUDE_BITS = 0x7FFFFFFF


@inner
def _peak_and_energy(A: Any, i: int) -> tuple[Any, Any]:
    # Magnitudes order as their bit patterns do, and an integer maximum vectorises without assuming away NaN.
    bits, energy = np.int32(0), np.float32(0)
    for j in range(A.shape[1]):
        entry = np.float32(A[i, j])
        bits = max(bits, np.int32(np.float32(entry).view(np.int32) & _MAGNITUDE_BITS))
        energy += entry * entry
    return np.int32(bits).view(np.float32), energy


@inner
def _round_row(A: Any, i: int, scale: float, out: Any, at: int) -> None:
    for j in range(A.shape[1]):
        out[at, j] = np.int32(np.rint(np.float32(A[i, j]) * np.float32(scale)))
    for j in range(A.shape[1], out.shape[1]):
        out[at, j] = 0


@kernel
def compress(
    board: Any, chunks: int, A: Any, B: Any, rows: Any, to: Any, A16: Any, B16: Any, w: Any, unit: Any
) -> None:
    """Round row ``rows[k]`` into row ``to[k]`` of the copy: w·A16 ≈ unit·A has unit length, and w·B16 ≈ unit·B."""
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        start, stop = chunk_span(0, rows.size, chunk, chunks)
        for k in range(start, stop):
            i, at = rows[k], to[k]
            peak, energy = _peak_and_energy(A, i)
            if B.ndim == 2:
                peak = max(peak, _peak_and_energy(B, i)[0])
            scale = _FULL_SCALE / peak if peak > 1e-30 else 1.0
            unit[at] = 1 / np.sqrt(energy) if energy > 0 else 0.0
            w[at] = unit[at] / scale
            _round_row(A, i, scale, A16, at)
            if B.ndim == 2:
                _round_row(B, i, scale, B16, at)
            else:
                B16[at] = B[i] * scale
        if is_last(board, chunks):
            proceed(board, chunks, False)


@inner
def _extrapolate(V: Any, held: int, gram: Any) -> None:
    """Anderson's update of d, the twin of `Anderson.extrapolate`, with `held` earlier sweeps on record."""
    slot, count, work = (held + MEMORY - 1) % MEMORY, min(held, MEMORY), gram[MEMORY:]
    for j in range(0, V.shape[1], LINE // V.itemsize):
        end = load(V, (D, j), V)
        move = end - load(V, (_START, j), V)
        store(V, (_MOVES + slot, j), move - load(V, (_MOVE, j), V))
        store(V, (_ENDS + slot, j), end - load(V, (_END, j), V))
        store(V, (_MOVE, j), move)
        store(V, (_END, j), end)
    for i in range(count):
        gram[i, slot] = gram[slot, i] = dot_rows(V, _MOVES + i, V, _MOVES + slot)
    for i in range(count):
        for j in range(0, gram.shape[1], LINE // gram.itemsize):
            store(work, (i, j), load(gram, (i, j), gram))
        work[i, i] = gram[i, i] * (1 + 1e-6) + 1e-60
        work[i, MEMORY] = dot_rows(V, _MOVES + i, V, _MOVE)
    for i in range(count):  # Gauss-Jordan; the matrix is positive definite
        for k in range(count):
            if k != i:
                add_row(work, k, -work[k, i] / work[i, i], work, i)
    for i in range(count):
        add_row(V, D, -work[i, MEMORY] / work[i, i], V, _ENDS + i)


@kernel
def sweeps(
    board: Any, chunks: int, A: Any, B: Any, b: Any, w: Any, rows: Any, bounds: Any, goal: float, noise: float,
    V: Any, g: Any, squares: Any, seen: Any, held: Any, gram: Any,
) -> None:  # fmt: skip
    """Sweep towards Ad − B(|base + d| − |base|) = b, until `seen` is full or the round is over.

    ``seen[k]`` receives the sum of ‖s‖² over sweep k. The round is over when the next sum should be under `goal`, or
    under `noise` times ‖d‖², which is what the copy's own errors add; or near that and no longer falling. Then
    ``held[1]`` is set. ``held[0]`` counts the sweeps since Anderson's last restart.
    """
    blocks, line = bounds.size - 1, LINE // V.itemsize
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step, chunk = ticket // chunks, ticket % chunks
        sweep, block = step // blocks + 1, step % blocks
        start, stop = chunk_span(bounds[block], bounds[block + 1], chunk, chunks)
        squares[chunk] = chunk_gradient(A, B, b, w, rows, start, stop, V[D], V[_Y], g[chunk])
        if is_last(board, chunks):
            ss, ratio = add_chunks(g, squares)
            seen[sweep] += ss
            add_row(V, D, -ratio, g, 0)
            more, ending = True, block == blocks - 1
            if ending:
                rate = seen[sweep] / seen[sweep - 1]
                if rate > 1:
                    held[0] = 0
                _extrapolate(V, held[0], gram)
                held[0] += 1
                expected = seen[sweep] * (rate if 0.05 < rate < 1 else 0.05 if 0 < rate < 1 else 1.0)
                floor = noise * dot_rows(V, D, V, D) * (8 if rate > 0.6 else 1)
                held[1] = not (expected > goal and expected > floor)
                more = sweep + 1 < seen.size and not held[1]
            for j in range(0, V.shape[1], line):
                base, d = load(V, (BASE, j), V), load(V, (D, j), V)
                store(V, (_Y, j), magnitudes(base + d) - magnitudes(base))
                if ending:
                    store(V, (_START, j), d)
            proceed(board, chunks, more)
