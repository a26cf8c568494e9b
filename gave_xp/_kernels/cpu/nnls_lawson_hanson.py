"""Lawson and Hanson's active-set method on L itself, with Stark and Parker's extension to bounds.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Stark and Parker, "Bounded-variable
least-squares: an algorithm and applications" (1995). Only the passive columns, at most m of them, are factorised.
The residual c − Lx is held as Qᵀz + r, so the step to the passive columns' best fit is R⁻¹z, whatever the bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from .addresses import floats_at, indices_at, row
from .cholesky import padded
from .jit import inner, kernel
from .nnls_blas import PLAIN, absolute_dot, add_multiple, add_product, dot
from .nnls_rounds import (
    C_NORM, FIELDS, INVALID, NEGLIGIBLE, NIT, OPEN, SOLVED, STATE, STUCK, bounds_offset, clip, review, review_size,
    safe_norm,
)  # fmt: skip
from .nnls_verdict import EPSILON
from .updated_qr import back_substitute, orthogonalise, remove

# Of more columns than this, only a pool is priced at each step: the best of each of `_POOL` runs of neighbours.
# Runs keep the pool varied where neighbouring columns are nearly equal, as in a dictionary.
_ALL_COLUMNS = 128
_POOL = 64
_STALE_POOL = 0.1  # a pool is replaced when its best gradient has fallen to this share of what it was

_RUNS = 3  # one to find the passive set, and two to refine
_STEPS_PER_COLUMN = 30  # a run takes about 3 at most; more means that rounding has made a cycle
_NEARLY_DEPENDENT = 1e-7  # a column nearer than this to the passive ones' span is checked for being in it
_DEPENDENT = 4 * EPSILON  # of the terms of the combination that reproduces it
_PASSIVE = np.inf


class _State(NamedTuple):
    Q: Any  # (capacity + 1, padded m); the row after the last in use holds the column on trial
    R: Any
    z: Any
    r: Any
    s: Any  # |c| + |L||x| at the start of the run, to which the rounding errors in r are proportional
    passive: Any  # the variable of each of R's columns
    coefficients: Any  # of the column on trial
    spare: Any
    barred_until: Any  # for each variable, the last step at which it may not enter
    pool: Any  # some columns of L, as padded rows
    pooled: Any  # their variables
    gradient: Any  # Lᵀr, which points downhill


@inner
def _pool_size(n: int) -> int:
    return n if n <= _ALL_COLUMNS else _POOL


@inner
def work_size(m: int, n: int, block: int) -> int:
    capacity = min(m, n)
    rows = (capacity + 3 + _pool_size(n)) * padded(m)
    return review_size(m, n, block) + rows + capacity * (capacity + 4) + 2 * n + _pool_size(n)


@inner
def _lay_out(work: Any, offset: int, m: int, n: int) -> _State:
    capacity = min(m, n)
    length = padded(m)
    pool_size = _pool_size(n)
    long = floats_at(work, offset, (capacity + 3 + pool_size, length))
    short = floats_at(long, long.size, (capacity + 4, capacity))
    rest = floats_at(short, short.size, (2, n))
    return _State(
        Q=floats_at(long, 2 * length, (capacity + 1, length)),
        R=floats_at(short, 4 * capacity, (capacity, capacity)),
        z=row(short, 0),
        r=row(long, 0),
        s=row(long, 1),
        passive=indices_at(short, capacity, (capacity,)),
        coefficients=row(short, 2),
        spare=row(short, 3),
        barred_until=row(rest, 0),
        pool=floats_at(long, (capacity + 3) * length, (pool_size, length)),
        pooled=indices_at(rest, 2 * n, (pool_size,)),
        gradient=row(rest, 1),
    )


@inner
def _copy_column(L: Any, j: int, out: Any) -> None:
    m = len(L)
    for i in range(len(out)):
        out[i] = L[i, j] if i < m else 0.0


@inner
def _try_column(state: _State, size: int, norms: Any, j: int) -> float:
    """Orthogonalise column j, which is on trial. Return its distance from the span, or 0 if that is rounding error."""
    coefficients = state.coefficients
    for a in range(size):
        coefficients[a] = 0.0
    distance = np.sqrt(orthogonalise(state.Q, size, row(state.Q, size), coefficients, state.spare))
    if distance < _NEARLY_DEPENDENT * norms[j]:
        back_substitute(state.R, size, coefficients, state.spare)
        terms = norms[j]
        for a in range(size):
            terms += abs(state.spare[a]) * norms[state.passive[a]]
        if not distance > _DEPENDENT * terms:
            return 0.0
    q = row(state.Q, size)
    for i in range(len(q)):
        q[i] *= 1.0 / distance
    for a in range(size):
        state.R[a, size] = coefficients[a]
    state.R[size, size] = distance
    state.passive[size] = j
    return distance


@inner
def _descend(state: _State, size: int, lower: Any, upper: Any, x: Any) -> int:
    """Move x to the passive columns' best fit, dropping each that meets a bound on the way. Return how many remain."""
    z = state.z
    step = state.spare
    passive = state.passive
    while True:
        back_substitute(state.R, size, z, step)
        share = 1.0
        blocking = -1
        stop = 0.0
        for a in range(size):
            j = passive[a]
            reached = clip(x[j] + step[a], lower[j], upper[j])
            if reached != x[j] + step[a] and (reached - x[j]) / step[a] <= share:
                share = (reached - x[j]) / step[a]
                blocking = a
                stop = reached
        for a in range(size):
            j = passive[a]
            x[j] = clip(x[j] + share * step[a], lower[j], upper[j])
            z[a] *= 1.0 - share
        if blocking < 0:
            return size
        x[passive[blocking]] = stop
        state.barred_until[passive[blocking]] = -1.0
        remove(state.Q, state.R, z, state.r, size, blocking)
        size -= 1
        for a in range(blocking, size):
            passive[a] = passive[a + 1]


