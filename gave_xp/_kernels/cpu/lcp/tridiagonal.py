"""Pivoting on a tridiagonal M, with the exchanges made during the elimination.

Plain pivoting moves a free boundary by one node a solve. But when elimination reaches a held node, it already knows
what w there would be after the solve. If that has the wrong sign it frees the node and carries on, so one pass moves
a boundary as far as it needs to go in that direction (Cryer, 1983). The substitution clips as it goes (Brennan and
Schwartz, 1977), and the passes alternate in direction.
"""

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, larger, smaller, upto
from ..jit import inner, kernel, subroutine
from .endings import HOPELESS, SOLVED, UNSETTLED, UNVERIFIED, Outcome
from .pivots import MAX_GROWTH, NOISE, tidy
from .quick_test import UNDERFLOW, quick_test, violation
from .table import DIAGONAL, LOWER, UPPER, Q, T, W, X

# An M-matrix takes a few passes, or about log n if the obstacle is rough. More than this suggests a cycle.
MOST_PASSES = 40


@inner
def _evaluate_row(bands: HostArray, table: HostArray, before: int, i: int, after: int) -> None:
    left = bands[0, i] * table[X, before]
    middle = bands[1, i] * table[X, i]
    right = bands[2, i] * table[X, after]
    table[W, i] = left + middle + right + table[Q, i]
    table[T, i] = abs(left) + abs(middle) + abs(right) + abs(table[Q, i])
    table[DIAGONAL, i] = bands[1, i]


@subroutine
def _evaluate(bands: HostArray, table: HostArray) -> None:
    """`bands.evaluate` in one pass. An end row's missing neighbour has the weight 0, so any entry serves."""
    n = table.shape[1]
    if n == 0:
        return
    for i in upto(1, n - 1):
        _evaluate_row(bands, table, i - 1, i, i + 1)
    for i in (0, n - 1):
        _evaluate_row(bands, table, larger(i - 1, 0), i, smaller(i + 1, n - 1))


@inner
def _is_held(table: HostArray, i: int) -> bool:
    return (table[X, i] == table[LOWER, i]) | (table[X, i] == table[UPPER, i])


@inner
def _eliminate(bands: HostArray, table: HostArray, step: int) -> bool:
    """Reduce row i to xᵢ = valueᵢ − ratioᵢ x_next, going up if `step` is 1 and down if it is −1.

    The values and ratios take the place of w and t. False if a pivot is not positive.
    """
    n = table.shape[1]
    start = 0 if step > 0 else n - 1
    behind = bands[1 - step]
    ahead = bands[1 + step]
    value = 0.0
    ratio = 0.0
    for k in upto(n):
        i = start + k * step
        x = table[X, i]
        pivot = table[DIAGONAL, i] - behind[i] * ratio
        rhs = -table[Q, i] - behind[i] * value
        is_free = not _is_held(table, i)
        if not is_free:
            next_term = ahead[i] * table[X, start + (k + 1) * step] if k + 1 < n else 0.0
            w = pivot * x + next_term - rhs
            t = abs(table[DIAGONAL, i] * x) + abs(next_term) + abs(table[Q, i]) + abs(behind[i] * (value - ratio * x))
            # Half the noise level, so that no row which `_is_settled` objects to is passed over here.
            is_free = violation(x, w, table[LOWER, i], table[UPPER, i]) > NOISE / 2 * t + UNDERFLOW
        if is_free:
            if not pivot > 0:
                return False
            ratio = ahead[i] / pivot
            value = rhs / pivot
        else:
            ratio = 0.0
            value = x
        table[W, i] = value
        table[T, i] = ratio
    return True


@inner
def _substitute(table: HostArray, step: int) -> None:
    n = table.shape[1]
    end = n - 1 if step > 0 else 0
    x = 0.0
    for k in upto(n):
        i = end - k * step
        x = clip(table[W, i] - table[T, i] * x, table[LOWER, i], table[UPPER, i])
        table[X, i] = x


@inner
def _is_settled(table: HostArray) -> bool:
    count = 0
    for i in upto(table.shape[1]):
        error = violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i])
        count += not error <= NOISE * table[T, i] + UNDERFLOW
    return count == 0


@kernel
def solve(bands: HostArray, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool) -> Outcome:
    """Solve from the table's x."""
    _evaluate(bands, table)
    passed, start_norm, start_size = quick_test(bands, 1, table, rtol, atol, single, False)
    if passed:
        return SOLVED, 0, start_norm, start_norm
    if not start_size < np.inf:
        return HOPELESS, 0, start_norm, start_norm

    # With one free boundary, a pass from the free end finds it, wherever it has moved.
    step = -1 if _is_held(table, 0) else 1
    for nit in upto(1, MOST_PASSES + 1):
        if not _eliminate(bands, table, step):
            return HOPELESS, nit, start_norm, np.nan
        _substitute(table, step)
        _evaluate(bands, table)
        if _is_settled(table) or nit == maxiter:
            if tidy(table, True, single):
                _evaluate(bands, table)
            passed, norm, size = quick_test(bands, 1, table, rtol, atol, single, True)
            if not size < MAX_GROWTH * start_size:
                return HOPELESS, nit, start_norm, norm
            return SOLVED if passed else UNVERIFIED, nit, start_norm, norm
        step = -step
    return UNSETTLED, MOST_PASSES, start_norm, np.nan
