"""Block pivoting, and Lawson and Hanson's method, for a dense fit with weights, penalties or a total.

Both work on G = LᵀWL + diag(l2), as Bro and de Jong (1997) do. A row of G is formed when its column first moves, and is
kept while the next member has the same weights. A total is kept by eliminating the shortest free column. Each run
solves for a correction to x, whose gradient was measured on L itself, so a further run refines the last.

The quick test is that of `quick_test`, with the multiplier and the scales of `_problems/fit.py`.
"""

import collections
import itertools
from typing import Any, NamedTuple

import numpy as np

from .... import _clock
from ...._types import HostArray, Indices
from ...answer import Answer
from ..factorisations import cholesky
from ..factorisations.cholesky import padded
from ..intrinsics import LANES, clip, floats_at, load, span, spread, store, upto
from ..jit import kernel, pasted, subroutine
from ..scalars import EPSILON, ROUNDING, SINGLE_ROUNDING
from ..threads import aligned_rows, thread_limit
from .blas import absolute_dot, add_multiple, dot, dots
from .dense import for_each

_PIECE_ENTRIES = 2**22  # of L, times the members: a few milliseconds, after which the clock is read
_RANGE = 1e40  # sizes within this factor of 1 have products that neither overflow nor underflow
_RUNS = 4
_BLOCK_TRIES = 3  # as in `pivoting`
_STEPS_PER_COLUMN = 6  # Lawson and Hanson allow 3
_NOISE = 4 * EPSILON  # a gradient under this share of its terms has no sign
# This share is added to a face's diagonal. Along dependent columns the step is then long, and ends at a bound.
_SHIFT = 4 * EPSILON
_TOTAL_ROUNDING = 100 * EPSILON  # of the longest column times Σ|x|: that row is up to ten times as long
_REFINE_ABOVE = 1e6  # the growth of a pivot's reciprocal, beyond which one run leaves x fewer than nine digits

_AT_LOWER, _FREE, _AT_UPPER = -1.0, 0.0, 1.0


class _Work(NamedTuple):
    """One thread's arrays, padded with zeros to whole cache lines."""

    w: HostArray  # the weights and l2 that G is for
    l2: HostArray
    group: HostArray  # the same for the matrix
    c: HostArray
    r: HostArray  # Lx − c
    weighted: HostArray  # scratch for a vector times w
    lengths: HostArray
    has_row: HostArray
    G: HostArray
    R: HostArray
    l1: HostArray
    lower: HostArray
    upper: HostArray
    x: HostArray
    y: HostArray  # the point of a run
    measured: HostArray  # the gradient at x
    g: HostArray  # the gradient at y
    moved: HostArray  # |y − x|
    rhs: HostArray
    side: HostArray
    free: Indices

    @classmethod
    def of(cls, m: int, n: int, most_free: int) -> "_Work":
        width = padded(n)
        sizes = dict.fromkeys(cls._fields, width) | dict.fromkeys(("w", "c", "r", "weighted"), padded(m))
        sizes |= {"G": n * width, "R": padded(min(n, most_free)) ** 2}
        ends = [*itertools.accumulate(sizes.values())]
        block = aligned_rows(1, ends[-1], np.float64)[0]
        arrays = {name: block[end - size : end] for (name, size), end in zip(sizes.items(), ends, strict=True)}
        work = cls(**arrays | {"G": arrays["G"].reshape(n, width), "free": arrays["free"].view(np.int64)})
        work.group[0] = -1
        return work


