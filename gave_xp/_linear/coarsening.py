"""Ruge–Stüben coarsening, from PyAMG's compiled routines. Its own driver cannot give up on a matrix that fills in."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .. import _clock
from .._types import Indices

_STRONG = 0.25  # Ruge and Stüben's threshold
_MOST_STRONG = 256  # in a row. More make it a hub, on which PyAMG's second pass takes quadratic time.
_COARSEST = 4  # rows: a few sweeps solve so small a problem
_DOMINATED = 0.7  # so do they if each row's other entries add up to under this share of its diagonal, as in a time step
# Plane meshes need 2 to 4 times the entries of the finest matrix; strong convection and tetrahedra, 5 to 8.
_LARGEST_COMPLEXITY = 10
_LARGEST_LEVEL = 3  # times those entries: a level beyond this is filling in, and the next would be worse
_MOST_TERMS = 40  # times those entries, in one product. It is known beforehand, and bounds the product's memory.
_SECONDS_PER_ENTRY = 1e-7  # about what it takes to coarsen one level
_MOST_ENTRIES = (2**31 - 1) // _LARGEST_COMPLEXITY  # PyAMG's indices have 32 bits
_ROUTINES = (
    "rs_cf_splitting",
    "rs_cf_splitting_pass2",
    "rs_direct_interpolation_pass1",
    "rs_direct_interpolation_pass2",
)


class Transfer(NamedTuple):
    """Between a level and the next coarser one. The matrices are SciPy's CSR arrays."""

    P: Any
    R: Any  # Pᵀ
    coarse_nodes: Indices


@functools.cache
def is_available() -> bool:
    """PyAMG has no wheel for Linux on Arm, and these routines are not part of its public interface."""
    try:
        from pyamg import amg_core
    except ImportError:
        return False
    return all(hasattr(amg_core, name) for name in _ROUTINES)


def coarsen(finest: Any) -> tuple[list[Any], list[Transfer]]:
    """Every level's matrix and the transfers between them, finest first; or the finest alone, if they fill in."""
    if finest.nnz > _MOST_ENTRIES:
        return [finest], []
    matrices = [finest]
    transfers = []
    room = (_LARGEST_COMPLEXITY - 1) * finest.nnz
    while matrices[-1].shape[0] > _COARSEST and (transfer := _transfer(matrices[-1])):
        RA = _product(transfer.R, matrices[-1], _MOST_TERMS * finest.nnz)
        coarse = None if RA is None else _product(RA, transfer.P, _MOST_TERMS * finest.nnz)
        if coarse is None or coarse.nnz > min(room, _LARGEST_LEVEL * finest.nnz):
            return [finest], []
        if not (np.isfinite(coarse.data).all() and np.diff(coarse.indptr).all()):
            break  # interpolation divided by a diagonal that had cancelled, or a row has cancelled whole
        room -= coarse.nnz
        matrices.append(coarse)
        transfers.append(transfer)
        if (np.add.reduceat(abs(coarse.data), coarse.indptr[:-1]) < (1 + _DOMINATED) * coarse.diagonal()).all():
            break
    return matrices, transfers


def _product(left: Any, right: Any, most_terms: int) -> Any:
    """None if it would take more multiplications than that."""
    lengths = np.diff(right.indptr)
    if left.nnz * int(lengths.max()) > most_terms and lengths[left.indices].sum() > most_terms:
        return None
    return left @ right


def _transfer(A: Any) -> Transfer | None:
    """None if no row depends strongly on another."""
    import scipy.sparse
    from pyamg import amg_core

    _clock.require(_SECONDS_PER_ENTRY * A.nnz)
    n = A.shape[0]
    strong = _strong_entries(A)
    S = _for_pyamg(strong)
    T = _for_pyamg(strong.tocsc())
    splitting = np.empty(n, np.int32)
    amg_core.rs_cf_splitting(n, *S[:2], *T[:2], np.zeros(n, np.int32), splitting)
    # Rough coefficients and convection need the second pass. After it, direct interpolation is the best and cheapest.
    amg_core.rs_cf_splitting_pass2(n, *S[:2], splitting)
    coarse_nodes = np.flatnonzero(splitting)
    if coarse_nodes.size in (0, n):
        return None
    starts = np.empty(n + 1, np.int32)
    amg_core.rs_direct_interpolation_pass1(n, *S[:2], splitting, starts)
    columns = np.empty(starts[-1], np.int32)
    weights = np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(n, *_for_pyamg(A), *S, splitting, starts, columns, weights)
    P = scipy.sparse.csr_array((weights, columns, starts), shape=(n, coarse_nodes.size))
    return Transfer(P, P.T.tocsr(), coarse_nodes)


def _strong_entries(A: Any) -> Any:
    """The entries that are below `_STRONG` times their row's most negative. No row of A is empty."""
    lengths = np.diff(A.indptr)
    thresholds = _STRONG * np.minimum.reduceat(A.data, A.indptr[:-1]).clip(max=0)
    strong = A.copy()
    strong.data *= A.data < np.repeat(thresholds, lengths)
    strong.eliminate_zeros()
    lengths = np.diff(strong.indptr)
    is_left_out = (lengths > _MOST_STRONG) | (A.diagonal() < 0)  # a hub, or a row that would depend on itself
    if is_left_out.any():
        strong.data[np.repeat(is_left_out, lengths)] = 0
        strong.eliminate_zeros()
    return strong


def _for_pyamg(A: Any) -> tuple[Any, Any, Any]:
    arrays = (A.indptr, np.int32), (A.indices, np.int32), (A.data, np.float64)
    starts, columns, values = (np.require(array, dtype, ["C", "W"]) for array, dtype in arrays)
    return starts, columns, values
