"""The matrices in block triangular form, after Dulmage and Mendelsohn, and what a search of them may cost."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from .._types import HostArray, Indices
from . import meter

# Pruning leaves about this many table entries to compute for each pattern and row of a dense block.
_ENTRIES_PER_PATTERN = 6
_CALLS_PER_UNKNOWN = 4  # a step or two of the first guess, and one of the screen for each piece
_MOST_BITS = 200  # a count of patterns beyond 2²⁰⁰ is as good as infinite, and must not overflow


class Span(NamedTuple):
    """Consecutive rows and columns, in the order of a `Split`."""

    rows: slice
    columns: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """An order in which each block's rows hold only its own unknowns and those of earlier blocks of its component."""

    rows: Indices
    columns: Indices
    row_starts: Indices  # of each block, and then the end
    column_starts: Indices
    component_starts: Indices  # the first block of each independent component, and then the end

    @classmethod
    def of(cls, pattern: Any) -> "Split":
        """From a SciPy CSR array that has an entry wherever either matrix has one."""
        from scipy.sparse.csgraph import connected_components

        m = pattern.shape[0]
        graph = _dependencies(pattern)
        component = connected_components(graph, connection="weak")[1]
        block = connected_components(graph, connection="strong")[1]
        # SciPy numbers a strong component after all that it leads to, but does not promise to.
        if (np.repeat(block, np.diff(graph.indptr)) < block[graph.indices]).any():
            block = component
        keys, block = np.unique(component.astype(np.int64) * block.size + block, return_inverse=True)
        return cls(
            rows=np.argsort(block[:m], kind="stable"),
            columns=np.argsort(block[m:], kind="stable"),
            row_starts=_starts(block[:m], keys.size),
            column_starts=_starts(block[m:], keys.size),
            component_starts=_starts(keys // max(block.size, 1), 0),
        )

    @property
    def widths(self) -> Indices:
        """The unknowns of each block."""
        return np.diff(self.column_starts)

    @property
    def has_chains(self) -> bool:
        """Whether some block depends on another."""
        return self.component_starts.size < self.row_starts.size

    def span(self, first: int, end: int) -> Span:
        """Of the blocks from `first` up to `end`."""
        rows = slice(int(self.row_starts[first]), int(self.row_starts[end]))
        return Span(rows, slice(int(self.column_starts[first]), int(self.column_starts[end])))

    def forecast(self, pieces: HostArray) -> HostArray:
        """The work of searching each block once, given how many pieces each unknown has."""
        heights = np.diff(self.row_starts)
        widths = self.widths
        running_bits = np.append(0, np.cumsum(np.log2(pieces[self.columns])))
        patterns = 2 ** np.diff(running_bits[self.column_starts]).clip(max=_MOST_BITS)
        work = patterns * heights * _ENTRIES_PER_PATTERN * meter.ENTRY
        # With twice as many equations as unknowns, one least-squares solve nearly always settles a block.
        work = np.where(heights >= 2 * widths, svd_work(heights.astype(float), 2.0 * widths), work)
        return np.where((heights <= 1) & (widths <= 1), meter.SCALAR, work + _CALLS_PER_UNKNOWN * widths * meter.CALL)


def svd_work(m: Any, n: Any) -> Any:
    return 20 * meter.FLOP * m * n * np.minimum(m, n)  # with its vectors, and at the rate that it reaches


def _starts(labels: Indices, count: int) -> Indices:
    return np.append(0, np.cumsum(np.bincount(labels, minlength=count)))


def _dependencies(pattern: Any) -> Any:
    """A graph on the rows and then the columns. A row leads to its unknowns, and an unknown to the row that fixes it.

    Where rows or unknowns are left over, no one row fixes an unknown, so edges go both ways in all that they touch.
    """
    import scipy.sparse
    from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching

    m, n = pattern.shape
    if m == n and pattern.diagonal().all():
        row_of = np.arange(n)
    else:
        row_of = maximum_bipartite_matching(pattern, perm_type="row")
    matched = np.flatnonzero(row_of >= 0)
    entries = pattern.tocoo()
    sources = np.concatenate([entries.row, m + matched]).astype(np.int32)
    targets = np.concatenate([m + entries.col, row_of[matched]]).astype(np.int32)

    def graph_of(sources: Indices, targets: Indices) -> Any:
        return scipy.sparse.csr_array((np.ones(sources.size), (sources, targets)), shape=(m + n, m + n))

    graph = graph_of(sources, targets)
    spare_rows = np.setdiff1d(np.arange(m), row_of)
    spare_columns = m + np.flatnonzero(row_of < 0)
    is_mutual = np.zeros(sources.size, bool)
    for spare, edges in ((spare_rows, graph), (spare_columns, graph.T)):
        if spare.size:
            is_reached = np.isfinite(dijkstra(edges, indices=spare, unweighted=True, min_only=True))
            is_mutual |= is_reached[sources] & is_reached[targets]
    return graph + graph_of(targets[is_mutual], sources[is_mutual]) if is_mutual.any() else graph


class Matrices:
    """A and B, or M and I, given as SciPy CSR arrays."""

    def __init__(self, first: Any, second: Any, is_equation: bool) -> None:
        self._first = first
        self._second = second
        self.is_equation = is_equation
        self.reading_work = meter.ENTRY * (first.nnz + second.nnz)  # of one substitution through all rows
        self.split = Split.of((first != 0) + (second != 0))

    @functools.cached_property
    def _ordered(self) -> Any:
        """Both in the order of the split, as the parts of one complex matrix, so that they share their indices."""
        both = (self._first + 1j * self._second)[self.split.rows][:, self.split.columns]
        both.eliminate_zeros()
        both.sort_indices()
        return both

    def entries(self, rows: slice) -> tuple[Indices, Indices, HostArray]:
        """The entries of some rows: their rows, counted from the first of them, their columns and their pairs."""
        both = self._ordered
        starts = both.indptr[rows.start : rows.stop + 1]
        stored = slice(starts[0], starts[-1])
        row = np.repeat(np.arange(starts.size - 1), starts[1:] - starts[:-1])
        return row, both.indices[stored], both.data[stored]

    def slopes(self, first: HostArray, second: HostArray) -> tuple[HostArray, HostArray]:
        """P and Q, from entries of the two matrices."""
        if self.is_equation:
            return first - second, first + second
        return first, second
