"""Lemke's method, for what block pivoting cannot do: a singular M, or one that is no P-matrix.

`methods/_lemke.py` is the definition. This twin breaks ties by the size of the pivot, and not lexicographically: that
is more stable, and a path that cycles is left to the definition.
"""

from typing import Any, NamedTuple

import numpy as np

from .... import _clock
from ...._types import HostArray, Indices
from ...answer import Answer, one_by_one, stretches, unanswered
from ...standard_form import StandardForm
from ..intrinsics import compile_compactly, larger, smaller, span, upto
from ..jit import kernel, pasted
from .dense import as_rows, batch_answer, blank_outcomes
from .dense_steps import evaluate
from .endings import HOPELESS, SOLVED, UNVERIFIED, Outcome, answer
from .quick_test import quick_test
from .table import LOWER, ROWS, UPPER, Bound, W, X, into_box, load, load_entry
from .tableau import BASIC, COLUMN_OF, COLUMN_SCALES, ROW_SCALES, equilibrate, fill, pivot, read_off

# A path usually has one to three pivots for each unknown. A far longer one is cycling, or exponential.
_PIVOTS_PER_UNKNOWN = 10
_SPARE_PIVOTS = 100
_SHORT_PATH = 64  # for a large problem: enough where few entries of a solution are positive

# M is equilibrated and the largest −qᵢ is 1, so these are measured against 1. Each is for float64 and float32 data.
_LEAST_PIVOT = (1e-9, 1e-5)  # a smaller entry may be a zero that rounding has disturbed
_SLACK = (1e-11, 1e-7)  # by which a value may turn negative for the sake of a larger pivot (Harris)
_STRANDED = 100  # a ray on which z₀ is within so many slacks of zero has all but solved the problem
_ENTRIES_PER_STRETCH = 2**27  # of the tableau, over the pivots between two looks at the clock
_LARGEST_IN_ONE_CALL = 200  # the order up to which a batch's member follows its paths without such a look
_MOST_ADDED = 500  # unknowns in a standard form that has more of them than M: such a problem is a program

# How a stretch of a path ends.
_ENDED, _FAILED, _PAUSED = range(3)


class _Work(NamedTuple):
    x: HostArray
    tableau: HostArray
    scales: HostArray
    labels: Indices

    @classmethod
    def of(cls, n: int) -> "_Work":
        return cls(np.empty(n), np.empty((n + 2, n)), np.empty((2, n)), np.empty((2, 2 * n + 1), np.int64))


