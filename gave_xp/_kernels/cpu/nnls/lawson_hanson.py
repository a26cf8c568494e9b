"""Lawson and Hanson's active-set method on L itself, with Stark and Parker's extension to bounds.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Stark and Parker, "Bounded-variable
least-squares: an algorithm and applications" (1995). Only the passive columns, at most m of them, are factorised.
The residual c − Lx is held as Qᵀz + r, so the step to the passive columns' best fit is R⁻¹z, whatever the bounds.
"""

import numpy as np

from ...._types import HostArray, Indices
from ..factorisations.cholesky import padded
from ..intrinsics import LANES, clip, floats_at, indices_at, load, span, store, upto
from ..jit import inner, kernel, pasted
from ..scalars import EPSILON
from .blas import absolute_dot, add_multiple, dot
from .pricing import ALL_COLUMNS, POOL, copy_columns, fill_pool, price_pool, slope, steepest_slot
from .records import (
    C_NORM,
    IS_HANDED_OVER,
    MOVED,
    NEEDS_REFINING,
    NEGLIGIBLE,
    NIT,
    OPEN,
    RESIDUAL_NORM,
    STATE,
    X,
    safe_norm,
)
from .updated_qr import append, back_substitute, orthogonalise, remove

_STEPS_PER_COLUMN = 30  # a run takes about 3 at most; more means that rounding has made a cycle
_STALE_POOL = 0.1  # a pool is replaced when its steepest slope has fallen to this share of what it was
_FAR_START = 1e4  # correcting a start whose residual is this many times ‖c‖₂ would lose as many digits
_PASSIVE = np.inf  # in `barred_until`


def work_size(m: int, n: int) -> int:
    capacity = min(m, n)
    pool_size = n if n <= ALL_COLUMNS else POOL
    return (capacity + 3 + pool_size) * padded(m) + capacity * (capacity + 4) + 4 * n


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
def _start(
    L: HostArray, norms: HostArray, c: HostArray, lower: HostArray, upper: HostArray, x: HostArray, negligible: float,
    Q: HostArray, R: HostArray, z: HostArray, r: HostArray, s: HostArray, passive: Indices, barred_until: HostArray,
    spare: HostArray,
) -> int:  # fmt: skip
    """Make the variables between their bounds passive, as far as their columns are independent; return how many.

    Set r = c − Lx, and s = |c| + |L||x|, to which r's rounding errors are proportional.
    """
    m = len(c)
    for i in span(len(r)):
        r[i] = c[i] if i < m else 0.0
        s[i] = abs(r[i])
    size = 0
    for j in span(len(x)):
        barred_until[j] = -1.0
        if (x[j] == 0) & (lower[j] == 0):
            continue
        rest = clip(0.0, lower[j], upper[j])
        if abs(x[j] - rest) * norms[j] < negligible:
            x[j] = rest
        if (lower[j] < x[j]) & (x[j] < upper[j]):
            q = Q[size]
            for i in span(len(q)):
                q[i] = L[i, j] if i < m else 0.0
            if append(Q, R, size, norms, passive, j, spare):
                barred_until[j] = _PASSIVE
                z[size] = 0.0
                size += 1
            else:
                x[j] = rest
        if x[j] != 0:
            for i in span(m):
                term = L[i, j] * x[j]
                r[i] -= term
                s[i] += abs(term)
    return size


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


@inner
def _descend(
    Q: HostArray, R: HostArray, z: HostArray, r: HostArray, passive: Indices, size: int, lower: HostArray,
    upper: HostArray, x: HostArray, barred_until: HostArray, step: HostArray,
) -> int:  # fmt: skip
    """Move to the passive columns' best fit, dropping each that meets a bound on the way. Return how many remain."""
    orthogonalise(Q, size, r, z, step)  # rounding error in the span would swamp small slopes
    while True:
        back_substitute(R, size, z, step)
        blocking = _advance(step, z, passive, size, lower, upper, x)
        if blocking < 0:
            return size
        barred_until[passive[blocking]] = -1.0
        remove(Q, R, z, r, passive, size, blocking)
        size -= 1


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
    maxiter: int, wide: bool | None,
) -> None:  # fmt: skip
    """For each open member, add columns until none lowers the residual.

    `wide` is None unless n exceeds ALL_COLUMNS. Numba then compiles nothing that refills a pool.
    """
    per_matrix = len(records) // len(prepared)
    capacity = m if m < n else n
    length = padded(m)
    r = floats_at(work, 0, (length,))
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

    for k in span(len(records)):
        record = records[k]
        if (record[STATE] != OPEN) | (record[NIT] >= maxiter):
            continue
        group = k // per_matrix
        L = floats_at(matrices, group * m * n, (m, n))
        norms = prepared[group]
        x = floats_at(record, X, (n,))
        lower = floats_at(x, 2 * n, (n,))
        upper = floats_at(x, 3 * n, (n,))
        c = floats_at(x, 4 * n, (m,))
        pool_size = n if wide is None else 0
        if wide is None and group != pooled_group:
            pooled_group = group
            for j in span(n):
                pooled[j] = j
            copy_columns(L, pooled, n, pool)

        negligible = 0.0 if is_first else NEGLIGIBLE * record[C_NORM]
        if record[RESIDUAL_NORM] > _FAR_START * record[C_NORM]:
            negligible = np.inf  # start afresh
        size = _start(L, norms, c, lower, upper, x, negligible, Q, R, z, r, s, passive, barred_until, spare)
        steps = np.int64(size > 0)  # fitting the start's columns counts as one
        stale_below = 0.0
        has_grown = True
        while True:
            if has_grown:
                size = _descend(Q, R, z, r, passive, size, lower, upper, x, barred_until, spare[0])
                if (record[NIT] + steps >= maxiter) | (steps > _STEPS_PER_COLUMN * n) | (size == capacity):
                    break
                price_pool(pool, pooled, pool_size, norms, lower, upper, x, r, barred_until, steps, slopes)

            # Choose a column.
            best, steepest = steepest_slot(slopes, pool_size)
            if wide is not None and steepest <= stale_below:
                pool_size = fill_pool(L, norms, lower, upper, x, r, barred_until, steps, gradient, pool, pooled, slopes)
                best, steepest = steepest_slot(slopes, pool_size)
                stale_below = _STALE_POOL * steepest
            if steepest == 0:
                break
            j = pooled[best]
            slopes[best] = 0.0

            # Admit it if it is independent, and gains more than rounding error in a direction that is allowed.
            q = Q[size]
            for i in span(0, length, LANES):
                store(q, i, load(pool, (best, i), q))
            has_grown = append(Q, R, size, norms, passive, j, spare)
            gain = dot(q, r)
            has_grown &= slope(gain, lower[j], upper[j], x[j]) > EPSILON * absolute_dot(q, s)
            if has_grown:
                add_multiple(-gain, q, r)
                z[size] = gain
                barred_until[j] = _PASSIVE
                size += 1
                steps += 1
            elif _is_fitted(r, s):
                break
            else:
                barred_until[j] = steps

        record[NIT] += steps + (steps == 0)
        record[NEEDS_REFINING] = 0.0
        record[IS_HANDED_OVER] = 1.0
        record[STATE] = MOVED
