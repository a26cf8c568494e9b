"""The compiled twin of a Newton step on a tridiagonal A with a diagonal B. It reads the caller's own CSR arrays."""

import numpy as np

from ..._types import HostArray
from .intrinsics import span
from .jit import kernel
from .rows import CSR, Rows, rows_of, signed

_MOST_GROWTH = 100.0  # of a pivot over its row's entries. A definite or dominant matrix has none.


def step(A: CSR, beta: HostArray, b: HostArray, signs: HostArray) -> HostArray | None:
    """The solution of (A − diag(β signs))y = b; None if that takes exchanges of rows."""
    y = np.empty_like(b)
    return y if _eliminate(rows_of(A), beta, b, signs, np.empty_like(b), y) else None


@kernel
def _eliminate(A: Rows, beta: HostArray, b: HostArray, signs: HostArray, ratios: HostArray, y: HostArray) -> bool:
    """Thomas's algorithm."""
    ratio = 0.0
    carried = 0.0
    for i in span(b.size):
        below = 0.0
        on = -beta[i] * signs[i]
        above = 0.0
        for k in span(A.starts[i], A.starts[i + 1]):
            offset = signed(A.columns[k]) - i
            below += A.values[k] * (offset < 0)
            on += A.values[k] * (offset == 0)
            above += A.values[k] * (offset > 0)
        pivot = on - below * ratio
        if not 0 < abs(pivot) <= _MOST_GROWTH * (abs(below) + abs(on) + abs(above)):
            return False
        ratio = above / pivot
        carried = (b[i] - below * carried) / pivot
        ratios[i] = ratio
        y[i] = carried
    for back in span(1, b.size):
        i = b.size - 1 - back
        carried = y[i] - ratios[i] * carried
        y[i] = carried
    return True
