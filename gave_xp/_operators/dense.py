"""Matrices held as plain arrays, and their edited copies where memory is short."""

import functools
from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend
from .._batch import Members
from .._types import Array, HostArray, Indices, Mask, Matrices, Vectors
from .base import AFFORDABLE_GRAM_ENTRIES, Entrywise, Operator, Rows, Storage
from .by_panels import ByPanels, Edit, scaling

_GATHERED_ENTRIES = 2**19  # of the blocks whose norms are taken at once: they stay in the cache for their Gram matrices
_GRAM_GROWTH = 4  # with more than this many times M's entries, a product with MᵀM costs over twice the two with M


class Dense(Operator):
    """An array (g, m, n)."""

    storage = Storage.DENSE
    leading_unknowns: int | None = None  # the order of P, if its maker knows it to be [[P, Cᵀ], [−C, 0]]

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

    @property
    def _is_one_panel(self) -> bool:
        return self.panel_height >= self.shape[0]

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        new_backend = backend or self.backend
        if self._is_one_panel or new_backend.fits(self.groups * self.entries * new_backend.bits / 8):
            return Dense(new_backend, function(self.data))
        return Deferred(self, lambda panel, _: panel.entrywise(function, backend))

    def scaled(self, rows: Vectors, columns: Vectors) -> Operator:
        if self._is_one_panel or _has_room(self, 2 * self.entries):  # each product makes a copy
            return Dense(self.backend, self.data * rows.mT * columns)
        return Deferred(self, scaling(rows, columns))

    def dense(self) -> Matrices:
        return self.data

    def host_array(self) -> HostArray | None:
        if not self.backend.on_host:
            return None
        return self.backend.get(self.data)

    def on_host(self) -> "Dense":
        return Dense(NumPyBackend(self.backend.bits), self.backend.get(self.data))

    def pattern(self) -> Any:
        import scipy.sparse

        m, n = self.shape
        return scipy.sparse.csr_array(self.backend.get(self.data != 0).reshape(self.groups * m, n))

    def has_full_row(self) -> bool:
        xp = self.backend.xp
        is_found = self.backend.put(np.zeros(self.groups, bool))
        for _, panel in self.panels():
            is_full = xp.all(panel.dense() != 0, axis=2)
            is_found = is_found | xp.any(is_full, axis=1)
            if bool(xp.all(is_found)):
                return True
        return False

    def line_maxima(self) -> tuple[Vectors, Vectors]:
        if not self._is_one_panel:  # the magnitudes are a copy
            return super().line_maxima()
        return self.backend.max_abs(self.data).mT, self.backend.max_abs(self.transpose).mT

    def diagonal(self) -> Vectors:
        return self.backend.xp.linalg.diagonal(self.data)[:, None, :]

    def principal(self, is_kept: Mask) -> "Dense":
        kept = Rows.of(self.backend, np.flatnonzero(is_kept))
        return Dense(self.backend, kept.of_vectors(self.backend, self.rows(kept).data))

    def transposed(self) -> "Dense":
        return Dense(self.backend, self.transpose)

    def formed_gram(self) -> "Dense | None":
        if not _affords_gram(self, copies=2):  # BLAS forms one triangle, which is then mirrored
            return None
        return Dense(self.backend, self.backend.gram(self.data))

    def formed_sum(self, diagonal: Operator) -> "Dense | None":
        if not _has_room(self, 2 * self.entries):  # the dense diagonal, and the sum
            return None
        return Dense(self.backend, self.data + diagonal.dense())

    def formed_beside(self, other: Operator) -> "Dense | None":
        if not _has_room(self, 3 * self.entries):  # the dense `other`, and the pair
            return None
        xp = self.backend.xp
        return Dense(self.backend, xp.concat(xp.broadcast_arrays(self.data, other.dense()), axis=-1))

    def max_abs(self) -> Vectors:
        if self.entries == 0:
            return self.backend.full((self.groups, 1, 1), 0)
        return self.backend.largest_entry(self.data)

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
        most_entries = _GATHERED_ENTRIES if backend.is_cpu else backend.panel_entries
        at_once = max(1, most_entries // (self.groups * height * self.shape[1]))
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


class Deferred(ByPanels):
    """An edited copy of a dense matrix for which there is no room. It costs a few more passes in each product."""

    def __init__(self, source: Operator, edit: Edit) -> None:
        self.source = source
        self.edits = (edit,)
        self.shape = source.shape
        self.entries = source.entries
        first_row = self._panel(slice(0, 1))  # an edit may change the precision, and the number of groups
        self.backend = first_row.backend
        self.groups = first_row.groups

    def _source_rows(self, rows: Rows) -> Operator:
        return self.source.rows(rows)

    @property
    def panel_height(self) -> int:
        return min(super().panel_height, self.source.panel_height)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Deferred":
        return Deferred(self, lambda panel, _: panel.entrywise(function, backend))

    def scaled(self, rows: Vectors, columns: Vectors) -> "Deferred":
        return Deferred(self, scaling(rows, columns))

    def select(self, members: Members) -> "Deferred":
        if self.groups == 1:
            return self
        return Deferred(self, lambda panel, _: panel.select(members))

    def formed_gram(self) -> Dense | None:
        if not _affords_gram(self, copies=3):  # the sum so far, a panel's part and the new sum
            return None
        return Dense(self.backend, self._summed_gram())


def _has_room(M: Operator, entries: int) -> bool:
    """For so many more numbers in each of M's groups."""
    return M.backend.fits(M.groups * entries * M.backend.bits / 8)


def _affords_gram(M: Operator, copies: int) -> bool:
    entries = M.shape[1] ** 2
    return entries <= max(_GRAM_GROWTH * M.entries, AFFORDABLE_GRAM_ENTRIES) and _has_room(M, copies * entries)
