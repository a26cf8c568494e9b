"""A memory-mapped matrix, of which only a few rows are ever held."""

import functools
import operator
from collections.abc import Callable, Iterator

from .._backends import Backend
from .._types import HostArray, Matrices, Vectors
from .base import Entrywise, Operator, Rows, Storage
from .dense import Dense

Edit = Callable[[Operator, Rows], Operator]

# A panel and its few copies stay a small share of the file, and under 32 MB each.
_PANELS = 128
_LARGEST_PANEL = 2**22
# Whoever streams a matrix is short of memory. MᵀM is formed only if it is this many times smaller, or takes 2 MB.
_GRAM_SHRINKAGE = 50
_AFFORDABLE_GRAM_ENTRIES = 2**18


class Streamed(Operator):
    """`source` stays as it is on disk. Each run of rows is cast, moved and put through `edits` when it is used."""

    storage = Storage.STREAMED

    def __init__(self, backend: Backend, source: HostArray, edits: tuple[Edit, ...] = ()) -> None:
        self.backend = backend
        self.source = source
        self.edits = edits
        self.shape = (source.shape[0], source.shape[1])
        self.entries = source.size

    def rows(self, rows: Rows) -> Operator:
        if rows.differ_by_group:
            return super().rows(rows)
        part = self.source[rows.host].astype(self.backend.host_dtype, copy=False)
        panel: Operator = Dense(self.backend, self.backend.put(part[None]))
        for edit in self.edits:
            panel = edit(panel, rows)
        return panel

    def panels(self, entries: int = _LARGEST_PANEL) -> Iterator[tuple[slice, Operator]]:
        m, n = self.shape
        height = max(1, min(m // _PANELS, entries // n))
        for start in range(0, m, height):
            span = slice(start, min(start + height, m))
            yield span, self.rows(Rows(span, span))

    def matvec(self, x: Vectors) -> Vectors:
        return self.backend.xp.concat([panel.matvec(x) for _, panel in self.panels()], axis=-1)

    def rmatvec(self, r: Vectors) -> Vectors:
        parts = (panel.rmatvec(r[..., span]) for span, panel in self.panels())
        return functools.reduce(operator.add, parts)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Streamed":
        def edit(panel: Operator, _: Rows) -> Operator:
            return panel.entrywise(function)

        return Streamed(backend or self.backend, self.source, (*self.edits, edit))

    def scaled(self, rows: Vectors, columns: Vectors) -> "Streamed":
        def edit(panel: Operator, index: Rows) -> Operator:
            return panel.scaled(index.of_vectors(self.backend, rows), columns)

        return Streamed(self.backend, self.source, (*self.edits, edit))

    def dense(self) -> Matrices:
        return self.backend.xp.concat([panel.dense() for _, panel in self.panels()], axis=1)

    def formed_gram(self) -> Dense | None:
        if self.shape[1] ** 2 > max(self.entries // _GRAM_SHRINKAGE, _AFFORDABLE_GRAM_ENTRIES):
            return None
        parts = (self.backend.gram(panel.dense()) for _, panel in self.panels())
        return Dense(self.backend, functools.reduce(operator.add, parts))

    def host_array(self) -> HostArray | None:
        is_as_stored = not self.edits and self.source.dtype == self.backend.host_dtype
        if self.backend.on_host and is_as_stored and self.source.flags.c_contiguous:
            return self.source[None]
        return None

    def has_full_row(self) -> bool:
        return any(panel.has_full_row() for _, panel in self.panels())

    def max_abs(self) -> Vectors:
        return functools.reduce(self.backend.xp.maximum, (panel.max_abs() for _, panel in self.panels()))
