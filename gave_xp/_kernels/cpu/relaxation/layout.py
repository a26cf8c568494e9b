"""A copy of a sparse matrix that sweeps quickly: the Jacobi matrix I − D⁻¹M, with its rows in a good order.

A nearly symmetric matrix is ordered by colours. No row then waits for the one before it, so the processor overlaps
them; and a graph that two colours suffice for is consistently ordered, as the theory of SOR assumes, however its
nodes were numbered. Any other matrix keeps its order or has it reversed, so that sweeps run with the flow.
"""

from typing import NamedTuple

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import larger, smaller, upto
from ..jit import inner, kernel
from ..rows import CSR, Rows, rows_of, signed
from ..threads import frozen

_SAMPLED_ROWS = 128  # the sample only steers: a wrong impression costs time, never the answer
_GOLDEN_SECTION = 0.6180339887498949  # its multiples spread evenly, and fall in step with no grid
# Beyond this skew ω stays under 1.6, and running with the flow gains more than colours do.
_COLOURED_SKEW = 0.25
_COLOURS = 32  # the last takes every row that finds the others in use


class Layout(NamedTuple):
    jacobi: Rows  # without its diagonal or stored zeros, and in the new order
    order: Indices  # the original number of each row
    diagonal: HostArray  # of M, in the new order
    skew: float  # the size of the Jacobi matrix's skew part: 0 if M is symmetric, up to 1 for a one-way flow
    is_red_black: bool


def lay_out(matrix: CSR, diagonal: HostArray) -> Layout:
    n = matrix.shape[0]
    M = rows_of(matrix)
    skew, lean = _sample(M, diagonal)
    order = np.arange(n, dtype=M.columns.dtype)
    is_red_black = False
    if skew <= _COLOURED_SKEW:
        colours = np.full(n, _COLOURS, np.uint8)
        _colour_breadth_first(M, order, colours)
        order = order.take(np.argsort(colours.take(order), kind="stable"))
        is_red_black = bool(colours.max(initial=0) <= 1)
    elif lean > 0:
        order = order[::-1].copy()
    jacobi = Rows(np.empty(M.values.size), np.empty_like(M.columns), np.zeros_like(M.starts))
    _copy_jacobi(M, diagonal, order, np.empty_like(order), jacobi)
    return Layout(jacobi, order, frozen(diagonal.take(order)), skew, is_red_black)


@kernel
def _sample(M: Rows, diagonal: HostArray) -> tuple[float, float]:
    """The root mean square of some rows' skew, and by how much their weight right of the diagonal exceeds the left."""
    n = diagonal.size
    squares = 0.0
    lean = 0.0
    for draw in upto(smaller(n, _SAMPLED_ROWS)):
        i = int(n * (draw * _GOLDEN_SECTION % 1))
        as_given = 0.0
        rows_scaled = 0.0
        for k in upto(M.starts[i], M.starts[i + 1]):
            j = signed(M.columns[k])
            entry = M.values[k] / diagonal[i]
            mirrored = _entry(M, j, i)
            # A pair is met from both its rows, and an entry without a partner from only one.
            share = 1.0 if mirrored == 0 else 0.5
            as_given += share * abs(entry - mirrored / diagonal[i])
            rows_scaled += share * abs(entry - mirrored / diagonal[j])
            lean += np.sign(j - i) * abs(entry)
        # Scaling the rows changes no sweep, so symmetry in either form will do.
        squares += smaller(as_given, rows_scaled) ** 2
    return np.sqrt(squares / larger(1, smaller(n, _SAMPLED_ROWS))), lean


@inner
def _entry(M: Rows, i: int, j: int) -> float:
    """M[i, j], by bisection."""
    low = signed(M.starts[i])
    high = signed(M.starts[i + 1])
    while low < high:
        middle = (low + high) // 2
        column = signed(M.columns[middle])
        if column == j:
            return M.values[middle]
        if column < j:
            low = middle + 1
        else:
            high = middle
    return 0.0


@kernel
def _colour_breadth_first(M: Rows, queue: Indices, colours: HostArray) -> None:
    """Give each row the first colour that its neighbours lack, and leave the order of the search in `queue`.

    In this order two colours are found whenever two suffice, and neighbours end up close together in memory.
    """
    unseen = _COLOURS
    queued = _COLOURS + 1
    head = 0
    tail = 0
    for seed in upto(colours.size):
        if colours[seed] != unseen:
            continue
        colours[seed] = queued
        queue[tail] = seed
        tail += 1
        while head < tail:
            i = queue[head]
            head += 1
            in_use = 0
            for k in upto(M.starts[i], M.starts[i + 1]):
                if M.values[k] == 0:
                    continue
                j = M.columns[k]
                in_use |= 1 << signed(colours[j])
                if colours[j] == unseen:
                    colours[j] = queued
                    queue[tail] = j
                    tail += 1
            colour = 0
            while colour < _COLOURS - 1 and in_use >> colour & 1:
                colour += 1
            colours[i] = colour


@kernel
def _copy_jacobi(M: Rows, diagonal: HostArray, order: Indices, position: Indices, jacobi: Rows) -> None:
    for row in upto(order.size):
        position[order[row]] = row
    count = 0
    for row in upto(order.size):
        i = order[row]
        scale = -1 / diagonal[i]
        for k in upto(M.starts[i], M.starts[i + 1]):
            if M.columns[k] != i and M.values[k] != 0:
                jacobi.values[count] = scale * M.values[k]
                jacobi.columns[count] = position[M.columns[k]]
                count += 1
        jacobi.starts[row + 1] = count
