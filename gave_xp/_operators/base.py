"""What every matrix offers, with defaults that need nothing but its products."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array, Backend
from .._batch import Members

Entrywise = Callable[[Array], Array]

POWER_STEPS = 100
_PANEL_ENTRIES = 2**20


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

    def dense(self) -> Array:
        """The entries, as (g, m, n)."""
        return self.matvec(self.backend.eye(self.shape[1])[None, :, :]).mT

    def to_scipy(self) -> Any:
        """The first group's matrix as a SciPy CSR array."""
        import scipy.sparse

        return scipy.sparse.csr_array(self.backend.get(self.dense())[0])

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
        backend = self.backend
        v = backend.probe((self.groups, 1, self.shape[1]))
        for _ in range(POWER_STEPS):
            v = self.rmatvec(self.matvec(v / (backend.norm(v) + backend.tiny)))
        return backend.norm(v)

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        """‖M[block]‖₂² for each row of the host array `blocks`, as (g, len(blocks))."""
        norms = [self.rows(Rows.of(self.backend, block)).norm_squared()[:, 0, :] for block in blocks]
        return self.backend.xp.concat(norms, axis=1)


class _Transposed(Operator):
    def __init__(self, original: Operator) -> None:
        self.original, self.backend, self.shape = original, original.backend, original.shape[::-1]
        self.entries, self.groups = original.entries, original.groups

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

    def matvec(self, x: Array) -> Array:
        return self.index.of_vectors(self.backend, self.whole.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        # The standard cannot scatter, so each row of the whole gathers its entry, or a zero put at the end.
        backend, height = self.backend, self.shape[0]
        source = np.full((*self.positions.shape[:-1], self.whole.shape[0]), height)
        np.put_along_axis(source, self.positions, np.arange(height), axis=-1)
        padded = backend.xp.concat([r, backend.full((*r.shape[:2], 1), 0)], axis=-1)
        return self.whole.rmatvec(Rows.of(backend, source).of_vectors(backend, padded))
