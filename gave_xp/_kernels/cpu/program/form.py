"""A sparse matrix that changing the signs of some rows makes symmetric, with its blocks and its units.

This is the twin of `_linear/symmetric_form.py`, for a matrix that needs no scaling to be so. Its units are those of
`_problems/equilibration.py`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._types import Counts, HostArray
from ..factorisations.ldl import Csr
from ..intrinsics import compile_compactly, larger, smaller, span
from ..jit import inner, kernel

_MIRROR_RTOL = 1e-12  # the rounding of a product that formed P
# These are the equilibration's.
_MOST_RUIZ_ROUNDS = 12
_ALIKE = 4
_UNEVEN_FACTORS = 2**10
_SPREAD_SHARE = 0.75
_LOGARITHM_RTOL = 1e-3
_MOST_GRADIENT_STEPS = 300
_TOO_CLOSE = 0.02  # a share of a threshold, within which rounding may make the equilibration choose otherwise
_LARGEST_FACTOR = 2.0**100  # within which no scaled number leaves the range


class Form(NamedTuple):
    """`M` is the caller's, with its rows and its columns times `scale`. It stores no zero."""

    M: Csr
    scale: HostArray
    blocks: Counts  # for each row, the first of its connected component
    has_own_units: bool  # whether the full test of success works in the same


def form_of(matrix: Any) -> Form | None:
    """Of a dense or a canonical CSR matrix; None unless it is finite and looks like an optimality system."""
    n = matrix.shape[0]
    is_dense = type(matrix) is np.ndarray
    room = np.count_nonzero(matrix != 0) if is_dense else matrix.data.size
    M = Csr(np.empty(n + 1, np.int64), np.empty(room, np.int64), np.empty(room), np.zeros(n))
    if is_dense:
        _compress(np.ascontiguousarray(matrix, np.float64), M)
    else:
        _copy(matrix.indptr, matrix.indices, np.ascontiguousarray(matrix.data, np.float64), M)
    blocks = np.empty(n, np.int64)
    if not _find_form(M, blocks, np.empty(room + n, np.int64)):
        return None
    M = Csr(M.indptr, M.indices[: M.indptr[n]], M.data[: M.indptr[n]], M.signs)

    scale = np.ones(n)
    unevenness = _ruiz(M, scale, np.empty(n), True) / _UNEVEN_FACTORS
    if math.isnan(unevenness):
        return None
    has_own_units = True
    if unevenness > 1 - _TOO_CLOSE:
        even, spread = _evened(M, scale)
        is_better = spread < _SPREAD_SHARE
        is_clear = abs(spread / _SPREAD_SHARE - 1) > _TOO_CLOSE
        has_own_units = is_clear and (unevenness > 1 + _TOO_CLOSE or not is_better)
        scale = even if is_better else scale
    _apply(M, scale)
    return Form(M, scale, blocks, bool(has_own_units))


@kernel
def _compress(dense: HostArray, M: Csr) -> None:
    count = M.indptr[0] = 0
    for i in span(len(dense)):
        for j in span(len(dense)):
            if dense[i, j] != 0:
                M.indices[count] = j
                M.data[count] = dense[i, j]
                count += 1
        M.indptr[i + 1] = count


@kernel
def _copy(indptr: Counts, indices: Counts, data: HostArray, M: Csr) -> None:
    count = M.indptr[0] = 0
    for i in span(len(M.signs)):
        for p in span(indptr[i], indptr[i + 1]):
            if data[p] != 0:
                M.indices[count] = indices[p]
                M.data[count] = data[p]
                count += 1
        M.indptr[i + 1] = count


@kernel
def _find_form(M: Csr, blocks: Counts, places: Counts) -> bool:
    compile_compactly()
    return _find_mirrors(M, places) and _find_signs(M, places, blocks)


@inner
def _find_mirrors(M: Csr, places: Counts) -> bool:
    """After n of scratch, list the place of each entry's mirror image. False unless all are of the same size.

    It is also false for a diagonal that has a negative entry, or that lacks the zeros of the multipliers.
    """
    n = len(M.signs)
    for i in span(n):
        places[i] = M.indptr[i]
    diagonal_entries = 0
    for i in span(n):
        for p in span(M.indptr[i], M.indptr[i + 1]):
            j = M.indices[p]
            mirror = places[j]
            if mirror == M.indptr[j + 1] or M.indices[mirror] != i or (i == j and M.data[p] < 0):
                return False
            if not abs(abs(M.data[p]) - abs(M.data[mirror])) <= _MIRROR_RTOL * abs(M.data[p]):
                return False
            places[n + p] = mirror
            places[j] += 1
            diagonal_entries += i == j
    return diagonal_entries < n


