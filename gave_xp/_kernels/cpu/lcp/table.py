"""The vectors of one LCP, kept as the rows of one array, called its table.

So the solvers are compiled once, whether the caller gave numbers, strided arrays or read-only ones, and a call passes
few arguments. Only the short loop that fills the table is compiled for each kind of input.
"""

from typing import TypeAlias

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, entry, upto
from ..jit import inner, kernel

# w = Mx + q, t = |q| + |M||x|, and the diagonal is M's.
X, W, T, Q, LOWER, UPPER, DIAGONAL = range(7)
ROWS = 7

Bound: TypeAlias = float | HostArray


@inner
def into_box(x: float, lower: float, upper: float, single: bool) -> float:
    """The nearest point of the box, rounded to float32 if `single`. A bound is kept exactly."""
    if single & (lower < x) & (x < upper):
        x = float(np.float32(x))
    return clip(x, lower, upper)


@inner
def load_entry(table: HostArray, i: int, q: float, lower: float, upper: float, x0: float, single: bool) -> None:
    """Fill in q, the bounds, and the start moved into the box.

    Where the start is not finite, or the bounds are NaN or crossed, x is NaN, which fails every later test.
    """
    is_valid = (lower <= upper) & (abs(x0) < np.inf)
    table[X, i] = into_box(x0, lower, upper, single) if is_valid else np.nan
    table[Q, i] = q
    table[LOWER, i] = lower
    table[UPPER, i] = upper


@kernel
def load(table: HostArray, q: HostArray, lower: Bound, upper: Bound, x0: Bound, single: bool) -> None:
    """Load every entry."""
    for i in upto(len(q)):
        load_entry(table, i, q[i], entry(lower, i), entry(upper, i), entry(x0, i), single)
