"""A thin QR factorisation to which columns are added, and from which they are removed.

The rows of the array Q are the orthonormal vectors, padded with zeros to whole lines. Beside the factors goes a
residual, split as Qᵀz + r with r orthogonal to them all. The method is that of Daniel, Gragg, Kaufman and Stewart
(1976): Gram–Schmidt, repeated while it cancels, and Givens rotations. Unlike a Householder reflection, neither has
a pivot row. So the order of the rows does not matter, however heavy some are, and independent blocks never mix.
"""

import numpy as np

from ...._types import HostArray, Indices
from ..intrinsics import LANES, floats_at, load, span, spread, store
from ..jit import inner, pasted
from ..scalars import EPSILON
from .blas import PLAIN, TRANSPOSED, add_multiple, add_product, dot

_BLAS_ENTRIES = 2048  # a product with more of Q than this repays a call to BLAS
_MAX_PASSES = 4  # two suffice unless rows are heavy; a vector that still shrinks after four is rounding error
_LITTLE_CANCELLED = 0.25  # a pass that keeps this share of the squared length leaves the vector orthogonal
_NEARLY_DEPENDENT = 1e-7  # a column nearer to the span than this share of its length is checked for being in it
_DEPENDENT = 4 * EPSILON  # it is, if nearer than this share of the terms that reproduce it


@inner
def orthogonalise(Q: HostArray, size: int, v: HostArray, coefficients: HostArray, spare: HostArray) -> float:
    """Take from v its part in the span of Q's first rows, add that to `coefficients`, and return ‖v‖²."""
    squares = dot(v, v)
    for _ in span(_MAX_PASSES):
        if size * len(v) > _BLAS_ENTRIES:
            basis = floats_at(Q, 0, (size, len(v)))
            add_product(TRANSPOSED, basis, v, 0.0, spare, 1, 0)
            for a in span(size):
                coefficients[a] += spare[a]
                spare[a] = -spare[a]
            add_product(PLAIN, basis, spare, 1.0, v, 1, 0)
        else:
            for a in span(size):
                spare[a] = dot(Q[a], v)
                coefficients[a] += spare[a]
            for a in span(size):
                add_multiple(-spare[a], Q[a], v)
        before = squares
        squares = dot(v, v)
        if squares >= _LITTLE_CANCELLED * before:
            break
    return squares


@inner
def back_substitute(R: HostArray, size: int, rhs: HostArray, out: HostArray) -> None:
    for done in span(size):
        a = size - 1 - done
        remainder = rhs[a]
        for b in span(a + 1, size):
            remainder -= R[a, b] * out[b]
        out[a] = remainder / R[a, a]


@inner
def append(
    Q: HostArray, R: HostArray, size: int, norms: HostArray, columns: Indices, j: int, scratch: HostArray
) -> bool:
    """Extend the factors by column j, which the caller has put in ``Q[size]``. False if it is in the others' span.

    `columns` names the `size` columns so far, and `norms` gives each column's length. `scratch` has two rows.
    """
    if size == len(R):
        return False
    q = Q[size]
    coefficients = scratch[0]
    spare = scratch[1]
    for a in span(size):
        coefficients[a] = 0.0
    distance = np.sqrt(orthogonalise(Q, size, q, coefficients, spare))
    if distance <= _NEARLY_DEPENDENT * norms[j]:
        back_substitute(R, size, coefficients, spare)
        terms = norms[j]
        for a in span(size):
            terms += abs(spare[a]) * norms[columns[a]]
        if not distance > _DEPENDENT * terms:
            return False
    for i in span(0, len(q), LANES):
        store(q, i, load(q, i, Q) * spread(1.0 / distance, Q))
    for a in span(size):
        R[a, size] = coefficients[a]
    R[size, size] = distance
    columns[size] = j
    return True


@pasted
def remove(Q: HostArray, R: HostArray, z: HostArray, r: HostArray, columns: Indices, size: int, position: int) -> None:
    """Remove one of the `size` columns. The part of the residual that leaves their span goes from z to r."""
    last = size - 1
    for a in span(size):
        entries = R[a]
        for b in span(position, last):
            entries[b] = entries[b + 1]

    # That left one entry under the diagonal in each later column.
    for a in span(position, last):
        columns[a] = columns[a + 1]
        above = R[a]
        below = R[a + 1]
        length = np.sqrt(above[a] * above[a] + below[a] * below[a])
        cosine = above[a] / length
        sine = below[a] / length
        for b in span(a, last):
            above[b], below[b] = cosine * above[b] + sine * below[b], cosine * below[b] - sine * above[b]
        z[a], z[a + 1] = cosine * z[a] + sine * z[a + 1], cosine * z[a + 1] - sine * z[a]
        above = Q[a]
        below = Q[a + 1]
        for i in span(0, len(r), LANES):
            u = load(above, i, Q)
            v = load(below, i, Q)
            store(above, i, spread(cosine, Q) * u + spread(sine, Q) * v)
            store(below, i, spread(cosine, Q) * v - spread(sine, Q) * u)
    add_multiple(z[last], Q[last], r)
