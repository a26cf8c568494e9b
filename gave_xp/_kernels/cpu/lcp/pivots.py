"""The rules of block principal pivoting (Júdice and Pires, 1994), apart from its linear algebra.

A step holds some entries of x at their bounds, and solves w = 0 for the others, which are free. An index is
misplaced if it is free and leaves the box, or is held and its w has the wrong sign. The next step exchanges them all,
or, when that has stopped reducing their number, only the last (Murty's rule), which cannot cycle on a P-matrix.

The active set is not stored: an entry is held if it equals a bound.
"""

from ...._types import HostArray, Indices
from ..intrinsics import clip, compile_compactly, upto
from ..jit import inner
from ..scalars import EPSILON
from .quick_test import UNDERFLOW, violation
from .table import DIAGONAL, LOWER, UPPER, T, W, X, into_box

BLOCK_TRIES = 10  # block steps in a row that may fail to set a record, before Murty's rule takes over
REFINEMENTS = 3  # one is nearly always enough; bad scaling takes more

NOISE = 8 * EPSILON  # a violation under this share of t exchanges no index; the test allows over twice as much
_SNAP = 4 * EPSILON  # an entry goes to its bound if that changes its own w by less than this share of t
_INACCURATE = 1e-7  # refinement soon removes a backward error under this
# Once t has grown this much, its rounding errors are a thousandth of the data: x then comes of a singular matrix.
MAX_GROWTH = 1e-3 / EPSILON
# Amplified rounding can keep degenerate indices moving. x is still handed on if its residual has fallen this far.
NEARLY_SOLVED = 1e-8


@inner
def _snapped(x: float, lower: float, upper: float, diagonal: float, t: float) -> float:
    """x, or a bound from which only rounding separates it."""
    nearest = lower if x - lower < upper - x else upper
    is_noise = 0 < abs((x - nearest) * diagonal) < _SNAP * t
    return nearest if is_noise else x


@inner
def survey(table: HostArray) -> tuple[int, int, bool]:
    """After a solve: how many indices are misplaced, the last of them, and whether the free rows were solved badly."""
    count = 0
    last = 0
    is_inaccurate = False
    for i in upto(table.shape[1]):
        x = table[X, i]
        t = table[T, i]
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        error = violation(x, table[W, i], lower, upper)
        is_held = (x == lower) | (x == upper)
        snapped = _snapped(x, lower, upper, table[DIAGONAL, i], t)
        is_misplaced = (is_held & (error > NOISE * t + UNDERFLOW)) | (snapped < lower) | (snapped > upper)
        count += is_misplaced
        last = i if is_misplaced else last
        is_inaccurate |= (not is_held) & (error > _INACCURATE * t + UNDERFLOW)
    return count, last, is_inaccurate


@inner
def exchange(table: HostArray, first: int, free: Indices) -> int:
    """Exchange the misplaced indices from `first` on. List the free ones, zero their x, and return their number."""
    compile_compactly()
    count = 0
    for i in upto(table.shape[1]):
        x = table[X, i]
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        is_free = (x != lower) & (x != upper)
        x = clip(x, lower, upper)
        if i >= first:
            is_released = violation(x, table[W, i], lower, upper) > NOISE * table[T, i] + UNDERFLOW
            is_free = ((lower < x) & (x < upper)) | (is_released & (not is_free))
        table[X, i] = 0.0 if is_free else x
        free[count] = i  # written for every index, so that the loop has no branch to mispredict
        count += is_free
    return count


@inner
def tidy(table: HostArray, snaps: bool, single: bool) -> bool:
    """Move x into the box and round it; if `snaps`, put noise-sized entries on their bounds. True if x changed.

    The last refinement does not snap, in case another row depends on an entry that is noise to its own.
    """
    is_changed = False
    for i in upto(table.shape[1]):
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        x = _snapped(table[X, i], lower, upper, table[DIAGONAL, i], snaps * table[T, i])
        x = into_box(x, lower, upper, single)
        is_changed |= x != table[X, i]
        table[X, i] = x
    return is_changed
