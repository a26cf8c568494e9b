"""The test of success that the compiled LCP solvers apply.

With t = |q| + |M||x|, and violationᵢ = |wᵢ| or 0 where a bound accounts for wᵢ's sign, every row needs

    violationᵢ ≤ max(atol, min(rtol ‖q‖∞, (2 ε_given + 16 ε) tᵢ)).

The huge x of a singular block meets that too. It leaves some qᵢ unanswered, and so a row with qᵢ ≠ 0 also needs a
violation under √rtol |qᵢ|. Where that qᵢ is only noise, `noise` or the driver's full test will pass the point.
"""

import math

import numpy as np

from ...._types import HostArray
from ..intrinsics import larger, smaller, upto
from ..jit import inner, subroutine
from ..scalars import EPSILON, ROUNDING, SINGLE_ROUNDING
from .table import LOWER, UPPER, Q, T, W, X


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
    for i in upto(n):
        x = table[X, i]
        # This form of x − clip(x − w) does not lose a small w beside a large x.
        residual = smaller(larger(table[W, i], x - table[UPPER, i]), x - table[LOWER, i])
        residual_norm = larger(residual_norm, abs(residual))
        q_norm = larger(q_norm, abs(table[Q, i]))

    rounding = SINGLE_ROUNDING if single else ROUNDING
    root_rtol = math.sqrt(rtol)
    failures = 0
    t_sum = 0.0
    for i in upto(n):
        amount = violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i])
        failures += amount > larger(atol, smaller(rtol * q_norm, rounding * table[T, i]))
        # A computed violation under the rounding of its sum may be luck.
        is_held = (amount == 0) & (table[W, i] != 0)
        unsure = amount + EPSILON * table[T, i]
        failures += (not is_held) & (table[Q, i] != 0) & (unsure > larger(atol, root_rtol * abs(table[Q, i])))
        t_sum += table[T, i]
    return failures == 0 and t_sum < np.inf, residual_norm, t_sum
