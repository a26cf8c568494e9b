"""What a sparse factorisation will cost, from the pattern alone."""

from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend
from .._kernels import choose as kernels
from .._types import Counts, HostArray

_BYTES_PER_ENTRY = 48  # in each of two factors: a value, an index, and SuperLU's room to grow
# Minimum degree on a plane mesh leaves about so many times the square and the cube of its widest front.
_MESH_ENTRIES = 20
_MESH_FLOPS = 15
_TREE_FLOPS = 100  # for each entry, in a graph that is nearly a tree
_MOST_SAVING = 5  # of an order by nodes, which takes a quarter of the flops on a mesh of cubes
_MOST_NEIGHBOURS = 100  # a node of such a mesh has 81 at most. With many more, the graph's square costs too much.


class Fill(NamedTuple):
    """Of a symmetric elimination. LU with pivots on the diagonal has twice as much of each."""

    entries: float
    flops: float
    order: Counts | None = None  # that of minimum degree, if they were counted in it

    def is_affordable(self, backend: Backend) -> bool:
        size = _BYTES_PER_ENTRY * self.entries
        if 2 * self.flops > tuning.MOST_SPARSE_FLOPS:
            return False
        return size <= tuning.SURELY_FREE_BYTES or size <= tuning.MEMORY_SHARE * backend.free_memory()


def forecast(matrix: Any) -> Fill:
    """For a square CSR matrix: a count in minimum-degree order, unless a quicker bound shows the cost to be slight."""
    n = matrix.shape[0]
    slight = tuning.slight_flops(matrix.nnz) / 2  # LU takes twice the flops
    if n**3 / 3 <= slight:
        return Fill(n**2 / 2, n**3 / 3)
    graph = _graph(matrix)
    widths = _front_widths(graph)
    envelope = Fill(widths.sum() + n, np.square(widths).sum())
    if envelope.flops <= slight:
        return envelope
    widest = widths.max()
    as_mesh = Fill(
        min(envelope.entries, _MESH_ENTRIES * widest**2 + _MESH_ENTRIES * n),
        min(envelope.flops, _MESH_FLOPS * widest**3 + _MESH_ENTRIES * matrix.nnz),
    )
    is_safe_guess = as_mesh.flops <= slight and 2 * envelope.flops <= tuning.MOST_SPARSE_FLOPS
    if is_safe_guess or (count_fill := kernels.fill_counter()) is None:
        return as_mesh

    # If the widest front alone is too costly, the graph is nearly a tree or else hopeless. A short count tells which.
    is_hopeless_unless_tree = widest**3 / 3 > tuning.MOST_SPARSE_FLOPS
    most_flops = _TREE_FLOPS * matrix.nnz if is_hopeless_unless_tree else tuning.MOST_SPARSE_FLOPS
    counted = Fill(*count_fill(graph, most_flops))
    return counted if counted.flops <= most_flops else envelope


def by_nodes(matrix: Any, plain: Fill) -> Fill:
    """The `plain` forecast, or that for an order which keeps the unknowns of each node together, if it is less.

    On a regular mesh many of an element's entries cancel, and minimum degree no longer sees which unknowns are alike.
    They still have the same neighbours within two steps.
    """
    import scipy.sparse

    is_worthwhile = tuning.slight_flops(matrix.nnz) < plain.flops < _MOST_SAVING * tuning.MOST_SPARSE_FLOPS
    if not is_worthwhile or (count_fill := kernels.fill_counter()) is None:
        return plain
    n = matrix.shape[0]
    graph = _graph(matrix)
    if np.square(np.diff(graph.indptr), dtype=float).sum() > _MOST_NEIGHBOURS * graph.nnz:
        return plain
    sums = (graph @ graph) @ np.random.default_rng(0).integers(2**40, size=n)  # equal for equal sets
    nodes = np.unique(sums, return_inverse=True)[1]
    spread = scipy.sparse.csr_array((np.ones(n, bool), (np.arange(n), nodes)))
    completed = spread @ (spread.T @ graph @ spread) @ spread.T
    if completed.nnz == graph.nnz:
        return plain
    counted = Fill(*count_fill(completed.tocsr(), plain.flops))
    return counted if counted.flops < plain.flops else plain


def _graph(matrix: Any) -> Any:
    """The pattern of |M| + |M|ᵀ. In M + Mᵀ the skew blocks of an optimality system would cancel."""
    pattern = type(matrix)((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)
    return pattern + pattern.T


def _front_widths(graph: Any) -> HostArray:
    """In reverse Cuthill–McKee order, the rows whose envelope crosses each column. They bound its count."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = graph.shape[0]
    place = np.empty(n, dtype=np.int64)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n)
    first_met = place.copy()
    used = np.flatnonzero(np.diff(graph.indptr))
    first_met[used] = np.minimum(place[used], np.minimum.reduceat(place[graph.indices], graph.indptr[used]))
    return np.cumsum(np.bincount(first_met, minlength=n) - 1).astype(float)
