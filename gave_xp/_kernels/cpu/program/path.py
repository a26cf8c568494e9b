"""The steps of the interior-point method. This is the twin of `methods/_primal_dual.py` and `methods/_active_set.py`.

The reasons for its numbers are given there. Only the bounds that are counted have a slack and a multiplier here.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._bounds import FAR_BOUND
from ...._types import Counts, HostArray
from ..intrinsics import clip, compile_compactly, larger, smaller, span, upto
from ..jit import inner, kernel, subroutine
from ..scalars import EPSILON
from . import shifted
from .posed import BLOCK_DRIVE, CORNER, LOWER, UPPER, B, Posed, W, X, evaluate
from .shifted import MOVABLE, NEXT_RIDGE, SOLUTION, D, R, Shifted, add_multiple, assign, norm

_TO_BOUNDARY = 0.99
_INEXACT = 0.3
_ROUNDINGS = 16
_START_MARGIN = 3
_LEAST_MARGIN = 1e-2
_LOOSE_BOUND = 100
_LOOSE_ROW = 1e6
_LONGER_STEP = 0.3
_CENTRAL = 10
_SHORT_STEP = 0.9
_CRAWL = 0.35
_GROWTH = 1.05
_MOST_CRAWLS = 4
_WIDER = 30
_MOST_RESTARTS = 3
_MOST_SOLVES = 4
_GAIN = 0.1
_SOLVE_RTOL = 1e-8
_CONSISTENT = 1e4

# The rows of the table of unknowns. SIDE is −1 or 1 for an entry that an active-set step holds at a bound.
_Z, _W, _DZ, _INFEASIBILITY, _GUESS, _SURPLUS, _MOVABLE, _SIDE, _FACE = range(9)
# The rows of the table of bounds. A direction has two, for the slacks and the multipliers.
_INWARD, _BOUND, _OWN_SURPLUS, _SLACK, _MULTIPLIER, _EARLIER_RATIO, _CHANGE, _DIRECTION, _, _CORRECTED, _ = range(11)
# The numbers that last from step to step.
_MU, _INFEASIBILITY_NORM, _MARGIN, _SIZE, _CRAWLS, _RESTARTS, _RIDGE = range(7)


class Path(NamedTuple):
    unknowns: HostArray
    bounds: HostArray
    owners: Counts  # the unknown of each bound
    numbers: HostArray


def path_for(problem: Posed) -> Path:
    n = problem.blocks.size
    unknowns = np.zeros((_FACE + 1, n))
    owners = np.empty(2 * n, np.int64)
    owners = owners[: _list_bounds(problem, unknowns, owners)]
    numbers = np.zeros(_RIDGE + 1)
    numbers[_RIDGE] = shifted.FIRST_RIDGE
    return Path(unknowns, np.empty((_CORRECTED + 2, owners.size)), owners, numbers)


@kernel
def _list_bounds(problem: Posed, unknowns: HostArray, owners: Counts) -> int:
    """Put z nearest to 0, and list the bounds that are counted: an upper one as ~i. A block with no drive is fixed."""
    table = problem.table
    count = 0
    for i in span(table.shape[1]):
        is_movable = table[LOWER, i] < table[UPPER, i] and table[BLOCK_DRIVE, problem.blocks[i]] > 0
        z = clip(0.0, table[LOWER, i], table[UPPER, i]) if is_movable else table[CORNER, i]
        unknowns[_Z, i] = z
        unknowns[_MOVABLE, i] = is_movable
        for side in span(2):
            if is_movable and abs(table[LOWER + side, i] - z) < FAR_BOUND:
                owners[count] = ~i if side else i
                count += 1
    return count


@subroutine
def _largest(v: HostArray) -> float:
    largest = 0.0
    for i in span(len(v)):
        largest = larger(largest, abs(v[i]))
    return largest


@subroutine
def _find_w(problem: Posed, z: HostArray, w: HostArray) -> None:
    M = problem.M
    for i in span(len(z)):
        total = 0.0
        for p in span(M.indptr[i], M.indptr[i + 1]):
            total += M.data[p] * z[M.indices[p]]
        w[i] = total - problem.table[B, i]


@inner
def _first_guess(problem: Posed, system: Shifted, path: Path) -> None:
    """Mehrotra's, with the margin to start with; and before that, the multipliers of the loose rows."""
    unknowns, bounds, owners, numbers = path
    n = unknowns.shape[1]
    w = unknowns[_W]
    r = system.table[R]
    _find_w(problem, unknowns[_Z], w)
    for i in span(n):
        r[i] = unknowns[_MOVABLE, i] * w[i]
        system.table[D, i] = 0.0
    for k in span(len(owners)):
        is_upper = owners[k] < 0
        i = owners[k] = ~owners[k] if is_upper else owners[k]
        bounds[_INWARD, k] = 1 - 2 * is_upper
        bounds[_BOUND, k] = problem.table[LOWER + is_upper, i]
        is_resting = bounds[_BOUND, k] == unknowns[_Z, i] and bounds[_INWARD, k] * w[i] > 0
        bounds[_OWN_SURPLUS, k] = abs(w[i]) * is_resting
        r[i] *= not is_resting
        system.table[D, i] = 1.0
    violation = _largest(r)
    for k in span(len(owners)):
        bounds[_OWN_SURPLUS, k] *= bounds[_OWN_SURPLUS, k] > _LOOSE_ROW * violation
        unknowns[_SURPLUS, owners[k]] += bounds[_OWN_SURPLUS, k]

    for i in span(n):
        system.table[MOVABLE, i] = unknowns[_MOVABLE, i] * (unknowns[_SURPLUS, i] == 0)
        r[i] = -system.table[MOVABLE, i] * w[i]
    shifted.factor(problem.M, system, unknowns[_GUESS], numbers[_RIDGE])  # which is still zero
    shifted.solve(problem.M, system, _INEXACT * norm(r))
    numbers[_RIDGE] = system.ridges[NEXT_RIDGE]
    move = system.table[SOLUTION]
    for i in span(n):
        unknowns[_GUESS, i] = unknowns[_Z, i] + move[i]
    outside = force = 0.0
    for k in span(len(owners)):
        outside = larger(outside, bounds[_INWARD, k] * (bounds[_BOUND, k] - unknowns[_GUESS, owners[k]]))
        force += abs(move[owners[k]]) / len(owners)
    numbers[_MARGIN] = _START_MARGIN * larger(larger(outside, force), _LEAST_MARGIN)


