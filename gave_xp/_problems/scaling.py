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
    return backend.put(_nearest_power_of_two(rows)), backend.put(_nearest_power_of_two(columns))


def _line_maxima(M: Operator) -> tuple[HostArray, HostArray]:
    rows, columns = kernels.line_maxima(M)
    return M.backend.get(rows), M.backend.get(columns)


def _uniform(backend: Backend, largest: HostArray) -> tuple[Vectors, Vectors]:
    rows = 1 / host_power_of_two(largest)
    return backend.put(rows), backend.put(np.ones_like(rows))


def _nearest_power_of_two(sizes: HostArray) -> HostArray:
    return host_power_of_two(sizes * math.sqrt(2))
