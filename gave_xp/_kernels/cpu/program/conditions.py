"""The optimality conditions of one float64 program. This is the twin of `_api/optimality.py`.

`places` has an entry for each row of G: where the LCP has its second copy, or −1. Vectors that are absent come as
infinities or zeros, and matrices as arrays without rows.
"""

from typing import Any

import numpy as np

from ...._types import Counts, HostArray
from ..intrinsics import compile_compactly, larger, span, upto
from ..jit import inner, kernel

_LARGEST = float(np.finfo(np.float64).max)
Q, LOWER, UPPER, START = range(4)  # the rows of the LCP's vectors


@inner
def _is_ranged(h: float, h_lower: float) -> bool:
    return not (h >= _LARGEST or h_lower <= -_LARGEST or h == h_lower)


@kernel
def add_places(h: HostArray, h_lower: HostArray, places: Counts, first: int) -> int:
    """Number the rows that are ranged or already have a place, from `first` on. Returns how many there are."""
    compile_compactly()
    count = 0
    for i in span(len(places)):
        if places[i] >= 0 or _is_ranged(h[i], h_lower[i]):
            places[i] = first + count
            count += 1
    return count


@inner
def _put(out: HostArray, i: int, q: float, lower: float, upper: float, start: float) -> None:
    out[Q, i] = q
    out[LOWER, i] = -np.inf if lower <= -_LARGEST else lower
    out[UPPER, i] = np.inf if upper >= _LARGEST else upper
    out[START, i] = start


@kernel
def pose(
    q: HostArray, h: HostArray, h_lower: HostArray, b: HostArray, lb: HostArray, ub: HostArray,
    x: HostArray, z: HostArray, y: HostArray, places: Counts, out: HostArray,
) -> bool:  # fmt: skip
    """Fill in the LCP's vectors. False if a ranged row has no place."""
    compile_compactly()
    n = len(q)
    for i in span(n):
        _put(out, i, q[i], lb[i], ub[i], x[i])
    for i in span(len(h)):
        has_upper = not h[i] >= _LARGEST
        has_lower = not h_lower[i] <= -_LARGEST
        is_ranged = _is_ranged(h[i], h_lower[i])
        limit = h[i] if has_upper else h_lower[i] if has_lower else 0.0
        _put(out, n + i, limit, -np.inf if has_lower and not is_ranged else 0.0, np.inf if has_upper else 0.0, z[i])
        if places[i] >= 0:
            _put(out, places[i], h_lower[i] if is_ranged else 0.0, -np.inf if is_ranged else 0.0, 0.0, z[i])
        elif is_ranged:
            return False
    for i in span(len(b)):
        _put(out, out.shape[1] - len(b) + i, b[i], -np.inf, np.inf, y[i])
    return True


@kernel
def read_off(
    v: HostArray, w: HostArray, posed: HostArray, places: Counts, M: HostArray, z: HostArray, z_box: HostArray
) -> float:
    """Fill in the multipliers, and return the objective: only its linear part, if M is empty."""
    objective = 0.0
    n = len(z_box)
    for i in span(n):
        is_held = (v[i] <= posed[LOWER, i] and w[i] > 0) or (v[i] >= posed[UPPER, i] and w[i] < 0)
        z_box[i] = -w[i] if is_held else 0.0
        product = 0.0
        for j in upto(n if len(M) else 0):
            product += M[i, j] * v[j]
        objective += v[i] * (posed[Q, i] + product / 2)
    for i in span(len(z)):
        z[i] = v[n + i] + (v[places[i]] if places[i] >= 0 else 0.0)
    return objective


@kernel
def fill_dense(P: HostArray, G: HostArray, A: HostArray, places: Counts, M: HostArray) -> float:
    """Into a matrix of zeros. Returns how far P is from its symmetric part, over its largest entry."""
    compile_compactly()
    n = P.shape[1]
    asymmetry = largest = 0.0
    for i in span(len(P)):
        for j in span(n):
            M[i, j] = P[i, j] / 2 + P[j, i] / 2
            asymmetry = larger(asymmetry, abs(P[i, j] - M[i, j]))
            largest = larger(largest, abs(P[i, j]))
    for i in span(len(G)):
        _fill_constraint(G[i], n + i, M)
        if places[i] >= 0:
            _fill_constraint(G[i], places[i], M)
    for i in span(len(A)):
        _fill_constraint(A[i], len(M) - len(A) + i, M)
    return asymmetry / largest if asymmetry else 0.0


@inner
def _fill_constraint(row: HostArray, i: int, M: HostArray) -> None:
    for j in upto(len(row)):
        M[i, j] = -row[j]
        M[j, i] = row[j]


def sparse_matrix(P: Any, G: Any, A: Any, places: Counts, order: int) -> Any:
    """From CSR or CSC blocks, or None for those absent. None unless they are canonical, and P is exactly symmetric."""
    import scipy.sparse

    n = next(block.shape[1] for block in (P, G, A) if block is not None)
    blocks = []

    def add(block: Any, rows: Counts, is_hessian: bool = False) -> None:
        blocks.append((block.indptr, block.indices, block.data, block.format == "csc", rows, is_hessian))

    if P is not None:
        add(P, places, is_hessian=True)
    if G is not None:
        add(G, np.arange(n, n + places.size))
        if places.max(initial=-1) >= 0:
            add(G, places)
    if A is not None:
        add(A, np.arange(order - A.shape[0], order))
    ends = np.zeros(order + 1, np.int64)
    for block in blocks:
        if not _scatter(*block, ends[1:], ends[:0], np.empty(0)):
            return None
    indptr = ends.cumsum()
    ends = indptr.copy()
    indices, data = np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
    for block in blocks:
        _scatter(*block, ends, indices, data)
    if P is not None and not _begins_with(P.indptr, P.indices, P.data, indptr, indices, data):
        return None
    M = scipy.sparse.csr_array((data, indices, indptr), shape=(order, order))
    M.has_canonical_format = True
    return M


@kernel
def _scatter(
    indptr: Counts, indices: Counts, data: HostArray, is_by_columns: bool, rows: Counts, is_hessian: bool,
    ends: Counts, out_indices: Counts, out_data: HostArray,
) -> bool:  # fmt: skip
    """Append a block's entries to their rows, or only count them if there is no room. False if it is not canonical.

    P goes in transposed. A constraint's row goes to `rows`, if that is not −1, and its mirror image to that column.
    """
    compile_compactly()
    for major in span(len(indptr) - 1):
        for p in span(indptr[major], indptr[major + 1]):
            minor = np.int64(indices[p])
            if p > indptr[major] and minor <= indices[p - 1]:
                return False
            j = minor if is_hessian or not is_by_columns else major
            i = major if is_hessian else rows[minor if is_by_columns else major]
            for mirrored in span(0 if i < 0 else 1 if is_hessian else 2):
                row = i if mirrored else j
                if len(out_data):
                    out_indices[ends[row]] = j if mirrored else i
                    out_data[ends[row]] = -data[p] if mirrored else data[p]
                ends[row] += 1
    return True


@kernel
def _begins_with(
    indptr: Counts, indices: Counts, data: HostArray, whole_indptr: Counts, whole_indices: Counts, whole_data: HostArray
) -> bool:
    """Whether each row of the whole begins with that of the part."""
    compile_compactly()
    for i in span(len(indptr) - 1):
        for p in span(indptr[i], indptr[i + 1]):
            place = whole_indptr[i] + p - indptr[i]
            if place == whole_indptr[i + 1] or whole_indices[place] != indices[p] or whole_data[place] != data[p]:
                return False
    return True
