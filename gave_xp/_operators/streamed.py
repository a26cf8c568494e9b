"""A memory-mapped matrix, of which only a few rows are ever held."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._backends import Array, Backend
from .._types import HostArray
from .base import Entrywise, Operator, Rows, Storage
from .dense import Dense

Edit = Callable[[Operator, Rows], Operator]

_PANELS = 128
_LARGEST_PANEL = 2**22


class Streamed(Operator):
    """`source` stays as it is on disk. Each run of rows is cast, moved and put through `edits` when it is used."""

    storage = Storage.STREAMED

    def __init__(self, backend: Backend, source: np.ndarray, edits: tuple[Edit, ...] = ()) -> None:
        self.backend, self.source, self.edits = backend, source, edits
        self.shape, self.entries = (source.shape[0], source.shape[1]), source.size

    def rows(self, rows: Rows) -> Operator:
        if np.ndim(rows.host) == 2:
            return super().rows(rows)
        part = self.source[rows.host].astype(self.backend.host_dtype, copy=False)
        loaded: Operator = Dense(self.backend, self.backend.put(part[None]))
        return functools.reduce(lambda panel, edit: edit(panel, rows), self.edits, loaded)

    def panels(self, entries: int = _LARGEST_PANEL) -> Iterator[tuple[slice, Operator]]:
        m, n = self.shape
        height = max(1, min(m // _PANELS, entries // n))
        for start in range(0, m, height):
            span = slice(start, min(start + height, m))
            yield span, self.rows(Rows(span, span))

    def matvec(self, x: Array) -> Array:
        return self.backend.xp.concat([panel.matvec(x) for _, panel in self.panels()], axis=-1)

    def rmatvec(self, r: Array) -> Array:
        return sum(panel.rmatvec(r[..., span]) for span, panel in self.panels())

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Streamed":
        edit: Edit = lambda panel, _: panel.entrywise(function)  # noqa: E731
        return Streamed(backend or self.backend, self.source, (*self.edits, edit))

    def scaled(self, rows: Array, columns: Array) -> "Streamed":
        edit: Edit = lambda panel, index: panel.scaled(index.of_vectors(self.backend, rows), columns)  # noqa: E731
        return Streamed(self.backend, self.source, (*self.edits, edit))

    def dense(self) -> Array:
        return self.backend.xp.concat([panel.dense() for _, panel in self.panels()], axis=1)

    def host_array(self) -> HostArray | None:
        is_as_stored = not self.edits and self.source.dtype == self.backend.host_dtype
        if self.backend.on_host and is_as_stored and self.source.flags.c_contiguous:
            return self.source[None]
        return None

    def has_full_row(self) -> bool:
        return any(panel.has_full_row() for _, panel in self.panels())

    def max_abs(self) -> Array:
        return functools.reduce(self.backend.xp.maximum, (panel.max_abs() for _, panel in self.panels()))
