"""One problem on a `Form`, with each block in the units of its drive; and the quick test of a point.

The quick test is the first branch of each condition in `_verify/lcp.py`, with a margin on the drive.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._bounds import FAR_BOUND
from ...._types import Counts, HostArray
from ..factorisations.ldl import Csr
from ..intrinsics import clip, compile_compactly, larger, smaller, span
from ..jit import inner, kernel, subroutine
from ..lcp.quick_test import violation
from ..lcp.table import into_box
from ..scalars import EPSILON, ROUNDING, SINGLE_ROUNDING
from .form import power_of_two

# The rows of a problem's table. X is the point on trial, with w = Mx − b and t = |b| + |M||x|. The caller's x is X
# times X_UNIT. Rows that are indexed by a block hold one number for each.
X, W, T, B, LOWER, UPPER, X_UNIT, W_UNIT, CORNER, BLOCK_DRIVE, _BLOCK_SIZE = range(11)
ROWS = 11

# A verdict. A point is accurate if it has all the digits, and passes if no rounding could hide anything.
FAILS, ACCURATE, PASSES = range(3)

_MARGIN = 16  # on the drive: the full test's units may differ from these by a few factors of two
_NOISE = 2e-12  # of a block's largest unknown, as in the full test
_ZERO_ROW_ROUNDINGS = 100  # likewise
_LEAST_RTOL = 1e-8  # likewise
_LOOSENESS = 1e4  # likewise
_SAFE_DRIVE = 2.0**200  # within which no scaled number leaves the range
_TINY = float(np.finfo(np.float64).tiny)


class Posed(NamedTuple):
    M: Csr
    blocks: Counts
    table: HostArray


@subroutine
def evaluate(M: Csr, table: HostArray) -> None:
    for i in span(table.shape[1]):
        w = 0.0
        t = 0.0
        for p in span(M.indptr[i], M.indptr[i + 1]):
            term = M.data[p] * table[X, M.indices[p]]
            w += term
            t += abs(term)
        table[W, i] = w - table[B, i]
        table[T, i] = t + abs(table[B, i])


@kernel
def pose(problem: Posed, scale: HostArray, q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray) -> float:
    """Fill in the table, with the start on trial. Returns ‖q‖∞, or NaN if the data are bad or of extreme size."""
    compile_compactly()
    M, blocks, table = problem
    n = len(scale)
    q_norm = 0.0
    for i in span(n):
        table[B, i] = -q[i] * scale[i]
        table[LOWER, i] = lower[i] / scale[i]
        table[UPPER, i] = upper[i] / scale[i]
        q_norm = larger(q_norm, abs(q[i]))
        nearest = clip(0.0, table[LOWER, i], table[UPPER, i])
        if not (table[LOWER, i] <= table[UPPER, i] and abs(table[B, i]) + abs(nearest) + abs(x0[i]) < np.inf):
            return np.nan
    _find_least_drive(problem)
    worst = 0.0
    for i in span(n):
        nearest = clip(0.0, table[LOWER, i], table[UPPER, i])
        worst = larger(worst, violation(nearest, table[X_UNIT, i], table[LOWER, i], table[UPPER, i]) / scale[i])
    if worst > 0:
        q_norm = smaller(q_norm, _LOOSENESS * worst)

    least_drive = np.inf  # in the caller's units
    for i in span(n):
        if M.indptr[i] < M.indptr[i + 1] and table[BLOCK_DRIVE, blocks[i]] > 0:
            least_drive = smaller(least_drive, table[BLOCK_DRIVE, blocks[i]] / scale[i])
    for i in span(n):
        is_zero_row = M.indptr[i] == M.indptr[i + 1]
        if is_zero_row and abs(q[i]) <= _ZERO_ROW_ROUNDINGS * EPSILON * least_drive / _MARGIN < np.inf:
            table[BLOCK_DRIVE, i] = 0.0
            table[T, i] = -1.0  # marks a q that is rounding
        drive = table[BLOCK_DRIVE, blocks[i]]
        if not (drive == 0 or 1 / _SAFE_DRIVE < drive < _SAFE_DRIVE):
            return np.nan
        size = power_of_two(drive) if drive > 0 else 1.0
        table[X_UNIT, i] = scale[i] * size
        table[W_UNIT, i] = size / scale[i]
        table[B, i] = 0.0 if table[T, i] < 0 else table[B, i] / size
        table[LOWER, i] /= size
        table[UPPER, i] /= size
        table[CORNER, i] /= size
        table[X, i] = clip(x0[i] / table[X_UNIT, i], table[LOWER, i], table[UPPER, i])
    for i in span(n):
        if blocks[i] == i:
            table[BLOCK_DRIVE, i] *= scale[i] / table[X_UNIT, i]
    return q_norm


@inner
def _find_least_drive(problem: Posed) -> None:
    """The twin of `least_drive`. X_UNIT and W_UNIT are scratch, for the first corner's w and its blocks' drives."""
    M, blocks, table = problem
    n = len(blocks)
    for corner in span(4):
        is_new = corner == 0
        for i in span(n):
            lower = table[LOWER, i]
            upper = table[UPPER, i]
            z = nearest = clip(0.0, lower, upper)
            if corner == 3:
                stepped = nearest - table[X_UNIT, i]
                z = lower if stepped < lower else upper if stepped > upper else nearest
            elif corner > 0:
                bound = lower if corner == 1 else upper
                z = bound if abs(bound - nearest) < FAR_BOUND * table[W_UNIT, blocks[i]] else nearest
            is_new |= z != nearest
            table[X, i] = z
            table[_BLOCK_SIZE, i] = 0.0
        if not is_new:
            continue
        evaluate(M, table)
        for i in span(n):
            amount = violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i])
            table[_BLOCK_SIZE, blocks[i]] = larger(table[_BLOCK_SIZE, blocks[i]], amount)
        for done in span(n):
            i = n - 1 - done  # a block's first row, which holds its numbers, comes last
            if corner == 0:
                table[X_UNIT, i] = table[W, i]
                table[W_UNIT, i] = table[_BLOCK_SIZE, i]
            if corner == 0 or table[_BLOCK_SIZE, blocks[i]] < table[BLOCK_DRIVE, blocks[i]]:
                table[CORNER, i] = table[X, i]
                table[BLOCK_DRIVE, i] = table[_BLOCK_SIZE, i]


@kernel
def judge(problem: Posed, q_norm: float, rtol: float, atol: float, single: bool) -> tuple[int, float]:
    """The verdict on the point on trial, once it is in the box and in the caller's precision; and its residual."""
    compile_compactly()
    M, blocks, table = problem
    n = len(blocks)
    for i in span(n):
        unit = table[X_UNIT, i]
        table[X, i] = into_box(table[X, i] * unit, table[LOWER, i] * unit, table[UPPER, i] * unit, single) / unit
        table[_BLOCK_SIZE, i] = 0.0
        table[_BLOCK_SIZE, blocks[i]] = larger(table[_BLOCK_SIZE, blocks[i]], abs(table[X, i]))
    evaluate(M, table)

    rounding = SINGLE_ROUNDING if single else ROUNDING
    root_rtol = math.sqrt(rtol)
    is_accurate = is_significant = True
    residual_norm = 0.0
    for i in span(n):
        x = table[X, i]
        w = table[W, i]
        t = table[T, i]
        natural = clip(
            w * table[W_UNIT, i], (x - table[UPPER, i]) * table[X_UNIT, i], (x - table[LOWER, i]) * table[X_UNIT, i]
        )
        residual_norm = larger(residual_norm, abs(natural))
        amount = violation(x, w, table[LOWER, i], table[UPPER, i])
        if atol > 0 and amount * table[W_UNIT, i] <= atol and t < np.inf:
            continue
        drive = table[BLOCK_DRIVE, blocks[i]] / _MARGIN
        noise = _NOISE * table[_BLOCK_SIZE, blocks[i]] / _MARGIN  # a row's largest entry is about 1
        tolerated = smaller(rtol * smaller(drive, q_norm / table[W_UNIT, i]), root_rtol * t + noise)
        is_accurate &= (amount <= larger(smaller(rounding, rtol) * t, tolerated)) & (t < np.inf)
        excess = amount if amount > 0 else -abs(w)
        is_significant &= excess + EPSILON * t <= larger(rtol, _LEAST_RTOL) * drive + _TINY
    return (PASSES if is_significant else ACCURATE) if is_accurate else FAILS, residual_norm
