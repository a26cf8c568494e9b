"""A regression's check of last resort: a least-squares solve on the face that x names, by a QR factorisation.

x is a minimum if the best fit with its free columns is its own fit, and no held column could then lower the residual.
Projections on Q's range show both without forming a gradient, so no heavy row's rounding hides them.
"""

from typing import NamedTuple

import numpy as np

from .. import _clock
from .._backends import Backend
from .._batch import Members
from .._bounds import Bounds
from .._operators import Operator
from .._tuning import host_seconds
from .._types import Array, Mask, Matrices, Vectors
from .base import all_rows

# The places of the dense matrices of one solve, 256 MB each; and of an operator, which takes a product for each column.
_MOST_PLACES = 2**25
_MOST_OPERATOR_PLACES = 400**2
_PLACES_AT_ONCE = 2**21
_PASSES = 16  # flops of the factorisation and the projections, over mn times the free columns
# In ε of a column's length. Rows of this weight keep dependent columns apart, and are far above what QR leaves of them.
_PROXIMAL_WEIGHT = 500
_DEPENDENT = 100  # in ε: a column that is this near to Q's range lies in it


class Limits(NamedTuple):
    fit: Vectors  # on the change of each row of Lx
    z: Vectors  # on the change of each penalised entry, which is unique
    share: float  # of its terms, on a held column's gradient
    row_rounding: Vectors


def can_solve(L: Operator, z: Vectors, bounds: Bounds | None) -> bool:
    m, n = L.shape
    if not L.has_entries:
        return m * n <= _MOST_OPERATOR_PLACES
    width = n if bounds is None else _most_free(L.backend, bounds.is_free(z))
    return (m + width) * n <= _MOST_PLACES


def _most_free(backend: Backend, is_free: Array) -> int:
    return int(backend.read(backend.xp.sum(backend.cast(is_free), axis=-1)).max(initial=1))


def agrees(
    L: Operator, z: Vectors, r: Vectors, bounds: Bounds | None, curvature: Vectors | None, limits: Limits, wanted: Mask
) -> Mask:
    """For the `wanted` members, whether z passes. Its residual is r, and it has either bounds or a penalty."""
    backend = L.backend
    xp = backend.xp
    m, n = L.shape
    zeros = xp.zeros_like(z)
    may_rise = may_fall = zeros + 1
    if bounds is not None:
        may_rise = backend.cast(z < bounds.upper)
        may_fall = backend.cast(z > bounds.lower)
    weights = zeros if curvature is None else xp.sqrt(curvature)
    by_column = (z, may_rise, may_fall, weights, limits.z + zeros)

    passes = np.zeros(wanted.size, bool)
    positions = np.flatnonzero(wanted)
    at_once = max(1, _PLACES_AT_ONCE // ((m + n) * n))
    seconds = host_seconds(_PASSES * m * n * _most_free(backend, may_rise * may_fall > 0))
    for first in range(0, positions.size, at_once):
        if not _clock.current().fits(seconds):  # the rest stay unconfirmed
            break
        members = Members(backend, z.shape[:2], positions[first : first + at_once])
        columns = xp.broadcast_to(L.select(members).dense().mT, (members.positions.size, n, m))
        own = [
            xp.reshape(members.of_vectors(vectors), (members.positions.size, 1, -1))
            for vectors in (r, limits.fit, limits.row_rounding, *by_column)
        ]
        passes[members.positions] = _agrees(backend, columns, limits.share, *own)
    return passes


def _agrees(
    backend: Backend, columns: Matrices, share: float, r: Vectors, fit_limit: Vectors, row_rounding: Vectors,
    z: Vectors, may_rise: Vectors, may_fall: Vectors, weights: Vectors, z_limit: Vectors,
) -> Mask:  # fmt: skip
    """`columns` is each member's Lᵀ. A penalty is one more row for each column, with the entry `weights`."""
    xp = backend.xp
    m = r.shape[-1]
    free = may_rise * may_fall
    width = _most_free(backend, free > 0)
    chosen = xp.argsort(-free, axis=-1)[..., :width]  # the free columns first
    is_used, z, weights, z_limit = (xp.take_along_axis(v, chosen, axis=-1) for v in (free, z, weights, z_limit))
    face = backend.take_rows(columns, chosen[:, 0, :]) * is_used.mT
    diagonal = backend.eye(width) * (weights + _PROXIMAL_WEIGHT * backend.eps)
    Q = _range_of(backend, xp.concat([face, diagonal], axis=-1).mT)

    def outside(vectors: Array) -> Array:
        """The part that is orthogonal to Q's range. A second projection removes the rounding of the first."""
        for _ in range(2):
            vectors = vectors - (vectors @ Q) @ Q.mT
        return vectors

    whole_r = xp.concat([r, weights * z], axis=-1)
    least_r = outside(whole_r)
    change = abs(whole_r - least_r)
    leak = _DEPENDENT * backend.eps * backend.norm(whole_r)  # what the projections round
    fits = all_rows(backend, change[..., :m] <= fit_limit + leak)
    fits &= all_rows(backend, (change[..., m:] <= weights * z_limit + leak) | (weights == 0))
    if bool(xp.all(free > 0)):
        return fits

    novel = outside(xp.concat([columns, backend.full((*columns.shape[:2], width), 0)], axis=-1))[..., :m]
    least_r = xp.where(abs(least_r[..., :m]) > row_rounding, least_r[..., :m], 0.0)
    gradient = least_r @ novel.mT
    limit = share * abs(least_r) @ abs(novel).mT + leak
    violation = xp.maximum(gradient * may_fall, -gradient * may_rise) * (1 - free)
    return fits & all_rows(backend, violation <= limit)


def _range_of(backend: Backend, A: Matrices) -> Matrices:
    """An orthonormal basis. Householder's QR keeps the light rows if the heavy ones come first (Cox and Higham)."""
    xp = backend.xp
    order = xp.argsort(-backend.max_abs(A)[..., 0], axis=-1)
    Q = xp.linalg.qr(backend.take_rows(A, order))[0]
    return backend.take_rows(Q, xp.argsort(order, axis=-1))
