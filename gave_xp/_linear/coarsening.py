"""Ruge–Stüben coarsening, from PyAMG's compiled routines. Its own driver takes over twice as long."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._kernels.cpu.multigrid import galerkin
from .._kernels.cpu.rows import CSR, Rows, unsigned
from .._types import HostArray, Indices

_STRONG = 0.25  # Ruge and Stüben's threshold
_MOST_STRONG = 256  # in a row. More make it a hub, on which PyAMG's second pass takes quadratic time.
_COARSEST = 4  # rows: a few sweeps solve so small a problem
# Plane meshes need 2 to 4 times the entries of the finest matrix; strong convection and tetrahedra, 5 to 8.
_LARGEST_COMPLEXITY = 10
_LARGEST_LEVEL = 3  # times those entries: a level beyond this is filling in, and the next would be worse
# PyAMG's indices have 32 bits, and must reach the end of the largest product.
MOST_ENTRIES = (2**31 - 1) // _LARGEST_COMPLEXITY


class Transfer(NamedTuple):
    """Between a level and the next coarser one."""

    P: Rows
    R: Rows  # Pᵀ
    coarse_nodes: Indices


def writable_rows(matrix: CSR) -> Rows:
    """One kind of array on every level, so that each loop is compiled once. PyAMG takes only 32-bit indices."""
    values = np.require(matrix.data, np.float64, ["C", "W"])
    columns = np.require(matrix.indices, np.int32, ["C", "W"])
    starts = np.require(matrix.indptr, np.int32, ["C", "W"])
    return Rows(values, unsigned(columns), unsigned(starts))


def coarsen(finest: Rows) -> tuple[list[Rows], list[Transfer]] | None:
    """Every level's matrix and the transfers between them, finest first. None if the matrices fill in."""
    matrices = [finest]
    transfers = []
    room = (_LARGEST_COMPLEXITY - 1) * finest.values.size
    while _height(matrices[-1]) > _COARSEST:
        A = matrices[-1]
        transfer = _transfer(A)
        if transfer is None:
            break
        coarse = _galerkin(transfer, A, min(room, _LARGEST_LEVEL * finest.values.size))
        if coarse is None:
            return None
        if not np.isfinite(coarse.values).all():
            break  # interpolation divided by a diagonal that had cancelled
        room -= coarse.values.size
        matrices.append(coarse)
        transfers.append(transfer)
    return matrices, transfers


def _transfer(A: Rows) -> Transfer | None:
    """None if no row depends strongly on another."""
    from pyamg import amg_core

    n = _height(A)
    strong = _empty(n, A.values.size)
    galerkin.strong_entries(A, _STRONG, _MOST_STRONG, strong)
    S = _for_pyamg(strong)
    T = _for_pyamg(_transpose(strong, n))
    splitting = np.empty(n, np.int32)
    amg_core.rs_cf_splitting(n, *S[:2], *T[:2], np.zeros(n, np.int32), splitting)
    # Rough coefficients and convection need the second pass. After it, direct interpolation is the best and cheapest.
    amg_core.rs_cf_splitting_pass2(n, *S[:2], splitting)
    coarse_nodes = np.flatnonzero(splitting)
    if coarse_nodes.size in (0, n):
        return None
    starts = np.empty(n + 1, np.int32)
    amg_core.rs_direct_interpolation_pass1(n, *S[:2], splitting, starts)
    P = Rows(np.empty(starts[-1]), np.empty(starts[-1], np.uint32), unsigned(starts))
    amg_core.rs_direct_interpolation_pass2(n, *_for_pyamg(A), *S, splitting, *_for_pyamg(P))
    return Transfer(P, _transpose(P, coarse_nodes.size), coarse_nodes)


def _galerkin(transfer: Transfer, A: Rows, room: int) -> Rows | None:
    RA = _product(transfer.R, A, _height(A), _LARGEST_COMPLEXITY * A.values.size)
    if RA is None:
        return None
    return _product(RA, transfer.P, _height(RA), room)


def _product(left: Rows, right: Rows, width: int, room: int) -> Rows | None:
    product = _empty(_height(left), room)  # pages that are never written cost nothing
    if not galerkin.multiply(left, right, np.full(width, -1, np.int32), product):
        return None
    count = product.starts[-1]
    product.values.resize(count, refcheck=False)
    product.columns.resize(count, refcheck=False)
    return product


def _transpose(A: Rows, width: int) -> Rows:
    matrix = scipy.sparse.csc_array(_for_pyamg(A)[::-1], shape=(width, _height(A)))
    return writable_rows(matrix.tocsr())


def _for_pyamg(A: Rows) -> tuple[Indices, Indices, HostArray]:
    return A.starts.view(np.int32), A.columns.view(np.int32), A.values


def _empty(height: int, entries: int) -> Rows:
    return Rows(np.empty(entries), np.empty(entries, np.uint32), np.zeros(height + 1, np.uint32))


def _height(A: Rows) -> int:
    return A.starts.size - 1