class LemkePath:
    """Lemke's path, and then Lemke and Howson's. M is as for `DensePivoting`, and `nit` counts the pivots.

    If it `is_short` they end after a few pivots, which is all that a large problem can afford at first.
    """

    def __init__(self, M: Any, is_short: bool = False) -> None:
        self._M = np.ascontiguousarray(M if type(M) is np.ndarray else M.toarray(), np.float64)
        self._is_short = is_short

    def _most_pivots(self, n: int, maxiter: int) -> int:
        return min(maxiter, _SHORT_PATH if self._is_short else _PIVOTS_PER_UNKNOWN * n + _SPARE_PIVOTS)

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer | None:  # fmt: skip
        M = self._M
        n = len(q)
        table = np.empty((ROWS, n))
        load(table, q, lower, upper, 0.0 if x0 is None else x0, single)
        start = _judge(M, table, table[X], rtol, atol, single, False)
        if start[0] != UNVERIFIED:
            return answer(table, start)
        if _are_standard(lower, upper):
            x, pivots = self._end_of_path(M, np.ascontiguousarray(q), maxiter, single)
        else:
            lower = np.full(n, lower)
            upper = np.full(n, upper)
            added = np.count_nonzero(np.isfinite(lower) == np.isfinite(upper))
            if added and n + added > _MOST_ADDED:
                return None
            with np.errstate(all="ignore"):
                form = StandardForm(M, q, lower, upper)
                x, pivots = self._end_of_path(form.M, form.q, maxiter, single)
                x = None if x is None else form.restore(x)
        ending, _, _, norm = (HOPELESS, 0, 0, np.nan) if x is None else _judge(M, table, x, rtol, atol, single, True)
        return answer(table, (ending, max(pivots, 1), start[2], norm))

    def _end_of_path(self, M: HostArray, q: HostArray, maxiter: int, single: bool) -> tuple[HostArray | None, int]:
        """For the bounds 0 and ∞: the end of the first path that has one, or else None; and the pivots taken."""
        work = _Work.of(len(q))
        clock = _clock.current()
        most = self._most_pivots(len(q), maxiter)
        stretch = max(2, _ENTRIES_PER_STRETCH // M.size)
        spent = 0
        for covers in (True, False):
            state, pivots, entering = _PAUSED, 0, 0
            while state == _PAUSED and spent + pivots < most and not clock.is_over():
                pause = min(pivots + stretch, most - spent)
                state, pivots, entering = _follow_path(M, q, *work, covers, pivots, entering, pause, single)
            spent += pivots
            if state == _ENDED:
                return work.x, spent
        return None, spent

    def solve_many(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        members, n = q.shape
        M = self._M if self._M.ndim == 3 else self._M[None]
        whole = unanswered(members, n, (n,))
        if n > _LARGEST_IN_ONE_CALL or not _are_standard(lower, upper):

            def solver_of(k: int) -> Any:
                return LemkePath(M[k * len(M) // members], self._is_short).solve

            return one_by_one(solver_of, whole, (q, lower, upper, x0), rtol, atol, maxiter, single)
        outcomes = blank_outcomes(members)
        vectors = as_rows(q, n), as_rows(0.0 if x0 is None else x0, n)
        work = np.empty((ROWS, n)), *_Work.of(n)
        limits = rtol, atol, self._most_pivots(n, maxiter), single
        for first, count in stretches(members, n**3):
            _solve_members(first, count, M, *vectors, whole.x, whole.extra, outcomes, *work, *limits)
        return batch_answer(whole, outcomes)


def _are_standard(lower: Bound, upper: Bound) -> bool:
    if type(lower) is type(upper) is float:
        return lower == 0 and upper == np.inf
    return not np.any(lower) and bool(np.all(upper == np.inf))


@kernel
def _judge(
    M: HostArray, table: HostArray, x: HostArray, rtol: float, atol: float, single: bool, is_solved_for: bool
) -> Outcome:
    """Put x in the table, and apply the quick test."""
    for i in span(len(x)):
        table[X, i] = into_box(x[i], table[LOWER, i], table[UPPER, i], single)
    evaluate(M, table)
    passed, norm, size = quick_test(M, -1, table, rtol, atol, single, is_solved_for)
    return SOLVED if passed else UNVERIFIED if size < np.inf else HOPELESS, 0, norm, norm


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
    covers: bool, pivots: int, entering: int, pause: int, single: bool,
) -> tuple[int, int, int]:  # fmt: skip
    """Go on from so many `pivots` until there are `pause`. Returns how that ended, the pivots, and what enters next.

    In a bimatrix game every covering vector leads to a ray. So unless it `covers`, the path is Lemke and Howson's, on
    which the first of the x enters in place of z₀.
    """
    compile_compactly()
    n = len(M)
    values = tableau[n + 1]
    basic = labels[BASIC]
    column_of = labels[COLUMN_OF]
    least_pivot = _LEAST_PIVOT[1] if single else _LEAST_PIVOT[0]
    slack = _SLACK[1] if single else _SLACK[0]
    if pivots == 0:
        equilibrate(M, scales[ROW_SCALES], scales[COLUMN_SCALES])
        fill(M, q, scales[ROW_SCALES], scales[COLUMN_SCALES], tableau, labels)
        entering = 2 * n if covers else n
    final = 2 * n if covers else 0
    opening_pivots = 1 if covers else 2
    while True:
        if pivots >= pause:
            return _PAUSED, pivots, entering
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
            return _FAILED, pivots, entering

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
                    return _FAILED, pivots, entering
        if has_ended:
            break
        entering = leaving + n if leaving < n else leaving - n  # its complement

    read_off(M, q, x, tableau, scales, labels)
    return _ENDED, pivots, entering


_judge_member = pasted(_judge)
_follow_members_path = pasted(_follow_path)


@kernel
def _solve_members(
    first: int, count: int, M: HostArray, q: HostArray, x0: HostArray, x: HostArray, w: HostArray, outcomes: HostArray,
    table: HostArray, end: HostArray, tableau: HostArray, scales: HostArray, labels: Indices,
    rtol: float, atol: float, most_pivots: int, single: bool,
) -> None:  # fmt: skip
    """`LemkePath.solve` for `count` members from `first` on, with the bounds 0 and ∞."""
    compile_compactly()
    for k in span(first, first + count):
        matrix = M[k * len(M) // len(q)]
        for i in span(len(end)):
            load_entry(table, i, q[k, i], 0.0, np.inf, x0[k * (len(x0) > 1), i], single)
            end[i] = table[X, i]
        spent = 0
        for path in span(3):  # the start, and then each path
            state = _ENDED
            if path > 0:
                left = most_pivots - spent
                state, pivots, _ = _follow_members_path(
                    matrix, q[k], end, tableau, scales, labels, path == 1, 0, 0, left, single
                )
                spent += larger(pivots, 1)
            if state != _ENDED:
                continue
            ending, _, _, norm = _judge_member(matrix, table, end, rtol, atol, single, path > 0)
            if path == 0:
                outcomes[2, k] = norm
            if (path > 0) | (ending != UNVERIFIED):
                outcomes[0, k] = ending
                outcomes[3, k] = norm
                break
        outcomes[1, k] = spent
        for i in span(len(end)):
            x[k, i] = table[X, i]
            w[k, i] = table[W, i]
