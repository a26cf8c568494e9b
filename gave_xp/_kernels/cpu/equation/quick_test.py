"""The twin of `_verify/equation.py`, for a dense A. B is a matrix, or a vector for a diagonal.

The test of success is ‖r‖₂ ≤ goal = max(atol, rtol ‖b‖₂), where r = Ax − B|x| − b. A block in small units can pass it
unsolved. So the steps go on while a row *lags*: |rᵢ| > max(atol, min(√rtol, 100 rtol) tᵢ), where
t = |b| + |A||x| + |B||x|.
"""

import math

from ...._types import HostArray
from ..intrinsics import compile_compactly, larger, smaller, upto
from ..jit import inner
from ..scalars import EPSILON

_SMALLEST_B = 1e-100  # between these two, no square that matters to a norm underflows or overflows
_LARGEST_B = 1e100
_UNDERFLOW = 1e-290  # a smaller sum of squares may have lost terms
_NOISE = 64 * EPSILON  # of ‖row‖₁‖x‖∞: terms this small are what rounding leaves in entries of x that should be 0
_ROW_LEEWAY = 100  # over rtol: rows in like units seldom exceed it once the norm passes, so they cost no more steps
_LOST = 1e-8  # of ‖b‖: with larger rounding errors than this, a small residual is luck


@inner
def norm(v: HostArray) -> float:
    """‖v‖₂, or an upper bound if the squares underflow."""
    compile_compactly()
    squares = 0.0
    magnitudes = 0.0
    for i in upto(len(v)):
        squares += v[i] * v[i]
        magnitudes += abs(v[i])
    if squares < _UNDERFLOW:
        return magnitudes
    return math.sqrt(squares)


@inner
def find_goal(b_norm: float, rtol: float, atol: float) -> float:
    """The largest ‖r‖ that passes, or NaN if b is zero, extreme or not finite."""
    if not _SMALLEST_B < b_norm < _LARGEST_B:
        return math.nan
    return larger(atol, rtol * b_norm)


@inner
def find_lag(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, r: HostArray, b_norm: float, rtol: float, atol: float
) -> tuple[float, bool]:
    """For an r that meets the goal: the largest |rᵢ| of a lagging row, and whether any such row has bᵢ ≠ 0.

    The first is 0 if no row lags, and infinite if x is so large that r cannot be trusted.
    """
    compile_compactly()
    share = smaller(math.sqrt(rtol), _ROW_LEEWAY * rtol)
    lag = 0.0
    has_b = False
    largest = 0.0
    for j in upto(len(x)):
        largest = larger(largest, abs(x[j]))
    # Unless x looks huge by one row of A, a residual that is not exactly 0 is taken on trust.
    first_row = 0.0
    for j in upto(len(x)):
        first_row += abs(A[0, j])
    is_moderate = EPSILON * first_row * largest <= _LOST * b_norm
    for i in upto(len(b)):
        size = abs(r[i])
        if size > 0 and is_moderate and (size <= atol or size <= share * abs(b[i])):
            continue
        terms = abs(b[i])
        row_sum = 0.0
        for j in upto(len(x)):
            entry = abs(A[i, j])
            if B.ndim == 2:
                entry += abs(B[i, j])
            terms += entry * abs(x[j])
            row_sum += entry
            if (0 < size <= share * terms) & is_moderate:  # the first few terms usually settle it
                break
        if B.ndim == 1:
            terms += abs(B[i] * x[i])
            row_sum += abs(B[i])
        if EPSILON * terms > larger(atol, larger(rtol, _LOST) * b_norm):
            return math.inf, True
        if size <= share * terms:
            continue
        if b[i] != 0 or terms > _NOISE * row_sum * largest:
            lag = larger(lag, size)
            has_b |= b[i] != 0
    return lag, has_b
