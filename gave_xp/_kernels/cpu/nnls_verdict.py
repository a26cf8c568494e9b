"""The test of success for min ‖Lx − c‖₂ over lower ≤ x ≤ upper.

Let r = Lx − c and g = Lᵀr. Column j's violation is |g_j|, or 0 where x_j is at a bound and g_j presses it there.
Let s = |L||x| + |c|, p = |L|ᵀ|r|, and floor = rounding·|L|ᵀs. The column passes if its violation is at most
atol·‖L_j‖₂, or if both

(a) it is at most rtol·‖c‖₂·‖L_j‖₂, and
(b) it is at most max(rtol·p_j, min(floor_j, √rtol·p_j)), or |r_i| ≤ rounding·s_i in every row that the column touches.

Part (b) holds each column to its own terms, so that a heavy row or a block in large units hides nothing.
"""

from typing import Any

import numpy as np

from .jit import inner

EPSILON = float(np.finfo(np.float64).eps)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
SCRATCH_ROWS = 4  # of length n, that `judge` needs

# Any part of the sum p_j bounds it from below, and a row or two usually suffice. Reading further down a column
# would cost more than a pass along the rows.
_ROWS_TO_SAMPLE = 16


@inner
def rounding_level(single: bool) -> float:
    """The relative error allowed in a row: that of storing x, and that of forming the row's sum."""
    if single:
        return 2 * _SINGLE_EPSILON + 16 * EPSILON
    return 18 * EPSILON


@inner
def judge(
    L: Any, norms: Any, c: Any, c_norm: float, lower: Any, upper: Any, x: Any, r: Any, g: Any,
    rtol: float, atol: float, rounding: float, scratch: Any,
) -> tuple[bool, float]:  # fmt: skip
    """Whether x passes, and its optimality: the largest violation_j / (‖L_j‖₂ ‖c‖₂). `norms` holds the ‖L_j‖₂."""
    m, n = L.shape
    doubt, p, floor, unfitted = 0, 1, 2, 3  # the rows of `scratch`
    worst = 0.0
    passes = True
    is_decided = True
    for j in range(n):
        scratch[doubt, j] = 0.0
        violation = abs(g[j])
        if not violation + abs(x[j]) < np.inf:
            return False, np.nan
        if (x[j] <= lower[j] and g[j] > 0) or (x[j] >= upper[j] and g[j] < 0) or violation == 0:
            continue
        scaled = violation / norms[j]
        if scaled > worst:
            worst = scaled
        if scaled <= atol:
            continue
        if not scaled <= rtol * c_norm:
            passes = False
        if not passes:
            continue
        part_of_p = 0.0
        i = 0
        while violation > rtol * part_of_p and i < m and i < _ROWS_TO_SAMPLE:
            part_of_p += abs(L[i, j] * r[i])
            i += 1
        if violation > rtol * part_of_p:
            scratch[doubt, j] = violation
            is_decided = False

    optimality = 0.0
    if c_norm > 0:
        optimality = worst / c_norm
    if is_decided or not passes:
        return passes, optimality

    for j in range(n):
        scratch[p, j] = 0.0
        scratch[floor, j] = 0.0
        scratch[unfitted, j] = 0.0
    for i in range(m):
        s = abs(c[i])
        for j in range(n):
            s += abs(L[i, j] * x[j])
        misfit = abs(r[i])
        is_unfitted = misfit > rounding * s
        for j in range(n):
            entry = abs(L[i, j])
            scratch[p, j] += entry * misfit
            scratch[floor, j] += entry * s
            scratch[unfitted, j] += entry * is_unfitted

    for j in range(n):
        violation = scratch[doubt, j]
        if violation <= rtol * scratch[p, j]:
            continue
        if not scratch[floor, j] < np.inf:
            return False, optimality
        if violation <= rounding * scratch[floor, j] and violation <= np.sqrt(rtol) * scratch[p, j]:
            continue
        if scratch[unfitted, j] > 0:
            return False, optimality
    return True, optimality