@inner
def _start(state: _State, L: Any, norms: Any, c: Any, lower: Any, upper: Any, x: Any, negligible: float) -> int:
    """Make the variables between their bounds passive, as far as they are independent, and split the residual."""
    m, n = L.shape
    r = state.r
    for i in range(len(r)):
        r[i] = c[i] if i < m else 0.0
        state.s[i] = abs(r[i])
    size = 0
    for j in range(n):
        state.barred_until[j] = -1.0
        if x[j] == 0 and lower[j] == 0:
            continue
        rest = clip(0.0, lower[j], upper[j])
        if abs(x[j] - rest) * norms[j] < negligible:
            x[j] = rest
        if lower[j] < x[j] < upper[j] and norms[j] > 0:
            _copy_column(L, j, row(state.Q, size))
            if size < len(state.R) and _try_column(state, size, norms, j) > 0:
                state.barred_until[j] = _PASSIVE
                state.z[size] = 0.0
                size += 1
            else:
                x[j] = rest
        if x[j] != 0:
            for i in range(m):
                r[i] -= L[i, j] * x[j]
                state.s[i] += abs(L[i, j] * x[j])
    return size


@inner
def _slope(gradient: float, norm: float, lower: float, upper: float, x: float) -> float:
    """How steeply the residual falls along a column of length 1, in a direction that the bounds allow."""
    is_allowed = ((gradient > 0) & (x < upper)) | ((gradient < 0) & (x > lower))
    return abs(gradient) / norm if is_allowed else 0.0


