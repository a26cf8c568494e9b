"""Lawson and Hanson's active-set method on L itself, with Stark and Parker's extension to bounds.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Stark and Parker, "Bounded-variable
least-squares: an algorithm and applications" (1995). Only the passive columns, at most m of them, are factorised.
The residual c − Lx is held as Qᵀz + r, so the step to the passive columns' best fit is R⁻¹z, whatever the bounds.
"""

from typing import Any

import numpy as np

from .addresses import floats_at, indices_at, row
from .cholesky import padded
from .jit import inner, kernel
from .nnls_blas import PLAIN, absolute_dot, add_multiple, add_product, dot
from .nnls_records import (
    C_NORM, IS_HANDED_OVER, MOVED, NEEDS_REFINING, NEGLIGIBLE, NIT, OPEN, REFINE_ABOVE, RESIDUAL_NORM, STATE, X, clip, safe_norm,
)
from .nnls_verdict import EPSILON
from .short_loops import pasted, span
from .updated_qr import append, back_substitute, orthogonalise, remove

# Of more columns than this, only a pool is priced at each step: the best of each of `_POOL` runs of neighbours.
# Runs keep the pool varied where neighbouring columns are nearly equal, as in a dictionary.
ALL_COLUMNS = 128
_POOL = 64
_STALE_POOL = 0.1  # a pool is replaced when its best gradient has fallen to this share of what it was

_STEPS_PER_COLUMN = 30  # a run takes about 3 at most; more means that rounding has made a cycle
_PASSIVE = np.inf


def work_size(m: int, n: int) -> int:
    capacity = min(m, n)
    pool_size = n if n <= ALL_COLUMNS else _POOL
    return (capacity + 3 + pool_size) * padded(m) + capacity * (capacity + 4) + 3 * n


@kernel
def prepare(matrices: Any, prepared: Any, m: int, n: int) -> None:
    """Find each group's column norms."""
    for group in span(0, len(prepared)):
        norms = row(prepared, group)
        L = floats_at(matrices, group * m * n, (m, n))
        for j in span(0, n):
            norms[j] = 0.0
        for i in span(0, m):
            entries = row(L, i)
            for j in range(n):
                norms[j] += entries[j] * entries[j]
        for j in span(0, n):
            norms[j] = safe_norm(norms[j], floats_at(L, j, (m,)), n, m)


@inner
def _copy_column(L: Any, j: int, out: Any) -> None:
    for i in span(0, len(L)):
        out[i] = L[i, j]
    for i in span(len(L), len(out)):
        out[i] = 0.0


@inner
def _slope(gradient: float, lower: float, upper: float, x: float) -> float:
    """How steeply the residual falls in a direction that the bounds allow. `gradient` points downhill."""
    is_allowed = ((gradient > 0) & (x < upper)) | ((gradient < 0) & (x > lower))
    return abs(gradient) if is_allowed else 0.0


@pasted
def _advance(step: Any, z: Any, passive: Any, size: int, lower: Any, upper: Any, x: Any) -> int:
    """Move the passive variables along `step` until one meets a bound. Return its position, or −1 if none does."""
    share = 1.0
    blocking = -1
    stop = 0.0
    for a in span(0, size):
        j = passive[a]
        target = x[j] + step[a]
        reached = clip(target, lower[j], upper[j])
        if reached != target and (reached - x[j]) / step[a] <= share:
            share = (reached - x[j]) / step[a]
            blocking = np.int64(a)
            stop = reached
    for a in span(0, size):
        j = passive[a]
        x[j] = clip(x[j] + share * step[a], lower[j], upper[j])
        z[a] *= 1.0 - share
    if blocking >= 0:
        x[passive[blocking]] = stop
    return blocking


