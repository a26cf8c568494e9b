"""What every matrix offers, with defaults that need nothing but its products."""

import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array, Backend
from .._batch import Members
from .._types import HostArray, Vectors
from .power import ACCURATE_STEPS, dominant_eigenvalue

Entrywise = Callable[[Array], Array]

_PANEL_ENTRIES = 2**20


class Storage(enum.Enum):
    """How a matrix is held. The choosers of methods, linear solvers and kernels read it."""

    DENSE = enum.auto()
    DIAGONAL = enum.auto()
    SPARSE = enum.auto()  # on the host
    DEVICE_SPARSE = enum.auto()
    STREAMED = enum.auto()
    COMPOSITE = enum.auto()
    MATRIX_FREE = enum.auto()


class Rows(NamedTuple):
    """Distinct row numbers, on the host and on the device: a slice, a list (ℓ,), or a list for each group (g, ℓ)."""

    host: Any
    device: Any

    @classmethod
    def of(cls, backend: Backend, index: np.ndarray | slice) -> "Rows":
        return cls(index, index if isinstance(index, slice) else backend.put(index))

    def of_vectors(self, backend: Backend, vectors: Array) -> Array:
        if isinstance(self.device, slice):
            return vectors[..., self.device]
        if self.device.ndim == 1:
            return backend.take(vectors, self.device, 2)
        return backend.xp.take_along_axis(vectors, self.device[:, None, :], axis=2)