@inner
def _find_signs(M: Csr, places: Counts, blocks: Counts) -> bool:
    """By a search of each component, with its queue in the scratch. False if they conflict, or are all alike."""
    n = len(M.signs)
    has_minus = False
    for root in span(n):
        if M.signs[root] != 0:
            continue
        M.signs[root] = 1.0
        places[0] = root
        done = 0
        queued = 1
        while done < queued:
            i = places[done]
            done += 1
            blocks[i] = root
            has_minus |= M.signs[i] < 0
            for p in span(M.indptr[i], M.indptr[i + 1]):
                j = M.indices[p]
                sign = M.signs[i] if (M.data[p] > 0) == (M.data[places[n + p]] > 0) else -M.signs[i]
                if M.signs[j] == 0:
                    M.signs[j] = sign
                    places[queued] = j
                    queued += 1
                elif M.signs[j] != sign:
                    return False
    return has_minus


@kernel
def _ruiz(M: Csr, scale: HostArray, maxima: HostArray, spares_alike: bool) -> float:
    """Go on from `scale` to Ruiz's factors, and return the ratio of the extreme ones.

    If it `spares_alike`, rows whose largest entries are alike at the start all get one factor.
    """
    compile_compactly()
    n = len(scale)
    for rounds in span(_MOST_RUIZ_ROUNDS):
        least = np.inf
        most = 0.0
        for i in span(n):
            largest = 0.0
            for p in span(M.indptr[i], M.indptr[i + 1]):
                largest = larger(largest, abs(M.data[p]) * scale[M.indices[p]])
            maxima[i] = largest * scale[i]
            most = larger(most, maxima[i])
            least = smaller(least, maxima[i] if largest > 0 else np.inf)
        if rounds > 0 and least * math.sqrt(_ALIKE) >= 1:
            break
        is_alike = spares_alike and rounds == 0 and least * _ALIKE >= most
        for i in span(n):
            scale[i] /= math.sqrt(most if is_alike else maxima[i] if maxima[i] > 0 else 1.0)
        if is_alike:
            break
    least = np.inf
    most = 0.0
    for i in span(n):
        least = smaller(least, scale[i])
        most = larger(most, scale[i])
    return most / least if 1 / _LARGEST_FACTOR < least <= most < _LARGEST_FACTOR else np.nan


@kernel
def _curtis_reid(M: Csr, logarithms: HostArray, work: HostArray) -> None:
    """Put the logarithms of their factors in the first row of `work`, by conjugate gradients."""
    compile_compactly()
    x, r, direction, image, weights = work[0], work[1], work[2], work[3], work[4]
    n = len(x)
    squares = 0.0
    for i in span(n):
        weights[i] = 1 / math.sqrt(larger(M.indptr[i + 1] - M.indptr[i], 1))
        total = 0.0
        for p in span(M.indptr[i], M.indptr[i + 1]):
            total -= logarithms[p]
        x[i] = 0.0
        r[i] = direction[i] = weights[i] * total
        squares += r[i] * r[i]
    goal = _LOGARITHM_RTOL * _LOGARITHM_RTOL * squares
    for _ in span(_MOST_GRADIENT_STEPS):
        curvature = 0.0
        for i in span(n):
            total = 0.0
            for p in span(M.indptr[i], M.indptr[i + 1]):
                total += weights[M.indices[p]] * direction[M.indices[p]]
            image[i] = direction[i] + weights[i] * total
            curvature += direction[i] * image[i]
        if not (squares > goal and curvature > 0):
            break
        previous = squares
        squares = 0.0
        for i in span(n):
            x[i] += previous / curvature * weights[i] * direction[i]
            r[i] -= previous / curvature * image[i]
            squares += r[i] * r[i]
        for i in span(n):
            direction[i] = r[i] + squares / previous * direction[i]


def _evened(M: Csr, scale: HostArray) -> tuple[HostArray, float]:
    """Curtis and Reid's factors, and the spread of the entries' logarithms that they leave, over that of `scale`."""
    logarithms = np.log(abs(M.data))
    work = np.empty((5, scale.size))
    _curtis_reid(M, logarithms, work)
    with np.errstate(all="ignore"):
        even = np.exp(work[0])
        if math.isnan(_ruiz(M, even, work[1], False)):
            return scale, _SPREAD_SHARE  # which is too close to call
        lengths = M.indptr[1:] - M.indptr[:-1]
        new, old = (np.square(logarithms + s.repeat(lengths) + s[M.indices]).sum() for s in np.log([even, scale]))
        return even, new / old


@kernel
def _apply(M: Csr, scale: HostArray) -> None:
    """Round the factors to the nearest powers of two, and scale the matrix by them."""
    compile_compactly()
    for i in span(len(scale)):
        scale[i] = power_of_two(scale[i] * math.sqrt(2.0))
    for i in span(len(scale)):
        for p in span(M.indptr[i], M.indptr[i + 1]):
            M.data[p] *= scale[i] * scale[M.indices[p]]


@inner
def power_of_two(size: float) -> float:
    """The one just under a positive size."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1)
