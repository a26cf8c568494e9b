"""A matrix's multigrid hierarchy. It is built once, on the host, and then iterated on where the matrix is."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backends import Backend
from .._operators import Dense, DeviceSparse, Operator, Sparse
from .._types import HostArray, Vectors
from .coarsening import coarsen
from .masked_multigrid import Box, Kink, Level, Levels, Transfer
from .mesh_form import mesh_form

# Jacobi's weight. It damps the upper half of a mesh's spectrum best, and a row that is not dominant gets less.
_WEIGHT = 0.8


class Hierarchy:
    """Of one finite CSR matrix with a positive diagonal. Threads may share it.

    Pass the matrix with its unknowns in their natural units: interpolation assumes that smooth errors are nearly
    constant, which scaling the columns spoils.

    `is_useful` is false if the matrix has nothing to coarsen, or its coarse matrices would fill in.
    """

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self._backend = backend
        form = mesh_form(matrix.astype(np.float64, copy=False))
        matrices, transfers = coarsen(form.matrix) if form.has_separators else ([form.matrix], [])
        self.is_useful = bool(transfers)
        self._levels = Levels(self._level(matrices[-1], form.is_symmetric))
        for A, (P, R, coarse_nodes) in zip(matrices[-2::-1], transfers[::-1], strict=True):
            transfer = Transfer(_placed(backend, -P), _placed(backend, R), backend.put(coarse_nodes))
            self._levels = Levels(self._level(A, form.is_symmetric), transfer, self._levels)
        self._row_scales = None if form.row_scales is None else self._vector(form.row_scales)
        self._lone = None
        if form.lone_columns is not None:
            self._lone = _placed(backend, form.lone_columns), self._vector(1 / matrix.diagonal())
        self._orders = None if form.order is None else (backend.put(form.order), backend.put(np.argsort(form.order)))

    def _vector(self, values: HostArray) -> Vectors:
        return self._backend.put(values[None, None])

    def _level(self, A: Any, is_symmetric: bool) -> Level:
        row_sums = np.add.reduceat(abs(A.data), A.indptr[:-1])
        pivots = np.maximum(A.diagonal(), row_sums / 2) / _WEIGHT
        return Level(_placed(self._backend, A), self._vector(pivots), is_symmetric)

    def iterate(self, b: Vectors, psi: Box | Kink, start: Vectors | None) -> Iterator[Vectors]:
        """For Mx + ψ(x) ∋ b, a new x after each iteration. With no `start`, the coarse levels supply one."""
        if self._lone is not None:
            columns, inverse_diagonal = self._lone
            b = columns.residual(b, psi.resolve(self._backend, b * inverse_diagonal, inverse_diagonal))
        if self._row_scales is not None:
            b = b * self._row_scales
            psi = psi.with_rows_scaled(self._row_scales)
        reordered, restored = self._permutations()
        psi = type(psi)(*map(reordered, psi))
        start = None if start is None else reordered(start)
        return map(restored, self._levels.iterate(reordered(b), psi, start))

    def _permutations(self) -> list[Callable[[Vectors], Vectors]]:
        if self._orders is None:
            return [lambda vectors: vectors] * 2
        return [functools.partial(self._backend.take, index=order, axis=2) for order in self._orders]


def _placed(backend: Backend, matrix: Any) -> Operator:
    if backend.on_host:
        return Sparse(backend, matrix.astype(backend.host_dtype, copy=False))
    if not backend.has_sparse:  # then the caller's own matrix is dense
        return Dense(backend, backend.put(matrix.toarray()[None]))
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    return DeviceSparse.from_host(backend, backend.put(matrix.data), matrix.indices, matrix.indptr, matrix.shape)
