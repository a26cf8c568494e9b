"""The systems (M + D)d = r on the movable entries. This is the twin of `_linear/shifted.py`, and has its numbers."""

import math
from typing import NamedTuple

import numpy as np

from ...._types import HostArray
from ..factorisations import ldl
from ..intrinsics import clip, larger, span, upto
from ..jit import inner, subroutine

FIRST_RIDGE = 1e-8
_LEAST_RIDGE = 1e-12
_MOST_RIDGE = 1e-6
_RIDGE_STEP = 10
_BROKEN_DOWN = 0.1
_ATTAINABLE = 1e-13
_MOST_IMBALANCE = 100.0
_DECOUPLED = 1e14
_HELD = 1e60
_IDLE = 0.9
_MOST_IDLE_STEPS = 4
_MOST_STEPS = 20

# The rows of the table. A caller fills in D, MOVABLE and R, and reads SOLUTION. From the last row on, directions of
# the refinement alternate with their images.
D, MOVABLE, R, SOLUTION, _WATCHED, _SHARES, _ADDED, _LEFT, _TRIAL, _DIRECTIONS = range(10)
ROWS = _DIRECTIONS + 2 * _MOST_STEPS
RIDGE, NEXT_RIDGE = range(2)


class Shifted(NamedTuple):
    L: ldl.Factors
    table: HostArray
    ridges: HostArray


@subroutine
def dot(u: HostArray, v: HostArray) -> float:
    total = 0.0
    for i in upto(len(u)):
        total += u[i] * v[i]
    return total


@inner
def norm(v: HostArray) -> float:
    return math.sqrt(dot(v, v))


@subroutine
def add_multiple(u: HostArray, factor: float, v: HostArray) -> None:
    for i in upto(len(u)):
        u[i] += factor * v[i]


@subroutine
def assign(u: HostArray, v: HostArray) -> None:
    for i in upto(len(u)):
        u[i] = v[i]


@subroutine
def factor(M: ldl.Csr, system: Shifted, near: HostArray, ridge: float) -> None:
    """For a step from the point `near`. Its large entries have far to move, and get less of the ridge."""
    table = system.table
    n = len(near)
    for sign in (1.0, -1.0):
        own = other = total = count = 0.0
        for i in span(n):
            size = abs(near[i]) * (M.signs[i] == sign)
            own = larger(own, size)
            other = larger(other, abs(near[i]) - size)
            total += size
            count += M.signs[i] == sign
        is_even = own == 0 or other == 0
        of_kind = clip(other / own, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
        for i in span(n):
            if M.signs[i] == sign:
                table[_SHARES, i] = (
                    1.0 if is_even else of_kind / clip(abs(near[i]) * count / total, 1.0, _MOST_IMBALANCE)
                )
                table[_WATCHED, i] = table[MOVABLE, i] * (table[D, i] < _DECOUPLED)
    _factor_with(M, system, ridge)


@subroutine
def _factor_with(M: ldl.Csr, system: Shifted, ridge: float) -> None:
    table = system.table
    system.ridges[RIDGE] = system.ridges[NEXT_RIDGE] = ridge
    for i in span(table.shape[1]):
        table[_ADDED, i] = table[D, i] + ridge * table[_SHARES, i] if table[MOVABLE, i] > 0 else _HELD
    ldl.factor(M, table[_ADDED], system.L, 0, np.inf)


@subroutine
def _multiply(M: ldl.Csr, table: HostArray, d: HostArray, image: HostArray) -> None:
    for i in span(len(d)):
        total = table[D, i] * d[i]
        for p in span(M.indptr[i], M.indptr[i + 1]):
            total += M.data[p] * d[M.indices[p]]
        image[i] = table[_WATCHED, i] * total


@subroutine
def _residual(M: ldl.Csr, table: HostArray) -> float:
    _multiply(M, table, table[SOLUTION], table[_LEFT])
    for i in upto(table.shape[1]):
        table[_LEFT, i] = table[_WATCHED, i] * table[R, i] - table[_LEFT, i]
    return norm(table[_LEFT])


@subroutine
def solve(M: ldl.Csr, system: Shifted, goal: float) -> None:
    """Until the residual is under `goal`, or is beyond help. R must be zero where MOVABLE is."""
    table = system.table
    while not _attempt(M, system, goal) and system.ridges[RIDGE] < _MOST_RIDGE:
        _factor_with(M, system, system.ridges[RIDGE] * _RIDGE_STEP)
    for i in upto(table.shape[1]):
        table[SOLUTION, i] *= table[MOVABLE, i]


@inner
def _attempt(M: ldl.Csr, system: Shifted, goal: float) -> bool:
    """Whether the factors' rounding was within what refinement can mend."""
    table = system.table
    ridge = system.ridges[RIDGE]
    ldl.solve(M, system.L, table[R], table[SOLUTION])
    size = _residual(M, table)
    if size <= goal:
        return True
    bias = rounding = r_norm = 0.0
    for i in span(table.shape[1]):
        of_ridge = ridge * table[_SHARES, i] * table[SOLUTION, i]
        bias += of_ridge * of_ridge
        rounding += (table[_LEFT, i] - of_ridge) * (table[_LEFT, i] - of_ridge)
        r_norm += table[_WATCHED, i] * table[R, i] * table[R, i]
    bias = math.sqrt(bias)
    rounding = math.sqrt(rounding)
    r_norm = math.sqrt(r_norm)
    if not rounding <= _BROKEN_DOWN * r_norm:
        return False

    _refine(M, system, size, goal)
    if bias > _RIDGE_STEP * rounding:
        system.ridges[NEXT_RIDGE] = larger(ridge / _RIDGE_STEP, _LEAST_RIDGE)
    return rounding < bias or _residual(M, table) <= larger(larger(goal, rounding / _RIDGE_STEP), _ATTAINABLE * r_norm)


@inner
def _refine(M: ldl.Csr, system: Shifted, size: float, goal: float) -> None:
    """Generalised conjugate residuals, as in `host_krylov.refined`."""
    table = system.table
    left = table[_LEFT]
    assign(table[_TRIAL], table[SOLUTION])
    idle_steps = 0
    for row in span(_DIRECTIONS, ROWS, 2):
        if size <= goal or idle_steps == _MOST_IDLE_STEPS:
            return
        direction = table[row]
        image = table[row + 1]
        ldl.solve(M, system.L, table[row - 1 if idle_steps else _LEFT], direction)
        _multiply(M, table, direction, image)
        for earlier in span(_DIRECTIONS, row, 2):
            overlap = dot(table[earlier + 1], image)
            add_multiple(direction, -overlap, table[earlier])
            add_multiple(image, -overlap, table[earlier + 1])
        length = norm(image)
        if not 0 < length < np.inf:
            return
        for i in span(len(left)):
            direction[i] *= 1 / length
            image[i] *= 1 / length

        step = dot(image, left)
        add_multiple(table[_TRIAL], step, direction)
        add_multiple(left, -step, image)
        previous = size
        size = norm(left)
        idle_steps = idle_steps + 1 if size > _IDLE * previous else 0
        if idle_steps == 0:
            assign(table[SOLUTION], table[_TRIAL])
