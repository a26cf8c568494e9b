"""The compiled loops of projected SOR. All but the first three work in the layout's order."""

from typing import NamedTuple

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import clip, upto
from ..jit import kernel
from ..rows import Rows, row_product, scalar_inner
from .stretches import HUGE


class State(NamedTuple):
    """One problem. A row's Gauss–Seidel target is its offset plus its row of the Jacobi matrix."""

    offsets: HostArray
    lower: HostArray
    upper: HostArray
    weights: HostArray  # turn a step into a violation over its goal
    x: HostArray
    anchor: HostArray  # x when the round began
    movement: HostArray  # over the last round


@kernel
def load(
    order: Indices, diagonal: HostArray, q: HostArray, lower: HostArray, upper: HostArray, x: HostArray, v: State
) -> None:
    for row in upto(order.size):
        i = order[row]
        v.offsets[row] = -q[i] / diagonal[row]
        v.lower[row] = lower[i]
        v.upper[row] = upper[i]
        v.x[row] = clip(x[i], lower[i], upper[i])
        v.anchor[row] = v.x[row]
        v.movement[row] = 0.0


@kernel
def weigh(order: Indices, diagonal: HostArray, goal: HostArray, weights: HostArray) -> None:
    for row in upto(order.size):
        weights[row] = clip(diagonal[row] / goal[order[row]], 0.0, HUGE)


@kernel
def unload(order: Indices, x: HostArray, out: HostArray) -> None:
    for row in upto(order.size):
        out[order[row]] = x[row]


@kernel
def sweeps(jacobi: Rows, v: State, omega: float, limit: int, aim: float) -> tuple[int, float]:
    """Sweep until the estimate meets `aim`, at most `limit` times. Returns the count and the estimate."""
    done = 0
    estimate = np.inf
    while done < limit and estimate > aim:
        estimate = _sweep(jacobi, v, omega)
        done += 1
    return done, estimate


@scalar_inner
def _sweep(jacobi: Rows, v: State, omega: float) -> float:
    x = v.x
    worst = 0.0
    for i in upto(x.size):
        old = x[i]
        target = v.offsets[i] + row_product(jacobi, i, x)
        new = clip(old + omega * (target - old), v.lower[i], v.upper[i])
        x[i] = new
        violation = abs(new - old) * v.weights[i]
        if violation > worst:
            worst = violation
    return worst / omega


@kernel
def record_movement(v: State, diagonal: HostArray, unit: float) -> tuple[float, float]:
    """Inner products are weighted by M's diagonal, in which the Jacobi matrix of a symmetric M is self-adjoint."""
    squares = 0.0
    overlap = 0.0
    for i in upto(diagonal.size):
        moved = v.x[i] - v.anchor[i]
        weighted = diagonal[i] * (unit * moved)
        squares += weighted * (unit * moved)
        overlap += weighted * (unit * v.movement[i])
        v.movement[i] = moved
        v.anchor[i] = v.x[i]
    return squares, overlap


@kernel
def jacobi_moments(jacobi: Rows, diagonal: HostArray, movement: HostArray, unit: float) -> tuple[float, float]:
    """⟨m, Jm⟩ and ⟨Jm, Jm⟩ over the rows that moved."""
    product = 0.0
    squares = 0.0
    for i in upto(diagonal.size):
        if movement[i] != 0:
            image = unit * row_product(jacobi, i, movement)
            product += diagonal[i] * image * (unit * movement[i])
            squares += diagonal[i] * image * image
    return product, squares


@kernel
def advance(v: State, length: float) -> None:
    for i in upto(v.x.size):
        v.x[i] = clip(v.x[i] + length * v.movement[i], v.lower[i], v.upper[i])
        v.anchor[i] = v.x[i]
