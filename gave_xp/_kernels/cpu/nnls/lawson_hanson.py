"""Lawson and Hanson's active-set method on L itself, with Stark and Parker's extension to bounds.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Stark and Parker, "Bounded-variable
least-squares: an algorithm and applications" (1995). Only the passive columns, at most m of them, are factorised.
The residual c − Lx is held as Qᵀz + r, so the step to the passive columns' best fit is R⁻¹z, whatever the bounds.
"""

import numpy as np

from ...._types import HostArray, Indices
from ..factorisations.cholesky import padded
from ..intrinsics import LANES, clip, floats_at, indices_at, load, span, store, upto
from ..jit import kernel, pasted
from ..scalars import EPSILON
from .blas import absolute_dot, add_multiple, dot
from .pricing import ALL_COLUMNS, POOL, copy_columns, fill_pool, price_pool, slope, steepest_slot
from .records import (
    C_NORM,
    MOVED,
    NEEDS_REFINING,
    NEGLIGIBLE,
    NIT,
    OPEN,
    RESIDUAL_NORM,
    SAVED,
    STATE,
    WORK_PER_CALL,
    safe_norm,
    vectors_of,
)
from .updated_qr import append, back_substitute, orthogonalise, remove

_STEPS_PER_COLUMN = 30  # a run takes about 3 at most; more means that rounding has made a cycle
_STALE_POOL = 0.1  # a pool is replaced when its steepest slope has fallen to this share of what it was
_FAR_START = 1e4  # correcting a start whose residual is this many times ‖c‖₂ would lose as many digits
_PASSIVE = np.inf  # in `barred_until`

# What a member's run does next.
_STARTING, _PROJECTING, _DESCENDING, _CHOOSING = range(4)


def work_size(m: int, n: int) -> int:
    capacity = min(m, n)
    pool_size = n if n <= ALL_COLUMNS else POOL
    return SAVED + (capacity + 3 + pool_size) * padded(m) + capacity * (capacity + 4) + 4 * n


@kernel
def prepare(matrices: HostArray, prepared: HostArray, m: int, n: int) -> None:
    """Find each group's column norms."""
    for group in span(len(prepared)):
        norms = prepared[group]
        L = floats_at(matrices, group * m * n, (m, n))
        for j in span(n):
            norms[j] = 0.0
        for i in span(m):
            entries = L[i]
            for j in upto(n):
                norms[j] += entries[j] * entries[j]
        for j in span(n):
            norms[j] = safe_norm(norms[j], floats_at(L, j, (m * n - j,)), n, m)


@pasted
def _admit_start(
    L: HostArray, norms: HostArray, lower: HostArray, upper: HostArray, x: HostArray, j: int, negligible: float,
    Q: HostArray, R: HostArray, size: int, r: HostArray, s: HostArray, passive: Indices, spare: HostArray,
) -> bool:  # fmt: skip
    """Make the start's variable j passive, if it is between its bounds and its column is independent.

    Take its part from r = c − Lx, and add it to s = |c| + |L||x|, to which r's rounding errors are proportional.
    """
    m = len(L)
    is_passive = False
    rest = clip(0.0, lower[j], upper[j])
    if abs(x[j] - rest) * norms[j] < negligible:
        x[j] = rest
    if (lower[j] < x[j]) & (x[j] < upper[j]):
        q = Q[size]
        for i in span(len(q)):
            q[i] = L[i, j] if i < m else 0.0
        is_passive = append(Q, R, size, norms, passive, j, spare)
        if not is_passive:
            x[j] = rest
    if x[j] != 0:
        for i in span(m):
            term = L[i, j] * x[j]
            r[i] -= term
            s[i] += abs(term)
    return is_passive


@pasted
def _advance(
    step: HostArray, z: HostArray, passive: Indices, size: int, lower: HostArray, upper: HostArray, x: HostArray
) -> int:
    """Move the passive variables along `step` until one meets a bound. Return its position, or −1 if none does."""
    share = 1.0
    blocking = -1
    stop = 0.0
    for a in span(size):
        j = passive[a]
        target = x[j] + step[a]
        reached = clip(target, lower[j], upper[j])
        if reached != target and (reached - x[j]) / step[a] <= share:
            share = (reached - x[j]) / step[a]
            blocking = a
            stop = reached
    for a in span(size):
        j = passive[a]
        x[j] = clip(x[j] + share * step[a], lower[j], upper[j])
        z[a] *= 1.0 - share
    if blocking >= 0:
        x[passive[blocking]] = stop
    return blocking


@pasted
def _is_fitted(r: HostArray, s: HostArray) -> bool:
    """Whether the residual is all rounding error, so that no column need be tried."""
    is_fitted = True
    for i in span(len(r)):
        is_fitted &= abs(r[i]) <= EPSILON * s[i]
    return is_fitted


