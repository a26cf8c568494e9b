"""Units for the rows and columns of a square matrix that do not depend on the caller's.

Ruiz's method brings each line's largest entry near 1. Many scalings give a sparse matrix those maxima, and his keeps
much of the caller's units. So the diagonal settles what he leaves open, or else the sizes of all the entries do.
"""

import math

import numpy as np

from .. import _clock
from .._backends import Backend
from .._kernels import choose as kernels
from .._linear import krylov
from .._operators import Operator
from .._types import Array, HostArray, Vectors
from .scaling import host_power_of_two

Factors = tuple[HostArray, HostArray]  # for the rows and for the columns

# Each of Ruiz's rounds halves the spread of the exponents, and a float64 has 2¹¹ of them.
_MOST_RUIZ_ROUNDS = 12
# Lines whose largest entries are within this factor count as alike. Scaling them would only add jumps of two.
_ALIKE = 4
# A diagonal entry under this share of its lines' maxima may be an accident of the caller's units.
_LOST_DIAGONAL = 2**-6
# It was one if other units bring every entry within this factor of the diagonal.
_STRONG_DIAGONAL = 2**6
_MOST_OSBORNE_ROUNDS = 60  # units that are 1e±15 apart need about 40
_LEAST_OSBORNE_GAIN = 0.97  # a round that leaves more of the largest entry has met the matrix's own weakness
# Ruiz's factors must be this far apart for the caller's units to have left a harmful trace.
_UNEVEN_FACTORS = 2**10
# Other factors are better if they leave at most this share of the spread of the entries' logarithms.
_SPREAD_SHARE = 0.75
_LOGARITHM_RTOL = 1e-3  # the factors are rounded to powers of two in the end


def equilibrate(M: Operator) -> tuple[Vectors, Vectors]:
    """Powers of two for the rows and the columns of M.

    If |M| is symmetric, as an optimality system's is, the two are the same. Where one number for each group does the
    job they are (g, 1, 1), and otherwise (g, 1, n).
    """
    backend = M.backend
    if not M.has_entries or M.shape[0] == 0:
        return _uniform(backend, backend.get(M.max_abs()))
    studied = M.for_analysis()
    maxima = _line_maxima(studied)
    largest = np.maximum(*maxima).max(axis=-1, keepdims=True)
    is_alike = np.all([(line == 0) | (line * _ALIKE >= largest) for line in maxima], axis=(0, 3))[..., None]
    if is_alike.all():
        return _uniform(backend, largest)

    rows, columns = _ruiz(studied, maxima)
    rows, columns = _with_diagonal_restored(studied, rows, columns)
    rows, columns = _with_entries_evened(studied, rows, columns)
    return backend.put(_nearest_power_of_two(rows)), backend.put(_nearest_power_of_two(columns))


def _ruiz(M: Operator, maxima: Factors) -> Factors:
    """Ruiz's factors (2001), from the maxima of M's own lines."""
    rows = np.ones(maxima[0].shape)
    columns = np.ones(maxima[1].shape)
    for _ in range(_MOST_RUIZ_ROUNDS):
        rows = rows / np.sqrt(np.where(maxima[0] > 0, maxima[0], 1))
        columns = columns / np.sqrt(np.where(maxima[1] > 0, maxima[1], 1))
        maxima = _line_maxima(_scaled(M, rows, columns))
        if all(((line == 0) | (line * math.sqrt(_ALIKE) >= 1)).all() for line in maxima):
            break
    return rows, columns


def _with_diagonal_restored(M: Operator, rows: HostArray, columns: HostArray) -> Factors:
    """Ruiz's factors, or better ones for each group whose strong diagonal they have lost.

    The diagonal is set to 1, and Osborne's balancing (1960), which leaves it so, evens out each row against its column.
    """
    diagonal = abs(M.backend.get(M.diagonal()))
    scaled_diagonal = rows * diagonal * columns
    weakest = scaled_diagonal.min(axis=-1, keepdims=True)
    is_lost = (weakest > 0) & (weakest < _LOST_DIAGONAL)
    if not is_lost.any():
        return rows, columns

    lift = np.where(is_lost, scaled_diagonal, 1) ** -0.5
    new_rows = rows * lift
    new_columns = columns * lift
    is_restored = np.zeros_like(is_lost)
    previous = np.inf
    for _ in range(_MOST_OSBORNE_ROUNDS):
        row_maxima, column_maxima = _line_maxima(_scaled(M, new_rows, new_columns))
        largest = row_maxima.max(axis=-1, keepdims=True)
        is_restored = is_lost & (largest <= _STRONG_DIAGONAL)
        is_open = is_lost & (largest > _ALIKE) & (largest < _LEAST_OSBORNE_GAIN * previous)
        if not is_open.any():
            break
        previous = largest
        # Half of Osborne's step, since both ends of an entry move at once.
        step = np.where(is_open, column_maxima / row_maxima, 1) ** 0.25
        new_rows = new_rows * step
        new_columns = new_columns / step
    return np.where(is_restored, new_rows, rows), np.where(is_restored, new_columns, columns)


