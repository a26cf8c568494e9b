"""A memory-mapped matrix, of which only a few rows are ever held."""

from .._backends import Backend
from .._types import HostArray, Vectors
from .base import Entrywise, Operator, Rows
from .by_panels import ByPanels, Edit, scaling
from .dense import Dense

# A panel and its few copies stay a small share of the file, and under 32 MB each.
_PANELS = 128
_LARGEST_PANEL = 2**22
# Whoever streams a matrix is short of memory. MᵀM is formed only if it is this many times smaller, or takes 2 MB.
_GRAM_SHRINKAGE = 50
_AFFORDABLE_GRAM_ENTRIES = 2**18


class Streamed(ByPanels):
    """`source` stays as it is on disk. Each run of rows is cast, moved and put through `edits` when it is used."""

    def __init__(self, backend: Backend, source: HostArray, edits: tuple[Edit, ...] = ()) -> None:
        self.backend = backend
        self.source = source
        self.edits = edits
        self.shape = (source.shape[0], source.shape[1])
        self.entries = source.size

    def _source_rows(self, rows: Rows) -> Dense:
        part = self.source[rows.host].astype(self.backend.host_dtype, copy=False)
        return Dense(self.backend, self.backend.put(part[None]))

    @property
    def panel_height(self) -> int:
        m, n = self.shape
        return max(1, min(m // _PANELS, _LARGEST_PANEL // n))

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> "Streamed":
        def edit(panel: Operator, _: Rows) -> Operator:
            return panel.entrywise(function)

        return Streamed(backend or self.backend, self.source, (*self.edits, edit))

    def scaled(self, rows: Vectors, columns: Vectors) -> "Streamed":
        return Streamed(self.backend, self.source, (*self.edits, scaling(rows, columns)))

    def formed_gram(self) -> Dense | None:
        if self.shape[1] ** 2 > max(self.entries // _GRAM_SHRINKAGE, _AFFORDABLE_GRAM_ENTRIES):
            return None
        return Dense(self.backend, self._summed_gram())

    def host_array(self) -> HostArray | None:
        is_as_stored = not self.edits and self.source.dtype == self.backend.host_dtype
        if self.backend.on_host and is_as_stored and self.source.flags.c_contiguous:
            return self.source[None]
        return None