@kernel
def run(
    matrices: HostArray, prepared: HostArray, records: HostArray, work: HostArray, m: int, n: int, is_first: bool,
    maxiter: int, is_resumed: bool, wide: bool | None,
) -> bool:  # fmt: skip
    """For each open member, add columns until none lowers the residual. False if it has paused.

    `wide` is None unless n exceeds ALL_COLUMNS. Numba then compiles nothing that refills a pool.
    """
    saved = indices_at(work, 0, (SAVED,))
    work_left = WORK_PER_CALL
    per_matrix = len(records) // len(prepared)
    capacity = m if m < n else n
    length = padded(m)
    r = floats_at(work, SAVED, (length,))
    s = floats_at(r, length, (length,))
    Q = floats_at(s, length, (capacity + 1, length))
    pool = floats_at(Q, (capacity + 1) * length, (n if wide is None else POOL, length))
    R = floats_at(pool, len(pool) * length, (capacity, capacity))
    z = floats_at(R, capacity * capacity, (capacity,))
    spare = floats_at(z, capacity, (2, capacity))
    passive = indices_at(z, 3 * capacity, (capacity,))  # the variable of each column of R
    barred_until = floats_at(z, 4 * capacity, (n,))
    pooled = indices_at(barred_until, n, (n,))
    slopes = floats_at(barred_until, 2 * n, (n,))
    gradient = floats_at(barred_until, 3 * n, (n,))
    pooled_group = -1
    for k in span(saved[0] if is_resumed else 0, len(records)):
        record = records[k]
        if not is_resumed and ((record[STATE] != OPEN) | (record[NIT] >= maxiter)):
            continue
        group = k // per_matrix
        L = floats_at(matrices, group * m * n, (m, n))
        norms = prepared[group]
        x, _, lower, upper, c, _ = vectors_of(record, m, n)
        if wide is None and group != pooled_group:
            pooled_group = group
            for j in span(n):
                pooled[j] = j
            copy_columns(L, pooled, n, pool)
        negligible = 0.0 if is_first else NEGLIGIBLE * record[C_NORM]
        if record[RESIDUAL_NORM] > _FAR_START * record[C_NORM]:
            negligible = np.inf  # start afresh

        phase, admitted, size, steps = _STARTING, 0, 0, 0
        pool_size = n if wide is None else 0
        stale_below = 0.0
        if is_resumed:
            phase, admitted, size, steps, pool_size = saved[1], saved[2], saved[3], saved[4], saved[5]
            stale_below = work[SAVED - 1]
            is_resumed = False
        else:
            for i in span(length):
                r[i] = c[i] if i < m else 0.0
                s[i] = abs(r[i])

        while True:
            if work_left < 0:
                saved[0], saved[1], saved[2], saved[3], saved[4], saved[5] = k, phase, admitted, size, steps, pool_size
                work[SAVED - 1] = stale_below
                return False
            work_left -= (4 * size + pool_size) * length

            if phase == _STARTING:
                while admitted < n and (x[admitted] == 0) & (lower[admitted] == 0):
                    barred_until[admitted] = -1.0
                    admitted += 1
                if admitted == n:
                    steps = int(size > 0)  # fitting the start's columns counts as one
                    phase = _PROJECTING
                    continue
                barred_until[admitted] = -1.0
                if _admit_start(L, norms, lower, upper, x, admitted, negligible, Q, R, size, r, s, passive, spare):
                    barred_until[admitted] = _PASSIVE
                    z[size] = 0.0
                    size += 1
                admitted += 1
                continue

            if phase == _PROJECTING:
                orthogonalise(Q, size, r, z, spare[0])  # rounding error in the span would swamp small slopes
                phase = _DESCENDING

            if phase == _DESCENDING:  # to the passive columns' best fit, dropping each that meets a bound on the way
                back_substitute(R, size, z, spare[0])
                blocking = _advance(spare[0], z, passive, size, lower, upper, x)
                if blocking >= 0:
                    barred_until[passive[blocking]] = -1.0
                    remove(Q, R, z, r, passive, size, blocking)
                    size -= 1
                    continue
                if (record[NIT] + steps >= maxiter) | (steps > _STEPS_PER_COLUMN * n) | (size == capacity):
                    break
                price_pool(pool, pooled, pool_size, norms, lower, upper, x, r, barred_until, steps, slopes)
                phase = _CHOOSING

            best, steepest = steepest_slot(slopes, pool_size)
            if wide is not None and steepest <= stale_below:
                pool_size = fill_pool(L, norms, lower, upper, x, r, barred_until, steps, gradient, pool, pooled, slopes)
                best, steepest = steepest_slot(slopes, pool_size)
                stale_below = _STALE_POOL * steepest
                work_left -= m * n
            if steepest == 0:
                break
            j = pooled[best]
            slopes[best] = 0.0

            # Admit the column if it is independent, and gains more than rounding error in a direction that is allowed.
            q = Q[size]
            for i in span(0, length, LANES):
                store(q, i, load(pool, (best, i), q))
            is_independent = append(Q, R, size, norms, passive, j, spare)
            gain = dot(q, r)
            if is_independent & (slope(gain, lower[j], upper[j], x[j]) > EPSILON * absolute_dot(q, s)):
                add_multiple(-gain, q, r)
                z[size] = gain
                barred_until[j] = _PASSIVE
                size += 1
                steps += 1
                phase = _PROJECTING
            elif _is_fitted(r, s):
                break
            else:
                barred_until[j] = steps

        record[NIT] += steps + (steps == 0)
        record[NEEDS_REFINING] = 0.0
        record[STATE] = MOVED
    return True


def abandon(records: HostArray, work: HostArray) -> None:
    """End a run that has paused. Its member's x is within the bounds at every step."""
    member, _, _, _, steps = work[:SAVED].view(np.int64)[:5]
    records[member, NIT] += max(steps, 1)
    records[member, STATE] = MOVED