@subroutine
def _start(problem: Posed, path: Path) -> None:
    """The first guess moved inside by the margin, with its slacks, and multipliers of that size."""
    unknowns, bounds, owners, numbers = path
    margin = numbers[_MARGIN]
    insets = unknowns[_DZ]
    for i in span(unknowns.shape[1]):
        lower = problem.table[LOWER, i]
        upper = problem.table[UPPER, i]
        insets[i] = unknowns[_MOVABLE, i] * smaller(
            margin * margin / (margin + unknowns[_SURPLUS, i]), (upper - lower) / 2
        )
        unknowns[_Z, i] = clip(unknowns[_GUESS, i], lower + insets[i], upper - insets[i])
    for k in span(len(owners)):
        slack = larger(bounds[_INWARD, k] * (unknowns[_Z, owners[k]] - bounds[_BOUND, k]), insets[owners[k]])
        bounds[_SLACK, k] = slack
        bounds[_MULTIPLIER, k] = bounds[_OWN_SURPLUS, k] + margin * smaller(_LOOSE_BOUND * margin / slack, 1.0)


@subroutine
def _measure(problem: Posed, path: Path) -> None:
    unknowns, bounds, owners, numbers = path
    infeasibility = unknowns[_INFEASIBILITY]
    _find_w(problem, unknowns[_Z], unknowns[_W])
    assign(infeasibility, unknowns[_W])
    for k in span(len(owners)):
        infeasibility[owners[k]] -= bounds[_INWARD, k] * bounds[_MULTIPLIER, k]
    squares = 0.0
    for i in span(len(infeasibility)):
        infeasibility[i] *= unknowns[_MOVABLE, i]
        squares += (unknowns[_SURPLUS, i] == 0) * infeasibility[i] * infeasibility[i]
    numbers[_INFEASIBILITY_NORM] = math.sqrt(squares)
    numbers[_MU] = shifted.dot(bounds[_SLACK], bounds[_MULTIPLIER]) / larger(len(owners), 1)


