"""Newton's method on eight tiny square equations at once, one in each lane of a SIMD line.

One tiny elimination mostly waits for its own results, so eight in step take little longer. They cannot pivot, and
nothing is verified here: the points found are only starts for `small`, which seldom needs another step.
The last axis of every work array is the lane, and no lane affects another.
"""

from typing import NamedTuple

import numpy as np

from ...._types import HostArray
from ..intrinsics import LANES, compile_compactly, larger, load, magnitudes, spread, store, upto
from ..jit import inner
from ..threads import aligned_rows

_MOST_STEPS = 6  # nearly all problems take fewer, and one that takes more keeps seven lanes idle

# The rows of `Work.numbers`.
START_SQUARES = 0  # ‖r‖² at the start
STEPS = 1
_SQUARES = 2
_GOAL_SQUARED = 3  # NaN once the lane has finished, so that every comparison fails
_RECIPROCAL = 4
_A_GROUP = 5
_B_GROUP = 6
_NUMBERS = 7


class Work(NamedTuple):
    """The first axis is the chunk."""

    A: HostArray  # (n, n + 1), with b as the last column
    B: HostArray  # (n, n + 1), dense even for a diagonal
    U: HostArray  # (n, n + 1), with the residual, and then the step, as the last column
    x: HostArray
    signs: HostArray
    numbers: HostArray


def allocate(chunks: int, n: int) -> Work:
    A, B, U = aligned_rows(3 * chunks * n * (n + 1), LANES, np.float64).reshape(3, chunks, n, n + 1, LANES)
    x, signs = aligned_rows(2 * chunks * n, LANES, np.float64).reshape(2, chunks, n, LANES)
    numbers = aligned_rows(chunks * _NUMBERS, LANES, np.float64).reshape(chunks, -1, LANES)
    return Work(A, B, U, x, signs, numbers)


@inner
def _gather(M: HostArray, groups: HostArray, count: int, lanes: HostArray) -> None:
    """Copy a matrix or a diagonal into each lane. Taking the rows outermost fills each line while it is near."""
    compile_compactly()
    n = len(lanes)
    for i in upto(n):
        for lane in upto(count):
            group = np.int64(groups[lane])
            if M.ndim == 2:
                lanes[i, i, lane] = M[group, i]
            else:
                for j in upto(n):
                    lanes[i, j, lane] = M[group, i, j]


@inner
def _residual(A: HostArray, B: HostArray, U: HostArray, x: HostArray, numbers: HostArray) -> None:
    compile_compactly()
    n = len(x)
    squares = spread(0, x)
    for i in upto(n):
        of_A = spread(0, x)
        of_B = load(A, (i, n, 0), x)
        for j in upto(n):
            entry = load(x, (j, 0), x)
            of_A = of_A + load(A, (i, j, 0), x) * entry
            of_B = of_B + load(B, (i, j, 0), x) * magnitudes(entry)
        r = of_A - of_B
        store(U, (i, n, 0), r)
        squares = squares + r * r
    store(numbers, (_SQUARES, 0), squares)


@inner
def _step(A: HostArray, B: HostArray, U: HostArray, x: HostArray, signs: HostArray, numbers: HostArray) -> None:
    """Build each row of the Jacobian, reduce it to a row of a unit upper triangle, and substitute back."""
    compile_compactly()
    n = len(x)
    for j in upto(n):
        for lane in upto(LANES):
            signs[j, lane] = (x[j, lane] > 0) - (x[j, lane] < 0)
    for i in upto(n):
        for j in upto(n):
            store(U, (i, j, 0), load(A, (i, j, 0), x) - load(B, (i, j, 0), x) * load(signs, (j, 0), x))
        for k in upto(0, i - 1, 2):  # two rows at a time halves the stores
            first = load(U, (i, k, 0), x)
            second = load(U, (i, k + 1, 0), x) - first * load(U, (k, k + 1, 0), x)
            for j in upto(k + 2, n + 1):
                both = first * load(U, (k, j, 0), x) + second * load(U, (k + 1, j, 0), x)
                store(U, (i, j, 0), load(U, (i, j, 0), x) - both)
        if i % 2:
            last = load(U, (i, i - 1, 0), x)
            for j in upto(i, n + 1):
                store(U, (i, j, 0), load(U, (i, j, 0), x) - last * load(U, (i - 1, j, 0), x))
        for lane in upto(LANES):
            numbers[_RECIPROCAL, lane] = 1 / U[i, i, lane]
        reciprocal = load(numbers, (_RECIPROCAL, 0), x)
        for j in upto(i + 1, n + 1):
            store(U, (i, j, 0), load(U, (i, j, 0), x) * reciprocal)
    for i in range(n - 1, -1, -1):
        step = load(U, (i, n, 0), x)
        for j in upto(i + 1, n):
            step = step - load(U, (i, j, 0), x) * load(U, (j, n, 0), x)
        store(U, (i, n, 0), step)
        store(x, (i, 0), load(x, (i, 0), x) - step)


@inner
def improve_starts(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, first: int, count: int, rtol: float, atol: float,
    maxiter: int, work: Work, chunk: int,
) -> None:  # fmt: skip
    """Replace the start of each of `count` members from `first` on by a point that meets its goal, if one is found."""
    compile_compactly()
    n = b.shape[1]
    numbers = work.numbers[chunk]
    points = work.x[chunk]
    for lane in upto(count):
        k = first + lane
        b_squares = 0.0
        for i in upto(n):
            work.A[chunk, i, n, lane] = b[k, i]
            points[i, lane] = x[k, i]
            b_squares += b[k, i] * b[k, i]
        numbers[_A_GROUP, lane] = k * len(A) // len(b)
        numbers[_B_GROUP, lane] = k * len(B) // len(b)
        numbers[_GOAL_SQUARED, lane] = larger(atol * atol, rtol * rtol * b_squares)
        numbers[STEPS, lane] = 0
    _gather(A, numbers[_A_GROUP], count, work.A[chunk])
    _gather(B, numbers[_B_GROUP], count, work.B[chunk])

    steps = 0
    while True:
        _residual(work.A[chunk], work.B[chunk], work.U[chunk], points, numbers)
        running = False
        for lane in upto(count):
            if steps == 0:
                numbers[START_SQUARES, lane] = numbers[_SQUARES, lane]
            if numbers[_SQUARES, lane] <= numbers[_GOAL_SQUARED, lane]:
                numbers[_GOAL_SQUARED, lane] = np.nan
                numbers[STEPS, lane] = steps
                for j in upto(n):
                    x[first + lane, j] = points[j, lane]
            running |= numbers[_SQUARES, lane] > numbers[_GOAL_SQUARED, lane]
        if not running or steps >= maxiter or steps == _MOST_STEPS:
            return
        _step(work.A[chunk], work.B[chunk], work.U[chunk], points, work.signs[chunk], numbers)
        steps += 1
