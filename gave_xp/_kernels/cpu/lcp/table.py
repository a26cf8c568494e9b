"""The vectors of one LCP, kept as the rows of one array, called its table.

So the solvers are compiled once, whether the caller gave numbers, strided arrays or read-only ones, and a call passes
few arguments. Only the short loop that fills the table is compiled for each kind of input.
"""

from typing import Any, TypeAlias

import numpy as np

from ...._types import HostArray
from ..jit import inner, kernel

# w = Mx + q, t = |q| + |M||x|, and the diagonal is M's. Unsigned indices are quicker to compile.
X, W, T, Q, LOWER, UPPER, DIAGONAL = map(np.uint64, range(7))
ROWS = 7

Bound: TypeAlias = float | HostArray


@inner
def into_box(x: float, lower: float, upper: float, single: bool) -> float:
    """The nearest point of the box, rounded to float32 if `single`. A bound is kept exactly."""
    if single & (lower < x) & (x < upper):
        x = float(np.float32(x))
    return min(max(x, lower), upper)


@kernel
def load(table: HostArray, q: HostArray, lower: Any, upper: Any, x0: Any, single: bool) -> None:
    """Fill in q, the bounds, and the start moved into the box. Each of the last three may be a float.

    Where the start is not finite, or the bounds are NaN or crossed, x is NaN, which fails every later test.
    """
    for i in range(np.uint64(len(q))):
        low = lower if isinstance(lower, float) else lower[i]
        high = upper if isinstance(upper, float) else upper[i]
        x = x0 if isinstance(x0, float) else x0[i]
        is_valid = (low <= high) & (abs(x) < np.inf)
        table[X, i] = into_box(x, low, high, single) if is_valid else np.nan
        table[Q, i] = q[i]
        table[LOWER, i] = low
        table[UPPER, i] = high
