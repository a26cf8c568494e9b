"""Scale factors. All are powers of two, so that scaling rounds nothing."""

import numpy as np

from .._backends import Array, Backend
from .._operators import Operator

_ROUNDS = 8


def host_power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The power of two just under each size; 1 for a size of zero."""
    return np.ldexp(1.0, np.frexp(sizes)[1] - (sizes > 0))


def power_of_two(backend: Backend, sizes: Array) -> Array:
    """The same for an array on a device, whose own `pow` need not be exact."""
    return backend.put(host_power_of_two(backend.get(sizes)))


def equilibrate(*matrices: Operator) -> tuple[Array, Array]:
    """Factors for the rows and the columns of the sum of the matrices' magnitudes, which make its sums alike.

    These are Sinkhorn's rounds, stopped early: they need only products, so they serve every kind of storage.
    """
    backend, xp, (m, n) = matrices[0].backend, matrices[0].backend.xp, matrices[0].shape
    sizes = [M.entrywise(xp.abs) for M in matrices]
    columns = backend.full((max(M.groups for M in matrices), 1, n), 1)

    def inverse(sums: Array) -> Array:
        return 1 / xp.where(sums > backend.tiny, sums, 1.0)

    for _ in range(_ROUNDS):
        rows = inverse(sum(M.matvec(columns) for M in sizes))
        columns = inverse(sum(M.rmatvec(rows) for M in sizes) * (n / m))
    return power_of_two(backend, rows), power_of_two(backend, columns)


def balance(M: Operator) -> Array:
    """Factors d for a square M, under which diag(d) M diag(d) keeps any symmetry and has rows of about unit length."""
    backend, xp = M.backend, M.backend.xp
    squares, d = M.entrywise(lambda entries: entries * entries), backend.full((M.groups, 1, M.shape[0]), 1)
    for _ in range(_ROUNDS):
        sums = (squares.matvec(d * d) + squares.rmatvec(d * d)) * (d * d / 2)
        d = d / xp.where(sums > backend.tiny, sums, 1.0) ** 0.25
    return power_of_two(backend, d * 2**0.5)
