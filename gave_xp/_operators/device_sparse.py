"""Sparse matrices on a device, in its library's own CSR form."""

import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend, NumPyBackend
from .base import Entrywise, Operator, Rows, Storage
from .power import ACCURATE_STEPS, dominant_eigenvalue
from .sparse import Sparse


class DeviceSparse(Operator):
    """Values and column indices on a device. The row pointers stay on the host, so rows are cut without a read."""

    storage = Storage.DEVICE_SPARSE

    def __init__(self, backend: Backend, data: Array, indices: Array, indptr: np.ndarray, shape: Any) -> None:
        self.backend, self.data, self.indices = backend, data, indices
        self.indptr, self.shape, self.entries = indptr.astype(np.int64, copy=False), tuple(shape), int(indptr[-1])

    @functools.cached_property
    def matrix(self) -> Any:
        return self.backend.csr(self.data, self.indices, self.indptr, self.shape)

    @functools.cached_property
    def transpose(self) -> Any:
        return self.backend.csr_transpose(self.matrix)

    def _product(self, vectors: Array, transposed: bool) -> Array:
        xp, (g, s, length), height = self.backend.xp, vectors.shape, self.shape[transposed]
        if self.entries == 0 or g * s == 0:
            return self.backend.full((g, s, height), 0)
        matrix = self.transpose if transposed else self.matrix
        if g * s == 1:  # cuSPARSE has a routine of its own for one vector
            return (matrix @ vectors[0, 0, :])[None, None, :]
        return xp.reshape((matrix @ xp.reshape(vectors, (g * s, length)).T).T, (g, s, height))

    def matvec(self, x: Array) -> Array:
        return self._product(x, transposed=False)

    def rmatvec(self, r: Array) -> Array:
        return self._product(r, transposed=True)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "DeviceSparse":
        return DeviceSparse(backend or self.backend, function(self.data), self.indices, self.indptr, self.shape)

    def scaled(self, rows: Array, columns: Array) -> "DeviceSparse":
        backend = self.backend
        by_row = backend.take(rows[0, 0, :], _places(backend, self.indptr)[1], 0)
        by_column = backend.take(columns[0, 0, :], self.indices, 0)
        return self.entrywise(lambda data: data * by_row * by_column)

    def dense(self) -> Array:
        m, n = self.shape
        return super().dense() if n <= m else self.rmatvec(self.backend.eye(m)[None, :, :])

    def to_scipy(self) -> Any:
        import scipy.sparse

        get = self.backend.get
        return scipy.sparse.csr_array((get(self.data), get(self.indices), self.indptr), shape=self.shape)

    def for_analysis(self) -> Operator:
        return Sparse(NumPyBackend(self.backend.bits), self.to_scipy())

    def pattern(self) -> Any:
        return self.to_scipy()

    def max_abs(self) -> Array:
        return self.backend.max_abs(self.data[None, None, :])

    def rows(self, rows: Rows) -> Operator:
        return super().rows(rows) if np.ndim(rows.host) == 2 else self._rows(rows.host)

    def _rows(self, index: np.ndarray | slice) -> "DeviceSparse":
        backend, starts = self.backend, self.indptr[:-1][index]
        indptr = np.concatenate([[0], np.cumsum(self.indptr[1:][index] - starts)])
        shifts = starts - indptr[:-1]
        if shifts.size and (shifts == shifts[0]).all():  # a run of rows is a view
            span = slice(int(shifts[0]), int(shifts[0] + indptr[-1]))
            data, indices = self.data[span], self.indices[span]
        else:
            places, owners = _places(backend, indptr)
            source = places + backend.take(backend.put(shifts), owners, 0)
            data, indices = backend.take(self.data, source, 0), backend.take(self.indices, source, 0)
        return DeviceSparse(backend, data, indices, indptr, (starts.size, self.shape[1]))

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        """With columns of their own, all the blocks share the products of one power method."""
        backend, xp, rows = self.backend, self.backend.xp, self._rows(blocks.ravel())
        if rows.entries == 0:
            return backend.full((1, len(blocks)), 0)
        owners = _places(backend, rows.indptr[:: blocks.shape[1]])[1]
        used, columns = xp.unique_inverse(owners * self.shape[1] + rows.indices)
        apart = DeviceSparse(backend, rows.data, columns, rows.indptr, (blocks.size, used.shape[0]))

        def times_gram(u: Array) -> Array:
            flat = xp.reshape(u, (1, 1, blocks.size))
            return xp.reshape(apart.matvec(apart.rmatvec(flat)), u.shape)

        start = backend.put(np.random.default_rng(0).standard_normal((1, *blocks.shape)))
        return dominant_eigenvalue(backend, times_gram, start, ACCURATE_STEPS)[:, :, 0]


def _places(backend: Backend, indptr: np.ndarray) -> tuple[Array, Array]:
    """Each stored entry's position and its row. They are worked out on the device, so only the pointers cross."""
    xp = backend.xp
    places = xp.arange(int(indptr[-1]), dtype=xp.int64, device=backend.device)
    return places, xp.searchsorted(backend.put(np.ascontiguousarray(indptr[1:])), places, side="right")
