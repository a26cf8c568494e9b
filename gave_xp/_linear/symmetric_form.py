"""Find the scaling of rows and columns that makes a sparse matrix symmetric, but for the signs of some rows.

The matrix of an optimality system is [[H, −Gᵀ], [G, C]] in some order and some units. Changing the sign of the
multipliers' rows makes it symmetric, and quasi-definite once a positive diagonal is added.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._types import HostArray, Indices

# How far an entry may differ from its mirror image, relatively: the rounding of a long path of ratios, or of data
# that were scaled in float32. Refinement takes such a difference out of the solves.
_MIRROR_RTOL = 1e-6
# Weights that are further apart than 2 to this power come from a drift, as in convection, and not from units.
_MOST_WEIGHT_BITS = 120
_RUIZ_ROUNDS = 10  # each halves the spread of the exponents
_BALANCED = 0.5  # rows whose largest entries are all between this and its inverse need no further round


@dataclasses.dataclass(frozen=True, eq=False)
class SymmetricForm:
    """`matrix` is diag(1/w_unit) M diag(x_unit), and its rows times `signs` are symmetric.

    It stores every entry of the diagonal, and no other zero.
    """

    matrix: Any
    signs: HostArray
    x_unit: HostArray
    w_unit: HostArray

    @functools.cached_property
    def kinds(self) -> list[Indices]:
        """The entries with a plus, and the fewer with a minus if there are any. Those count as the multipliers."""
        return [places for sign in (1, -1) if (places := np.flatnonzero(self.signs == sign)).size]

    @property
    def has_multipliers(self) -> bool:
        return len(self.kinds) == 2


def symmetric_form(M: Any) -> SymmetricForm | None:
    """Of a square CSR matrix; None if it has none, or if a negative diagonal entry shows that it is not monotone."""
    if (M.diagonal() < 0).any():
        return None
    M = _with_whole_diagonal(M)
    mirror = M.T.tocsr()
    if not (np.array_equal(M.indptr, mirror.indptr) and np.array_equal(M.indices, mirror.indices)):
        return None
    rows = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
    weights = _weights_along_a_forest(M, mirror.data, rows)
    if weights is None:
        return None
    weighted = weights[rows] * M.data
    if (abs(weighted - weights[M.indices] * mirror.data) > _MIRROR_RTOL * abs(weighted)).any():
        return None

    root = np.sqrt(abs(weights))
    M.data = M.data * root[rows] / root[M.indices]
    scale = _equilibrate(M, rows)
    return SymmetricForm(M, np.sign(weights), x_unit=scale / root, w_unit=1 / (scale * root))


def _with_whole_diagonal(M: Any) -> Any:
    """A copy in float64 and in canonical order."""
    import scipy.sparse

    n = M.shape[0]
    diagonal = M.diagonal()
    whole = M + scipy.sparse.diags_array(1.0 + diagonal.astype(np.float64), format="csr")  # a sum drops stored zeros
    whole.sum_duplicates()
    rows = np.repeat(np.arange(n), np.diff(whole.indptr))
    whole.data[rows == whole.indices] = diagonal
    return whole


def _weights_along_a_forest(M: Any, mirrored: HostArray, rows: Indices) -> HostArray | None:
    """Weights s with sᵢMᵢⱼ = sⱼMⱼᵢ on the edges of a spanning forest. If any hold on all edges, these do."""
    n = M.shape[0]
    parents, labels = _spanning_forest(M)
    to_parent = np.flatnonzero((M.indices == parents[rows]) & (M.indices != rows))
    ratios = mirrored[to_parent] / M.data[to_parent]
    bits = np.zeros(n)
    signs = np.ones(n)
    bits[rows[to_parent]] = np.log2(abs(ratios))
    signs[rows[to_parent]] = np.sign(ratios)

    # Pointer jumping: each round doubles the length of the path that a node has multiplied up.
    while not np.array_equal(grandparents := parents[parents], parents):
        bits = bits + bits[parents]
        signs = signs * signs[parents]
        parents = grandparents

    # Each component is free to take a factor. It gets weights around 1, and a plus for most of its rows.
    sizes = np.bincount(labels)
    bits -= (np.bincount(labels, bits) / sizes)[labels]
    signs *= np.where(np.bincount(labels, signs) < 0, -1, 1)[labels]
    return signs * np.exp2(bits) if np.ptp(bits) <= _MOST_WEIGHT_BITS else None


def _spanning_forest(M: Any) -> tuple[Indices, Indices]:
    """Each node's parent, which for a root is itself, and its component. The pattern of M is symmetric."""
    import scipy.sparse
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    n = M.shape[0]
    count, labels = connected_components(M, connection="strong")  # which needs no transpose
    roots = np.empty(count, M.indices.dtype)
    roots[labels] = np.arange(n)
    # One search reaches all components from an extra node that points to their roots.
    indices = np.concatenate([M.indices, roots])
    indptr = np.append(M.indptr, indices.size).astype(indices.dtype)
    joined = scipy.sparse.csr_array((np.ones(indices.size), indices, indptr), shape=(n + 1, n + 1))
    parents = breadth_first_order(joined, n)[1][:n].astype(np.intp)
    parents[roots] = roots
    return parents, labels


def _equilibrate(M: Any, rows: Indices) -> HostArray:
    """Scale rows and columns alike, in place, until their largest entries are near 1 (Ruiz). Returns the factors."""
    scale = np.ones(M.shape[0])
    for _ in range(_RUIZ_ROUNDS):
        largest = np.maximum.reduceat(abs(M.data), M.indptr[:-1])
        largest[largest == 0] = 1
        if largest.min() >= _BALANCED and largest.max() <= 1 / _BALANCED:
            break
        factors = 1 / np.sqrt(largest)
        M.data *= factors[rows] * factors[M.indices]
        scale *= factors
    return scale
