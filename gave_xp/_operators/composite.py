"""LᵀL, M + diag(d) and [A, B]: formed where that is affordable, and otherwise left as products."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._batch import Members
from .base import Entrywise, Operator
from .dense import Dense, Diagonal
from .sparse import Sparse
from .streamed import Streamed

_FILL = 30  # a sparse LᵀL may have this many times L's entries
_ALWAYS_AFFORDABLE = 2**22


def gram(L: Operator) -> Operator:
    backend, n = L.backend, L.shape[1]
    if isinstance(L, Sparse):
        entries = min(n * n, np.sum(np.diff(L.matrix.indptr).astype(float) ** 2))
        if entries <= max(_FILL * L.entries, _ALWAYS_AFFORDABLE):
            return Sparse(backend, (L.transpose @ L.matrix).tocsr())
    elif isinstance(L, Dense) and n * n <= max(4 * L.entries, _ALWAYS_AFFORDABLE):
        return Dense(backend, backend.gram(L.data))
    elif isinstance(L, Streamed) and n * n <= max(L.entries // 50, _ALWAYS_AFFORDABLE // 16):
        return Dense(backend, sum(backend.gram(panel.dense()) for _, panel in L.panels()))
    return _Product(L, L)


def shifted(M: Operator, diagonal: Array) -> Operator:
    """M + diag(diagonal), for a diagonal (g, 1, n)."""
    backend, shift = M.backend, Diagonal(M.backend, diagonal)
    if isinstance(M, Dense):
        return Dense(backend, M.data + shift.dense())
    if isinstance(M, Sparse) and shift.groups == 1:
        return Sparse(backend, M.matrix + shift.to_scipy())
    return _Sum(M, shift)


def with_columns_mapped(M: Operator, function: Callable[[Array], Array]) -> Operator:
    """The dense matrix whose columns are `function` of those of M."""
    return Dense(M.backend, function(M.dense().mT).mT)


def side_by_side(A: Operator, B: Operator) -> Operator:
    backend, xp = A.backend, A.backend.xp
    if not (A.has_entries and B.has_entries):
        return _SideBySide(A, B)
    if isinstance(A, Dense) and not isinstance(B, Streamed):
        return Dense(backend, xp.concat(xp.broadcast_arrays(A.dense(), B.dense()), axis=-1))
    if isinstance(A, Sparse) and not isinstance(B, Streamed) and B.groups == 1:
        import scipy.sparse

        return Sparse(backend, scipy.sparse.hstack([A.matrix, B.to_scipy()], format="csr"))
    return _SideBySide(A, B)


class _Composite(Operator):
    """Two operators combined. Entrywise functions go to both, which is exact for a cast and bounds a magnitude."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first, self.second, self.backend = first, second, first.backend
        self.shape, self.entries = (second.shape[1], second.shape[1]), first.entries + second.entries
        self.groups = max(first.groups, second.groups)
        self.has_entries = first.has_entries and second.has_entries
        self.has_rmatvec = first.has_rmatvec and second.has_rmatvec

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        return type(self)(self.first.entrywise(function, backend), self.second.entrywise(function, backend))

    def magnitudes(self) -> Operator:
        return type(self)(self.first.magnitudes(), self.second.magnitudes())

    def select(self, members: Members) -> Operator:
        return type(self)(self.first.select(members), self.second.select(members))

    def wide_matvec(self, x: Array) -> Array:
        wide = self.backend.widest
        if wide is self.backend or not self.has_entries:
            return wide.cast(self.matvec(x))
        return self.entrywise(wide.cast, wide).matvec(wide.cast(x))


class _Product(_Composite):
    """firstᵀ · second."""

    def matvec(self, x: Array) -> Array:
        return self.first.rmatvec(self.second.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        return self.second.rmatvec(self.first.matvec(r))

    def divided(self, divisor: Any) -> Operator:
        return _Product(self.first.divided(divisor), self.second)

    def row_bounds(self) -> Array:
        if self.has_entries:
            return super().row_bounds()
        return self.second.norm_squared()

    def scaled(self, rows: Array, columns: Array) -> Operator:
        ones = self.backend.full((1, 1, self.first.shape[0]), 1)
        return _Product(self.first.scaled(ones, rows), self.second.scaled(ones, columns))


class _Sum(_Composite):
    def divided(self, divisor: Any) -> Operator:
        return _Sum(self.first.divided(divisor), self.second.divided(divisor))

    def matvec(self, x: Array) -> Array:
        return self.first.matvec(x) + self.second.matvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.first.rmatvec(r) + self.second.rmatvec(r)

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return _Sum(self.first.scaled(rows, columns), self.second.scaled(rows, columns))


class _SideBySide(_Composite):
    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first, second)
        self.shape = (first.shape[0], first.shape[1] + second.shape[1])

    def matvec(self, x: Array) -> Array:
        n = self.first.shape[1]
        return self.first.matvec(x[..., :n]) + self.second.matvec(x[..., n:])

    def rmatvec(self, r: Array) -> Array:
        return self.backend.xp.concat([self.first.rmatvec(r), self.second.rmatvec(r)], axis=-1)