def _with_entries_evened(M: Operator, rows: HostArray, columns: HostArray) -> Factors:
    """These factors, or better ones for each group that has zeros on its diagonal and is in uneven units.

    Entries that are small in any units, such as a kernel's tails, would mislead Curtis and Reid's method. So its
    factors are taken only if they show that much of the entries' spread was due to the units.
    """
    is_uneven = np.maximum(_ratio_of_extremes(rows), _ratio_of_extremes(columns)) > _UNEVEN_FACTORS
    if not is_uneven.any():
        return rows, columns
    is_open = is_uneven & (M.backend.get(M.diagonal()) == 0).any(axis=-1, keepdims=True)
    if not is_open.any():
        return rows, columns

    even_rows, even_columns = _curtis_reid(M)
    even = _scaled(M, even_rows, even_columns)
    last_rows, last_columns = _ruiz(even, _line_maxima(even))
    new_rows = even_rows * last_rows
    new_columns = even_columns * last_columns
    new_spread = _spread(_scaled(M, new_rows, new_columns))
    is_better = is_open & (new_spread < _SPREAD_SHARE * _spread(_scaled(M, rows, columns)))
    return np.where(is_better, new_rows, rows), np.where(is_better, new_columns, columns)


def _curtis_reid(M: Operator) -> Factors:
    """The factors that minimise the sum of (log |rᵢ Mᵢⱼ cⱼ|)² over the entries (Curtis and Reid, 1972).

    The matrix that they give is the same whatever the units of M.
    """
    backend = M.backend
    xp = backend.xp
    n = M.shape[0]
    pattern = M.entrywise(lambda entries: backend.cast(entries != 0))
    ones = backend.full((M.groups, 1, 2 * n), 1)

    def across(matrix: Operator, v: Vectors) -> Vectors:
        """The product with [[0, matrix], [matrixᵀ, 0]]."""
        return xp.concat([matrix.matvec(v[..., n:]), matrix.rmatvec(v[..., :n])], axis=-1)

    # The normal equations, scaled on both sides by the root of their diagonal, which counts each line's entries.
    scale = 1 / xp.sqrt(xp.clip(across(pattern, ones), min=1.0))
    right_side = -scale * across(_logarithms(M), ones)
    solution = krylov.positive_definite(
        backend, lambda v: v + scale * across(pattern, scale * v), right_side, _LOGARITHM_RTOL
    )
    factors = np.exp(backend.get(scale * solution).astype(np.float64))
    return factors[..., :n], factors[..., n:]


def _logarithms(M: Operator) -> Operator:
    """Of the magnitudes of the entries that are not zero."""
    xp = M.backend.xp

    def logarithm(entries: Array) -> Array:
        return xp.log(xp.where(entries != 0, abs(entries), 1.0))

    return M.entrywise(logarithm)


def _spread(M: Operator) -> HostArray:
    """The sum of the squared logarithms of each group's entries, as (g, 1, 1)."""
    return np.square(M.backend.get(_logarithms(M).lengths(axis=1))).sum(axis=-1, keepdims=True)


def _ratio_of_extremes(factors: HostArray) -> HostArray:
    return factors.max(axis=-1, keepdims=True) / factors.min(axis=-1, keepdims=True)


def _scaled(M: Operator, rows: HostArray, columns: HostArray) -> Operator:
    return M.scaled(M.backend.put(rows), M.backend.put(columns))


def _line_maxima(M: Operator) -> Factors:
    _clock.require()
    rows, columns = kernels.line_maxima(M)
    return M.backend.get(rows), M.backend.get(columns)


def _uniform(backend: Backend, largest: HostArray) -> tuple[Vectors, Vectors]:
    rows = 1 / host_power_of_two(largest)
    return backend.put(rows), backend.put(np.ones_like(rows))


def _nearest_power_of_two(sizes: HostArray) -> HostArray:
    return host_power_of_two(sizes * math.sqrt(2))
