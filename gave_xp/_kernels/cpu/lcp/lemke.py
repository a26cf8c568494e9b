"""Lemke's method, for what block pivoting cannot do: a singular M, or one that is no P-matrix.

`methods/_lemke.py` is the definition. This twin breaks ties by the size of the pivot, and not lexicographically: that
is more stable, and a path that cycles is left to the definition.
"""

import numpy as np

from .... import _tuning as tuning
from ...._types import HostArray, Indices
from ...standard_form import StandardForm
from ..intrinsics import compile_compactly, larger, smaller, span, upto
from ..jit import kernel, pasted
from .table import Bound
from .tableau import BASIC, COLUMN_OF, COLUMN_SCALES, ROW_SCALES, equilibrate, fill, pivot, read_off

METHOD = "lemke"

# A path usually has one to three pivots for each unknown. A far longer one is cycling, or exponential.
_PIVOTS_PER_UNKNOWN = 10
_SPARE_PIVOTS = 100
_SHORT_PATH = 64  # for a large problem: enough where few entries of a solution are positive

# M is equilibrated and its largest load is 1, so these are measured against 1. Each is for float64 and float32 data.
_LEAST_PIVOT = (1e-9, 1e-5)  # a smaller entry may be a zero that rounding has disturbed
_SLACK = (1e-11, 1e-7)  # by which a value may turn negative for the sake of a larger pivot (Harris)
_STRANDED = 100  # a ray on which z₀ is within so many slacks of zero has all but solved the problem


def solve(
    M: HostArray, q: HostArray, lower: Bound, upper: Bound, maxiter: int, single: bool
) -> tuple[HostArray | None, int]:
    """The end of the first path that has one, not yet verified, or else None; and the pivots that were taken."""
    n = len(q)
    if n > tuning.SHORT_PATH_ORDER:
        return None, 0
    if type(lower) is type(upper) is float and lower == 0 and upper == np.inf:
        return _solve_standard(M, np.ascontiguousarray(q), maxiter, single)
    lower = np.full(n, lower)
    upper = np.full(n, upper)
    added = np.count_nonzero(np.isfinite(lower) == np.isfinite(upper))  # unknowns, by the standard form
    if added and n + added > tuning.WHOLE_PATH_ORDER:  # such a problem is a program, and has no short path
        return None, 0
    with np.errstate(all="ignore"):
        form = StandardForm(M, q, lower, upper)
        solution, pivots = _solve_standard(form.M, form.q, maxiter, single)
        return None if solution is None else form.restore(solution), pivots


def _solve_standard(M: HostArray, q: HostArray, maxiter: int, single: bool) -> tuple[HostArray | None, int]:
    n = len(q)
    longest = _PIVOTS_PER_UNKNOWN * n + _SPARE_PIVOTS if n <= tuning.WHOLE_PATH_ORDER else _SHORT_PATH
    most = min(maxiter, longest)
    x = np.empty(n)
    tableau = np.empty((n + 2, n))
    scales = np.empty((2, n))
    labels = np.empty((2, 2 * n + 1), np.int64)
    tolerances = (_LEAST_PIVOT[single], _SLACK[single])
    pivots = 0
    for covers in (True, False):
        has_ended, taken = _follow_path(M, q, x, tableau, scales, labels, covers, most - pivots, *tolerances)
        pivots += taken
        if has_ended:
            return x, pivots
    return None, pivots


@pasted
def _opening_row(column: HostArray, values: HostArray, least_pivot: float) -> int:
    """The entering variable rises until the last negative value that it lifts has reached zero. −1 if it lifts none."""
    row = -1
    longest = 0.0
    for i in span(len(values)):
        if column[i] > least_pivot and -values[i] > longest * column[i]:
            longest = -values[i] / column[i]
            row = i
    return row


@pasted
def _blocking_row(
    column: HostArray, values: HostArray, basic: Indices, final: int, least_pivot: float, slack: float
) -> int:
    """Harris's ratio test: of the rows that all but tie, one that ends the path, or else the largest pivot's.

    It is −1 on a ray. `final` is the number of z₀, or the index i if either of wᵢ and xᵢ ends the path.
    """
    n = len(values)
    largest = 1.0
    for i in upto(n):
        largest = larger(largest, abs(column[i]))
    step = np.inf
    for i in span(n):
        if -column[i] > least_pivot * largest:
            step = smaller(step, (larger(values[i], 0.0) + slack) / -column[i])

    row = -1
    best = least_pivot * largest
    for i in span(n):
        if -column[i] > least_pivot * largest and values[i] <= -column[i] * step:
            if (basic[i] == final) | (basic[i] == final + n):
                return i
            if -column[i] > best:
                best = -column[i]
                row = i
    return row


@kernel
def _follow_path(
    M: HostArray, q: HostArray, x: HostArray, tableau: HostArray, scales: HostArray, labels: Indices,
    covers: bool, most_pivots: int, least_pivot: float, slack: float,
) -> tuple[bool, int]:  # fmt: skip
    """Whether the path ends, at x; and its pivots.

    In a bimatrix game every covering vector leads to a ray. So unless it `covers`, the path is Lemke and Howson's, on
    which the first of the x enters in place of z₀.
    """
    compile_compactly()
    n = len(M)
    values = tableau[n + 1]
    basic = labels[BASIC]
    column_of = labels[COLUMN_OF]
    equilibrate(M, scales[ROW_SCALES], scales[COLUMN_SCALES])
    fill(M, q, scales[ROW_SCALES], scales[COLUMN_SCALES], tableau, labels)

    entering = 2 * n if covers else n
    final = 2 * n if covers else 0
    opening_pivots = 1 if covers else 2
    pivots = 0
    while True:
        if pivots >= most_pivots:
            return False, pivots
        place = column_of[entering]
        if pivots < opening_pivots:
            row = _opening_row(tableau[place], values, least_pivot)
        else:
            row = _blocking_row(tableau[place], values, basic, final, least_pivot, slack)
        if row < 0:
            is_stranded = False
            for i in span(n):
                is_stranded |= (basic[i] == 2 * n) & (values[i] < _STRANDED * slack)
            if is_stranded:
                break
            return False, pivots

        if pivots >= opening_pivots:
            values[row] = larger(values[row], 0.0)  # or the step would go backwards
        pivot(tableau, row, place)
        pivots += 1
        leaving = basic[row]
        basic[row] = entering
        column_of[entering] = -1
        column_of[leaving] = place
        has_ended = (leaving == final) | (leaving == final + n)
        if (pivots == opening_pivots) | (has_ended & (pivots < opening_pivots)):
            for i in span(n):
                if values[i] < -slack:
                    return False, pivots
        if has_ended:
            break
        entering = leaving + n if leaving < n else leaving - n  # its complement

    read_off(M, q, x, tableau, scales, labels)
    return True, pivots
