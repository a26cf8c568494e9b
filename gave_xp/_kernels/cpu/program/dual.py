"""A dense optimality system with a positive definite P, by block principal pivoting on its multipliers alone.

Each constraint has a normal a: a row of C, or a unit vector for a bound on x. With P⁻¹ applied to them, the
multipliers solve an LCP whose matrix has the entries aᵢᵀP⁻¹aⱼ. A round solves that for a *working set*, which is the
constraints that are active or violated. The dual objective rises from round to round, so none comes twice. If the
point then fails the quick test, the rounds begin again from its true residual, which refines it.
"""

from typing import Any, NamedTuple

import numpy as np

from .... import _clock
from .... import _tuning as tuning
from ...._types import Counts, HostArray
from ...answer import Answer, stretches, unanswered
from ..factorisations import cholesky
from ..intrinsics import compile_compactly, floats_at, larger, smaller, span, upto
from ..jit import inner, kernel, pasted, subroutine
from ..lcp import small
from ..lcp.dense import as_rows, batch_answer, blank_outcomes
from ..lcp.endings import HOPELESS, SOLVED, UNVERIFIED, Outcome
from ..lcp.pivots import NOISE
from ..lcp.quick_test import quick_test, violation
from ..lcp.table import DIAGONAL, LOWER, ROWS, UPPER, Bound, Q, T, W, X, into_box, load, load_entry
from ..scalars import EPSILON
from .interior import SparseInterior

_MIRROR_RTOL = 1e-12  # the rounding of a product that formed P
_LEAST_PIVOT = 1e-11  # of P's diagonal; under that, a round would gain too few digits
_RIDGE = 1e-11  # on the diagonal, once the normals of a working set have proved dependent
_MOST_ROUNDS = 100
_MANY_FACTORISATIONS = 300  # what a hard member takes over all its rounds, which cannot be stopped
_MOST_REFINEMENTS = 2
_INNER_RTOL = 1e-8  # a round's LCP is solved to rounding level, whatever this is
_MOST_INNER_STEPS = 1000
_FEWEST_JOINING = 2  # a round adds no more constraints than can be independent, but always so many
_SPARE_ROOM = 8  # in the working set, beyond the n constraints that can be independent and half as many again

# The rows of `vectors`, by constraint. SIDE is −1 or 1 for a bound. A row of C has an ORIGINAL, which is itself unless
# it is a ranged row's second copy; the sum of its magnitudes, its LENGTH; only zeros from its END on, as a controller's
# have; and its PRODUCT with the x in MULTIPLIED. VIOLATED is a list, which URGENCY goes with.
_HAS_IMAGE, _SIDE, _MULTIPLIER, _ORIGINAL, _LENGTH, _END, _PRODUCT, _MULTIPLIED, _VIOLATED, _URGENCY, _STEP = range(11)
_GROUP, _HAS_FORM = range(2)  # in `state`: the matrix that the room is prepared for, and whether that succeeded

_pivot = subroutine(small.solve_one.py_func)


class Room(NamedTuple):
    """What one solve at a time works in. The first two last for as long as the matrix is the same."""

    R: HostArray  # P's Cholesky factor
    images: HostArray  # P⁻¹a for each constraint, from its first use on
    vectors: HostArray
    members: Counts  # of the working set
    matrix: HostArray  # the memory of its LCP
    dual_table: HostArray
    work: HostArray
    state: Counts


