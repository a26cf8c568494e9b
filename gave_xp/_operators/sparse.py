"""Sparse matrices on the host, in SciPy's CSR form."""

import functools
from typing import Any

import numpy as np

from .._backends import Backend
from .._types import Array, HostArray, Indices, Mask, Matrices, Shape, Vectors
from .base import AFFORDABLE_GRAM_ENTRIES, Entrywise, Operator, Rows, Storage
from .diagonal import Diagonal

_DENSE_GRAM_ROWS = 512  # up to so many rows, the eigenvalues of a dense MMᵀ cost less than the power method
_GRAM_ENTRIES = 2**21  # of the dense Gram matrices that are held at once: 16 MB
_GRAM_GROWTH = 30  # MᵀM may have this many times M's entries: unlike two products, it can be factorised and relaxed
_GRAM_PRODUCTS = 300  # forming it may cost so many passes over M, which is less than any iterative solve takes
_GRAM_SAMPLE = 200  # rows of it, which give its size to within a fraction


class Sparse(Operator):
    """A SciPy CSR array, which acts on NumPy arrays and CPU tensors through views."""

    storage = Storage.SPARSE

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self.backend = backend
        self.matrix = matrix
        self.shape = matrix.shape
        self.entries = matrix.nnz

    @classmethod
    def from_parts(cls, backend: Backend, data: Array, indices: Indices, indptr: Indices, shape: Shape) -> "Sparse":
        import scipy.sparse

        return cls(backend, scipy.sparse.csr_array((backend.get(data), indices, indptr), shape=tuple(shape)))

    @functools.cached_property
    def transpose(self) -> Any:
        return self.matrix.T

    def _product(self, matrix: Any, vectors: Vectors) -> Vectors:
        g, s, length = vectors.shape
        if g * s == 1:  # SciPy has a quicker routine for one vector
            return self.backend.put((matrix @ self.backend.get(vectors)[0, 0])[None, None])
        product = matrix @ self.backend.get(vectors).reshape(g * s, length).T
        return self.backend.put(product.T.reshape(g, s, matrix.shape[0]))

    def matvec(self, x: Vectors) -> Vectors:
        return self._product(self.matrix, x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self._product(self.transpose, r)

    def _with_values(self, data: Array, backend: Backend) -> "Sparse":
        return Sparse.from_parts(backend, data, self.matrix.indices, self.matrix.indptr, self.shape)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Sparse":
        return self._with_values(function(self.backend.put(self.matrix.data)), backend or self.backend)

    def magnitudes(self) -> "Sparse":
        return self if self.matrix.data.min(initial=0) >= 0 else self.entrywise(abs)

    def scaled(self, rows: Vectors, columns: Vectors) -> "Sparse":
        backend = self.backend
        by_row = self._by_row(backend.get(rows).ravel())
        by_column = self._by_column(backend.get(columns).ravel())
        return self._with_values(backend.put(self.matrix.data * by_row * by_column), backend)

    def _by_row(self, values: HostArray) -> HostArray:
        """For each stored entry, the value of its row."""
        return np.repeat(values, np.diff(self.matrix.indptr))

    def _by_column(self, values: HostArray) -> HostArray:
        """For each stored entry, the value of its column."""
        return values[self.matrix.indices]

    # The next two work on the bare arrays. A Newton step on a few hundred unknowns would spend most of its time in
    # the constructors of SciPy's intermediate matrices.

    def principal(self, is_kept: Mask) -> "Sparse":
        matrix = self.matrix
        index_type = matrix.indices.dtype
        stays = self._by_row(is_kept) & self._by_column(is_kept)
        new_numbers = np.cumsum(is_kept, dtype=index_type) - 1
        staying_before = np.zeros(stays.size + 1, index_type)
        np.cumsum(stays, out=staying_before[1:])

        data = self.backend.put(matrix.data[stays])
        indices = new_numbers[matrix.indices[stays]]
        indptr = staying_before[matrix.indptr[np.append(is_kept, True)]]
        order = new_numbers[-1] + 1
        return Sparse.from_parts(self.backend, data, indices, indptr, (order, order))

    def with_diagonal(self, columns: Vectors, diagonal: Vectors) -> "Sparse":
        """M diag(columns) + diag(diagonal)."""
        backend = self.backend
        n = self.shape[0]
        data = self.matrix.data * self._by_column(backend.get(columns).ravel())
        on_diagonal = np.flatnonzero(self._by_row(np.arange(n)) == self.matrix.indices)
        if on_diagonal.size < n:  # the pattern has to grow
            scaled = self._with_values(backend.put(data), backend)
            return Sparse(backend, scaled.matrix + Diagonal(backend, diagonal).to_scipy())
        data[on_diagonal] += backend.get(diagonal).ravel()
        return self._with_values(backend.put(data), backend)

    def dense(self) -> Matrices:
        return self.backend.put(self.matrix.toarray()[None])

    def to_scipy(self) -> Any:
        return self.matrix

    @functools.cached_property
    def bandwidths(self) -> tuple[int, int]:
        """How many diagonals under the main one, and over it, reach the farthest stored entry."""
        matrix = self.matrix
        if not matrix.has_sorted_indices:
            matrix = matrix.sorted_indices()
        rows = np.arange(self.shape[0], dtype=matrix.indices.dtype)
        starts, ends = matrix.indptr[:-1], matrix.indptr[1:]
        if not (is_used := starts < ends).all():
            rows, starts, ends = rows[is_used], starts[is_used], ends[is_used]
        below = rows - matrix.indices.take(starts)
        above = matrix.indices.take(ends - 1) - rows
        return int(below.max(initial=0)), int(above.max(initial=0))

    def is_narrower_than(self, diagonals: int) -> bool:
        """Whether all entries lie in a band of fewer. A glance at the middle row mostly shows that they do not."""
        middle = self.matrix.indices[slice(*self.matrix.indptr[self.shape[0] // 2 :][:2])]
        return not (middle.size and np.ptp(middle) >= diagonals) and sum(self.bandwidths) < diagonals

    def pattern(self) -> Any:
        return self.matrix

    def line_maxima(self) -> tuple[Vectors, Vectors]:
        m, n = self.shape
        magnitudes = np.abs(self.matrix.data)
        rows = np.zeros(m, magnitudes.dtype)
        columns = np.zeros(n, magnitudes.dtype)
        np.maximum.at(rows, self._by_row(np.arange(m)), magnitudes)
        np.maximum.at(columns, self.matrix.indices, magnitudes)
        return self.backend.put(rows[None, None]), self.backend.put(columns[None, None])

    def transposed(self) -> "Sparse":
        return Sparse(self.backend, self.transpose.tocsr())

    def formed_gram(self) -> "Sparse | None":
        affordable = max(_GRAM_GROWTH * self.entries, AFFORDABLE_GRAM_ENTRIES)
        products = np.square(np.diff(self.matrix.indptr), dtype=float).sum()  # each row adds its outer product
        is_surely_small = min(self.shape[1] ** 2, products) <= affordable
        # Those of a blur overlap, and leave far fewer entries.
        if not is_surely_small and (products > _GRAM_PRODUCTS * self.entries or self._gram_entries() > affordable):
            return None
        return Sparse(self.backend, (self.transpose @ self.matrix).tocsr())

    def _gram_entries(self) -> float:
        """An estimate for MᵀM, from a random sample of its rows."""
        n = self.shape[1]
        sample = np.random.default_rng(0).choice(n, min(n, _GRAM_SAMPLE), replace=False)
        pattern = self.matrix != 0
        return (pattern[:, sample].T.tocsr() @ pattern).nnz * n / sample.size

    def formed_sum(self, diagonal: Operator) -> "Sparse | None":
        if diagonal.groups != 1:
            return None
        return Sparse(self.backend, self.matrix + diagonal.to_scipy())

    def formed_beside(self, other: Operator) -> "Sparse | None":
        import scipy.sparse

        if other.groups != 1:
            return None
        return Sparse(self.backend, scipy.sparse.hstack([self.matrix, other.to_scipy()], format="csr"))

    def max_abs(self) -> Vectors:
        data = self.matrix.data
        return self.backend.full((1, 1, 1), np.maximum(data.max(initial=0), -data.min(initial=0)))

    def rows(self, rows: Rows) -> Operator:
        if rows.differ_by_group:
            return super().rows(rows)
        return Sparse(self.backend, self.matrix[rows.host])

    def norm_squared(self) -> Vectors:
        if self.shape[0] > _DENSE_GRAM_ROWS:
            return super().norm_squared()
        return self.block_norms_squared(np.arange(self.shape[0])[None])[:, :, None]

    def block_norms_squared(self, blocks: Indices) -> Array:
        if blocks.shape[1] > _DENSE_GRAM_ROWS:
            return super().block_norms_squared(blocks)
        count, height = blocks.shape
        parts = np.array_split(blocks, min(count, 1 + count * height**2 // _GRAM_ENTRIES))
        norms = [np.linalg.eigvalsh(self._grams(part))[:, -1] for part in parts]
        return self.backend.put(np.concatenate(norms)[None])

    def _grams(self, blocks: Indices) -> HostArray:
        """Each block's dense Gram matrix. With columns of their own, the blocks share one sparse product."""
        height = blocks.shape[1]
        rows = self.matrix[blocks.ravel()]
        block_of_entry = np.repeat(np.arange(blocks.size) // height, np.diff(rows.indptr))
        used, columns = np.unique(block_of_entry * self.shape[1] + rows.indices, return_inverse=True)
        apart = type(rows)((rows.data, columns, rows.indptr), shape=(blocks.size, max(1, used.size)))
        product = (apart @ apart.T).tocoo()
        grams = np.zeros((blocks.size, height))
        grams[product.row, product.col % height] = product.data
        return grams.reshape(-1, height, height)
