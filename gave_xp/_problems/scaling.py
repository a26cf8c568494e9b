"""Scale factors. All are powers of two, so that scaling rounds nothing."""

import math

import numpy as np

from .._backends import Backend
from .._kernels import choose as kernels
from .._operators import Operator, Storage
from .._types import Array, HostArray, Vectors

_SINKHORN_ROUNDS = 8  # enough to bring sums that are 1e±20 apart within a small factor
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


def host_power_of_two(sizes: HostArray) -> HostArray:
    """The power of two just under each size; 1 for a size of zero."""
    return np.ldexp(1.0, np.frexp(sizes)[1] - (sizes > 0))


def power_of_two(backend: Backend, sizes: Vectors) -> Vectors:
    """The same for an array on a device, whose own `pow` need not be exact."""
    return backend.put(host_power_of_two(backend.get(sizes)))


def sinkhorn(*matrices: Operator) -> tuple[Vectors, Vectors]:
    """Factors for the rows and the columns of the sum of the matrices' magnitudes, which make its sums alike."""
    backend = matrices[0].backend
    m, n = matrices[0].shape
    magnitudes = [M.magnitudes() for M in matrices]

    def inverse(sums: Array) -> Vectors:
        return 1 / backend.xp.where(sums > backend.tiny, sums, 1.0)

    columns = backend.full((max(M.groups for M in matrices), 1, n), 1)
    for _ in range(_SINKHORN_ROUNDS):
        rows = inverse(sum(M.matvec(columns) for M in magnitudes))
        columns = inverse(sum(M.rmatvec(rows) for M in magnitudes) * (n / m))
    if any(M.entries and M.storage not in (Storage.DENSE, Storage.DIAGONAL) for M in matrices):
        # Such a matrix is shared by all groups, and so must its factors be.
        rows = backend.xp.min(rows, axis=0, keepdims=True)
        columns = backend.xp.min(columns, axis=0, keepdims=True)
    return power_of_two(backend, rows), power_of_two(backend, columns)


def ruiz(M: Operator) -> tuple[Vectors, Vectors]:
    """Factors for the rows and the columns of a square M that bring each one's largest entry near 1 (Ruiz, 2001).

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

    rows = np.ones(maxima[0].shape)
    columns = np.ones(maxima[1].shape)
    for _ in range(_MOST_RUIZ_ROUNDS):
        rows = rows / np.sqrt(np.where(maxima[0] > 0, maxima[0], 1))
        columns = columns / np.sqrt(np.where(maxima[1] > 0, maxima[1], 1))
        maxima = _line_maxima(studied.scaled(studied.backend.put(rows), studied.backend.put(columns)))
        if all(((line == 0) | (line * math.sqrt(_ALIKE) >= 1)).all() for line in maxima):
            break
    rows, columns = _with_diagonal_restored(studied, rows, columns)
    return backend.put(_nearest_power_of_two(rows)), backend.put(_nearest_power_of_two(columns))


def _with_diagonal_restored(M: Operator, rows: HostArray, columns: HostArray) -> tuple[HostArray, HostArray]:
    """Ruiz's factors, or better ones for each group whose strong diagonal they have lost.

    Many scalings give a sparse matrix the same maxima, and Ruiz's keeps much of the caller's units. So the diagonal is
    set to 1, and Osborne's balancing (1960), which leaves it so, evens out each row against its column.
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
        row_maxima, column_maxima = _line_maxima(M.scaled(M.backend.put(new_rows), M.backend.put(new_columns)))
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


def _line_maxima(M: Operator) -> tuple[HostArray, HostArray]:
    rows, columns = kernels.line_maxima(M)
    return M.backend.get(rows), M.backend.get(columns)


def _uniform(backend: Backend, largest: HostArray) -> tuple[Vectors, Vectors]:
    rows = 1 / host_power_of_two(largest)
    return backend.put(rows), backend.put(np.ones_like(rows))


def _nearest_power_of_two(sizes: HostArray) -> HostArray:
    return host_power_of_two(sizes * math.sqrt(2))
