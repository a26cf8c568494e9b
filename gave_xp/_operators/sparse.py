"""Sparse matrices on the host, in SciPy's CSR form."""

import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._types import Vectors
from .base import Entrywise, Operator, Rows, Storage
from .dense import Diagonal

_DENSE_GRAM_ROWS = 512
_GRAM_ENTRIES = 2**21


class Sparse(Operator):
    """A SciPy CSR array, which acts on NumPy arrays and CPU tensors through views."""

    storage = Storage.SPARSE

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self.backend, self.matrix, self.shape, self.entries = backend, matrix, matrix.shape, matrix.nnz

    @classmethod
    def from_parts(cls, backend: Backend, data: Array, indices: Array, indptr: Array, shape: Any) -> "Sparse":
        import scipy.sparse

        return cls(backend, scipy.sparse.csr_array((backend.get(data), indices, indptr), shape=tuple(shape)))

    @functools.cached_property
    def transpose(self) -> Any:
        return self.matrix.T

    def _product(self, matrix: Any, vectors: Array) -> Array:
        g, s, length = vectors.shape
        if g * s == 1:  # SciPy has a quicker routine for one vector
            return self.backend.put((matrix @ self.backend.get(vectors)[0, 0])[None, None])
        product = matrix @ self.backend.get(vectors).reshape(g * s, length).T
        return self.backend.put(product.T.reshape(g, s, matrix.shape[0]))

    def matvec(self, x: Array) -> Array:
        return self._product(self.matrix, x)

    def rmatvec(self, r: Array) -> Array:
        return self._product(self.transpose, r)

    def _with(self, data: Array, backend: Backend) -> "Sparse":
        return Sparse.from_parts(backend, data, self.matrix.indices, self.matrix.indptr, self.shape)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Sparse":
        return self._with(function(self.backend.put(self.matrix.data)), backend or self.backend)

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        matrix, backend = self.matrix, self.backend
        by_row = self._by_row(backend.get(rows).ravel())
        return self._with(backend.put(matrix.data * by_row * backend.get(columns).ravel()[matrix.indices]), backend)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """For each stored entry, the value of its row."""
        return np.repeat(values, np.diff(self.matrix.indptr))

    # The next two work on the bare arrays. A Newton step on a few hundred unknowns would spend most of its time in
    # the constructors of SciPy's intermediate matrices.

    def principal(self, kept: np.ndarray) -> "Sparse":
        """The rows and columns that the mask `kept` marks."""
        matrix, index = self.matrix, self.matrix.indices.dtype
        chosen, numbers = self._by_row(kept) & kept[matrix.indices], np.cumsum(kept, dtype=index) - 1
        before = np.zeros(chosen.size + 1, index)
        np.cumsum(chosen, out=before[1:])
        indptr, shape = before[matrix.indptr[np.append(kept, True)]], (numbers[-1] + 1,) * 2
        data = self.backend.put(matrix.data[chosen])
        return Sparse.from_parts(self.backend, data, numbers[matrix.indices[chosen]], indptr, shape)

    def with_diagonal(self, columns: Array, diagonal: Array) -> "Sparse":
        """M diag(columns) + diag(diagonal)."""
        matrix, backend, n = self.matrix, self.backend, self.shape[0]
        data = matrix.data * backend.get(columns).ravel()[matrix.indices]
        places = np.flatnonzero(self._by_row(np.arange(n)) == matrix.indices)
        if places.size < n:
            return Sparse(
                backend, self._with(backend.put(data), backend).matrix + Diagonal(backend, diagonal).to_scipy()
            )
        data[places] += backend.get(diagonal).ravel()
        return self._with(backend.put(data), backend)

    def dense(self) -> Array:
        return self.backend.put(self.matrix.toarray()[None])

    def to_scipy(self) -> Any:
        return self.matrix

    @functools.cached_property
    def bandwidths(self) -> tuple[int, int]:
        """How many diagonals under the main one, and over it, reach the farthest stored entry."""
        matrix = self.matrix.sorted_indices() if not self.matrix.has_sorted_indices else self.matrix
        rows = np.flatnonzero(np.diff(matrix.indptr))
        below = rows - matrix.indices[matrix.indptr[rows]]
        above = matrix.indices[matrix.indptr[rows + 1] - 1] - rows
        return int(below.max(initial=0)), int(above.max(initial=0))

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

    def max_abs(self) -> Array:
        data = self.matrix.data
        return self.backend.full((1, 1, 1), np.maximum(data.max(initial=0), -data.min(initial=0)))

    def rows(self, rows: Rows) -> Operator:
        return super().rows(rows) if np.ndim(rows.host) == 2 else Sparse(self.backend, self.matrix[rows.host])

    def norm_squared(self) -> Array:
        if self.shape[0] > _DENSE_GRAM_ROWS:
            return super().norm_squared()
        return self.block_norms_squared(np.arange(self.shape[0])[None])[:, :, None]

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        if blocks.shape[1] > _DENSE_GRAM_ROWS:
            return super().block_norms_squared(blocks)
        parts = np.array_split(blocks, min(len(blocks), 1 + blocks.size * blocks.shape[1] // _GRAM_ENTRIES))
        return self.backend.put(np.concatenate([np.linalg.eigvalsh(self._grams(part))[:, -1] for part in parts])[None])

    def _grams(self, blocks: np.ndarray) -> np.ndarray:
        """Each block's dense Gram matrix. With columns of their own, the blocks share one sparse product."""
        height, rows = blocks.shape[1], self.matrix[blocks.ravel()]
        owner = np.repeat(np.arange(blocks.size) // height, np.diff(rows.indptr))
        used, columns = np.unique(owner * self.shape[1] + rows.indices, return_inverse=True)
        apart = type(rows)((rows.data, columns, rows.indptr), shape=(blocks.size, max(1, used.size)))
        product = (apart @ apart.T).tocoo()
        grams = np.zeros((blocks.size, height))
        grams[product.row, product.col % height] = product.data
        return grams.reshape(-1, height, height)
