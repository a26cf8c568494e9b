"""What every matrix offers, with defaults that need nothing but its products."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._types import Array, HostArray, Indices, Mask, Matrices, Vectors
from .power import ACCURATE_STEPS, dominant_eigenvalue

Entrywise = Callable[[Array], Array]
Factor = float | Vectors  # one number for all, or numbers that broadcast against vectors

# A Gram matrix of so many entries, 32 MB, is formed however few the matrix itself has.
AFFORDABLE_GRAM_ENTRIES = 2**22


class Storage(enum.Enum):
    """How a matrix is held. The choosers of methods, linear solvers and kernels read it."""

    DENSE = enum.auto()
    DIAGONAL = enum.auto()
    SPARSE = enum.auto()  # on the host
    DEVICE_SPARSE = enum.auto()
    STREAMED = enum.auto()  # rows are read or worked out on demand
    COMPOSITE = enum.auto()
    MATRIX_FREE = enum.auto()


class Rows(NamedTuple):
    """Distinct row numbers, on the host and on the device: a slice, a list (ℓ,), or a list for each group (g, ℓ)."""

    host: Any
    device: Any

    @classmethod
    def of(cls, backend: Backend, index: Indices | slice) -> "Rows":
        if isinstance(index, slice):
            return cls(index, index)
        return cls(index, backend.put(index))

    @property
    def is_slice(self) -> bool:
        return isinstance(self.host, slice)

    @property
    def differ_by_group(self) -> bool:
        return not self.is_slice and self.host.ndim == 2

    def of_vectors(self, backend: Backend, vectors: Vectors) -> Vectors:
        if self.is_slice:
            return vectors[..., self.device]
        if self.device.ndim == 1:
            return backend.take(vectors, self.device, 2)
        return backend.xp.take_along_axis(vectors, self.device[:, None, :], axis=2)


class Operator:
    """An m×n matrix for each of g groups. A subclass gives the products, and overrides what it does better."""

    backend: Backend
    shape: tuple[int, int]
    entries: int  # how many numbers one product reads, for each group
    groups = 1
    storage = Storage.COMPOSITE
    has_entries = True
    has_rmatvec = True

    def matvec(self, x: Vectors) -> Vectors:
        raise NotImplementedError

    def rmatvec(self, r: Vectors) -> Vectors:
        raise NotImplementedError

    def check_products(self) -> None:
        """Raise if a caller's operator has returned NaN. On a device, a product does not wait to see that."""

    def residual(self, b: Vectors, x: Vectors) -> Vectors:
        """b − Mx, for vectors of one shape."""
        return b - self.matvec(x)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Operator":
        """The matrix with `function`, which keeps zeros, applied to each entry; it may change the precision."""
        raise NotImplementedError

    def scaled(self, rows: Vectors, columns: Vectors) -> "Operator":
        """diag(rows) M diag(columns), for factors (g, 1, m) and (g, 1, n)."""
        raise NotImplementedError

    def with_scaled_columns(self, columns: Vectors) -> "Operator":
        return self.scaled(self.backend.full((1, 1, self.shape[0]), 1), columns)

    def divided(self, divisor: Factor) -> "Operator":
        """The matrix over a number, or over one (g, 1, 1) for each group."""
        return self.entrywise(lambda entries: entries / divisor)

    def host_array(self) -> HostArray | None:
        """The stored numbers as (g, m, n), or as (g, n) for a diagonal, if NumPy can view them as they are."""
        return None

    def on_host(self) -> "Operator":
        """A stored matrix, moved to NumPy."""
        raise NotImplementedError

    def reach(self) -> int:
        """The width of the band that a sparse matrix's entries lie in."""
        raise NotImplementedError

    def for_analysis(self) -> "Operator":
        """The matrix where its structure is best studied, which for a sparse one is the host."""
        return self

    def pattern(self) -> Any:
        """Where the entries are not zero, as a SciPy CSR array (g·m, n) with one group under the other."""
        import scipy.sparse

        m = self.shape[0]
        row_numbers = np.arange(self.groups * m).reshape(self.groups, m)
        patterns = []
        rows = []
        for span, panel in self.panels():
            patterns.append(panel.pattern())
            rows.append(row_numbers[:, span].ravel())
        by_panel = scipy.sparse.vstack(patterns, format="csr")
        if self.groups == 1:
            return by_panel
        return by_panel[np.argsort(np.concatenate(rows))]

    def has_full_row(self) -> bool:
        """Whether each group has a row without a zero. It may miss one: it only spares the search for blocks."""
        return False

    def line_maxima(self) -> tuple[Vectors, Vectors]:
        """The largest magnitude in each row, (g, 1, m), and in each column, (g, 1, n)."""
        backend = self.backend
        rows = []
        columns = backend.full((self.groups, 1, self.shape[1]), 0)
        for _, panel in self.panels():
            panel_rows, panel_columns = panel.line_maxima()
            rows.append(panel_rows)
            columns = backend.xp.maximum(columns, panel_columns)
        return backend.xp.concat(rows, axis=-1), columns

    def diagonal(self) -> Vectors:
        """Of a square matrix, as (g, 1, n)."""
        return self.backend.put(self.to_scipy().diagonal()[None, None])

    def magnitudes(self) -> "Operator":
        """|M|; or, where the entries are not at hand, a stand-in of about its size."""
        return self.entrywise(abs)

    def row_bounds(self) -> Vectors:
        """A diagonal that bounds a symmetric M from above: the rows' sums of magnitudes."""
        ones = self.backend.full((self.groups, 1, self.shape[1]), 1)
        return self.magnitudes().matvec(ones)

    def dense(self) -> Matrices:
        """The entries, as (g, m, n)."""
        return self.matvec(self.backend.eye(self.shape[1])[None, :, :]).mT

    def to_scipy(self) -> Any:
        """The first group's matrix as a SciPy CSR array."""
        import scipy.sparse

        return scipy.sparse.csr_array(self.backend.get(self.dense())[0])

    def principal(self, is_kept: Mask) -> "Operator":
        """The rows and columns of a square matrix that a mask on the host marks."""
        raise NotImplementedError

    def transposed(self) -> "Operator":
        return _Transposed(self)

    # What `composite` asks first. None means that the result is better left as products.

    def formed_gram(self) -> "Operator | None":
        """MᵀM."""
        return None

    def formed_sum(self, diagonal: "Operator") -> "Operator | None":
        """M + D, for a diagonal matrix D."""
        return None

    def formed_beside(self, other: "Operator") -> "Operator | None":
        """[M, other], for a matrix whose entries are in memory."""
        return None

    # Parts and sizes

    def max_abs(self) -> Vectors:
        """The largest magnitude in each group, as (g, 1, 1); not finite if an entry is not."""
        raise NotImplementedError

    def rows(self, rows: Rows) -> "Operator":
        return _SomeRows(self, rows)

    def select(self, members: Members) -> "Operator":
        """The matrices of some members of the batch."""
        return self

    @property
    def panel_height(self) -> int:
        return max(1, self.shape[0] * self.backend.panel_entries // max(1, self.entries * self.groups))

    def panels(self) -> Iterator[tuple[slice, "Operator"]]:
        """Runs of rows, each small enough to copy."""
        m = self.shape[0]
        height = self.panel_height
        for start in range(0, max(m, 1), height):  # a matrix without rows is one empty panel
            span = slice(start, min(start + height, m))
            yield span, self._panel(span)

    def _panel(self, span: slice) -> "Operator":
        if span.stop - span.start == self.shape[0]:
            return self
        return self.rows(Rows(span, span))

    def wide_matvec(self, x: Vectors) -> Vectors:
        """The product in the device's widest precision, without a wide copy of the whole matrix."""
        wide = self.backend.widest
        if wide is self.backend:
            return self.matvec(x)
        wide_x = wide.cast(x)
        parts = [panel.entrywise(wide.cast, wide).matvec(wide_x) for _, panel in self.panels()]
        return parts[0] if len(parts) == 1 else wide.xp.concat(parts, axis=-1)

    def lengths(self, axis: int) -> Vectors:
        """Euclidean lengths of the rows (axis 1), as (g, 1, m), or of the columns (axis 0), as (g, 1, n)."""
        squares = self.entrywise(lambda entries: entries * entries)
        ones = self.backend.full((self.groups, 1, self.shape[axis]), 1)
        sums = squares.matvec(ones) if axis == 1 else squares.rmatvec(ones)
        return self.backend.xp.sqrt(sums)

    def norm_squared(self) -> Vectors:
        """‖M‖₂² for each group, as (g, 1, 1). Without the entries at hand, the power method estimates it."""
        probe = self.backend.probe((self.groups, 1, self.shape[1]))
        return dominant_eigenvalue(self.backend, lambda v: self.rmatvec(self.matvec(v)), probe, ACCURATE_STEPS)

    def block_norms_squared(self, blocks: Indices) -> Array:
        """‖M[block]‖₂² for each row of the host array `blocks`, as (g, len(blocks))."""
        norms = [self.rows(Rows.of(self.backend, block)).norm_squared()[:, 0, :] for block in blocks]
        return self.backend.xp.concat(norms, axis=1)


class _Transposed(Operator):
    def __init__(self, original: Operator) -> None:
        self.original = original
        self.backend = original.backend
        self.shape = original.shape[::-1]
        self.entries = original.entries
        self.groups = original.groups
        self.has_entries = original.has_entries

    def matvec(self, x: Vectors) -> Vectors:
        return self.original.rmatvec(x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.original.matvec(r)


class _SomeRows(Operator):
    """Rows of a matrix whose whole product is cheap, or cannot be had in part."""

    def __init__(self, whole: Operator, rows: Rows) -> None:
        self.whole = whole
        self.index = rows
        self.backend = whole.backend
        self.entries = whole.entries
        self.groups = whole.groups
        self.positions = rows.host
        if rows.is_slice:
            self.positions = np.arange(*rows.host.indices(whole.shape[0]))
        self.shape = (self.positions.shape[-1], whole.shape[1])

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        return _SomeRows(self.whole.entrywise(function, backend), self.index)

    def matvec(self, x: Vectors) -> Vectors:
        return self.index.of_vectors(self.backend, self.whole.matvec(x))

    def rmatvec(self, r: Vectors) -> Vectors:
        # The standard cannot scatter, so each row of the whole gathers its entry, or a zero put at the end.
        backend = self.backend
        height = self.shape[0]
        source = np.full((*self.positions.shape[:-1], self.whole.shape[0]), height)
        np.put_along_axis(source, self.positions, np.arange(height), axis=-1)
        padded = backend.xp.concat([r, backend.full((*r.shape[:2], 1), 0)], axis=-1)
        return self.whole.rmatvec(Rows.of(backend, source).of_vectors(backend, padded))
