"""Accelerated sweeps on a 16-bit copy of A and B, whole stretches at a time."""

from typing import Any

import numpy as np

from .dense import add_lanes, lane_gradient, lane_span
from .jit import claim, inner, is_last, kernel, proceed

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
def compress(board: Any, lanes: int, A: Any, B: Any, rows: Any, to: Any, A16: Any, B16: Any, w: Any, unit: Any) -> None:
    """Round row ``rows[k]`` into row ``to[k]`` of the copy: w·A16 ≈ unit·A has unit length, and w·B16 ≈ unit·B."""
    while True:
        lane = claim(board)
        if lane < 0:
            return
        start, stop = lane_span(0, rows.size, lane, lanes)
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
        if is_last(board, lanes):
            proceed(board, lanes, False)


@inner
def _dot(U: Any, i: int, V: Any, k: int) -> float:
    total = 0.0
    for j in range(U.shape[1]):
        total += U[i, j] * V[k, j]
    return total


@inner
def _extrapolate(d: Any, held: int, last: Any, dF: Any, dG: Any, gram: Any, work: Any) -> None:
    """Anderson's update, the twin of `Anderson.extrapolate`, with `held` earlier sweeps on record.

    The rows of `last` are this sweep's start, the previous sweep's move and the previous sweep's end.
    """
    slot, count = (held + len(dF) - 1) % len(dF), min(held, len(dF))
    for j in range(d.size):
        move = d[j] - last[0, j]
        dF[slot, j], dG[slot, j] = move - last[1, j], d[j] - last[2, j]
        last[1, j], last[2, j] = move, d[j]
    for i in range(count):
        gram[i, slot] = gram[slot, i] = _dot(dF, i, dF, slot)
    for i in range(count):
        for k in range(count):
            work[i, k] = gram[i, k]
        work[i, i] = gram[i, i] * (1 + 1e-7) + 1e-60
        work[i, count] = _dot(dF, i, last, 1)
    for i in range(count):  # Gauss-Jordan; the matrix is positive definite
        for k in range(count):
            factor = work[k, i] / work[i, i] if k != i else 0.0
            for j in range(i, count + 1):
                work[k, j] -= factor * work[i, j]
    for i in range(count):
        weight = work[i, count] / work[i, i]
        for j in range(d.size):
            d[j] -= weight * dG[i, j]


@kernel
def sweeps(
    board: Any, lanes: int, A: Any, B: Any, b: Any, w: Any, rows: Any, bounds: Any, goal: float, noise: float,
    base: Any, d: Any, y: Any, g: Any, squares: Any, seen: Any, held: Any,
    last: Any, dF: Any, dG: Any, gram: Any, work: Any,
) -> None:  # fmt: skip
    """Sweep towards Ad − B(|base + d| − |base|) = b, until `seen` is full or the round is over.

    ``seen[k]`` receives the sum of ‖s‖² over sweep k. The round is over when the next sum should be under `goal`, or
    under `noise` times ‖d‖², which is what the copy's own errors add. Then ``held[1]`` is set. ``held[0]`` counts
    the sweeps since Anderson's last restart.
    """
    blocks = bounds.size - 1
    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step, lane = ticket // lanes, ticket % lanes
        sweep, block = step // blocks + 1, step % blocks
        start, stop = lane_span(bounds[block], bounds[block + 1], lane, lanes)
        squares[lane] = lane_gradient(A, B, b, w, rows, start, stop, d, y, g[lane])
        if is_last(board, lanes):
            ss, ratio = add_lanes(g, squares, d.size)
            seen[sweep] += ss
            alpha, more = np.float32(ratio), True
            for j in range(d.size):
                d[j] -= alpha * g[0, j]
            if block == blocks - 1:
                rate = seen[sweep] / seen[sweep - 1]
                if rate > 1:
                    held[0] = 0
                _extrapolate(d, held[0], last, dF, dG, gram, work)
                held[0] += 1
                for j in range(d.size):
                    last[0, j] = d[j]
                held[1] = not seen[sweep] * min(max(rate, 0.05), 1.0) > max(goal, noise * _dot(last, 0, last, 0))
                more = sweep + 1 < seen.size and not held[1]
            for j in range(d.size):
                y[j] = abs(base[j] + d[j]) - abs(base[j])
            proceed(board, lanes, more)
