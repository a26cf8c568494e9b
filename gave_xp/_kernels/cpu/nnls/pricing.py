"""How Lawson and Hanson's method chooses the next column: by the residual's slope along it, at length 1.

Each step prices a pool of columns. The rows of `pool` are those columns, padded to whole lines; `pooled` names their
variables, and `slopes` holds their prices. A variable may enter only after the step that `barred_until` gives.
"""

from ...._types import HostArray, Indices
from ..intrinsics import LANES, floats_at, span, spread, store, upto
from ..jit import inner, pasted
from .blas import PLAIN, add_product, dot

# Up to this many columns, the pool holds them all. Beyond, it holds the best of each of POOL runs of neighbours,
# which keeps it varied where neighbours are nearly equal, as in a dictionary.
ALL_COLUMNS = 128
POOL = 64


@inner
def copy_columns(L: HostArray, columns: Indices, count: int, out: HostArray) -> None:
    """Copy some of L's columns to padded rows. Going a line at a time reads a tall L only once."""
    m = len(L)
    for top in span(0, out.shape[1], LANES):
        bottom = top + LANES if top + LANES < m else m
        for slot in span(count):
            j = columns[slot]
            store(out, (slot, top), spread(0.0, out))
            for i in span(top, bottom):
                out[slot, i] = L[i, j]


@inner
def slope(gradient: float, lower: float, upper: float, x: float) -> float:
    """How steeply the residual falls in a direction that the bounds allow. `gradient` points downhill."""
    is_allowed = ((gradient > 0) & (x < upper)) | ((gradient < 0) & (x > lower))
    return abs(gradient) * is_allowed


@pasted
def price_pool(
    pool: HostArray, pooled: Indices, count: int, norms: HostArray, lower: HostArray, upper: HostArray, x: HostArray,
    r: HostArray, barred_until: HostArray, steps: int, slopes: HostArray,
) -> None:  # fmt: skip
    for slot in span(count):
        j = pooled[slot]
        slopes[slot] = slope(dot(pool[slot], r), lower[j], upper[j], x[j]) * (barred_until[j] < steps) / norms[j]


@inner
def steepest_slot(slopes: HostArray, count: int) -> tuple[int, float]:
    """The place of the greatest slope, and its value. A zero column's slope is NaN, and is passed over."""
    best = 0
    steepest = 0.0
    for slot in span(count):
        if slopes[slot] > steepest:
            best = slot
            steepest = slopes[slot]
    return best, steepest


@pasted
def fill_pool(
    L: HostArray, norms: HostArray, lower: HostArray, upper: HostArray, x: HostArray, r: HostArray,
    barred_until: HostArray, steps: int, gradient: HostArray, pool: HostArray, pooled: Indices, slopes: HostArray,
) -> int:  # fmt: skip
    """Price every column, and pool the best of each run. Return how many there are."""
    n = len(x)
    add_product(PLAIN, L, r, 0.0, gradient, 1, 0)
    for j in upto(n):
        gradient[j] = slope(gradient[j], lower[j], upper[j], x[j]) * (barred_until[j] < steps) / norms[j]
    count = 0
    for part in span(POOL):
        first = part * n // POOL
        best, steepest = steepest_slot(floats_at(gradient, first, (n,)), (part + 1) * n // POOL - first)
        if steepest > 0:
            pooled[count] = first + best
            slopes[count] = steepest
            count += 1
    copy_columns(L, pooled, count, pool)
    return count
