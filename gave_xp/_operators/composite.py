"""LᵀL, M + diag(d) and [A, B]: formed where that is affordable, and otherwise left as products."""

from collections.abc import Callable

from .._backends import Backend
from .._batch import Members
from .._types import Vectors
from .base import Entrywise, Factor, Operator, Storage
from .dense import Dense
from .diagonal import Diagonal
from .power import eigenvalue_bound


def gram(L: Operator) -> Operator:
    """LᵀL."""
    return L.formed_gram() or _Product(L, L)


def gram_bounds(L: Operator, magnitudes: Operator, lengths: Vectors) -> Vectors:
    """A positive diagonal that bounds LᵀL from above, and follows the units of the columns, which have `lengths`."""
    backend = L.backend
    xp = backend.xp
    lengths = xp.where(lengths > backend.tiny, lengths, 1.0)
    bounds = lengths * lengths
    if L.has_entries:  # Gershgorin's bound, which is tight unless signs cancel
        bounds = xp.maximum(bounds, lengths * magnitudes.rmatvec(magnitudes.matvec(1 / lengths)))
    if magnitudes is L:
        return bounds
    scale = bounds**-0.5
    share = eigenvalue_bound(backend, lambda v: scale * L.rmatvec(L.matvec(scale * v)), bounds.shape) + backend.eps
    return bounds * (xp.clip(share, max=1.0) if L.has_entries else share)


def shifted(M: Operator, diagonal: Vectors) -> Operator:
    """M + diag(diagonal), for a diagonal (g, 1, n)."""
    shift = Diagonal(M.backend, diagonal)
    return M.formed_sum(shift) or _Sum(M, shift)


def with_columns_mapped(M: Operator, function: Callable[[Vectors], Vectors]) -> Operator:
    """The dense matrix whose columns are `function` of those of M."""
    return Dense(M.backend, function(M.dense().mT).mT)


def side_by_side(A: Operator, B: Operator) -> Operator:
    """[A, B]."""
    if not B.has_entries or B.storage is Storage.STREAMED:
        return _SideBySide(A, B)
    return A.formed_beside(B) or _SideBySide(A, B)


class _Composite(Operator):
    """Two operators combined. Entrywise functions go to both, which is exact for a cast and bounds a magnitude."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first = first
        self.second = second
        self.backend = first.backend
        self.shape = (second.shape[1], second.shape[1])
        self.entries = first.entries + second.entries
        self.groups = max(first.groups, second.groups)
        self.has_entries = first.has_entries and second.has_entries
        self.has_rmatvec = first.has_rmatvec and second.has_rmatvec

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        return type(self)(self.first.entrywise(function, backend), self.second.entrywise(function, backend))

    def check_products(self) -> None:
        self.first.check_products()
        self.second.check_products()

    def magnitudes(self) -> Operator:
        return type(self)(self.first.magnitudes(), self.second.magnitudes())

    def select(self, members: Members) -> Operator:
        return type(self)(self.first.select(members), self.second.select(members))

    def wide_matvec(self, x: Vectors) -> Vectors:
        wide = self.backend.widest
        if wide is self.backend or not self.has_entries:
            return wide.cast(self.matvec(x))
        return self.entrywise(wide.cast, wide).matvec(wide.cast(x))


class _Product(_Composite):
    """firstᵀ · second."""

    def matvec(self, x: Vectors) -> Vectors:
        return self.first.rmatvec(self.second.matvec(x))

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.second.rmatvec(self.first.matvec(r))

    def divided(self, divisor: Factor) -> Operator:
        return _Product(self.first.divided(divisor), self.second)

    def scaled(self, rows: Vectors, columns: Vectors) -> Operator:
        ones = self.backend.full((1, 1, self.first.shape[0]), 1)
        return _Product(self.first.scaled(ones, rows), self.second.scaled(ones, columns))


class _Sum(_Composite):
    """first + second."""

    def divided(self, divisor: Factor) -> Operator:
        return _Sum(self.first.divided(divisor), self.second.divided(divisor))

    def matvec(self, x: Vectors) -> Vectors:
        return self.first.matvec(x) + self.second.matvec(x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.first.rmatvec(r) + self.second.rmatvec(r)

    def scaled(self, rows: Vectors, columns: Vectors) -> Operator:
        return _Sum(self.first.scaled(rows, columns), self.second.scaled(rows, columns))


class _SideBySide(_Composite):
    """[first, second]."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first, second)
        self.shape = (first.shape[0], first.shape[1] + second.shape[1])

    def matvec(self, x: Vectors) -> Vectors:
        n = self.first.shape[1]
        return self.first.matvec(x[..., :n]) + self.second.matvec(x[..., n:])

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.backend.xp.concat([self.first.rmatvec(r), self.second.rmatvec(r)], axis=-1)
