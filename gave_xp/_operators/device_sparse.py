"""Sparse matrices on a device, in its library's own CSR form."""

import functools
from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend
from .._types import Array, Indices, Matrices, Shape, Vectors
from .base import Entrywise, Operator, Rows, Storage
from .power import ACCURATE_STEPS, dominant_eigenvalue
from .sparse import Sparse


class DeviceSparse(Operator):
    """Values and column indices on a device. The row pointers stay on the host, so rows are cut without a read."""

    storage = Storage.DEVICE_SPARSE

    def __init__(self, backend: Backend, data: Array, indices: Array, indptr: Indices, shape: Shape) -> None:
        self.backend = backend
        self.data = data
        self.indices = backend.csr_indices(indices, shape)
        self.indptr = indptr.astype(np.int64, copy=False)
        self.shape = (shape[0], shape[1])
        self.entries = int(indptr[-1])

    @functools.cached_property
    def matrix(self) -> Any:
        return self.backend.csr(self.data, self.indices, self.indptr, self.shape)

    @functools.cached_property
    def transpose(self) -> Any:
        return self.backend.csr_transpose(self.matrix)

    def _product(self, vectors: Vectors, transposed: bool) -> Vectors:
        xp = self.backend.xp
        g, s, length = vectors.shape
        height = self.shape[1 if transposed else 0]
        if self.entries == 0 or g * s == 0:
            return self.backend.full((g, s, height), 0)
        matrix = self.transpose if transposed else self.matrix
        if g * s == 1:  # cuSPARSE has a routine of its own for one vector
            return (matrix @ vectors[0, 0, :])[None, None, :]
        columns = xp.reshape(vectors, (g * s, length)).T
        return xp.reshape((matrix @ columns).T, (g, s, height))

    def matvec(self, x: Vectors) -> Vectors:
        return self._product(x, transposed=False)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self._product(r, transposed=True)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "DeviceSparse":
        return DeviceSparse(backend or self.backend, function(self.data), self.indices, self.indptr, self.shape)

    def scaled(self, rows: Vectors, columns: Vectors) -> "DeviceSparse":
        backend = self.backend
        by_row = backend.take(rows[0, 0, :], _row_of_entry(backend, self.indptr), 0)
        by_column = backend.take(columns[0, 0, :], self.indices, 0)
        return self.entrywise(lambda data: data * by_row * by_column)

    def dense(self) -> Matrices:
        m, n = self.shape
        if n <= m:
            return super().dense()
        return self.transposed().dense().mT  # which takes the smaller identity

    def diagonal(self) -> Vectors:
        backend = self.backend
        is_on_diagonal = self.indices == _row_of_entry(backend, self.indptr)
        only_diagonal = self.entrywise(lambda data: backend.xp.where(is_on_diagonal, data, 0.0))
        return only_diagonal.matvec(backend.full((1, 1, self.shape[1]), 1))

    def to_scipy(self) -> Any:
        import scipy.sparse

        get = self.backend.get
        return scipy.sparse.csr_array((get(self.data), get(self.indices), self.indptr), shape=self.shape)

    def for_analysis(self) -> Operator:
        return Sparse(NumPyBackend(self.backend.bits), self.to_scipy())

    def pattern(self) -> Any:
        return self.to_scipy()

    def max_abs(self) -> Vectors:
        return self.backend.max_abs(self.data[None, None, :])

    def rows(self, rows: Rows) -> Operator:
        if rows.differ_by_group:
            return super().rows(rows)
        return self._rows(rows.host)

    def _rows(self, index: Indices | slice) -> "DeviceSparse":
        backend = self.backend
        starts = self.indptr[:-1][index]
        ends = self.indptr[1:][index]
        indptr = np.append(0, np.cumsum(ends - starts))
        shifts = starts - indptr[:-1]  # from each row's new place to its old one
        if shifts.size and (shifts == shifts[0]).all():  # a run of rows is a view
            span = slice(int(shifts[0]), int(shifts[0] + indptr[-1]))
            data = self.data[span]
            indices = self.indices[span]
        else:
            source = _places(backend, indptr) + backend.take(backend.put(shifts), _row_of_entry(backend, indptr), 0)
            data = backend.take(self.data, source, 0)
            indices = backend.take(self.indices, source, 0)
        return DeviceSparse(backend, data, indices, indptr, (starts.size, self.shape[1]))

    def block_norms_squared(self, blocks: Indices) -> Array:
        """With columns of their own, all the blocks share the products of one power method."""
        backend = self.backend
        xp = backend.xp
        rows = self._rows(blocks.ravel())
        if rows.entries == 0:
            return backend.full((1, len(blocks)), 0)
        block_of_entry = _row_of_entry(backend, rows.indptr[:: blocks.shape[1]])
        used, columns = xp.unique_inverse(block_of_entry * self.shape[1] + rows.indices)
        apart = DeviceSparse(backend, rows.data, columns, rows.indptr, (blocks.size, used.shape[0]))

        def times_gram(u: Vectors) -> Vectors:
            flat = xp.reshape(u, (1, 1, blocks.size))
            return xp.reshape(apart.matvec(apart.rmatvec(flat)), u.shape)

        start = backend.put(np.random.default_rng(0).standard_normal((1, *blocks.shape)))
        return dominant_eigenvalue(backend, times_gram, start, ACCURATE_STEPS)[:, :, 0]


def _places(backend: Backend, indptr: Indices) -> Array:
    """Each stored entry's position."""
    return backend.xp.arange(int(indptr[-1]), dtype=backend.xp.int64, device=backend.device)


def _row_of_entry(backend: Backend, indptr: Indices) -> Array:
    """Each stored entry's row. It is worked out on the device, so that only the pointers cross."""
    ends = backend.put(np.ascontiguousarray(indptr[1:]))
    return backend.xp.searchsorted(ends, _places(backend, indptr), side="right")
