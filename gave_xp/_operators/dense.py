"""Matrices held as plain arrays."""

import functools
from typing import Any

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._types import Array, HostArray, Indices, Mask, Matrices, Vectors
from .base import AFFORDABLE_GRAM_ENTRIES, Entrywise, Operator, Rows, Storage

_GATHERED_ENTRIES = 2**19  # of the blocks whose norms are taken at once: they stay in the cache for their Gram matrices
_GRAM_GROWTH = 4  # with more than this many times M's entries, a product with MᵀM costs over twice the two with M


class Dense(Operator):
    """An array (g, m, n)."""

    storage = Storage.DENSE

    def __init__(self, backend: Backend, data: Array) -> None:
        self.backend = backend
        self.data = data
        self.groups, m, n = data.shape
        self.shape = (m, n)
        self.entries = m * n

    @functools.cached_property
    def transpose(self) -> Array:
        return self.data.mT

    def _product(self, vectors: Vectors, matrices: Matrices) -> Vectors:
        g, s, length = vectors.shape
        if g == self.groups:
            return self.backend.matmul(vectors, matrices)
        # All groups share this matrix, so their vectors make one product.
        xp = self.backend.xp
        product = self.backend.matmul(xp.reshape(vectors, (1, g * s, length)), matrices)
        return xp.reshape(product, (g, s, matrices.shape[2]))

    def matvec(self, x: Vectors) -> Vectors:
        return self._product(x, self.transpose)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self._product(r, self.data)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Dense":
        return Dense(backend or self.backend, function(self.data))

    def scaled(self, rows: Vectors, columns: Vectors) -> "Dense":
        return Dense(self.backend, self.data * rows.mT * columns)

    def dense(self) -> Matrices:
        return self.data

    def host_array(self) -> HostArray | None:
        if not self.backend.on_host:
            return None
        return self.backend.get(self.data)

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

    def principal(self, is_kept: Mask) -> "Dense":
        kept = Rows.of(self.backend, np.flatnonzero(is_kept))
        return Dense(self.backend, kept.of_vectors(self.backend, self.rows(kept).data))

    def transposed(self) -> "Dense":
        return Dense(self.backend, self.transpose)

    def formed_gram(self) -> "Dense | None":
        if self.shape[1] ** 2 > max(_GRAM_GROWTH * self.entries, AFFORDABLE_GRAM_ENTRIES):
            return None
        return Dense(self.backend, self.backend.gram(self.data))

    def formed_sum(self, diagonal: Operator) -> "Dense":
        return Dense(self.backend, self.data + diagonal.dense())

    def formed_beside(self, other: Operator) -> "Dense":
        xp = self.backend.xp
        return Dense(self.backend, xp.concat(xp.broadcast_arrays(self.data, other.dense()), axis=-1))

    def max_abs(self) -> Vectors:
        xp = self.backend.xp
        if self.entries == 0:
            return self.backend.full((self.groups, 1, 1), 0)
        # Two passes, where `abs` would make a copy.
        highest = xp.max(self.data, axis=(1, 2), keepdims=True)
        lowest = xp.min(self.data, axis=(1, 2), keepdims=True)
        return xp.maximum(highest, -lowest)

    def rows(self, rows: Rows) -> "Dense":
        backend = self.backend
        if rows.is_slice:
            return Dense(backend, self.data[:, rows.device, :])
        if rows.differ_by_group:
            return Dense(backend, backend.take_rows(self.data, rows.device))
        return Dense(backend, backend.take(self.data, rows.device, 1))

    def select(self, members: Members) -> "Dense":
        if self.groups == 1:
            return self
        return Dense(self.backend, members.of_matrices(self.data))

    def lengths(self, axis: int) -> Vectors:
        lines = self.data if axis == 1 else self.transpose
        return self.backend.norm(lines).mT

    def norm_squared(self) -> Vectors:
        return spectral_norm_squared(self.backend, self.data)

    def block_norms_squared(self, blocks: Indices) -> Array:
        backend = self.backend
        xp = backend.xp
        count, height = blocks.shape
        at_once = max(1, _GATHERED_ENTRIES // (self.groups * height * self.shape[1]))
        parts = []
        for start in range(0, count, at_once):
            gathered = backend.take(self.data, backend.put(blocks[start : start + at_once].ravel()), 1)
            stack = xp.reshape(gathered, (self.groups, -1, height, self.shape[1]))
            parts.append(spectral_norm_squared(backend, stack)[:, :, 0, 0])
        return xp.concat(parts, axis=1)


def spectral_norm_squared(backend: Backend, matrices: Array) -> Array:
    """‖M‖₂² for each matrix (..., m, n), as (..., 1, 1), from the smaller of MMᵀ and MᵀM."""
    m, n = matrices.shape[-2:]
    if m == 1:
        return backend.norm(matrices) ** 2
    if m <= n:
        return backend.largest_eigenvalue(matrices @ matrices.mT)
    return backend.largest_eigenvalue(matrices.mT @ matrices)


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
