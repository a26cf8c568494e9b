"""Sparse matrices on a device, in its library's own CSR form."""

import functools
import operator
from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend, csr_parts
from .._backends.base import LARGEST_INT32
from .._types import Array, Indices, Matrices, Shape, Vectors
from .base import Entrywise, Operator, Rows, Storage
from .by_panels import scaling
from .dense import Deferred
from .power import ACCURATE_STEPS, dominant_eigenvalue
from .sparse import Sparse

_INDEX_BYTES = 8  # at most


class _Pattern:
    """Where a matrix's entries are. Edited copies share it, so it is held once and crosses to the host at most once."""

    is_part = False  # whether it is some rows of another, which are worked on whole however long they are

    def __init__(self, backend: Backend, indices: Array, pointers: Array, shape: Shape) -> None:
        self.backend = backend
        self.shape = (shape[0], shape[1])
        self.indices, self.pointers = backend.csr_indices(indices, pointers, shape)

    @classmethod
    def with_host_pointers(cls, backend: Backend, indices: Array, pointers: Indices, shape: Shape) -> "_Pattern":
        fits_32_bits = max(pointers[-1], *shape) <= LARGEST_INT32
        pattern = cls(backend, indices, backend.put(pointers.astype(np.int32 if fits_32_bits else np.int64)), shape)
        pattern.host_pointers = pointers
        return pattern

    @functools.cached_property
    def host_pointers(self) -> Indices:
        """With these, rows are cut without a further read."""
        return self.backend.get(self.pointers)

    @functools.cached_property
    def host_indices(self) -> Indices:
        return self.backend.get(self.indices)

    def row_of_entry(self) -> Array:
        xp = self.backend.xp
        places = xp.arange(self.indices.shape[0], dtype=self.pointers.dtype, device=self.backend.device)
        return xp.searchsorted(self.pointers[1:], places, side="right")


