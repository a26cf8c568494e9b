"""An equivalent LCP whose matrix suits algebraic multigrid, from one as people assemble it.

Galerkin's coarse matrices add rows together, which is sound only if the rows are in like units. Identity rows for
boundary values are not, nor are differences on an uneven grid. Both are undone here, and so is a shuffled numbering.
"""

import numpy as np
import scipy.sparse

from .._kernels.cpu.multigrid.cycle import Box
from .._kernels.cpu.relaxation.layout import breadth_first_order, symmetrising_scales
from .._kernels.cpu.rows import CSR, rows_of
from .._types import HostArray, Indices

_SYMMETRY_TOLERANCE = 1e-8  # relative to the diagonal: well above the rounding in assembly and in the row scales
_WIDEST_SCALES = 1e8  # convection can be scaled away too, but only by factors that grow exponentially along the flow
# A shuffled row reaches across half the matrix or more. One of a mesh in order reaches across a single layer of it.
_SCATTERED_REACH = 0.25
# In breadth-first order only a graph without small separators, such as a random one, still reaches this far.
_EXPANDER_REACH = 0.5
_SAMPLED_ROWS = 128


class MeshForm:
    """The new matrix, and the maps of vectors to it and back. The given matrix has a positive diagonal."""

    def __init__(self, matrix: CSR) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self._diagonal = matrix.diagonal()
        self._lone_columns: CSR | None = None
        self._row_scales: HostArray | None = None
        self._order: Indices | None = None
        self.is_symmetric = _is_symmetric(self.matrix, self._diagonal)
        if not self.is_symmetric:
            self._detach_lone_rows()
            self._symmetrise()
        self.has_separators = True
        if _reach(self.matrix) > _SCATTERED_REACH:
            self._order = breadth_first_order(rows_of(self.matrix)).astype(np.intp)
            self.matrix = self.matrix[self._order][:, self._order]
            self.has_separators = _reach(self.matrix) <= _EXPANDER_REACH

    def box(self, q: HostArray, lower: HostArray, upper: HostArray | None) -> Box:
        if upper is None:
            upper = np.full(q.size, np.inf)
        with np.errstate(all="ignore"):
            if self._lone_columns is not None:
                q = q + self._lone_columns @ np.clip(-q / self._diagonal, lower, upper)
            if self._row_scales is not None:
                q = q * self._row_scales
        return Box(self.reordered(q), self.reordered(lower), self.reordered(upper))

    def reordered(self, vector: HostArray) -> HostArray:
        """A copy in the new order."""
        if self._order is not None:
            vector = vector[self._order]
        return np.array(vector, np.float64)

    def restored(self, x: HostArray) -> HostArray:
        """A copy in the given order."""
        if self._order is None:
            return x.copy()
        given = np.empty_like(x)
        given[self._order] = x
        return given

    def _detach_lone_rows(self) -> None:
        """A row that holds only its diagonal is solved at sight, so the rest of its column can move into q."""
        matrix = self.matrix.copy()
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        is_lone = lengths == 1
        if not is_lone.any():
            return
        moves = is_lone[matrix.indices] & np.repeat(~is_lone, lengths)
        self._lone_columns = matrix.copy()
        self._lone_columns.data[~moves] = 0
        self._lone_columns.eliminate_zeros()
        matrix.data[moves] = 0
        matrix.eliminate_zeros()
        self.matrix = matrix

    def _symmetrise(self) -> None:
        """Scale the rows, if that makes the matrix symmetric."""
        rows = rows_of(self.matrix)
        scales = np.zeros(self._diagonal.size)
        symmetrising_scales(rows, breadth_first_order(rows), scales)
        if not 1 / _WIDEST_SCALES < scales.min() <= scales.max() < _WIDEST_SCALES:
            return
        scaled = self.matrix.copy()
        scaled.data *= np.repeat(scales, np.diff(scaled.indptr))
        if _is_symmetric(scaled, scales * self._diagonal):
            self.matrix = scaled
            self._row_scales = scales
            self.is_symmetric = True


def _is_symmetric(matrix: CSR, diagonal: HostArray) -> bool:
    probe = np.random.default_rng(0).random(diagonal.size)
    return bool((abs(matrix @ probe - probe @ matrix) <= _SYMMETRY_TOLERANCE * diagonal).all())


def _reach(matrix: CSR) -> float:
    """The share of the columns that a typical row spans."""
    n = matrix.shape[0]
    sample = matrix[np.arange(0, n, max(1, n // _SAMPLED_ROWS))]
    first = np.minimum.reduceat(sample.indices, sample.indptr[:-1])
    last = np.maximum.reduceat(sample.indices, sample.indptr[:-1])
    return float(np.median(last - first)) / n
