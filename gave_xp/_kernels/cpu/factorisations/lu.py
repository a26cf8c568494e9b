"""LU with partial pivoting for a matrix that fits in the cache, in float32 or float64.

The matrix is stored by columns: ``W[j, i]`` is its entry (i, j). The rows of W and the vectors are padded to whole
cache lines, so that no update has a scalar tail. What the padding holds does not matter, and it is overwritten.

It is quicker than LAPACK up to an order of about 100.
"""

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import compile_compactly, larger, load, smaller, spread, store, upto
from ..jit import inner, kernel
from ..threads import LINE

_PANEL = 4  # columns eliminated in one pass over the rest: a line of each fills half of AVX2's registers
_MASK_ZEROS = LINE // 4  # a line of float32
_MASK = np.repeat(np.array([0, 1], np.int8), _MASK_ZEROS)  # a line loaded from it has some zeros, then ones


@inner
def _subtract_column(W: HostArray, k: int, top: int, start: int, stop: int) -> None:
    """Eliminate with pivot k, on the line from row `top` on, in the columns `start` to `stop`."""
    compile_compactly()
    spared = larger(k + 1, top) - top  # these rows belong to U
    multipliers = load(W, (k, top), W) * load(_MASK, _MASK_ZEROS - spared, W) * spread(W[k, k], W)
    for j in upto(start, stop):
        store(W, (j, top), load(W, (j, top), W) - multipliers * spread(W[j, k], W))


@inner
def _subtract_panel(W: HostArray, k0: int, top: int, n: int) -> None:
    """The same with the four pivots from k0 on at once, on a line below them, in all the columns after them."""
    compile_compactly()
    k1 = k0 + 1
    k2 = k0 + 2
    k3 = k0 + 3
    l0 = load(W, (k0, top), W) * spread(W[k0, k0], W)
    l1 = load(W, (k1, top), W) * spread(W[k1, k1], W)
    l2 = load(W, (k2, top), W) * spread(W[k2, k2], W)
    l3 = load(W, (k3, top), W) * spread(W[k3, k3], W)
    for j in upto(k0 + _PANEL, n):
        entries = load(W, (j, top), W) - l0 * spread(W[j, k0], W) - l1 * spread(W[j, k1], W)
        store(W, (j, top), entries - l2 * spread(W[j, k2], W) - l3 * spread(W[j, k3], W))


@inner
def factor(W: HostArray, pivots: Indices, n: int, floor: float) -> bool:
    """Factorise the leading block of order n in place. False if a pivot is NaN, or no larger than `floor`.

    Row k was swapped with row ``pivots[k]``. The diagonal is left holding the pivots' reciprocals, with U above it,
    and below it the columns of L, not yet divided by their pivots.
    """
    compile_compactly()
    line = LINE // W.itemsize
    for k in upto(n):
        best = k
        largest = abs(W[k, k])
        for i in upto(k + 1, n):
            size = abs(W[k, i])
            best = i if size > largest else best  # as expressions, these compile without a branch
            largest = size if size > largest else largest
        if not largest > floor:
            return False
        pivots[k] = best
        if best != k:
            for j in upto(n):
                W[j, k], W[j, best] = W[j, best], W[j, k]
        W[k, k] = W.dtype.type(1) / W[k, k]

        panel_start = k & -_PANEL
        panel_stop = smaller(panel_start + _PANEL, n)
        top = k & -line
        if k + 1 < panel_stop:  # the columns after the panel wait until it is complete
            while top < n:
                _subtract_column(W, k, top, k + 1, panel_stop)
                top += line
        else:
            for pivot in upto(panel_start, panel_stop):
                _subtract_column(W, pivot, top, panel_stop, n)
            while top + line < n:
                top += line
                _subtract_panel(W, panel_start, top, n)
    return True


@kernel
def adopt(columns: HostArray, swaps: Indices, W: HostArray, pivots: HostArray) -> None:
    """Put LAPACK's factors, given by their columns, in the form that `factor` leaves."""
    compile_compactly()
    n = len(swaps)
    for k in upto(n):
        pivot = columns[k, k]
        for i in upto(k):
            W[k, i] = columns[k, i]
        W[k, k] = 1 / pivot
        for i in upto(k + 1, n):
            W[k, i] = columns[k, i] * pivot
        pivots[k] = swaps[k]


@inner
def solve(W: HostArray, pivots: Indices, n: int, rhs: HostArray, scratch: HostArray) -> None:
    """Overwrite `rhs` with the solution, given what `factor` left. Both vectors have the type of W.

    An update by whole lines spoils the entries that are finished, so each is first moved to the other vector.
    """
    compile_compactly()
    line = LINE // W.itemsize
    for k in upto(n):
        other = np.int64(pivots[k])
        rhs[k], rhs[other] = rhs[other], rhs[k]
    for k in upto(n):
        scratch[k] = rhs[k]
        weight = spread(rhs[k] * W[k, k], W)
        top = (k + 1) & -line
        while top < n:
            store(rhs, top, load(rhs, top, W) - weight * load(W, (k, top), W))
            top += line
    for done in upto(n):
        k = n - 1 - done
        rhs[k] = scratch[k] * W[k, k]
        weight = spread(rhs[k], W)
        top = 0
        while top < k:
            store(scratch, top, load(scratch, top, W) - weight * load(W, (k, top), W))
            top += line