class Operator:
    backend: Backend
    shape: tuple[int, int]
    entries: int  # how many numbers one product reads, for each group
    groups = 1
    storage = Storage.COMPOSITE
    has_entries = True
    has_rmatvec = True

    def matvec(self, x: Array) -> Array:
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Operator":
        """The matrix with `function`, which keeps zeros, applied to each entry; it may change the precision."""
        raise NotImplementedError

    def scaled(self, rows: Array, columns: Array) -> "Operator":
        """diag(rows) M diag(columns), for factors (g, 1, m) and (g, 1, n)."""
        raise NotImplementedError

    def divided(self, divisor: Any) -> "Operator":
        """The matrix over a number, or over one (g, 1, 1) for each group."""
        return self.entrywise(lambda entries: entries / divisor)

    def host_array(self) -> HostArray | None:
        """The stored numbers as (g, m, n), or as (g, n) for a diagonal, if NumPy can view them as they are."""
        return None

    def for_analysis(self) -> "Operator":
        """The matrix where its structure is best studied, which for a sparse one is the host."""
        return self

    def pattern(self) -> Any:
        """Where the entries are not zero, as a SciPy CSR array (g·m, n) with one group under the other."""
        import scipy.sparse

        return scipy.sparse.vstack([panel.pattern() for _, panel in self.panels()], format="csr")

    def has_full_row(self) -> bool:
        """Whether each group has a row without a zero. It may miss one: it only spares the search for blocks."""
        return False

    def line_maxima(self) -> tuple[Vectors, Vectors]:
        """The largest magnitude in each row, (g, 1, m), and in each column, (g, 1, n)."""
        xp = self.backend.xp
        rows, columns = zip(*(panel.line_maxima() for _, panel in self.panels()), strict=True)
        return xp.concat(rows, axis=-1), functools.reduce(xp.maximum, columns)

    def diagonal(self) -> Vectors:
        """Of a square matrix, as (g, 1, n)."""
        return self.backend.put(self.to_scipy().diagonal()[None, None])

    def magnitudes(self) -> "Operator":
        """|M|; or, where the entries are not at hand, a stand-in of about its size."""
        return self.entrywise(abs)

    def row_bounds(self) -> Vectors:
        """A diagonal that bounds a symmetric M from above: the rows' sums of magnitudes."""
        return self.magnitudes().matvec(self.backend.full((self.groups, 1, self.shape[1]), 1))

    def dense(self) -> Array:
        """The entries, as (g, m, n)."""
        return self.matvec(self.backend.eye(self.shape[1])[None, :, :]).mT

    def to_scipy(self) -> Any:
        """The first group's matrix as a SciPy CSR array."""
        import scipy.sparse

        return scipy.sparse.csr_array(self.backend.get(self.dense())[0])

    def principal(self, is_kept: np.ndarray) -> "Operator":
        """The rows and columns of a square matrix that a mask on the host marks."""
        raise NotImplementedError

    def transposed(self) -> "Operator":
        return _Transposed(self)

    def max_abs(self) -> Array:
        """The largest magnitude in each group, as (g, 1, 1); not finite if an entry is not."""
        raise NotImplementedError

    def rows(self, rows: Rows) -> "Operator":
        return _SomeRows(self, rows)

    def select(self, members: Members) -> "Operator":
        return self

    def panels(self, entries: int = _PANEL_ENTRIES) -> Iterator[tuple[slice, "Operator"]]:
        """Runs of rows, each small enough to copy."""
        m = self.shape[0]
        height = max(1, m * entries // max(1, self.entries * self.groups))
        for start in range(0, max(m, 1), height):
            span = slice(start, min(start + height, m))
            yield span, self if height >= m else self.rows(Rows(span, span))

    def wide_matvec(self, x: Array) -> Array:
        """The product in the device's widest precision, without a wide copy of the whole matrix."""
        wide = self.backend.widest
        if wide is self.backend:
            return self.matvec(x)
        parts = [panel.entrywise(wide.cast, wide).matvec(wide.cast(x)) for _, panel in self.panels()]
        return wide.xp.concat(parts, axis=-1)

    def lengths(self, axis: int) -> Array:
        """Euclidean lengths of the rows (axis 1), as (g, 1, m), or of the columns (axis 0), as (g, 1, n)."""
        squares = self.entrywise(lambda entries: entries * entries)
        ones = self.backend.full((self.groups, 1, self.shape[axis]), 1)
        return self.backend.xp.sqrt(squares.matvec(ones) if axis else squares.rmatvec(ones))

    def norm_squared(self) -> Array:
        """‖M‖₂² for each group, as (g, 1, 1). Without the entries at hand, the power method estimates it."""
        probe = self.backend.probe((self.groups, 1, self.shape[1]))
        return dominant_eigenvalue(self.backend, lambda v: self.rmatvec(self.matvec(v)), probe, ACCURATE_STEPS)

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        """‖M[block]‖₂² for each row of the host array `blocks`, as (g, len(blocks))."""
        norms = [self.rows(Rows.of(self.backend, block)).norm_squared()[:, 0, :] for block in blocks]
        return self.backend.xp.concat(norms, axis=1)


class _Transposed(Operator):
    def __init__(self, original: Operator) -> None:
        self.original, self.backend, self.shape = original, original.backend, original.shape[::-1]
        self.entries, self.groups = original.entries, original.groups
        self.has_entries = original.has_entries

    def matvec(self, x: Array) -> Array:
        return self.original.rmatvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.original.matvec(r)


class _SomeRows(Operator):
    """Rows of a matrix whose whole product is cheap, or cannot be had in part."""

    def __init__(self, whole: Operator, rows: Rows) -> None:
        self.whole, self.index, self.backend = whole, rows, whole.backend
        self.entries, self.groups = whole.entries, whole.groups
        self.positions = np.arange(*rows.host.indices(whole.shape[0])) if isinstance(rows.host, slice) else rows.host
        self.shape = (self.positions.shape[-1], whole.shape[1])

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        return _SomeRows(self.whole.entrywise(function, backend), self.index)

    def matvec(self, x: Array) -> Array:
        return self.index.of_vectors(self.backend, self.whole.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        # The standard cannot scatter, so each row of the whole gathers its entry, or a zero put at the end.
        backend, height = self.backend, self.shape[0]
        source = np.full((*self.positions.shape[:-1], self.whole.shape[0]), height)
        np.put_along_axis(source, self.positions, np.arange(height), axis=-1)
        padded = backend.xp.concat([r, backend.full((*r.shape[:2], 1), 0)], axis=-1)
        return self.whole.rmatvec(Rows.of(backend, source).of_vectors(backend, padded))
