"""Matrices held as plain arrays."""

import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._batch import Members
from .._types import HostArray, Vectors
from .base import Entrywise, Operator, Rows, Storage

_GATHERED_ENTRIES = 2**19


class Dense(Operator):
    storage = Storage.DENSE

    def __init__(self, backend: Backend, data: Array) -> None:
        self.backend, self.data = backend, data
        self.groups, m, n = data.shape
        self.shape, self.entries = (m, n), m * n

    @functools.cached_property
    def transpose(self) -> Array:
        return self.data.mT

    def _product(self, vectors: Array, matrices: Array) -> Array:
        g, s, length = vectors.shape
        if g == self.groups:
            return self.backend.matmul(vectors, matrices)
        xp = self.backend.xp
        product = self.backend.matmul(xp.reshape(vectors, (1, g * s, length)), matrices)
        return xp.reshape(product, (g, s, matrices.shape[2]))

    def matvec(self, x: Array) -> Array:
        return self._product(x, self.transpose)

    def rmatvec(self, r: Array) -> Array:
        return self._product(r, self.data)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Dense":
        return Dense(backend or self.backend, function(self.data))

    def scaled(self, rows: Array, columns: Array) -> "Dense":
        return Dense(self.backend, self.data * rows.mT * columns)

    def dense(self) -> Array:
        return self.data

    def host_array(self) -> HostArray | None:
        return self.backend.get(self.data) if self.backend.on_host else None

    def pattern(self) -> Any:
        import scipy.sparse

        m, n = self.shape
        return scipy.sparse.csr_array(self.backend.get(self.data != 0).reshape(self.groups * m, n))

    def has_full_row(self) -> bool:
        xp = self.backend.xp
        is_full = xp.all(self.data != 0, axis=2)
        return bool(xp.all(xp.any(is_full, axis=1)))

    def line_maxima(self) -> tuple[Vectors, Vectors]:
        return self.backend.max_abs(self.data).mT, self.backend.max_abs(self.transpose).mT

    def diagonal(self) -> Vectors:
        return self.backend.xp.linalg.diagonal(self.data)[:, None, :]

    def principal(self, is_kept: np.ndarray) -> "Dense":
        kept = Rows.of(self.backend, np.flatnonzero(is_kept))
        return Dense(self.backend, kept.of_vectors(self.backend, self.rows(kept).data))

    def transposed(self) -> "Dense":
        return Dense(self.backend, self.transpose)

    def max_abs(self) -> Array:
        xp = self.backend.xp
        if self.entries == 0:
            return self.backend.full((self.groups, 1, 1), 0)
        return xp.maximum(xp.max(self.data, axis=(1, 2), keepdims=True), -xp.min(self.data, axis=(1, 2), keepdims=True))

    def rows(self, rows: Rows) -> "Dense":
        backend, index = self.backend, rows.device
        if isinstance(index, slice):
            return Dense(backend, self.data[:, index, :])
        gathered = backend.take(self.data, index, 1) if index.ndim == 1 else backend.take_rows(self.data, index)
        return Dense(backend, gathered)

    def select(self, members: Members) -> "Dense":
        return self if self.groups == 1 else Dense(self.backend, members.of_matrices(self.data))

    def lengths(self, axis: int) -> Array:
        return self.backend.norm(self.data if axis else self.transpose).mT

    def norm_squared(self) -> Array:
        return spectral_norm_squared(self.backend, self.data)

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        backend, xp, (count, height) = self.backend, self.backend.xp, blocks.shape
        at_once, parts = max(1, _GATHERED_ENTRIES // (self.groups * height * self.shape[1])), []
        for start in range(0, count, at_once):
            gathered = backend.take(self.data, backend.put(blocks[start : start + at_once].ravel()), 1)
            stack = xp.reshape(gathered, (self.groups, -1, height, self.shape[1]))
            parts.append(spectral_norm_squared(backend, stack)[:, :, 0, 0])
        return xp.concat(parts, axis=1)


def spectral_norm_squared(backend: Backend, matrices: Array) -> Array:
    m, n = matrices.shape[-2:]
    if m == 1:
        return backend.norm(matrices) ** 2
    return backend.largest_eigenvalue(matrices @ matrices.mT if m <= n else matrices.mT @ matrices)


class Diagonal(Operator):
    """A square matrix given by its diagonal, (g, 1, n)."""

    storage = Storage.DIAGONAL

    def __init__(self, backend: Backend, data: Array) -> None:
        self.backend, self.data = backend, data
        self.groups, _, self.entries = data.shape
        self.shape = (self.entries, self.entries)

    def matvec(self, x: Array) -> Array:
        return self.data * x

    def rmatvec(self, r: Array) -> Array:
        return self.data * r

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Diagonal":
        return Diagonal(backend or self.backend, function(self.data))

    def scaled(self, rows: Array, columns: Array) -> "Diagonal":
        return Diagonal(self.backend, self.data * rows * columns)

    def dense(self) -> Array:
        return self.backend.eye(self.entries) * self.data

    def host_array(self) -> HostArray | None:
        return self.backend.get(self.data[:, 0, :]) if self.backend.on_host else None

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

    def max_abs(self) -> Array:
        return self.backend.max_abs(self.data)

    def select(self, members: Members) -> "Diagonal":
        return Diagonal(self.backend, members.of_matrices(self.data))

    def wide_matvec(self, x: Array) -> Array:
        return self.backend.widest.cast(self.data) * self.backend.widest.cast(x)