@pasted
def _fill_pool(
    L: Any, norms: Any, lower: Any, upper: Any, x: Any, r: Any, barred_until: Any, steps: int,
    gradient: Any, pool: Any, pooled: Any,
) -> int:  # fmt: skip
    """Price every column, and pool the best of each run. Return how many there are."""
    n = len(x)
    add_product(PLAIN, L, r, 0.0, gradient, 1, 0)
    count = 0
    for part in span(0, _POOL):
        steepest = 0.0
        for j in span(part * n // _POOL, (part + 1) * n // _POOL):
            slope = _slope(gradient[j], lower[j], upper[j], x[j]) / norms[j]
            if (slope > steepest) & (barred_until[j] < steps):
                steepest = slope
                pooled[count] = j
        if steepest > 0:
            _copy_column(L, pooled[count], row(pool, count))
            count += 1
    return count


@kernel
def run(
    matrices: Any, prepared: Any, records: Any, work: Any, m: int, n: int, is_first: bool, maxiter: int, wide: bool | None
) -> None:
    """For each open member, add columns until none lowers the residual.

    `wide` is None unless n exceeds ALL_COLUMNS. Numba then compiles nothing that fills a pool.
    """
    count = len(records) // len(prepared)
    capacity = m if m < n else n
    length = padded(m)
    r = floats_at(work, 0, (length,))
    s = floats_at(r, length, (length,))  # |c| + |L||x| at the start, to which r's rounding errors are proportional
    Q = floats_at(s, length, (capacity + 1, length))
    pool = floats_at(Q, (capacity + 1) * length, (n if wide is None else _POOL, length))  # columns of L, as rows
    R = floats_at(pool, len(pool) * length, (capacity, capacity))
    z = floats_at(R, capacity * capacity, (capacity,))
    step = floats_at(z, capacity, (capacity,))
    spare = floats_at(z, 2 * capacity, (capacity,))
    passive = indices_at(z, 3 * capacity, (capacity,))  # the variable of each column of R
    barred_until = floats_at(z, 4 * capacity, (n,))  # the last step at which each variable may not enter
    pooled = indices_at(barred_until, n, (n,))  # the variable of each row of the pool
    pooled_group = -1

    for k in span(0, len(records)):
        record = row(records, k)
        if (record[STATE] != OPEN) | (record[NIT] >= maxiter):
            continue
        group = k // count
        L = floats_at(matrices, group * m * n, (m, n))
        norms = row(prepared, group)
        x = floats_at(record, X, (n,))
        lower = floats_at(x, 2 * n, (n,))
        upper = floats_at(x, 3 * n, (n,))
        c = floats_at(x, 4 * n, (m,))
        pool_size = 0
        if wide is None:
            pool_size = n
            if group != pooled_group:
                pooled_group = group
                for j in span(0, n):
                    pooled[j] = j
                    _copy_column(L, j, row(pool, j))

        # The variables between their bounds start passive, as far as their columns are independent.
        negligible = 0.0 if is_first else NEGLIGIBLE * record[C_NORM]
        for i in span(0, length):
            r[i] = c[i] if i < m else 0.0
            s[i] = abs(r[i])
        size = 0
        for j in span(0, n):
            barred_until[j] = -1.0
            if (x[j] == 0) & (lower[j] == 0):
                continue
            rest = clip(0.0, lower[j], upper[j])
            if abs(x[j] - rest) * norms[j] < negligible:
                x[j] = rest
            if (lower[j] < x[j]) & (x[j] < upper[j]):
                _copy_column(L, j, row(Q, size))
                if append(Q, R, size, norms, passive, j, step, spare):
                    barred_until[j] = _PASSIVE
                    z[size] = 0.0
                    size += 1
                else:
                    x[j] = rest
            for i in span(0, m * (x[j] != 0)):
                term = L[i, j] * x[j]
                r[i] -= term
                s[i] += abs(term)

        steps = np.int64(size > 0)
        stale_below = 0.0
        is_new_pool = False
        has_moved = True
        while True:
            if has_moved:
                # What rounding left of r in the span would swamp the small gradients.
                orthogonalise(Q, size, r, z, spare)
                while True:
                    back_substitute(R, size, z, step)
                    blocking = _advance(step, z, passive, size, lower, upper, x)
                    if blocking < 0:
                        break
                    barred_until[passive[blocking]] = -1.0
                    remove(Q, R, z, r, passive, size, blocking)
                    size -= 1
                has_moved = False
            if (record[NIT] + steps >= maxiter) | (steps > _STEPS_PER_COLUMN * n) | (size == capacity):
                break

            steepest = 0.0
            best = np.uint64(0)
            for slot in span(0, pool_size):
                j = pooled[slot]
                slope = _slope(dot(row(pool, slot), r), lower[j], upper[j], x[j]) / norms[j]
                if (slope > steepest) & (barred_until[j] < steps):
                    steepest = slope
                    best = slot
            if wide is not None:
                if is_new_pool:
                    stale_below = _STALE_POOL * steepest
                    is_new_pool = False
                    for slot in span(0, pool_size * (steepest == 0)):  # they were pooled on rounding error
                        barred_until[pooled[slot]] = steps
                if steepest <= stale_below:
                    gradient = floats_at(barred_until, 2 * n, (n,))
                    pool_size = _fill_pool(L, norms, lower, upper, x, r, barred_until, steps, gradient, pool, pooled)
                    is_new_pool = True
                    if pool_size == 0:
                        break
                    continue
            if steepest == 0:
                break

            j = pooled[best]
            q = row(Q, size)
            for i in span(0, length):
                q[i] = pool[best, i]
            if append(Q, R, size, norms, passive, j, step, spare):
                gain = dot(q, r)
                if _slope(gain, lower[j], upper[j], x[j]) > EPSILON * absolute_dot(q, s):
                    add_multiple(-gain, q, r)
                    z[size] = gain
                    barred_until[j] = _PASSIVE
                    size += 1
                    steps += 1
                    has_moved = True
                    continue
            barred_until[j] = steps
            is_fitted = True
            for i in span(0, m):
                is_fitted &= abs(r[i]) <= EPSILON * s[i]
            if is_fitted:
                break

        record[NIT] += steps + (steps == 0)
        is_inaccurate = record[RESIDUAL_NORM] > REFINE_ABOVE * record[C_NORM]
        record[NEEDS_REFINING] = is_first & is_inaccurate & (record[NIT] < maxiter)
        record[IS_HANDED_OVER] = 1.0
        record[STATE] = MOVED
