"""Sparse matrices on a device, in its library's own CSR form."""

import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .base import Entrywise, Operator, Rows


class DeviceSparse(Operator):
    """Values and column indices on a device. The row pointers stay on the host, so rows are cut without a read."""

    def __init__(self, backend: Backend, data: Array, indices: Array, indptr: np.ndarray, shape: Any) -> None:
        self.backend, self.data, self.indices, self.indptr = backend, data, indices, indptr.astype(np.int64)
        self.shape, self.entries = tuple(shape), int(indptr[-1])
        self.matrix = backend.csr(data, indices, self.indptr, self.shape)

    @functools.cached_property
    def transpose(self) -> Any:
        return self.backend.csr_transpose(self.matrix)

    def _product(self, matrix: Any, vectors: Array) -> Array:
        xp, (g, s, length) = self.backend.xp, vectors.shape
        if self.entries == 0:
            return self.backend.full((g, s, matrix.shape[0]), 0)
        return xp.reshape((matrix @ xp.reshape(vectors, (g * s, length)).T).T, (g, s, matrix.shape[0]))

    def times(self, x: Array) -> Array:
        return self._product(self.matrix, x)

    def transposed_times(self, r: Array) -> Array:
        return self._product(self.transpose, r)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "DeviceSparse":
        return DeviceSparse(backend or self.backend, function(self.data), self.indices, self.indptr, self.shape)

    def scaled(self, rows: Array, columns: Array) -> "DeviceSparse":
        backend = self.backend
        owner = backend.put(np.repeat(np.arange(self.shape[0]), np.diff(self.indptr)))
        by_row, by_column = backend.take(rows[0, 0, :], owner, 0), backend.take(columns[0, 0, :], self.indices, 0)
        return self.entrywise(lambda data: data * by_row * by_column)

    def peak(self) -> Array:
        return self.backend.peak(self.data[None, None, :])

    def rows(self, rows: Rows) -> Operator:
        if np.ndim(rows.host) == 2:
            return super().rows(rows)
        backend, starts = self.backend, self.indptr[:-1][rows.host]
        counts = self.indptr[1:][rows.host] - starts
        indptr = np.concatenate([[0], np.cumsum(counts)])
        source = backend.put(np.repeat(starts - indptr[:-1], counts) + np.arange(indptr[-1]))
        data, indices = backend.take(self.data, source, 0), backend.take(self.indices, source, 0)
        return DeviceSparse(backend, data, indices, indptr, (counts.size, self.shape[1]))