@subroutine
def _direction(problem: Posed, system: Shifted, path: Path, goal: float, row: int) -> float:
    """Newton's, towards feasibility and the change in the products. Returns its reach."""
    unknowns, bounds, owners, _ = path
    r = system.table[R]
    for i in upto(len(r)):
        r[i] = -unknowns[_INFEASIBILITY, i]
    for k in span(len(owners)):
        r[owners[k]] += bounds[_INWARD, k] * bounds[_CHANGE, k] / bounds[_SLACK, k]
    shifted.solve(problem.M, system, goal)
    fall = EPSILON
    for k in span(len(owners)):
        slack = bounds[_SLACK, k]
        multiplier = bounds[_MULTIPLIER, k]
        d_slack = bounds[row, k] = bounds[_INWARD, k] * system.table[SOLUTION, owners[k]]
        d_multiplier = bounds[row + 1, k] = (bounds[_CHANGE, k] - multiplier * d_slack) / slack
        fall = larger(fall, -smaller(d_slack * multiplier, d_multiplier * slack) / (slack * multiplier))
    return 1 / fall


@inner
def _product_after(bounds: HostArray, k: int, length: float) -> float:
    slack = bounds[_SLACK, k] + length * bounds[_DIRECTION, k]
    return slack * (bounds[_MULTIPLIER, k] + length * bounds[_DIRECTION + 1, k])


@inner
def _step(problem: Posed, system: Shifted, path: Path, correctors: int) -> float:
    """Mehrotra's predictor and corrector, and Gondzio's. Returns the step's length."""
    unknowns, bounds, owners, numbers = path
    count = len(owners)
    z = unknowns[_Z]
    for i in upto(len(z)):
        system.table[D, i] = 0.0
        system.table[MOVABLE, i] = unknowns[_MOVABLE, i]
    for k in span(count):
        bounds[_EARLIER_RATIO, k] = bounds[_SLACK, k] / bounds[_MULTIPLIER, k]
        system.table[D, owners[k]] += bounds[_MULTIPLIER, k] / bounds[_SLACK, k]
        bounds[_CHANGE, k] = -bounds[_SLACK, k] * bounds[_MULTIPLIER, k]
    shifted.factor(problem.M, system, z, numbers[_RIDGE])
    mu = numbers[_MU]
    goal = larger(
        _INEXACT * larger(numbers[_INFEASIBILITY_NORM], mu / (1 + _largest(z))), _ROUNDINGS * EPSILON * norm(z)
    )

    length = smaller(_direction(problem, system, path, goal, _DIRECTION), 1.0)
    products = 0.0
    for k in span(count):
        products += _product_after(bounds, k, length)
    share_left = smaller(products / (count * mu), 1.0)
    target = share_left * share_left * share_left * mu
    for k in span(count):
        bounds[_CHANGE, k] += target - bounds[_DIRECTION, k] * bounds[_DIRECTION + 1, k]

    reach = 0.0
    for corrector in span(1 + correctors):
        if corrector:
            for k in span(count):
                product = _product_after(bounds, k, smaller(reach + _LONGER_STEP, 1.0))
                central = clip(product, target / _CENTRAL, target * _CENTRAL)
                bounds[_CHANGE, k] += larger(central - product, -_CENTRAL * target)
        new_reach = _direction(problem, system, path, goal, _CORRECTED)
        if corrector and not new_reach > reach:
            break
        reach = new_reach
        assign(unknowns[_DZ], system.table[SOLUTION])
        assign(bounds[_DIRECTION], bounds[_CORRECTED])
        assign(bounds[_DIRECTION + 1], bounds[_CORRECTED + 1])
        if reach >= _SHORT_STEP:
            break
    numbers[_RIDGE] = system.ridges[NEXT_RIDGE]

    length = smaller(_TO_BOUNDARY * reach, 1.0)
    add_multiple(z, length, unknowns[_DZ])
    add_multiple(bounds[_SLACK], length, bounds[_DIRECTION])
    add_multiple(bounds[_MULTIPLIER], length, bounds[_DIRECTION + 1])
    return length


