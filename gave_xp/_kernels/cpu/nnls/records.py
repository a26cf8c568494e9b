"""The arrays through which the steps of a least-squares solve talk to each other.

`matrices` is flat, and holds the m×n matrix L of each group. `prepared` has a row for each group, which starts with
the norms of L's columns. `records` has a row for each member: the fields below, then x, g = Lᵀr and the two bounds,
each of length n, then c and r = Lx − c, each of length m. Each group has the same number of consecutive members.
"""

from typing import NamedTuple

import numpy as np

from ...._types import HostArray
from ..intrinsics import floats_at, span
from ..jit import inner

STATE = 0
NIT = 1
START_NORM = 2
RESIDUAL_NORM = 3
OPTIMALITY = 4
HAS_GIVEN_UP = 5  # pivoting has, on this member
NEEDS_REFINING = 6  # the last run lost digits, so another follows even if x passes
C_NORM = 7
X = 8

# The states. The methods run on the OPEN members, and leave them MOVED.
NEW, MOVED, DOUBTFUL, OPEN, SOLVED, INVALID = range(6)

# A call of a method pauses once it has done so many multiplications, so that the clock and Ctrl-C are seen. It leaves
# what it needs to go on in the first entries of its work array.
WORK_PER_CALL = 2**28
SAVED = 8

# In a second run, a variable that moves Lx by less than this share of ‖c‖₂ starts at its bound. It is usually a zero
# that rounding disturbed, which spoils the rows where c is zero. If not, the method brings it back.
NEGLIGIBLE = 1e-11

# Between these, no product of two norms overflows, and none underflows even when multiplied by ε².
_LEAST_SQUARE = 1e-240
_GREATEST_SQUARE = 1e240


class Layout(NamedTuple):
    """Where the vectors that Python reads or writes lie in a record."""

    x: slice
    lower: slice
    upper: slice
    c: slice
    size: int


def layout(m: int, n: int) -> Layout:
    return Layout(
        x=slice(X, X + n),
        lower=slice(X + 2 * n, X + 3 * n),
        upper=slice(X + 3 * n, X + 4 * n),
        c=slice(X + 4 * n, X + 4 * n + m),
        size=X + 4 * n + 2 * m,
    )


def blank_records(where: Layout, members: int) -> HostArray:
    """Records of problems with c = 0, x = 0 and the bounds 0 ≤ x."""
    records = np.zeros((members, where.size))
    records[:, where.upper] = np.inf
    return records


@inner
def safe_norm(squares: float, entries: HostArray, stride: int, count: int) -> float:
    """The norm of every `stride`th entry, from their sum of squares; NaN if it is too large, too small or NaN."""
    if _LEAST_SQUARE < squares < _GREATEST_SQUARE:
        return np.sqrt(squares)
    for i in span(count):
        if entries[i * stride] != 0:
            return np.nan
    return 0.0


class Vectors(NamedTuple):
    x: HostArray
    g: HostArray
    lower: HostArray
    upper: HostArray
    c: HostArray
    r: HostArray


@inner
def vectors_of(record: HostArray, m: int, n: int) -> Vectors:
    """Views of a record's vectors. This and `layout` are the only code that knows where they lie."""
    return Vectors(
        floats_at(record, X, (n,)),
        floats_at(record, X + n, (n,)),
        floats_at(record, X + 2 * n, (n,)),
        floats_at(record, X + 3 * n, (n,)),
        floats_at(record, X + 4 * n, (m,)),
        floats_at(record, X + 4 * n + m, (m,)),
    )
