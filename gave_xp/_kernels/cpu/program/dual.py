"""A dense optimality system with a positive definite P, by block principal pivoting on its multipliers alone.

Each constraint has a normal a: a row of C, or a unit vector for a bound on x. With P⁻¹ applied to them, the
multipliers solve an LCP whose matrix has the entries aᵢᵀP⁻¹aⱼ. A round solves that for a *working set*, which is the
constraints that are active or violated. The dual objective rises from round to round, so none comes twice. If the
point then fails the quick test, the rounds begin again from its true residual, which refines it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._types import Counts, HostArray
from ...answer import Answer, stretches
from ..factorisations import cholesky
from ..intrinsics import compile_compactly, floats_at, larger, smaller, span, upto
from ..jit import inner, kernel, subroutine
from ..lcp import small
from ..lcp.dense import as_rows
from ..lcp.endings import HOPELESS, SOLVED, UNVERIFIED, Outcome
from ..lcp.pivots import NOISE
from ..lcp.quick_test import quick_test, violation
from ..lcp.table import DIAGONAL, LOWER, ROWS, UPPER, Bound, Q, T, W, X, into_box, load_entry
from ..scalars import EPSILON
from .interior import SparseInterior, as_vector

_MIRROR_RTOL = 1e-12  # the rounding of a product that formed P
_LEAST_PIVOT = 1e-11  # of P's diagonal; under that, a round would gain too few digits
_RIDGE = 1e-11  # on the diagonal, once the normals of a working set have proved dependent
_MOST_ROUNDS = 100
_MOST_REFINEMENTS = 2
_INNER_RTOL = 1e-8  # a round's LCP is solved to rounding level, whatever this is
_MOST_INNER_STEPS = 1000
_FEWEST_JOINING = 2  # a round adds no more constraints than can be independent, but always so many
_SPARE_ROOM = 8  # in the working set, beyond the n constraints that can be independent and half as many again

# The rows of `vectors`, by constraint. SIDE is −1 or 1 for a bound. A row of C has the first row that equals it as its
# ORIGINAL, as a ranged row's second copy does, and the sum of its magnitudes as its LENGTH.
_HAS_IMAGE, _SIDE, _MULTIPLIER, _URGENCY, _ORIGINAL, _LENGTH, _PRODUCT, _STEP = range(8)
_GROUP, _HAS_FORM = range(2)  # in `state`: the matrix that the room is prepared for, and whether that succeeded
_OUTCOME = 4  # numbers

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
    table: HostArray  # of the whole problem
    state: Counts


def _room_for(order: int, n: int) -> Room:
    most = min(order, n + n // 2 + _SPARE_ROOM)
    width = cholesky.padded(n)
    matrices = np.empty((width, width)), np.empty((order, n)), np.empty((_STEP + 1, order))
    small_lcp = np.empty(most * most), np.empty(ROWS * most), np.empty(small.work_shape(most))
    return Room(*matrices, np.empty(most, np.int64), *small_lcp, np.empty((ROWS, order)), np.array([-1, 0]))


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
        room.vectors[_LENGTH, i] = 0.0
        for j in span(n):
            room.vectors[_LENGTH, i] += abs(M[i, j])
            has_form &= M[i, j] + M[j, i] == 0
        for j in upto(n, order):
            has_form &= M[i, j] == 0
    original = n
    for i in span(order):
        room.vectors[_HAS_IMAGE, i] = False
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
    products = room.vectors[_PRODUCT]
    largest = 0.0
    for j in span(n):
        largest = larger(largest, abs(table[X, j]))
    for i in span(n, len(M)):
        original = int(room.vectors[_ORIGINAL, i])
        products[i] = _dot(M[i], table[X], n) if original == i else products[original]
        table[W, i] = products[i] + table[Q, i]
        t = room.vectors[_LENGTH, i] * largest
        if abs(table[W, i]) <= EPSILON * t or violation(table[X, i], table[W, i], table[LOWER, i], table[UPPER, i]):
            t = 0.0
            for j in upto(n):
                t += abs(M[i, j] * table[X, j])
        table[T, i] = t + abs(table[Q, i])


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
            urgency = larger(lower - x, x - upper) * table[DIAGONAL, i] / table[T, i]
            if not is_active:
                vectors[_SIDE, i] = -1.0 if x <= lower else 1.0
        else:
            vectors[_MULTIPLIER, i] = x
            is_active = lower < x < upper and vectors[_LENGTH, i] > 0  # no multiplier could mend a row of zeros
            urgency = violation(x, table[W, i], lower, upper) / table[T, i] * (vectors[_LENGTH, i] > 0)
        vectors[_URGENCY, i] = urgency if urgency > NOISE and not is_active else 0.0
        violated += vectors[_URGENCY, i] > 0
        if is_active:
            if count == len(room.members):
                return -1, 0
            room.members[count] = i
            count += 1
    for _ in span(smaller(violated, smaller(larger(n - count, _FEWEST_JOINING), len(room.members) - count))):
        worst = 0
        most = 0.0
        for i in span(table.shape[1]):
            if vectors[_URGENCY, i] > most:
                most = vectors[_URGENCY, i]
                worst = i
        vectors[_URGENCY, worst] = 0.0
        room.members[count] = worst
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
def _solve_members(
    M: HostArray, q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray, out: HostArray, room: Room,
    first: int, count: int, rtol: float, atol: float, maxiter: int, single: bool,
) -> None:  # fmt: skip
    """Solve `count` members from `first` on. The bounds and x0 have a row for every member, or one for all.

    `out` has a row for each member, with x, w and the outcome.
    """
    compile_compactly()
    order = q.shape[1]
    table = room.table
    for k in span(first, first + count):
        group = k * len(M) // len(q)
        if room.state[_GROUP] != group:
            room.state[_GROUP] = group
            room.state[_HAS_FORM] = _prepare(M[group], room)
        outcome = (HOPELESS, 0, np.nan, np.nan)
        if room.state[_HAS_FORM]:
            for i in span(order):
                own = lower[k * (len(lower) > 1), i], upper[k * (len(upper) > 1), i], x0[k * (len(x0) > 1), i]
                load_entry(table, i, q[k, i], *own, single)
            outcome = _solve(M[group], table, room, rtol, atol, maxiter, single)
        for i in span(order):
            out[k, i] = table[X, i] if outcome[0] < HOPELESS else np.nan
            out[k, order + i] = table[W, i]
        out[k, 2 * order], out[k, 2 * order + 1], out[k, 2 * order + 2], out[k, 2 * order + 3] = outcome


class DualPivoting:
    """M is (order, order), or (g, order, order) for `solve_many`. `nit` counts the rounds."""

    __slots__ = ("_M", "_idle", "_judge", "_n")

    def __init__(self, M: HostArray) -> None:
        M = np.ascontiguousarray(M, np.float64)
        self._M = M if M.ndim == 3 else M[None]
        self._n = int(np.count_nonzero(self._M[0].diagonal()))
        self._idle: list[Room] = []  # each is lent to one solve at a time
        self._judge: Any = None

    def _borrow_room(self) -> Room:
        try:
            return self._idle.pop()
        except IndexError:
            return _room_for(self._M.shape[-1], self._n)

    def solve(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer | None:
        order = len(q)
        vectors = [as_vector(vector, order)[None] for vector in (q, lower, upper, 0.0 if x0 is None else x0)]
        out = np.empty((1, 2 * order + _OUTCOME))
        room = self._borrow_room()
        _solve_members(self._M, *vectors, out, room, 0, 1, *limits)
        self._idle.append(room)
        ending, nit, start_norm, residual_norm = out[0, -_OUTCOME:].tolist()
        if ending >= HOPELESS:
            return None
        x = out[0, :order]
        is_solved = ending == SOLVED or (nit > 0 and self._passes_second_test(q, lower, upper, x, *limits))
        return tuple.__new__(Answer, (x, is_solved, int(nit), start_norm, residual_norm, out[0, order:-_OUTCOME]))

    def _passes_second_test(
        self, q: HostArray, lower: Bound, upper: Bound, x: HostArray, rtol: float, atol: float, _: int, single: bool
    ) -> bool:
        """The rows of a program often have no q of their own, which the quick test for programs allows for."""
        self._judge = self._judge or SparseInterior(self._M[0])
        judged = self._judge.solve(q, lower, upper, x, rtol, atol, 0, single)
        return judged is not None and judged.solved

    def solve_many(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer:
        members, order = q.shape
        vectors = [as_rows(vector, order) for vector in (q, lower, upper, 0.0 if x0 is None else x0)]
        out = np.full((members, 2 * order + _OUTCOME), np.nan)
        out[:, -_OUTCOME:-2] = HOPELESS, 0
        room = self._borrow_room()
        for first, count in stretches(members, order * order):
            _solve_members(self._M, *vectors, out, room, first, count, *limits)
        self._idle.append(room)
        x, w = (np.ascontiguousarray(out[:, start : start + order]) for start in (0, order))
        endings, nit, start_norms, residual_norms = np.ascontiguousarray(out[:, -_OUTCOME:].T)
        return Answer(x, endings == SOLVED, nit.astype(np.int64), start_norms, residual_norms, w)
