"""Diagonal matrices."""

from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend
from .._batch import Members
from .._types import Array, HostArray, Matrices, Vectors
from .base import Entrywise, Operator, Storage


class Diagonal(Operator):
    """A square matrix given by its diagonal, (g, 1, n)."""

    storage = Storage.DIAGONAL

    def __init__(self, backend: Backend, data: Array) -> None:
        self.backend = backend
        self.data = data
        self.groups, _, self.entries = data.shape
        self.shape = (self.entries, self.entries)

    def matvec(self, x: Vectors) -> Vectors:
        return self.data * x

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.data * r

    def residual(self, b: Vectors, x: Vectors) -> Vectors:
        return self.backend.multiply_add(b, self.data, x, -1)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Diagonal":
        return Diagonal(backend or self.backend, function(self.data))

    def scaled(self, rows: Vectors, columns: Vectors) -> "Diagonal":
        return Diagonal(self.backend, self.data * rows * columns)

    def dense(self) -> Matrices:
        return self.backend.eye(self.entries) * self.data

    def host_array(self) -> HostArray | None:
        if not self.backend.on_host:
            return None
        return self.backend.get(self.data[:, 0, :])

    def on_host(self) -> "Diagonal":
        return Diagonal(NumPyBackend(self.backend.bits), self.backend.get(self.data))

    def pattern(self) -> Any:
        import scipy.sparse

        columns = np.tile(np.arange(self.entries), self.groups)
        is_nonzero = self.backend.get(self.data != 0).ravel()
        parts = (is_nonzero, columns, np.arange(columns.size + 1))
        return scipy.sparse.csr_array(parts, shape=(columns.size, self.entries))

    def diagonal(self) -> Vectors:
        return self.data

    def to_scipy(self) -> Any:
        import scipy.sparse

        return scipy.sparse.diags_array(self.backend.get(self.data)[0, 0], format="csr")

    def max_abs(self) -> Vectors:
        return self.backend.max_abs(self.data)

    def select(self, members: Members) -> "Diagonal":
        return Diagonal(self.backend, members.of_matrices(self.data))

    def wide_matvec(self, x: Vectors) -> Vectors:
        wide = self.backend.widest
        return wide.cast(self.data) * wide.cast(x)
