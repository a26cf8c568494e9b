"""The twin of the LCP's quick test in `_verify/lcp.py`, for a dense or a banded M.

With t = |q| + |M||x|, every row needs a violation v within atol, or else

    vᵢ ≤ min(ρ tᵢ, rtol ‖q‖∞)   and   vᵢ + ε tᵢ ≤ rtol · sᵢ,

where sᵢ are the terms that the data supply directly. Two kinds of row have none, and are held to the rest:

- One far from every q, as in a time step. If x was just solved for on its face, it is the data's own, and the row
  needs only vᵢ + ε tᵢ ≤ rtol times the largest q of a free row.
- One whose terms have decayed to subnormal numbers, whose rounding no longer shrinks with t.
"""

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, larger, smaller, span, upto
from ..jit import inner, subroutine
from ..scalars import EPSILON, ROUNDING, SINGLE_ROUNDING
from .table import DIAGONAL, LOWER, UPPER, Q, T, W, X

# A q under this share of Mx is lost in its rounding, and Mx takes its place.
_LOST_SHARE = 16 * EPSILON / 1e-8
UNDERFLOW = float(np.finfo(np.float64).tiny)  # under this, rounding errors stop shrinking with t
_SINGLE_TINY = float(np.finfo(np.float32).tiny)
# What rounding a subnormal x to float32 does to a row, in units of its diagonal.
_SINGLE_SUBNORMAL_ROUNDING = 16 * float(np.finfo(np.float32).smallest_subnormal)


@inner
def violation(x: float, w: float, lower: float, upper: float) -> float:
    is_excused = ((x == lower) & (w > 0)) | ((x == upper) & (w < 0))
    return 0.0 if is_excused else abs(w)


@inner
def _supplied(M: HostArray, below: int, table: HostArray, i: int, enough: float) -> float:
    """sᵢ, or any part of it that is `enough`. `below` is the band's reach under the diagonal, or −1 for a dense M."""
    n = table.shape[1]
    total = abs(table[Q, i])
    for k in span(n if below < 0 else len(M)):
        j = k if below < 0 else i + k - below
        if (j < 0) | (j >= n):
            continue
        size = abs(table[X, j])
        if (table[LOWER, j] < table[X, j]) & (table[X, j] < table[UPPER, j]):
            diagonal = abs(table[DIAGONAL, j])
            size = smaller(size, abs(table[Q, j]) / diagonal) if diagonal > 0 else 0.0
        total += abs(M[i, k] if below < 0 else M[k, i]) * size
        if total >= enough:
            break
    return total


@subroutine
def quick_test(
    M: HostArray, below: int, table: HostArray, rtol: float, atol: float, single: bool, is_solved_for: bool
) -> tuple[bool, float, float]:
    """Whether x passes, ‖x − clip(x − w)‖∞, and the sum of t. x must be in the box, and w and t must belong to it.

    The sum is finite only if x, w, t, q and every entry of M are, since 0 · ∞ is NaN.
    """
    n = table.shape[1]
    q_norm = 0.0
    free_q_norm = 0.0
    residual_norm = 0.0
    bound_terms = 0.0  # at most the largest entry of |M||x| at the point of the box nearest to 0
    t_sum = 0.0
    for i in upto(n):
        x = table[X, i]
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        # This form of x − clip(x − w) does not lose a small w beside a large x.
        residual_norm = larger(residual_norm, abs(smaller(larger(table[W, i], x - upper), x - lower)))
        q_norm = larger(q_norm, abs(table[Q, i]))
        free_q_norm = larger(free_q_norm, abs(table[Q, i]) * ((lower < x) & (x < upper)))
        bound_terms = larger(bound_terms, abs(table[DIAGONAL, i] * clip(0.0, lower, upper)))
        t_sum += table[T, i]
    cap = rtol * (bound_terms if q_norm < _LOST_SHARE * bound_terms else q_norm)
    if not (t_sum < np.inf and residual_norm <= larger(atol, cap)):
        return False, residual_norm, t_sum

    rounding = SINGLE_ROUNDING if single else ROUNDING
    subnormal_rounding = _SINGLE_SUBNORMAL_ROUNDING if single else 0.0
    unsupplied_limit = is_solved_for * rtol * larger(free_q_norm, bound_terms)
    for i in span(n):
        w = table[W, i]
        amount = violation(table[X, i], w, table[LOWER, i], table[UPPER, i])
        # A computed violation under the rounding of its sum may be luck, and so may a margin.
        uncertain = EPSILON * table[T, i] + (amount if amount > 0 else -abs(w))
        is_accurate = amount <= smaller(rounding * table[T, i], cap)
        if (is_accurate & (uncertain <= rtol * abs(table[Q, i]))) | ((atol > 0) & (amount <= atol)):
            continue
        if (amount <= cap) & (
            uncertain < 2 * UNDERFLOW + smaller(subnormal_rounding * abs(table[DIAGONAL, i]), _SINGLE_TINY)
        ):
            continue
        if not is_accurate:
            return False, residual_norm, t_sum
        supplied = _supplied(M, below, table, i, uncertain / rtol)
        if not uncertain <= (rtol * supplied if supplied > 0 else unsupplied_limit):
            return False, residual_norm, t_sum
    return True, residual_norm, t_sum