@inner
def _restart_if_outgrown(problem: Posed, path: Path, length: float) -> None:
    unknowns, bounds, owners, numbers = path
    size = 0.0
    for i in span(unknowns.shape[1]):
        size = larger(size, abs(unknowns[_Z, i] - unknowns[_GUESS, i]))
    for k in span(len(owners)):
        size = larger(size, bounds[_MULTIPLIER, k] - bounds[_OWN_SURPLUS, k])
    numbers[_CRAWLS] = numbers[_CRAWLS] + 1 if length < _CRAWL and size > _GROWTH * numbers[_SIZE] else 0
    numbers[_SIZE] = size
    if (
        numbers[_CRAWLS] >= _MOST_CRAWLS
        and numbers[_RESTARTS] < _MOST_RESTARTS
        and size > _START_MARGIN * numbers[_MARGIN]
    ):
        numbers[_MARGIN] = _WIDER * size
        numbers[_CRAWLS] = 0
        numbers[_RESTARTS] += 1
        _start(problem, path)


@kernel
def advance(
    problem: Posed, system: Shifted, path: Path, correctors: int, most_steps: int, gap_goal: float
) -> tuple[int, float, float]:
    """Step until the relative gap is under its goal, and put the point on trial, on the bounds that it heads for.

    Returns their number, the gap, and how far the point has gone from its first guess.
    """
    compile_compactly()
    unknowns, bounds, owners, numbers = path
    table = problem.table
    n = table.shape[1]
    if numbers[_MARGIN] == 0:
        _first_guess(problem, system, path)
        _start(problem, path)
        _measure(problem, path)
    steps = 0
    gap = np.inf
    while steps < most_steps and gap >= gap_goal:
        _restart_if_outgrown(problem, path, _step(problem, system, path, correctors))
        _measure(problem, path)
        steps += 1
        terms = 0.0
        for i in span(n):
            terms += abs(unknowns[_Z, i]) * (abs(table[B, i]) + abs(unknowns[_W, i]))
        gap = numbers[_MU] / (1 + terms / len(owners))

    assign(table[X], unknowns[_Z])
    for k in span(len(owners)):
        ratio = bounds[_SLACK, k] / bounds[_MULTIPLIER, k]
        trend = ratio / bounds[_EARLIER_RATIO, k]
        if ratio * trend * trend * trend < 1:
            table[X, owners[k]] = bounds[_BOUND, k]
    return steps, gap, numbers[_SIZE]


@kernel
def active_set_step(problem: Posed, system: Shifted, path: Path, releases: bool) -> tuple[int, bool]:
    """Solve on the face of the point on trial, from that point. If it `releases`, w may first set entries free.

    Returns how many entries are then misplaced, and whether the face seems to have a solution.
    """
    compile_compactly()
    table = problem.table
    unknowns = path.unknowns
    n = table.shape[1]
    x = table[X]
    r = system.table[R]
    free = system.table[MOVABLE]
    for i in span(n):
        is_held = (x[i] <= table[LOWER, i] and not (releases and table[W, i] < 0)) or (
            x[i] >= table[UPPER, i] and not (releases and table[W, i] > 0)
        )
        free[i] = unknowns[_MOVABLE, i] * (not is_held)
        x[i] = x[i] if unknowns[_MOVABLE, i] else unknowns[_Z, i]
        system.table[D, i] = 0.0
    shifted.factor(problem.M, system, x, path.numbers[_RIDGE])

    size = consistent_below = np.inf
    for solves in span(_MOST_SOLVES + 1):
        evaluate(problem.M, table)
        for i in upto(n):
            r[i] = free[i] * table[W, i]
        previous = size
        size = norm(r)
        floor = EPSILON * _largest(x)
        if solves == 0:
            consistent_below = larger(_SOLVE_RTOL * size, _CONSISTENT * floor)
        if solves == _MOST_SOLVES or not floor < size < _GAIN * previous:
            break
        shifted.solve(problem.M, system, larger(_SOLVE_RTOL * size, floor))
        add_multiple(x, -1.0, system.table[SOLUTION])

    misplaced = 0
    for i in span(n):
        if free[i]:
            misplaced += not table[LOWER, i] < x[i] < table[UPPER, i]
        elif unknowns[_MOVABLE, i]:
            misplaced += table[W, i] < 0 if x[i] <= table[LOWER, i] else table[W, i] > 0
    return misplaced, size <= consistent_below