class DeviceSparse(Operator):
    """Values, column indices and row pointers on a device."""

    storage = Storage.DEVICE_SPARSE
    _origin: tuple["DeviceSparse", Entrywise] | None = None  # the matrix that it is a function of, entry by entry

    def __init__(self, backend: Backend, data: Array, pattern: _Pattern) -> None:
        self.backend = backend
        self.data = data
        self._pattern = pattern
        self.shape = pattern.shape
        self.entries = data.shape[0]

    @classmethod
    def of(cls, backend: Backend, data: Array, indices: Array, pointers: Array, shape: Shape) -> "DeviceSparse":
        return cls(backend, data, _Pattern(backend, indices, pointers, shape))

    @classmethod
    def from_host(
        cls, backend: Backend, data: Array, indices: Indices, pointers: Indices, shape: Shape
    ) -> "DeviceSparse":
        """From values on the device, and a pattern on the host."""
        return cls(backend, data, _Pattern.with_host_pointers(backend, backend.put(indices), pointers.copy(), shape))

    @functools.cached_property
    def matrix(self) -> Any:
        return self.backend.csr(self.data, self._pattern.indices, self._pattern.pointers, self.shape)

    @functools.cached_property
    def transpose(self) -> Any:
        if self._origin is not None and "transpose" in vars(self._origin[0]) and self._origin[0].transpose is not None:
            data, indices, pointers = csr_parts(self._origin[0].transpose)  # which spares a sort
            return self.backend.csr(self._origin[1](data), indices, pointers, self.shape[::-1])
        # A copy needs as much room again while it is sorted.
        return self.backend.csr_transpose(self.matrix, self._has_room(2 * (self.backend.bits // 8 + _INDEX_BYTES)))

    def _has_room(self, bytes_per_entry: int) -> bool:
        is_one_panel = self._pattern.is_part or self.panel_height >= self.shape[0]
        return is_one_panel or self.backend.fits(bytes_per_entry * self.entries)

    def _product(self, matrix: Any, vectors: Vectors, b: Vectors | None = None) -> Vectors:
        """matrix @ vectors, or b less that."""
        xp = self.backend.xp
        g, s, _ = vectors.shape
        if g * s == 1:  # cuSPARSE has a routine of its own for one vector
            x = vectors[0, 0, :]
            return (matrix @ x if b is None else self.backend.csr_residual(b[0, 0, :], matrix, x))[None, None, :]
        columns = xp.reshape(vectors, (g * s, -1)).T
        if b is None:
            return xp.reshape((matrix @ columns).T, (g, s, -1))
        return xp.reshape(self.backend.csr_residual(xp.reshape(b, (g * s, -1)).T, matrix, columns).T, (g, s, -1))

    def _is_idle(self, vectors: Vectors) -> bool:
        return self.entries == 0 or 0 in vectors.shape

    def matvec(self, x: Vectors) -> Vectors:
        if self._is_idle(x):
            return self.backend.full((*x.shape[:2], self.shape[0]), 0)
        return self._product(self.matrix, x)

    def residual(self, b: Vectors, x: Vectors) -> Vectors:
        return b if self._is_idle(x) else self._product(self.matrix, x, b)

    def rmatvec(self, r: Vectors) -> Vectors:
        if self._is_idle(r):
            return self.backend.full((*r.shape[:2], self.shape[1]), 0)
        if self.transpose is not None:
            return self._product(self.transpose, r)
        return functools.reduce(operator.add, (panel.rmatvec(r[..., span]) for span, panel in self.panels()))

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        new_backend = backend or self.backend
        if not self._has_room(new_backend.bits // 8):
            return _DeferredSparse(self, lambda panel, _: panel.entrywise(function, backend))
        edited = DeviceSparse(new_backend, function(self.data), self._pattern)
        edited._origin = self, function
        return edited

    def magnitudes(self) -> Operator:
        """The matrix itself where it can be, which spares a copy, and another of the transpose."""
        return self if self.entries and bool(self.backend.xp.min(self.data) >= 0) else self.entrywise(abs)

    def scaled(self, rows: Vectors, columns: Vectors) -> Operator:
        backend = self.backend
        if not self._has_room(4 * backend.bits // 8 + _INDEX_BYTES):  # two factors and two products for each entry
            return _DeferredSparse(self, scaling(rows, columns))
        by_row = backend.take(rows[0, 0, :], self._pattern.row_of_entry(), 0)
        by_column = backend.take(columns[0, 0, :], self._pattern.indices, 0)
        return DeviceSparse(backend, self.data * by_row * by_column, self._pattern)

    def dense(self) -> Matrices:
        m, n = self.shape
        if n <= m:
            return super().dense()
        return self.transposed().dense().mT  # which takes the smaller identity

    def diagonal(self) -> Vectors:
        return self._diagonal

    def row_bounds(self) -> Vectors:
        return self._row_bounds

    # Both the choice between host and device and the choice of a method ask for these two.

    @functools.cached_property
    def _diagonal(self) -> Vectors:
        if not self._has_room(self.backend.bits // 8 + 2 * _INDEX_BYTES):
            return _diagonal_by_panels(self)
        return self.diagonal_from(0)

    @functools.cached_property
    def _row_bounds(self) -> Vectors:
        return super().row_bounds()

    def diagonal_from(self, first_column: int) -> Vectors:
        """Entry (i, first_column + i) of each row."""
        backend = self.backend
        columns = self._pattern.indices - first_column if first_column else self._pattern.indices
        only_diagonal = backend.xp.where(columns == self._pattern.row_of_entry(), self.data, 0.0)
        return DeviceSparse(backend, only_diagonal, self._pattern).matvec(backend.full((1, 1, self.shape[1]), 1))

    @functools.cached_property
    def _on_host(self) -> Any:
        import scipy.sparse

        parts = self.backend.get(self.data), self._pattern.host_indices, self._pattern.host_pointers
        return scipy.sparse.csr_array(parts, shape=self.shape)

    def to_scipy(self) -> Any:
        return self._on_host

    def on_host(self) -> Operator:
        return self.for_analysis()

    def reach(self) -> int:
        xp = self.backend.xp
        offsets = self._pattern.indices - self._pattern.row_of_entry()
        return int(xp.max(offsets) - xp.min(offsets))

    def for_analysis(self) -> Operator:
        return Sparse(NumPyBackend(self.backend.bits), self._on_host)

    def pattern(self) -> Any:
        return self._on_host

    def max_abs(self) -> Vectors:
        return self.backend.max_abs(self.data[None, None, :])

    def rows(self, rows: Rows) -> Operator:
        if rows.differ_by_group:
            return super().rows(rows)
        return self._rows(rows.host)

    def _rows(self, index: Indices | slice) -> "DeviceSparse":
        backend = self.backend
        pointers = self._pattern.host_pointers
        starts = pointers[:-1][index].astype(np.int64)
        new_pointers = np.append(0, np.cumsum(pointers[1:][index] - starts))
        shifts = starts - new_pointers[:-1]  # from each row's new place to its old one
        shape = (starts.size, self.shape[1])
        if shifts.size and (shifts == shifts[0]).all():  # a run of rows is a view
            span = slice(int(shifts[0]), int(shifts[0] + new_pointers[-1]))
            data = self.data[span]
            indices = self._pattern.indices[span]
        else:
            places = backend.xp.arange(int(new_pointers[-1]), dtype=backend.xp.int64, device=backend.device)
            row_of_entry = backend.xp.searchsorted(backend.put(new_pointers[1:]), places, side="right")
            source = places + backend.take(backend.put(shifts), row_of_entry, 0)
            data = backend.take(self.data, source, 0)
            indices = backend.take(self._pattern.indices, source, 0)
        pattern = _Pattern.with_host_pointers(backend, indices, new_pointers, shape)
        pattern.is_part = True
        return DeviceSparse(backend, data, pattern)

    def block_norms_squared(self, blocks: Indices) -> Array:
        """With columns of their own, all the blocks share the products of one power method."""
        backend = self.backend
        xp = backend.xp
        rows = self._rows(blocks.ravel())
        if rows.entries == 0:
            return backend.full((1, len(blocks)), 0)
        block_of_entry = rows._pattern.row_of_entry() // blocks.shape[1]
        used, columns = xp.unique_inverse(block_of_entry * self.shape[1] + rows._pattern.indices)
        apart = DeviceSparse.of(backend, rows.data, columns, rows._pattern.pointers, (blocks.size, used.shape[0]))

        def times_gram(u: Vectors) -> Vectors:
            flat = xp.reshape(u, (1, 1, blocks.size))
            return xp.reshape(apart.matvec(apart.rmatvec(flat)), u.shape)

        start = backend.put(np.random.default_rng(0).standard_normal((1, *blocks.shape)))
        return dominant_eigenvalue(backend, times_gram, start, ACCURATE_STEPS)[:, :, 0]


class _DeferredSparse(Deferred):
    """An edited copy for which there is no room. Its panels stay sparse."""

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "_DeferredSparse":
        return _DeferredSparse(self, lambda panel, _: panel.entrywise(function, backend))

    def scaled(self, rows: Vectors, columns: Vectors) -> "_DeferredSparse":
        return _DeferredSparse(self, scaling(rows, columns))

    def diagonal(self) -> Vectors:
        return _diagonal_by_panels(self)

    def to_scipy(self) -> Any:
        return self.pattern()  # the panels' patterns hold their values

    def for_analysis(self) -> Operator:
        return Sparse(NumPyBackend(self.backend.bits), self.to_scipy())

    def formed_gram(self) -> None:
        return None


def _diagonal_by_panels(M: Operator) -> Vectors:
    panels: Any = M.panels()
    return M.backend.xp.concat([panel.diagonal_from(span.start) for span, panel in panels], axis=-1)