def _room_for(order: int, n: int) -> Room:
    most = min(order, n + n // 2 + _SPARE_ROOM)
    width = cholesky.padded(n)
    matrices = np.empty((width, width)), np.empty((order, n)), np.empty((_STEP + 1, order))
    small_lcp = np.empty(most * most), np.empty(ROWS * most), np.empty(small.work_shape(most))
    return Room(*matrices, np.empty(most, np.int64), *small_lcp, np.array([-1, 0]))


@inner
def _are_equal(u: HostArray, v: HostArray, n: int) -> bool:
    for j in span(n):  # noqa: SIM110
        if u[j] != v[j]:
            return False
    return True


@inner
def _prepare(M: HostArray, room: Room) -> bool:
    """Factorise P. False unless M is finite and has the form, and P is well within the definite matrices."""
    order, n = room.images.shape
    has_form = True
    for i in span(n):
        for j in span(n):
            room.R[i, j] = M[i, j]
            has_form &= abs(M[i, j] - M[j, i]) <= _MIRROR_RTOL * abs(M[i, j])
    for i in span(n, order):
        length = 0.0
        end = 0
        for j in span(n):
            length += abs(M[i, j])
            end = j + 1 if M[i, j] != 0 else end
            has_form &= M[i, j] + M[j, i] == 0
        room.vectors[_LENGTH, i] = length
        room.vectors[_END, i] = smaller(cholesky.padded(end), n)  # whole cache lines have no tail to finish
        for j in upto(n, order):
            has_form &= M[i, j] == 0
    original = n
    for i in span(order):
        room.vectors[_HAS_IMAGE, i] = False
        room.vectors[_MULTIPLIED, i] = np.nan
        room.vectors[_ORIGINAL, i] = i
        if i > original and _are_equal(M[i], M[original], n):
            room.vectors[_ORIGINAL, i] = original
            original += 1
    if not (has_form and cholesky.factor(room.R, n)):
        return False
    for i in span(n):
        has_form &= _LEAST_PIVOT * M[i, i] * room.R[i, i] * room.R[i, i] < 1
    return has_form


@subroutine
def _dot(u: HostArray, v: HostArray, n: int) -> float:
    total = 0.0
    for j in upto(n):
        total += u[j] * v[j]
    return total


@subroutine
def _evaluate_constraints(M: HostArray, room: Room, table: HostArray) -> None:
    """w and t in the rows of C. One that its multiplier's bound accounts for gets only a bound on its t."""
    n = room.images.shape[1]
    vectors = room.vectors
    largest = 0.0
    is_new = False
    for j in span(n):
        largest = larger(largest, abs(table[X, j]))
        is_new |= vectors[_MULTIPLIED, j] != table[X, j]
        vectors[_MULTIPLIED, j] = table[X, j]
    for i in span(n, len(M) * is_new):
        original = int(vectors[_ORIGINAL, i])
        vectors[_PRODUCT, i] = (
            _dot(M[i], table[X], int(vectors[_END, i])) if original == i else vectors[_PRODUCT, original]
        )
    for i in upto(n, len(M)):
        table[W, i] = vectors[_PRODUCT, i] + table[Q, i]
        table[T, i] = vectors[_LENGTH, i] * largest + abs(table[Q, i])
    for i in span(n, len(M)):
        w = table[W, i]
        if (abs(w) <= EPSILON * table[T, i]) | (violation(table[X, i], w, table[LOWER, i], table[UPPER, i]) != 0):
            t = abs(table[Q, i])
            for j in upto(n):
                t += abs(M[i, j] * table[X, j])
            table[T, i] = t


@subroutine
def _evaluate_gradient(M: HostArray, n: int, table: HostArray) -> None:
    """w and t in the rows of P."""
    for i in span(n):
        w = t = 0.0
        for j in upto(n):
            w += M[i, j] * table[X, j]
            t += abs(M[i, j] * table[X, j])
        table[W, i] = w + table[Q, i]
        table[T, i] = t + abs(table[Q, i])
    for i in span(n, len(M)):
        multiplier = table[X, i]
        if multiplier != 0:
            for j in upto(n):
                table[W, j] -= multiplier * M[i, j]
                table[T, j] += abs(multiplier * M[i, j])


@inner
def _choose(table: HostArray, n: int, room: Room) -> tuple[int, int]:
    """List the working set: the constraints with a multiplier, and as many violated ones as fit, the worst first.

    Returns its size, and how many are violated. The size is −1 if the first kind alone is too many.
    """
    vectors = room.vectors
    count = violated = 0
    for i in span(table.shape[1]):
        x = table[X, i]
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        if i < n:
            is_active = vectors[_MULTIPLIER, i] != 0
            excess = larger(lower - x, x - upper) * table[DIAGONAL, i]
            if not is_active:
                vectors[_SIDE, i] = -1.0 if x <= lower else 1.0
        elif vectors[_LENGTH, i] > 0:
            vectors[_MULTIPLIER, i] = x
            is_active = lower < x < upper
            excess = violation(x, table[W, i], lower, upper)
        else:
            continue  # no multiplier could mend a row of zeros
        if excess > NOISE * table[T, i] and not is_active:
            vectors[_VIOLATED, violated] = i
            vectors[_URGENCY, violated] = excess / table[T, i]
            violated += 1
        if is_active:
            if count == len(room.members):
                return -1, 0
            room.members[count] = i
            count += 1
    for _ in span(smaller(violated, smaller(larger(n - count, _FEWEST_JOINING), len(room.members) - count))):
        worst = 0
        for k in span(violated):
            worst = k if vectors[_URGENCY, k] > vectors[_URGENCY, worst] else worst
        vectors[_URGENCY, worst] = 0.0
        room.members[count] = int(vectors[_VIOLATED, worst])
        count += 1
    return count, violated


@inner
def _pose(M: HostArray, table: HostArray, room: Room, H: HostArray, dual: HostArray, ridge: float) -> None:
    """The LCP for the changes in the working set's multipliers."""
    n = room.images.shape[1]
    vectors = room.vectors
    for a in span(len(H)):
        i = room.members[a]
        image = room.images[i]
        if not vectors[_HAS_IMAGE, i]:
            for j in span(n):
                image[j] = (i == j) if i < n else -M[i, j]
            cholesky.solve(room.R, n, image)
            vectors[_HAS_IMAGE, i] = True
        for b in span(a + 1):
            j = room.members[b]
            H[a, b] = H[b, a] = image[j] if j < n else room.images[j, i] if i < n else -_dot(M[j], image, n)
        H[a, a] *= 1 + ridge

        slack = table[W, i]
        lower = table[LOWER, i]
        upper = table[UPPER, i]
        if i < n:
            slack = (lower if vectors[_SIDE, i] < 0 else upper) - table[X, i]
            is_fixed = lower == upper
            lower = -np.inf if is_fixed or vectors[_SIDE, i] < 0 else 0.0
            upper = np.inf if is_fixed or vectors[_SIDE, i] > 0 else 0.0
        multiplier = vectors[_MULTIPLIER, i]
        load_entry(dual, a, slack, lower - multiplier, upper - multiplier, 0.0, False)


@inner
def _move(table: HostArray, room: Room, dual: HostArray) -> None:
    """Take the changes in the multipliers, and those in x that follow."""
    n = room.images.shape[1]
    vectors = room.vectors
    step = vectors[_STEP]
    for j in upto(n):
        step[j] = 0.0
    for a in span(dual.shape[1]):
        change = dual[X, a]
        if change != 0:
            for j in upto(n):
                step[j] += change * room.images[room.members[a], j]
    for j in span(n):
        table[X, j] -= step[j]
    for a in span(dual.shape[1]):
        i = room.members[a]
        vectors[_MULTIPLIER, i] += dual[X, a]
        if i >= n:
            bound = LOWER if dual[X, a] == dual[LOWER, a] else UPPER
            table[X, i] = table[bound, i] if dual[X, a] == dual[bound, a] else vectors[_MULTIPLIER, i]
        elif vectors[_MULTIPLIER, i] != 0:
            table[X, i] = table[LOWER if vectors[_SIDE, i] < 0 else UPPER, i]


@inner
def _make_stationary(table: HostArray, room: Room) -> None:
    """Move x to the minimum of the Lagrangian."""
    n = room.images.shape[1]
    step = room.vectors[_STEP]
    for i in span(n):
        step[i] = table[W, i] + room.vectors[_MULTIPLIER, i]
    cholesky.solve(room.R, n, step)
    for i in span(n):
        table[X, i] -= step[i]


@inner
def _solve(M: HostArray, table: HostArray, room: Room, rtol: float, atol: float, maxiter: int, single: bool) -> Outcome:
    """Solve from the table's x. `nit` counts the rounds."""
    n = room.images.shape[1]
    vectors = room.vectors
    for i in span(len(M)):
        table[DIAGONAL, i] = M[i, i] if i < n else 0.0
    _evaluate_constraints(M, room, table)
    nit = 0
    ridge = start_norm = 0.0
    for attempt in span(_MOST_REFINEMENTS + 2):
        _evaluate_gradient(M, n, table)
        passed, norm, size = quick_test(M, -1, table, rtol, atol, single, nit > 0 and ridge == 0)
        if attempt == 0:
            start_norm = norm
        if passed or not size < np.inf or nit >= maxiter or attempt > _MOST_REFINEMENTS:
            return SOLVED if passed else UNVERIFIED if size < np.inf else HOPELESS, nit, start_norm, norm

        for i in span(n):
            is_held = violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i]) == 0
            vectors[_MULTIPLIER, i] = -table[W, i] if is_held else 0.0
            vectors[_SIDE, i] = -1.0 if table[X, i] == table[LOWER, i] else 1.0
        _make_stationary(table, room)
        _evaluate_constraints(M, room, table)
        first = nit
        while nit < maxiter:
            count, violated = _choose(table, n, room)
            if violated == 0 and nit > first:
                break
            nit += 1
            if count < 0 or nit > _MOST_ROUNDS:
                return HOPELESS, nit, start_norm, norm
            H = floats_at(room.matrix, 0, (count, count))
            dual = floats_at(room.dual_table, 0, (ROWS, count))
            while True:
                _pose(M, table, room, H, dual, ridge)
                if _pivot(H, dual, room.work, _INNER_RTOL, 0.0, _MOST_INNER_STEPS, False, True, None)[0] < HOPELESS:
                    break
                if ridge:
                    return HOPELESS, nit, start_norm, norm
                ridge = _RIDGE
            _move(table, room, dual)
            _evaluate_constraints(M, room, table)

        is_moved = False
        for i in span(len(M)):
            x = into_box(table[X, i], table[LOWER, i], table[UPPER, i], single)
            is_moved |= x != table[X, i]
            table[X, i] = x
        if is_moved:
            _evaluate_constraints(M, room, table)
    return HOPELESS, nit, start_norm, np.nan


