"""An equivalent matrix that suits algebraic multigrid, from one as people assemble it.

Galerkin's coarse matrices add rows together, which is sound only if the rows are in like units. Identity rows for
boundary values are not, nor are differences on an uneven grid. Both are undone here, and so is a shuffled numbering.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._types import HostArray, Indices

CSR: TypeAlias = Any  # SciPy's

_SYMMETRY_TOLERANCE = 1e-8  # relative to the diagonal: well above the rounding in assembly and in the row scales
_WIDEST_SCALES = 1e8  # convection can be scaled away too, but only by factors that grow exponentially along the flow
# A shuffled row reaches across half the matrix or more. One of a mesh in order reaches across a single layer of it.
_SCATTERED_REACH = 0.25
# In breadth-first order only a graph without small separators, such as a random one, still reaches this far.
_EXPANDER_REACH = 0.5
_SAMPLED_ROWS = 128


class MeshForm(NamedTuple):
    """The new matrix, and what was done to the given one, in this order. None stands for nothing."""

    matrix: CSR
    lone_columns: CSR | None  # taken out. Their unknowns' rows hold only a diagonal, and so are solved at sight.
    row_scales: HostArray | None
    order: Indices | None
    is_symmetric: bool
    has_separators: bool


def mesh_form(matrix: CSR) -> MeshForm:
    """The given matrix has a positive diagonal."""
    diagonal = matrix.diagonal()
    lone_columns = row_scales = order = None
    is_symmetric = _is_symmetric(matrix, diagonal)
    if not is_symmetric:
        matrix, lone_columns = _without_lone_columns(matrix)
        scales = _symmetrising_scales(matrix)
        if 1 / _WIDEST_SCALES < scales.min() <= scales.max() < _WIDEST_SCALES:
            scaled = matrix.copy()
            scaled.data *= np.repeat(scales, np.diff(scaled.indptr))
            if is_symmetric := _is_symmetric(scaled, scales * diagonal):
                matrix = scaled
                row_scales = scales
    has_separators = True
    if _reach(matrix) > _SCATTERED_REACH:
        order = _breadth_first_order(matrix)
        matrix = matrix[order][:, order]
        has_separators = _reach(matrix) <= _EXPANDER_REACH
    return MeshForm(matrix, lone_columns, row_scales, order, is_symmetric, has_separators)


def _without_lone_columns(matrix: CSR) -> tuple[CSR, CSR | None]:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    is_lone = lengths == 1
    if not is_lone.any():
        return matrix, None
    moves = is_lone[matrix.indices] & np.repeat(~is_lone, lengths)
    lone_columns = matrix.copy()
    lone_columns.data[~moves] = 0
    lone_columns.eliminate_zeros()
    matrix.data[moves] = 0
    matrix.eliminate_zeros()
    return matrix, lone_columns


def _breadth_first_order(matrix: CSR) -> Indices:
    """An order of the rows in which neighbours are close together."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1].astype(np.int64)


def _symmetrising_scales(matrix: CSR) -> HostArray:
    """Row scales that make the matrix symmetric, if any do. Each row is matched to its parent in a spanning forest."""
    order = _breadth_first_order(matrix)
    rows = np.arange(order.size)
    position = np.empty_like(order)
    position[order] = rows
    parents = order[np.minimum.reduceat(position[matrix.indices], matrix.indptr[:-1])]  # a root is its own
    with np.errstate(all="ignore"):
        scales = matrix[parents, rows] / matrix[rows, parents]
        while not np.array_equal(
            ancestors := parents[parents], parents
        ):  # each round doubles the paths that are covered
            scales = scales * scales[parents]
            parents = ancestors
    return scales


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
