"""A thin QR factorisation to which columns are added, and from which they are removed.

The rows of the array Q are the orthonormal vectors, padded with zeros to whole lines. Beside the factors goes a
residual, split as Qᵀz + r with r orthogonal to them all. The method is that of Daniel, Gragg, Kaufman and Stewart
(1976): Gram–Schmidt, repeated while it cancels, and Givens rotations. Unlike a Householder reflection, neither has
a pivot row. So the order of the rows does not matter, however heavy some are, and independent blocks never mix.
"""

from typing import Any

import numpy as np

from .addresses import row
from .intrinsics import load, spread, store
from .jit import inner
from .nnls_blas import LANES, add_multiple, dot

_MAX_PASSES = 4  # two suffice unless rows are heavy; a vector that still shrinks after four is rounding error
_LITTLE_CANCELLED = 0.25  # a pass that keeps this share of the squared length leaves the vector orthogonal
_ONE = np.uint64(1)


@inner
def orthogonalise(Q: Any, size: int, v: Any, coefficients: Any, spare: Any) -> float:
    """Take from v its part in the span of Q's first rows, add that to `coefficients`, and return ‖v‖²."""
    squares = dot(v, v)
    for _ in range(_MAX_PASSES):
        for a in range(size):
            spare[a] = dot(row(Q, a), v)
            coefficients[a] += spare[a]
        for a in range(size):
            add_multiple(-spare[a], row(Q, a), v)
        before = squares
        squares = dot(v, v)
        if squares >= _LITTLE_CANCELLED * before:
            break
    return squares


@inner
def back_substitute(R: Any, size: int, rhs: Any, out: Any) -> None:
    a = size - 1
    while a >= 0:
        remainder = rhs[a]
        b = np.uint64(a + 1)
        while b < np.uint64(size):
            remainder -= R[a, b] * out[b]
            b += _ONE
        out[a] = remainder * (1.0 / R[a, a])  # the division need not wait for the sum
        a -= 1


@inner
def remove(Q: Any, R: Any, z: Any, r: Any, size: int, position: int) -> None:
    """Remove one of the `size` columns. The part of the residual that leaves their span goes from z to r."""
    last = np.uint64(size - 1)
    for a in range(np.uint64(size)):
        for b in range(max(np.uint64(position) + _ONE, a), np.uint64(size)):
            R[a, b - _ONE] = R[a, b]

    for a in range(np.uint64(position), last):
        below = a + _ONE
        length = np.sqrt(R[a, a] * R[a, a] + R[below, a] * R[below, a])
        cosine = R[a, a] / length
        sine = R[below, a] / length
        for b in range(a, last):
            R[a, b], R[below, b] = cosine * R[a, b] + sine * R[below, b], cosine * R[below, b] - sine * R[a, b]
        z[a], z[below] = cosine * z[a] + sine * z[below], cosine * z[below] - sine * z[a]
        i = 0
        while i < Q.shape[1]:
            u = load(Q, (a, i), Q)
            v = load(Q, (below, i), Q)
            store(Q, (a, i), spread(cosine, Q) * u + spread(sine, Q) * v)
            store(Q, (below, i), spread(cosine, Q) * v - spread(sine, Q) * u)
            i += LANES
    add_multiple(z[last], row(Q, last), r)
