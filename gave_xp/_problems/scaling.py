"""Scale factors. All are powers of two, so that scaling rounds nothing."""

import numpy as np

from .._backends import Backend
from .._operators import Operator, Storage
from .._types import Array, HostArray, Vectors

_SINKHORN_ROUNDS = 8  # enough to bring sums that are 1e±20 apart within a small factor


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