@inner
def _fill_pool(state: _State, L: Any, norms: Any, lower: Any, upper: Any, x: Any, steps: int) -> int:
    """Price every column, and pool the best of each run. Return how many there are."""
    m, n = L.shape
    add_product(PLAIN, L, floats_at(state.r, 0, (1, m)), 0.0, floats_at(state.gradient, 0, (1, n)))
    count = 0
    for run in range(_POOL):
        steepest = 0.0
        for j in range(np.uint64(run * n // _POOL), np.uint64((run + 1) * n // _POOL)):
            slope = _slope(state.gradient[j], norms[j], lower[j], upper[j], x[j])
            if slope > steepest and state.barred_until[j] < steps:
                steepest = slope
                state.pooled[count] = j
        if steepest > 0:
            _copy_column(L, np.int64(state.pooled[count]), row(state.pool, count))
            count += 1
    return count


@inner
def _run(
    state: _State, L: Any, norms: Any, c: Any, lower: Any, upper: Any, x: Any, negligible: float, budget: int
) -> int:
    """Add columns until none lowers the residual. Return the steps, of which fitting the start's columns is one."""
    n = L.shape[1]
    r = state.r
    size = _start(state, L, norms, c, lower, upper, x, negligible)
    steps = int(size > 0)
    pooled = n if n <= _ALL_COLUMNS else 0
    is_new_pool = False
    stale_below = 0.0
    has_moved = True
    while True:
        if has_moved:
            # What rounding left of r in the span would swamp the small gradients.
            orthogonalise(state.Q, size, r, state.z, state.spare)
            size = _descend(state, size, lower, upper, x)
            has_moved = False
        if steps >= budget or size == len(state.R):
            return steps

        steepest = 0.0
        best = 0
        for slot in range(pooled):
            j = state.pooled[slot]
            slope = _slope(dot(row(state.pool, slot), r), norms[j], lower[j], upper[j], x[j])
            if slope > steepest and state.barred_until[j] < steps:
                steepest = slope
                best = slot
        if is_new_pool:
            stale_below = _STALE_POOL * steepest
            is_new_pool = False
            if steepest == 0:
                for slot in range(pooled):
                    state.barred_until[state.pooled[slot]] = steps
        if steepest <= stale_below:
            if n <= _ALL_COLUMNS:
                return steps
            pooled = _fill_pool(state, L, norms, lower, upper, x, steps)
            if pooled == 0:
                return steps
            is_new_pool = True
            continue

        j = state.pooled[best]
        column = row(state.pool, best)
        q = row(state.Q, size)
        for i in range(len(q)):
            q[i] = column[i]
        state.barred_until[j] = steps
        if _try_column(state, size, norms, np.int64(j)) > 0:
            gain = dot(q, r)
            if _slope(gain, 1.0, lower[j], upper[j], x[j]) > EPSILON * absolute_dot(q, state.s):
                add_multiple(-gain, q, r)
                state.z[size] = gain
                state.barred_until[j] = _PASSIVE
                size += 1
                steps += 1
                has_moved = True
                continue
        is_fitted = True
        for i in range(len(r)):
            is_fitted &= abs(r[i]) <= EPSILON * state.s[i]
        if is_fitted:
            return steps


@inner
def _column_norms(L: Any, norms: Any) -> bool:
    """False if a column is too large, too small or not finite."""
    m, n = L.shape
    for j in range(n):
        norms[j] = 0.0
    for i in range(m):
        for j in range(n):
            norms[j] += L[i, j] * L[i, j]
    for j in range(n):
        norms[j] = safe_norm(norms[j], floats_at(L, 0, (m * n,)), j, n, m)
        if not norms[j] >= 0:
            norms[0] = np.nan
            return False
    return True


@kernel
def solve(
    matrices: Any, c: Any, bounds: Any, flat_records: Any, norms: Any, work: Any, is_prepared: bool,
    m: int, n: int, first: int, last: int, block: int, panel: int,
    rtol: float, atol: float, maxiter: int, single: bool,
) -> None:  # fmt: skip
    """Solve those of members `first` to `last` that are not yet solved. All arrays are flat."""
    members = len(c) // m
    per_matrix = members // (len(matrices) // (m * n))
    records = floats_at(flat_records, 0, (members, n + FIELDS))
    state = _lay_out(work, review_size(m, n, block), m, n)
    pooled_group = -1

    while first < last:
        group = first // per_matrix
        count = min(min(block, last - first), (group + 1) * per_matrix - first)
        L = floats_at(matrices, group * m * n, (m, n))
        is_any_open = False
        for k in range(first, first + count):
            if records[k, n + STATE] == STUCK:
                records[k, n + STATE] = OPEN
            is_any_open |= records[k, n + STATE] < SOLVED
        if is_any_open and group != pooled_group:
            pooled_group = group
            if not is_prepared:
                _column_norms(L, norms)
            if n <= _ALL_COLUMNS:
                for j in range(n):
                    state.pooled[j] = j
                    _copy_column(L, j, row(state.pool, j))
        if is_any_open and not norms[0] >= 0:
            for k in range(first, first + count):
                records[k, n + STATE] = INVALID
            is_any_open = False

        runs = 0
        while is_any_open:
            is_any_open = review(L, norms, c, bounds, records, work, first, count, panel, rtol, atol, single)
            if runs == _RUNS:
                break
            for k in range(first, first + count):
                record = row(records, k)
                budget = min(maxiter - int(record[n + NIT]), _STEPS_PER_COLUMN * (n + 1))
                if record[n + STATE] != OPEN or budget <= 0:
                    continue
                lower = floats_at(bounds, bounds_offset(bounds, k, n), (n,))
                upper = floats_at(lower, n, (n,))
                x = floats_at(record, 0, (n,))
                negligible = NEGLIGIBLE * record[n + C_NORM] * (runs > 0)
                own_c = floats_at(c, k * m, (m,))
                record[n + NIT] += max(1, _run(state, L, norms, own_c, lower, upper, x, negligible, budget))
            runs += 1
        first += count
