"""What a fit needs of a sparse L, or of many sparse c, in one pass over the entries."""

import numpy as np

from ..._types import HostArray, Indices
from .intrinsics import upto
from .jit import kernel
from .rows import CSR, Rows, rows_of
from .threads import frozen


def descent(L: CSR, c: HostArray, z: HostArray) -> HostArray:
    """Lᵀ(c − Lz), all of one floating type. Each row is used twice while it is in the cache."""
    total = np.zeros(z.size, z.dtype)
    _add_rows(rows_of(L), frozen(c), frozen(z), total)
    return total


@kernel
def _add_rows(L: Rows, c: HostArray, z: HostArray, total: HostArray) -> None:
    for i in upto(c.size):
        r = c[i]
        for k in upto(L.starts[i], L.starts[i + 1]):
            r -= L.values[k] * z[L.columns[k]]
        for k in upto(L.starts[i], L.starts[i + 1]):
            total[L.columns[k]] += L.values[k] * r


def summaries(sides: CSR, L: HostArray, sample: Indices) -> tuple[HostArray, HostArray, HostArray]:
    """For each row c of `sides`, in float64: Lᵀc, ‖c‖², and the entries that `sample` lists."""
    count = sides.shape[0]
    places = np.full(len(L), sample.size)  # the others go to a spare column, which saves a branch
    places[sample] = np.arange(sample.size)
    products = np.zeros((count, L.shape[1]))
    squares = np.zeros(count)
    sampled = np.zeros((count, sample.size + 1))
    _summarise(rows_of(sides), np.ascontiguousarray(L, np.float64), places, products, squares, sampled)
    return products, squares, sampled[:, :-1]


@kernel
def _summarise(
    sides: Rows, L: HostArray, places: Indices, products: HostArray, squares: HostArray, sampled: HostArray
) -> None:
    for member in upto(squares.size):
        k = np.int64(sides.starts[member])
        end = np.int64(sides.starts[member + 1])
        total = 0.0
        for entry in upto(k, end):
            value = np.float64(sides.values[entry])
            total += value * value
            sampled[member, places[sides.columns[entry]]] = value
        squares[member] = total
        product = products[member]
        while k + 4 <= end:  # four rows of L at once, so that the product is loaded and stored a quarter as often
            a, b, c, d = sides.values[k], sides.values[k + 1], sides.values[k + 2], sides.values[k + 3]
            p, q, r, s = sides.columns[k], sides.columns[k + 1], sides.columns[k + 2], sides.columns[k + 3]
            for j in upto(product.size):
                product[j] += a * L[p, j] + b * L[q, j] + c * L[r, j] + d * L[s, j]
            k += 4
        for entry in upto(k, end):
            for j in upto(product.size):
                product[j] += sides.values[entry] * L[sides.columns[entry], j]
