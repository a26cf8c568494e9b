"""What the two least-squares methods share: their buffers, and the verification that ends each round.

A method works on a block of members that share a matrix, so that residuals and gradients are matrix products.
It alternates `review`, which measures and tests every x on the caller's data, with a run of its own. A second run
starts from the true residual, which makes it a step of iterative refinement.
"""

from typing import Any

import numpy as np

from .addresses import floats_at, row
from .jit import inner
from .nnls_blas import PLAIN, TRANSPOSED, add_product
from .nnls_verdict import SCRATCH_ROWS, judge, rounding_level

# A member's record is x followed by these fields. It starts as x0 and zeros.
STATE, NIT, START_NORM, RESIDUAL_NORM, OPTIMALITY, C_NORM = range(6)
FIELDS = 6

# The states. A method runs on the OPEN members. What one method leaves OPEN or STUCK, the next takes up.
NEW, OPEN, STUCK, SOLVED, INVALID = range(5)

# Between these, no product of two norms overflows, and none underflows even when multiplied by ε².
_LEAST_SQUARE = 1e-240
_GREATEST_SQUARE = 1e240

# Correcting a start whose residual is this many times ‖c‖₂ would lose as many digits.
_USELESS_START = 1e4

# In a second run, a variable that moves Lx by less than this share of ‖c‖₂ starts at its bound. It is usually a zero
# that rounding disturbed, which spoils the rows where c is zero. If not, the method brings it back.
NEGLIGIBLE = 1e-11

# OpenBLAS keeps a product of at most this many multiplications on the calling thread.
SERIAL_PRODUCT = 2**18


@inner
def review_size(m: int, n: int, block: int) -> int:
    """The entries at the front of the work array that `review` uses. The gradients come first."""
    return block * (2 * n + m) + SCRATCH_ROWS * n


@inner
def clip(value: float, lower: float, upper: float) -> float:
    if value <= lower:
        return lower
    if value >= upper:
        return upper
    return value


@inner
def safe_norm(squares: float, entries: Any, first: int, stride: int, count: int) -> float:
    """The norm of a strided vector, from its sum of squares; NaN if it is too large, too small or not finite."""
    if _LEAST_SQUARE < squares < _GREATEST_SQUARE:
        return np.sqrt(squares)
    for i in range(count):
        if entries[first + i * stride] != 0:
            return np.nan
    return 0.0


@inner
def bounds_offset(bounds: Any, member: int, n: int) -> int:
    """Where a member's n lower and n upper bounds start. The flat array holds one pair for all, or a pair for each."""
    if len(bounds) > 2 * n:
        return 2 * n * member
    return 0


@inner
def review(
    L: Any, norms: Any, c: Any, bounds: Any, records: Any, work: Any, first: int, count: int, panel: int,
    rtol: float, atol: float, single: bool,
) -> bool:  # fmt: skip
    """Measure and test `count` members from `first` on, and say whether any is left open.

    The products take `panel` rows of L at a time.
    """
    m, n = L.shape
    g = floats_at(work, 0, (count, n))
    x = floats_at(work, count * n, (count, n))
    r = floats_at(work, 2 * count * n, (count, m))
    scratch = floats_at(work, count * (2 * n + m), (SCRATCH_ROWS, n))

    is_zero = True
    for k in range(count):
        record = row(records, first + k)
        lower = floats_at(bounds, bounds_offset(bounds, first + k, n), (n,))
        upper = floats_at(lower, n, (n,))
        own_c = floats_at(c, (first + k) * m, (m,))
        squares = 0.0
        for i in range(m):
            r[k, i] = -own_c[i]
            squares += own_c[i] * own_c[i]
        c_norm = safe_norm(squares, own_c, 0, 1, m)
        record[n + C_NORM] = c_norm
        is_valid = c_norm >= 0
        for j in range(n):
            value = record[j]
            is_valid &= (abs(value) < np.inf) & (lower[j] <= upper[j])
            value = clip(value, lower[j], upper[j])
            if single:
                value = np.float64(np.float32(value))
            record[j] = value
            x[k, j] = value
            is_zero &= value == 0
        if not is_valid:
            record[n + STATE] = INVALID

    top = 0
    while top < m:
        rows = floats_at(L, top * n, (min(panel, m - top), n))
        their_residuals = floats_at(r, top, (count, m))
        if not is_zero:
            add_product(TRANSPOSED, rows, x, 1.0, their_residuals)
        add_product(PLAIN, rows, their_residuals, 1.0 * (top > 0), g)
        top += panel

    is_any_open = False
    for k in range(count):
        record = row(records, first + k)
        state = record[n + STATE]
        if state > OPEN:
            continue
        squares = 0.0
        for i in range(m):
            squares += r[k, i] * r[k, i]
        record[n + RESIDUAL_NORM] = np.sqrt(squares)
        if state == NEW:
            record[n + START_NORM] = np.sqrt(squares)
        lower = floats_at(bounds, bounds_offset(bounds, first + k, n), (n,))
        upper = floats_at(lower, n, (n,))
        passes, record[n + OPTIMALITY] = judge(
            L, norms, floats_at(c, (first + k) * m, (m,)), record[n + C_NORM], lower, upper,
            row(x, k), row(r, k), row(g, k), rtol, atol, rounding_level(single), scratch,
        )  # fmt: skip
        if not squares + record[n + OPTIMALITY] < np.inf:
            record[n + STATE] = INVALID
        elif passes:
            record[n + STATE] = SOLVED
        else:
            record[n + STATE] = OPEN
            is_any_open = True
    return is_any_open
