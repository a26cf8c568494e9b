"""An iterative solve for a square sparse matrix on the host whose factors would fill in.

Such a matrix has the graph of an expander, or of a mesh in three dimensions. Once its large entries are on the diagonal
and scaled to 1, few of its eigenvalues are small, and BiCGSTAB needs few steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._operators import Sparse
from .._types import HostArray, Indices, Vectors
from .host_krylov import bicgstab, norm

# Rows keep their places if each diagonal entry is at least this share of the largest in its row or its column.
_LARGE_DIAGONAL = 0.5
_COSTS_PER_BIT = 8  # whole costs make the matching end, whatever the ties
# BiCGSTAB starts afresh from the true residual so often. That cures breakdowns, and the drift of its own residual.
_ROUNDS = 4
_ATTAINABLE = 16  # the residual that rounding leaves, in ε of the terms


def prepare(M: Sparse, rtol: float, most_steps: int) -> Callable[[Vectors], Vectors | None]:
    """Solves with M, which give None unless every member's residual falls by `rtol` or to its rounding."""
    import scipy.sparse

    backend = M.backend
    matrix = M.matrix.astype(np.float64)
    matrix.eliminate_zeros()
    order = _rows_for_a_large_diagonal(matrix)
    if order is None:
        return lambda r: None
    matrix = matrix[order]
    scale = 1 / matrix.diagonal()
    matrix = scipy.sparse.diags_array(scale) @ matrix

    def solve(r: Vectors) -> Vectors | None:
        solutions = []
        for rhs in backend.get(r).reshape(-1, M.shape[0]):
            d = _in_rounds(matrix, scale * rhs[order], rtol, most_steps)
            if d is None:
                return None
            solutions.append(d)
        return backend.put(np.array(solutions, backend.host_dtype).reshape(r.shape))

    return solve


def _rows_for_a_large_diagonal(matrix: Any) -> Indices | None:
    """The order with the largest product on the diagonal (Duff and Koster); None if the pattern is singular."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    costs = abs(matrix)
    if not (costs.nnz and np.isfinite(costs.data).all()):
        return None
    largest = np.minimum(costs.max(axis=0).toarray(), costs.max(axis=1).toarray())
    if (costs.diagonal() > _LARGE_DIAGONAL * largest).all():
        return np.arange(matrix.shape[0])
    bits = np.log2(costs.data)
    costs.data = 1 + np.round(_COSTS_PER_BIT * (bits.max() - bits))
    try:
        rows, columns = min_weight_full_bipartite_matching(costs)
    except ValueError:
        return None
    return rows[np.argsort(columns)]


def _in_rounds(matrix: Any, r: HostArray, rtol: float, most_steps: int) -> HostArray | None:
    attainable = _ATTAINABLE * float(np.finfo(np.float64).eps)
    d = np.zeros_like(r)
    left = r
    size = norm(r)
    goal = max(rtol, attainable) * size
    for _ in range(_ROUNDS):
        if size <= goal:
            break
        d += bicgstab(matrix.__matmul__, left, goal, most_steps // (2 * _ROUNDS))
        left = r - matrix @ d
        previous = size
        size = norm(left)
        if not size < previous:
            return None
        goal = max(goal, attainable * norm(d))
    return d if size <= goal else None
