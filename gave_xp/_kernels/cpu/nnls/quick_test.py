"""The twin of the regression's quick test in `_verify/regression.py`, for a dense L and bounds.

Let r = Lx − c, s = |L||x| + |c| and p = |L|ᵀ|r|. Column j passes if its violation is at most atol·‖Lⱼ‖₂, or if both

(a) it is at most rtol·‖c‖₂·‖Lⱼ‖₂, and
(b) it is at most max(rtol·pⱼ, min(ρ (|L|ᵀs)ⱼ, √rtol·pⱼ)), where no sᵢ counts for more than a multiple of |cᵢ|.

An exact fit passes (b) too: every |rᵢ| is at most ρ sᵢ, and at most √rtol·|cᵢ| unless that is 0.
A huge x, whose rounding is over rtol·‖c‖₂ + atol, is left to the full test.
"""

from typing import Any

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, floats_at, smaller, span, upto
from ..jit import kernel, pasted
from ..scalars import ROUNDING
from .blas import PLAIN, TRANSPOSED, add_product
from .records import (
    C_NORM,
    DOUBTFUL,
    INVALID,
    MOVED,
    NEEDS_REFINING,
    NEW,
    OPEN,
    OPTIMALITY,
    RESIDUAL_NORM,
    SOLVED,
    START_NORM,
    STATE,
    safe_norm,
    vectors_of,
)

# Any part of the sum p_j bounds it from below, and a row or two usually suffice. Reading further down a column
# would cost more than a pass along the rows.
_ROWS_TO_SAMPLE = 16
_EPS = float(np.finfo(np.float64).eps)
_ORDINARY_CANCELLATION = 1e4  # as in the full test


@pasted
def _finalise(record: HostArray, m: int, n: int) -> bool:
    """Put x within its bounds, check the vectors, and set r = −c. Return whether x is zero."""
    x, _, lower, upper, c, r = vectors_of(record, m, n)
    squares = 0.0
    for i in upto(m):
        r[i] = -c[i]
        squares += c[i] * c[i]
    c_norm = safe_norm(squares, c, 1, m)
    record[C_NORM] = c_norm
    is_valid = c_norm >= 0
    is_zero = True
    for j in span(n):
        value = clip(x[j], lower[j], upper[j])
        is_valid &= (abs(x[j]) + abs(value) < np.inf) & (lower[j] <= upper[j])
        is_zero &= value == 0
        x[j] = value
    if not is_valid:
        record[STATE] = INVALID
    return is_zero


@pasted
def _judge(L: HostArray, norms: HostArray, record: HostArray, rtol: float, atol: float) -> int:
    """Record the residual's norm and the optimality, the largest violation_j / (‖L_j‖₂ ‖c‖₂). Return the new state."""
    m, n = L.shape
    x, g, lower, upper, _, r = vectors_of(record, m, n)
    squares = 0.0
    for i in upto(m):
        squares += r[i] * r[i]
    record[RESIDUAL_NORM] = np.sqrt(squares)
    if record[STATE] == NEW:
        record[START_NORM] = record[RESIDUAL_NORM]

    c_norm = record[C_NORM]
    state = SOLVED
    worst = 0.0
    size = 0.0
    for j in span(n):
        gradient = g[j]
        squares += 0.0 * (gradient + norms[j])  # NaN unless both are finite
        size += abs(x[j]) * norms[j]
        is_pressed = ((x[j] <= lower[j]) & (gradient > 0)) | ((x[j] >= upper[j]) & (gradient < 0))
        violation = 0.0 if is_pressed else abs(gradient)
        scaled = violation / norms[j]  # NaN for a zero column, which the comparisons pass over
        worst = scaled if scaled > worst else worst
        if state != OPEN and scaled > atol:
            part_of_p = 0.0
            for i in span(m):
                part_of_p += abs(L[i, j] * r[i])
                if (violation <= rtol * part_of_p) | (i == _ROWS_TO_SAMPLE):
                    break
            if scaled > rtol * c_norm:
                state = OPEN
            elif violation > rtol * part_of_p:
                state = DOUBTFUL
    record[OPTIMALITY] = worst / c_norm if c_norm > 0 else 0.0
    if record[NEEDS_REFINING] or _EPS * size > rtol * c_norm + atol:
        state = OPEN
    if not squares + worst < np.inf:
        state = INVALID
    return state


