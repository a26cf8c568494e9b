"""The B of a linear system."""

from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend
from .._types import Array, HostArray, Matrices, Vectors
from .base import Entrywise, Operator, Rows, Storage


class Zero(Operator):
    """A matrix of zeros of any shape, on any backend. It is a sparse one that stores nothing."""

    storage = Storage.SPARSE
    entries = 0

    def __init__(self, backend: Backend, shape: tuple[int, int]) -> None:
        self.backend = backend
        self.shape = shape

    def matvec(self, x: Vectors) -> Vectors:
        return self.backend.full((*x.shape[:2], self.shape[0]), 0)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.backend.full((*r.shape[:2], self.shape[1]), 0)

    def wide_matvec(self, x: Vectors) -> Vectors:
        return self.backend.widest.cast(self.matvec(x))

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Zero":
        return Zero(backend or self.backend, self.shape)

    def scaled(self, rows: Vectors, columns: Vectors) -> "Zero":
        return self

    def rows(self, rows: Rows) -> "Zero":
        m, n = self.shape
        if isinstance(rows.host, slice):
            return Zero(self.backend, (len(range(m)[rows.host]), n))
        return Zero(self.backend, (rows.host.shape[-1], n))

    def max_abs(self) -> Array:
        return self.backend.full((1, 1, 1), 0)

    def host_array(self) -> HostArray | None:
        """An empty diagonal, which the compiled sweeps take for zero."""
        return np.empty((1, 0), self.backend.host_dtype) if self.backend.on_host else None

    def dense(self) -> Matrices:
        return self.backend.xp.broadcast_to(self.max_abs(), (1, *self.shape))

    def on_host(self) -> "Zero":
        return Zero(NumPyBackend(self.backend.bits), self.shape)

    def to_scipy(self) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_array(self.shape, dtype=np.dtype(self.backend.host_dtype))

    def pattern(self) -> Any:
        return self.to_scipy()