class GeneralFitTwin:
    """For a stack of matrices (g, m, n)."""

    def __init__(self, L: HostArray, is_pivoting: bool, most_free: int) -> None:
        groups, self._m, n = L.shape
        self._is_pivoting = is_pivoting
        self._most_free = most_free
        self._columns = aligned_rows(groups * n, padded(self._m), np.float64).reshape(groups, n, -1)
        self._columns[..., : self._m] = L.transpose(0, 2, 1)

    def improve(
        self, answer: Answer, members: Indices, vectors: list[Any], rtol: float, atol: float, maxiter: int, single: bool
    ) -> bool:
        """Go on from `answer` for some members, and return whether any x has moved.

        `vectors` are c, the weights, l1, l2, the total and the bounds. Each has a row for each member, or one for all.
        """
        groups, n, _ = self._columns.shape
        m = self._m
        has_total = vectors[4] is not None
        defaults = (None, np.ones((1, m)), np.zeros((1, n)), np.zeros((1, n)), np.zeros((1, 1)), None, None)
        vectors = [default if own is None else own for own, default in zip(vectors, defaults, strict=True)]
        per_matrix = len(answer.x) // groups
        clock = _clock.current()
        spare: collections.deque[_Work] = collections.deque()
        moves = []

        def solve_piece(piece: slice) -> None:
            if clock.is_over():
                return
            chosen = members[piece]
            is_run = chosen[-1] - chosen[0] == len(chosen) - 1
            index = slice(chosen[0], chosen[-1] + 1) if is_run else chosen
            own = tuple(np.ascontiguousarray(v if len(v) == 1 else v[index], np.float64) for v in vectors)
            try:
                work = spare.pop()
            except IndexError:
                work = _Work.of(m, n, self._most_free)
            options = has_total, self._is_pivoting, rtol, atol, maxiter, single
            moves.append(_solve(self._columns, per_matrix, chosen, *own, *answer, work, *options))
            spare.append(work)

        size = max(1, _PIECE_ENTRIES // (n * (m + n * min(m, n) // LANES)))
        pieces = [slice(first, first + size) for first in range(0, len(members), size)]
        for_each(solve_piece, pieces, thread_limit() if len(pieces) > 1 else 1)
        return any(moves)


@subroutine
def _take(rows: HostArray, k: int, out: HostArray) -> bool:
    """Copy row k, or the only one, and return whether that changed anything."""
    row = rows[k if len(rows) > 1 else 0]
    is_changed = False
    for i in upto(len(row)):
        is_changed |= out[i] != row[i]
        out[i] = row[i]
    return is_changed


@subroutine
def _weigh(work: _Work, v: HostArray) -> float:
    """Put Wv in `weighted`, and return vᵀWv."""
    w, weighted = work.w, work.weighted
    squares = 0.0
    for i in upto(len(v)):
        weighted[i] = w[i] * v[i]
        squares += weighted[i] * v[i]
    return squares


@subroutine
def _safe_length(work: _Work, v: HostArray) -> float:
    """‖√w v‖₂, or NaN if products with v may leave the range of numbers."""
    length = np.sqrt(_weigh(work, v))
    if 1 / _RANGE < length < _RANGE:
        return length
    for i in span(len(v)):
        if (v[i] != 0) & (work.w[i] != 0):
            return np.nan
    return 0.0


@subroutine
def _form_row(columns: HostArray, work: _Work, j: int) -> None:
    _weigh(work, columns[j])
    dots(columns, work.weighted, work.G[j])
    work.G[j, j] += work.l2[j]
    work.has_row[j] = 1.0


@subroutine
def _update_gradient(columns: HostArray, work: _Work) -> None:
    """For y, from that at x."""
    g = work.g
    for j in upto(len(g)):
        g[j] = work.measured[j]
    for j in span(len(columns)):
        change = work.y[j] - work.x[j]
        work.moved[j] = abs(change)
        if change != 0:
            if work.has_row[j] == 0:
                _form_row(columns, work, j)
            add_multiple(change, work.G[j], g)


@subroutine
def _face_step(columns: HostArray, work: _Work, has_total: bool, shortfall: float) -> tuple[int, float]:
    """The step from y to the least point of its face, at which the sum is larger by `shortfall`.

    Its entries go to `rhs`, and their columns to `free`, with the eliminated one last. Return their number, or −1 if
    they are too many or the factorisation fails; and the largest growth of a pivot's reciprocal.
    """
    G, g, free, rhs, lengths = work.G, work.g, work.free, work.rhs, work.lengths
    count = 0
    shortest = 0
    for j in span(len(columns)):
        if work.side[j] == _FREE:
            free[count] = j
            shortest = count if lengths[j] < lengths[free[shortest]] else shortest
            count += 1
    if count == 0:
        return -1 if has_total else 0, 1.0
    if count * count > len(work.R):
        return -1, np.nan
    for a in span(count):
        if work.has_row[free[a]] == 0:
            _form_row(columns, work, free[a])
    order = count - has_total
    k = free[shortest]
    share = 1.0 * has_total  # of column k, that is taken from each of the others
    if has_total:
        free[shortest] = free[order]
        free[order] = k

    R = floats_at(work.R, 0, (padded(order), padded(order)))
    shift = _SHIFT
    while True:
        for a in span(order):
            j = free[a]
            common = share * (G[k, k] - G[j, k])
            for b in span(a & -LANES, order):  # whole cache lines, so that none holds stale subnormals
                R[a, b] = G[j, free[b]] - share * G[k, free[b]] + common
            R[a, a] += shift * G[j, j] + (G[j, j] == 0) / _RANGE
            rhs[a] = share * g[k] - g[j] + common * shortfall
        if cholesky.factor(R, order):
            break
        shift *= 16
        if shift > np.sqrt(EPSILON):
            return -1, np.inf
    cholesky.solve(R, order, rhs)
    growth = 1.0
    for a in span(order):
        growth = max(growth, R[a, a] * R[a, a] * G[free[a], free[a]])
        shortfall -= rhs[a]
    if has_total:
        rhs[order] = shortfall
    return count, growth


@subroutine
def _pull(work: _Work, j: int, k: int) -> float:
    """How hard the gradient draws a held entry off its bound; 0 if that is noise. Column k, if any, gives way."""
    multiplier = work.g[k] if k >= 0 else 0.0
    pull = work.side[j] * (work.g[j] - multiplier)
    if not ((pull > 0) & (work.lower[j] < work.upper[j])):
        return 0.0
    length = work.lengths[j] + (work.lengths[k] if k >= 0 else 0.0)
    terms = length * dot(work.lengths, work.moved) + abs(work.measured[j]) + abs(multiplier)
    return pull if pull > _NOISE * terms else 0.0


@subroutine
def _shortfall(work: _Work, total: float) -> float:
    for j in span(len(work.y)):
        total -= work.y[j]
    return total


@subroutine
def _first_to_move(work: _Work, n: int, direction: float) -> int:
    """The entry of y that can rise, or with a `direction` of −1 fall, at the least cost; −1 if none can."""
    best = -1
    for j in span(n):
        has_room = work.y[j] < work.upper[j] if direction > 0 else work.y[j] > work.lower[j]
        if has_room and (best < 0 or direction * work.g[j] < direction * work.g[best]):
            best = j
    return best


@pasted
def _pivot(columns: HostArray, work: _Work, has_total: bool, total: float, most: int) -> tuple[int, float]:
    """Exchange all wrong entries at once. Return the solves, and the last growth, or NaN for no progress."""
    n = len(columns)
    side, y = work.side, work.y
    is_cold = True
    for j in span(n):
        is_cold &= side[j] != _FREE
    for j in span(n):
        if is_cold & (has_total | (side[j] * work.g[j] > 0)) & (work.lower[j] < work.upper[j]):
            side[j] = _FREE
    fewest_wrong = n + 1
    tries = 0
    for solve in span(most):
        count, growth = _face_step(columns, work, has_total, _shortfall(work, total))
        if count < 0:
            return solve, np.nan
        for a in span(count):
            y[work.free[a]] += work.rhs[a]
        _update_gradient(columns, work)
        k = work.free[count - 1] if has_total else -1
        wrong = 0
        is_moved = False
        for j in span(n):
            if side[j] == _FREE:
                side[j] = _AT_LOWER * (y[j] < work.lower[j]) + _AT_UPPER * (y[j] > work.upper[j])
                wrong += side[j] != _FREE
                is_moved |= side[j] != _FREE
            elif _pull(work, j, k) > 0:
                side[j] = _FREE
                wrong += 1
        if wrong == 0:
            return solve + 1, growth
        tries = 0 if wrong < fewest_wrong else tries + 1
        fewest_wrong = min(fewest_wrong, wrong)
        if tries == _BLOCK_TRIES:
            return solve + 1, np.nan
        if is_moved:
            for j in span(n):  # a free entry goes back to x, so that no huge trial value leaves its rounding behind
                y[j] = work.x[j] if side[j] == _FREE else work.lower[j] if side[j] == _AT_LOWER else work.upper[j]
            _update_gradient(columns, work)
    return most, np.nan


@pasted
def _descend(columns: HostArray, work: _Work, has_total: bool, total: float, most: int) -> tuple[int, float]:
    """Free one entry at a time, and stay feasible. Return the solves, and the last growth."""
    n = len(columns)
    side, y, lower, upper = work.side, work.y, work.lower, work.upper
    if has_total:
        has_free = False
        for j in span(n):
            has_free |= side[j] == _FREE
        for _ in span(n):
            shortfall = _shortfall(work, total)
            if has_free and abs(shortfall) <= ROUNDING * abs(total):
                break
            j = _first_to_move(work, n, 1.0 if shortfall >= 0 else -1.0)
            j = j if j >= 0 else _first_to_move(work, n, -1.0 if shortfall >= 0 else 1.0)
            if j < 0:
                break
            wanted = y[j] + shortfall
            y[j] = clip(wanted, lower[j], upper[j])
            side[j] = _AT_LOWER * (wanted < lower[j]) + _AT_UPPER * (wanted > upper[j])
            if side[j] == _FREE:
                break
        _update_gradient(columns, work)

    growth = 1.0
    entered = -1
    for solve in span(min(most, _STEPS_PER_COLUMN * n + 1)):
        count, growth = _face_step(columns, work, has_total, _shortfall(work, total))
        if count < 0:
            return solve, growth
        reach = 1.0
        blocking = -1
        for a in span(count):
            j = work.free[a]
            room = (upper[j] if work.rhs[a] > 0 else lower[j]) - y[j]
            if (abs(room) < reach * abs(work.rhs[a])) & (count > has_total):  # the total needs one free entry
                reach = abs(room / work.rhs[a])
                blocking = a
        for a in span(count):
            j = work.free[a]
            y[j] = clip(y[j] + reach * work.rhs[a], lower[j], upper[j])
            if a == blocking:
                side[j] = _AT_UPPER if work.rhs[a] > 0 else _AT_LOWER
                y[j] = upper[j] if work.rhs[a] > 0 else lower[j]
                if (j == entered) & (reach == 0):  # its gradient was rounding
                    return solve + 1, np.inf
        _update_gradient(columns, work)
        entered = -1
        if blocking < 0:
            k = work.free[count - 1] if has_total else -1
            strongest = 0.0
            for j in span(n):
                if side[j] * (work.g[j] - (work.g[k] if has_total else 0.0)) > strongest * work.lengths[j]:
                    pull = _pull(work, j, k) / (work.lengths[j] + 1 / _RANGE)
                    if pull > strongest:
                        strongest = pull
                        entered = j
            if entered < 0:
                return solve + 1, growth
            side[entered] = _FREE
    return min(most, _STEPS_PER_COLUMN * n + 1), growth


@pasted
def _measure(columns: HostArray, work: _Work) -> float:
    """Set r, the gradient and the sides for x, and start a run there. Return ‖√w r‖₂."""
    x, r = work.x, work.r
    used = work.free
    count = 0
    for j in span(len(columns)):
        used[count] = j
        count += x[j] != 0
    for i in upto(len(r)):
        r[i] = -work.c[i]
    for a in span(0, count - 3, 4):  # so that r is stored a quarter as often
        j0, j1, j2, j3 = used[a], used[a + 1], used[a + 2], used[a + 3]
        x0, x1, x2, x3 = spread(x[j0], r), spread(x[j1], r), spread(x[j2], r), spread(x[j3], r)
        for i in span(0, len(r), LANES):
            pair = x0 * load(columns, (j0, i), r) + x1 * load(columns, (j1, i), r)
            store(r, i, load(r, i, r) + pair + x2 * load(columns, (j2, i), r) + x3 * load(columns, (j3, i), r))
    for a in span(count & -4, count):
        add_multiple(x[used[a]], columns[used[a]], r)
    squares = _weigh(work, r)
    dots(columns, work.weighted, work.g)
    for j in span(len(columns)):
        work.g[j] = work.measured[j] = work.g[j] + work.l1[j] + work.l2[j] * x[j]
        work.y[j] = x[j]
        work.moved[j] = 0.0
        work.side[j] = _AT_LOWER if x[j] <= work.lower[j] else _AT_UPPER if x[j] >= work.upper[j] else _FREE
    return np.sqrt(squares)


@pasted
def _judge(
    columns: HostArray, work: _Work, has_total: bool, total: float, scale: float, rtol: float, atol: float,
    rounding: float,
) -> tuple[bool, float]:  # fmt: skip
    """Whether the x that was just measured passes, and its optimality."""
    n = len(columns)
    x, lengths = work.x, work.lengths
    passes = True
    multiplier = shortest = size = 0.0
    if has_total:
        k = -1
        for j in span(n):
            size += abs(x[j])
            if work.side[j] == _FREE and (k < 0 or lengths[j] < lengths[k]):
                k = j
        k = k if k >= 0 else _first_to_move(work, n, 1.0)
        k = k if k >= 0 else max(0, _first_to_move(work, n, -1.0))
        multiplier = -work.g[k]
        shortest = lengths[k]
        scale = max(scale, abs(total) * shortest)
        passes = abs(_shortfall(work, total)) <= rounding / 2 * size  # the other half is for the order of the sum

    worst = squares = longest = 0.0
    is_in_doubt = has_penalty = False
    for j in span(n):
        gradient = work.g[j] + multiplier
        passes &= abs(gradient) < np.inf
        is_pressed = ((x[j] <= work.lower[j]) & (gradient > 0)) | ((x[j] >= work.upper[j]) & (gradient < 0))
        violation = 0.0 if is_pressed else abs(gradient)
        length = max(lengths[j], shortest)
        squares += (length * x[j]) * (length * x[j])
        longest = max(longest, length)
        penalty = abs(work.l1[j] + work.l2[j] * x[j])
        has_penalty |= penalty > 0
        if violation > 0:
            worst = max(worst, violation / length)
        if passes & (violation > atol * length):
            passes = violation <= rtol * scale * length
            terms = penalty + abs(multiplier) + absolute_dot(floats_at(columns[j], 0, (LANES,)), work.weighted)
            if passes & (violation > rtol * terms):  # a few rows' part of the terms is most often enough
                terms = penalty + abs(multiplier) + absolute_dot(columns[j], work.weighted)
                if violation > rtol * terms:
                    noise = 0.0
                    for i in upto(len(work.c)):
                        noise += abs(columns[j, i] * work.w[i] * work.c[i])
                    passes = violation <= rounding * (noise + shortest * shortest * abs(total))
                    is_in_doubt |= violation > np.sqrt(rtol) * terms
    # x must not be lost in its own rounding, or in that of the total's row in the plain form.
    passes &= EPSILON * np.sqrt(squares) <= rtol * scale + atol
    passes &= _TOTAL_ROUNDING * longest * size <= np.sqrt(rtol) * scale + atol
    if passes & is_in_doubt:  # rounding hides nothing if every row is fitted
        passes = not has_penalty
        for i in span(len(work.c)):
            passes &= (work.w[i] == 0) | (abs(work.r[i]) <= np.sqrt(rtol) * abs(work.c[i]))
    return passes, worst / scale if worst > 0 else 0.0


@kernel
def _solve(
    matrices: HostArray, per_matrix: int, members: Indices, c: HostArray, weights: HostArray, l1: HostArray,
    l2: HostArray, totals: HostArray, lower: HostArray, upper: HostArray, points: HostArray, solved: HostArray,
    nit: HostArray, start_norm: HostArray, residual_norm: HostArray, optimality: HostArray, work: _Work,
    has_total: bool, is_pivoting: bool, rtol: float, atol: float, maxiter: int, single: bool,
) -> bool:  # fmt: skip
    """The data have a row for each of `members`, or one for all. The answer's arrays are those of the whole batch."""
    n = matrices.shape[1]
    rounding = SINGLE_ROUNDING if single else ROUNDING
    has_moved = False
    for place in span(len(members)):
        member = members[place]
        group = member // per_matrix
        columns = matrices[group]
        if _take(weights, place, work.w) | _take(l2, place, work.l2) | (work.group[0] != group):
            work.group[0] = group
            for j in span(n):
                work.has_row[j] = 0.0
                length = _safe_length(work, columns[j])
                work.lengths[j] = np.sqrt(length * length + work.l2[j])
        _take(c, place, work.c)
        _take(l1, place, work.l1)
        _take(lower, place, work.lower)
        _take(upper, place, work.upper)
        _take(points, member, work.x)
        total = totals[place if len(totals) > 1 else 0, 0]
        c_norm = _safe_length(work, work.c)
        if not c_norm + dot(work.lengths, work.lengths) < np.inf:
            continue

        needs_refining = False
        for run in span(_RUNS + 1):
            misfit = _measure(columns, work)
            scale = max(c_norm, misfit) if has_total else c_norm
            passes, error = _judge(columns, work, has_total, total, scale, rtol, atol, rounding)
            if not misfit < np.inf:
                break
            if (run == 0) & (nit[member] == 0):
                start_norm[member] = misfit
            if passes | (not solved[member]):
                has_moved |= run > 0
                solved[member], residual_norm[member], optimality[member] = passes, misfit, error
                for j in span(n):
                    points[member, j] = work.x[j]
            if (passes & (not needs_refining)) | (run == _RUNS) | (nit[member] >= maxiter):
                break
            if is_pivoting:
                solves, growth = _pivot(columns, work, has_total, total, maxiter - nit[member])
            else:
                solves, growth = _descend(columns, work, has_total, total, maxiter - nit[member])
            nit[member] += solves
            if np.isnan(growth):
                break
            needs_refining = (growth > _REFINE_ABOVE) & (run == 0) & (not single)
            for j in span(n):
                work.x[j] = np.float32(work.y[j]) if single else work.y[j]
    return has_moved