@kernel
def review(
    matrices: HostArray, prepared: HostArray, records: HostArray, m: int, n: int, panel: int, rtol: float, atol: float,
) -> int:  # fmt: skip
    """Measure and test each x that is new or has moved. Return the least state, which tells what to do next.

    The products take `panel` rows of L at a time. Where s and the whole of p are needed, the state is DOUBTFUL.
    """
    members, stride = records.shape
    per_matrix = members // len(prepared)
    least: Any = INVALID
    first = 0
    while first < members:
        # Neighbours that share a matrix share the products.
        group = first // per_matrix
        count = 0
        is_zero = True
        for k in span(first, (group + 1) * per_matrix):
            if records[k, STATE] > MOVED:
                break
            is_zero &= _finalise(records[k], m, n)
            count += 1

        L = floats_at(matrices, group * m * n, (m, n))
        own = vectors_of(records[first], m, n)
        top = 0
        while (top < m) & (count > 0):
            rows = floats_at(L, top * n, (panel if top + panel < m else m - top, n))
            r = floats_at(own.r, top, (m - top,))
            if not is_zero:
                add_product(TRANSPOSED, rows, own.x, 1.0, r, count, stride)
            add_product(PLAIN, rows, r, 1.0 * (top > 0), own.g, count, stride)
            top += panel

        last = first + count + (count == 0)
        for k in span(first, last):
            record = records[k]
            if record[STATE] <= MOVED:
                record[STATE] = _judge(L, prepared[group], record, rtol, atol)
            if record[STATE] < least:
                least = np.int64(record[STATE])
        first = last
    return least


@kernel
def settle_doubts(
    matrices: HostArray, prepared: HostArray, records: HostArray, sums: HostArray, m: int, n: int, rtol: float,
    atol: float,
) -> int:  # fmt: skip
    """Apply the whole of part (b) to the DOUBTFUL members, and return the least state. `sums` is scratch, (2, n)."""
    count = len(records) // len(prepared)
    p = sums[0]
    terms = sums[1]  # |L|ᵀs
    least: Any = INVALID
    for k in span(len(records)):
        record = records[k]
        if record[STATE] == DOUBTFUL:
            L = floats_at(matrices, k // count * m * n, (m, n))
            norms = prepared[k // count]
            x, g, lower, upper, c, r = vectors_of(record, m, n)
            for j in span(n):
                p[j] = terms[j] = 0.0
            is_exact = True
            for i in span(m):
                entries = L[i]
                s = abs(c[i])
                for j in upto(n):
                    s += abs(entries[j] * x[j])
                misfit = abs(r[i])
                is_exact &= (misfit <= ROUNDING * s) & ((c[i] == 0) | (misfit <= np.sqrt(rtol) * abs(c[i])))
                s = smaller(s, _ORDINARY_CANCELLATION * abs(c[i]))
                for j in upto(n):
                    p[j] += abs(entries[j]) * misfit
                    terms[j] += abs(entries[j]) * s
            record[STATE] = SOLVED
            for j in span(n):
                is_pressed = ((x[j] <= lower[j]) & (g[j] > 0)) | ((x[j] >= upper[j]) & (g[j] < 0))
                violation = abs(g[j])
                is_small = (violation <= atol * norms[j]) | (violation <= rtol * p[j])
                is_rounding = (violation <= ROUNDING * terms[j]) & (violation <= np.sqrt(rtol) * p[j])
                if not (is_exact | is_pressed | is_small | is_rounding):
                    record[STATE] = OPEN
        if record[STATE] < least:
            least = np.int64(record[STATE])
    return least