@kernel
def _solve_one(
    M: HostArray, group: int, table: HostArray, room: Room, rtol: float, atol: float, maxiter: int, single: bool
) -> Outcome:
    """With that group's matrix."""
    compile_compactly()
    if room.state[_GROUP] != group:
        room.state[_GROUP] = group
        room.state[_HAS_FORM] = _prepare(M[group], room)
    if not room.state[_HAS_FORM]:
        return HOPELESS, 0, np.nan, np.nan
    return _solve(M[group], table, room, rtol, atol, maxiter, single)


_solve_member = pasted(_solve_one)


@kernel
def _solve_batch(
    first: int, count: int, table: HostArray, room: Room, M: HostArray,
    q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray, x: HostArray, w: HostArray, outcomes: HostArray,
    rtol: float, atol: float, maxiter: int, single: bool,
) -> None:  # fmt: skip
    """Solve `count` members from `first` on. The bounds and x0 have a row for every member, or one for all."""
    compile_compactly()
    for k in span(first, first + count):
        for i in span(q.shape[1]):
            own = lower[k * (len(lower) > 1), i], upper[k * (len(upper) > 1), i], x0[k * (len(x0) > 1), i]
            load_entry(table, i, q[k, i], *own, single)
        outcome = _solve_member(M, k * len(M) // len(q), table, room, rtol, atol, maxiter, single)
        outcomes[0, k], outcomes[1, k], outcomes[2, k], outcomes[3, k] = outcome
        for i in span(q.shape[1]):
            x[k, i] = table[X, i]
            w[k, i] = table[W, i]


class DualPivoting:
    """M is (order, order), or (g, order, order) for `solve_many`. `nit` counts the rounds."""

    __slots__ = ("_M", "_idle", "_judge", "_n", "_seconds")

    def __init__(self, M: HostArray) -> None:
        M = np.ascontiguousarray(M, np.float64)
        self._M = M if M.ndim == 3 else M[None]
        self._n = int(np.count_nonzero(self._M[0].diagonal()))
        self._seconds = tuning.host_seconds(_MANY_FACTORISATIONS * self._n**3 / 3)
        self._idle: list[Room] = []  # each is lent to one solve at a time
        self._judge: Any = None

    def _borrow_room(self) -> Room:
        try:
            return self._idle.pop()
        except IndexError:
            return _room_for(self._M.shape[-1], self._n)

    def solve(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer | None:
        if not _clock.current().fits(self._seconds):
            return None
        order = len(q)
        table = np.empty((ROWS, order))
        load(table, q, lower, upper, 0.0 if x0 is None else x0, limits[-1])
        room = self._borrow_room()
        ending, nit, start_norm, residual_norm = _solve_one(self._M, 0, table, room, *limits)
        self._idle.append(room)
        if ending >= HOPELESS:
            return None
        x = table[X]
        is_solved = ending == SOLVED or (nit > 0 and self._passes_second_test(q, lower, upper, x, *limits))
        return tuple.__new__(Answer, (x, is_solved, nit, start_norm, residual_norm, table[W]))

    def _passes_second_test(
        self, q: HostArray, lower: Bound, upper: Bound, x: HostArray, rtol: float, atol: float, _: int, single: bool
    ) -> bool:
        """The rows of a program often have no q of their own, which the quick test for programs allows for."""
        self._judge = self._judge or SparseInterior(self._M[0])
        judged = self._judge.solve(q, lower, upper, x, rtol, atol, 0, single)
        return judged is not None and judged.solved

    def solve_many(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer | None:
        if not _clock.current().fits(self._seconds):
            return None
        members, order = q.shape
        vectors = [as_rows(vector, order) for vector in (q, lower, upper, 0.0 if x0 is None else x0)]
        whole = unanswered(members, order, (order,))
        outcomes = blank_outcomes(members)
        table = np.empty((ROWS, order))
        room = self._borrow_room()
        for first, count in stretches(members, order * order):
            _solve_batch(first, count, table, room, self._M, *vectors, whole.x, whole.extra, outcomes, *limits)
        self._idle.append(room)
        return batch_answer(whole, outcomes)
