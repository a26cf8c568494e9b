"""The test of success that the compiled LCP solvers apply.

With t = |q| + |M||x|, and violationᵢ = |wᵢ| or 0 where a bound accounts for wᵢ's sign, every row needs

    violationᵢ ≤ max(atol, min(rtol ‖q‖∞, (2 ε_given + 16 ε) tᵢ)).

The huge x of a singular block meets that too. It leaves some qᵢ unanswered, and so a row with qᵢ ≠ 0 also needs a
violation under √rtol |qᵢ|. Where that qᵢ is only noise, `noise` or the driver's full test will pass the point.

Where the bounds drive the problem and q is lost, the row's own |M||x| replaces ‖q‖∞, up to its value at the bounds.

Far from its loads a solution decays to subnormal numbers, whose rounding no longer shrinks with t. A row that is
within that rounding needs only rtol ‖q‖∞.
"""

import math

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, larger, smaller, upto
from ..jit import inner, subroutine
from ..scalars import EPSILON, ROUNDING, SINGLE_ROUNDING
from .table import DIAGONAL, LOWER, UPPER, Q, T, W, X

# A q under this share of Mx is lost in its rounding. It is the float64 figure of `_reference` in _problems/lcp.py.
_LOST_SHARE = 16 * EPSILON / 1e-8
UNDERFLOW = float(np.finfo(np.float64).tiny)  # under this, rounding errors stop shrinking with t
_SINGLE_TINY = float(np.finfo(np.float32).tiny)
# What rounding a subnormal x to float32 does to a row, in units of its diagonal.
_SINGLE_SUBNORMAL_ROUNDING = 16 * float(np.finfo(np.float32).smallest_subnormal)


@inner
def violation(x: float, w: float, lower: float, upper: float) -> float:
    is_excused = ((x == lower) & (w > 0)) | ((x == upper) & (w < 0))
    return 0.0 if is_excused else abs(w)


@subroutine
def verdict(table: HostArray, rtol: float, atol: float, single: bool) -> tuple[bool, float, float]:
    """Whether x passes, ‖x − clip(x − w)‖∞, and the sum of t. x must be in the box, and w and t must belong to it.

    The sum is finite only if x, w, t, q and every entry of M are, since 0 · ∞ is NaN.
    """
    n = table.shape[1]
    q_norm = 0.0
    residual_norm = 0.0
    bound_terms = 0.0  # at most the largest entry of |M||x| at the point of the box nearest to 0
    for i in upto(n):
        x = table[X, i]
        # This form of x − clip(x − w) does not lose a small w beside a large x.
        residual = smaller(larger(table[W, i], x - table[UPPER, i]), x - table[LOWER, i])
        residual_norm = larger(residual_norm, abs(residual))
        q_norm = larger(q_norm, abs(table[Q, i]))
        bound_terms = larger(bound_terms, abs(table[DIAGONAL, i] * clip(0.0, table[LOWER, i], table[UPPER, i])))
    if q_norm >= _LOST_SHARE * bound_terms:
        bound_terms = 0.0

    rounding = SINGLE_ROUNDING if single else ROUNDING
    subnormal_rounding = _SINGLE_SUBNORMAL_ROUNDING if single else 0.0
    root_rtol = math.sqrt(rtol)
    failures = 0
    t_sum = 0.0
    for i in upto(n):
        amount = violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i])
        load = abs(table[Q, i])
        diagonal = abs(table[DIAGONAL, i])
        # A computed violation under the rounding of its sum may be luck.
        unsure = amount + EPSILON * table[T, i]
        has_underflowed = unsure < 2 * UNDERFLOW + smaller(subnormal_rounding * diagonal, _SINGLE_TINY)
        is_held = (amount == 0) & (table[W, i] != 0)
        is_over_rounding = amount > larger(atol, rounding * table[T, i])
        is_unanswered = (not is_held) & (load != 0) & (unsure > larger(atol, root_rtol * load))
        failures += amount > larger(atol, rtol * larger(q_norm, smaller(table[T, i] - load, bound_terms)))
        failures += (is_over_rounding | is_unanswered) & (not has_underflowed)
        t_sum += table[T, i]
    return failures == 0 and t_sum < np.inf, residual_norm, t_sum
