"""Block steps on CSR rows, at the cost of the block's non-zeros."""

import functools
from typing import TypeAlias

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import prefetch, upto
from ..jit import inner, kernel

_CSR: TypeAlias = tuple[HostArray, Indices, Indices]  # SciPy's data, indices and indptr

# Rows come in a random order, which the processor cannot foresee. A row's pointers lead to its entries, and those to
# its unknowns, so each is fetched some rows before the next is needed.
_POINTERS_AHEAD = 16
_ENTRIES_AHEAD = 12
_UNKNOWNS_AHEAD = 4
_CACHED_BYTES = 2**19  # a longer x leaves the second-level cache


@inner
def _fetch_entries(M: _CSR, i: int) -> None:
    """Both ends of row i, which for a short row is all of it."""
    data, indices, indptr = M
    for k in (indptr[i], indptr[i + 1]):
        prefetch(data, k)
        prefetch(indices, k)


@inner
def _fetch_unknowns(M: _CSR, i: int, x: HostArray) -> None:
    _, indices, indptr = M
    for k in upto(indptr[i], indptr[i + 1]):
        prefetch(x, indices[k])


@inner
def _fetch_ahead(A: _CSR, B: _CSR, b: HostArray, rows: Indices, position: int, x: HostArray) -> None:
    """Start to fetch what the rows after ``rows[position]`` will need."""
    if position + _POINTERS_AHEAD >= rows.size:
        return
    _, _, A_indptr = A
    _, _, B_indptr = B
    far = rows[position + _POINTERS_AHEAD]
    prefetch(A_indptr, far)
    prefetch(B_indptr, far)
    prefetch(b, far)

    nearer = rows[position + _ENTRIES_AHEAD]
    _fetch_entries(A, nearer)
    _fetch_entries(B, nearer)

    if x.size * x.itemsize > _CACHED_BYTES:
        nearest = rows[position + _UNKNOWNS_AHEAD]
        _fetch_unknowns(A, nearest, x)
        _fetch_unknowns(B, nearest, x)


@functools.partial(inner, fastmath={"contract"})  # vectorised gathers are slower than plain loads on short rows
def _row_residual(A: _CSR, B: _CSR, b: HostArray, i: int, x: HostArray) -> tuple[float, float]:
    """Entry i of Ax − B|x| − b, and the squared length of A's row."""
    data, indices, indptr = A
    linear = -b[i]
    length_squared = x.dtype.type(0)
    for k in upto(indptr[i], indptr[i + 1]):
        linear += data[k] * x[indices[k]]
        length_squared += data[k] * data[k]

    B_data, B_indices, B_indptr = B
    absolute = x.dtype.type(0)
    for k in upto(B_indptr[i], B_indptr[i + 1]):
        absolute += B_data[k] * abs(x[B_indices[k]])
    return linear - absolute, length_squared


@inner
def _add_row(A: _CSR, i: int, weight: float, out: HostArray) -> None:
    """out += weight · A[i]."""
    data, indices, indptr = A
    for k in upto(indptr[i], indptr[i + 1]):
        out[indices[k]] += weight * data[k]


@kernel
def steps(
    A: _CSR, B: _CSR, b: HostArray, rows: Indices, bounds: Indices, blocks: Indices, factors: HostArray, polyak: bool,
    x: HostArray, g: HostArray, packed: HostArray,
) -> float:  # fmt: skip
    """x ← x − αAᵀs on each of the `blocks` of a partition, in place. Returns the sum of ‖s‖².

    α is the step's factor, times ‖s‖²/‖Aᵀs‖² if `polyak`. `g` is zero before and after. `packed` is scratch, with a
    place for each non-zero in a block of A.
    """
    _, indices, indptr = A
    real = x.dtype.type
    tiny = np.finfo(x.dtype).tiny
    total = 0.0
    for step in upto(blocks.size):
        start = bounds[blocks[step]]
        stop = bounds[blocks[step] + 1]
        factor = factors[step]

        if stop == start + 1:  # Kaczmarz's step: Aᵀs is a multiple of the row, and need not be formed
            _fetch_ahead(A, B, b, rows, start, x)
            s, length_squared = _row_residual(A, B, b, rows[start], x)
            if length_squared > tiny:
                weight = -factor * s
                if polyak:
                    weight /= length_squared
                _add_row(A, rows[start], real(weight), x)
            total += s * s
            continue

        s_squared = 0.0
        for position in upto(start, stop):
            _fetch_ahead(A, B, b, rows, position, x)
            s = _row_residual(A, B, b, rows[position], x)[0]
            _add_row(A, rows[position], s, g)
            s_squared += s * s
        total += s_squared

        # Move g = Aᵀs into `packed` by way of the block's non-zeros. A column met again is zero by then.
        g_squared = 0.0
        count = 0
        for position in upto(start, stop):
            i = rows[position]
            for k in upto(indptr[i], indptr[i + 1]):
                packed[count] = g[indices[k]]
                g[indices[k]] = 0
                g_squared += packed[count] * packed[count]
                count += 1

        if polyak:
            factor *= s_squared / g_squared if g_squared > tiny else 0.0
        alpha = real(factor)
        count = 0
        for position in upto(start, stop):
            i = rows[position]
            for k in upto(indptr[i], indptr[i + 1]):
                x[indices[k]] -= alpha * packed[count]
                count += 1
    return total
