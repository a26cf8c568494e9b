"""Block principal pivoting on a dense M that is too large for the cache, on LAPACK's factorisations."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ...._types import HostArray, Indices
from ..intrinsics import upto
from ..jit import kernel
from . import dense_steps
from .endings import Outcome
from .steps import Run, pivot
from .table import DIAGONAL, Q, T, W, X

_evaluate = kernel(dense_steps.evaluate)
_guess_by_sweeps = kernel(dense_steps.guess_by_sweeps)

_MOST_SWEEPS = 30  # a sweep is bound by memory: at order 1500, this many cost what two factorisations do
_SWEPT_ENTRIES = 2**29  # in all of them, which cannot be stopped: a fraction of a second
_CALM_SWEEPS = 2  # what crosses a bound later than this is cheap to mend by bordering
# Bordering by k indices takes 2f²k operations, and Cholesky f³/3. The margin pays for the products that follow.
_BORDER_SHARE = 1 / 12
_MOST_SOLVES = 100  # solvable problems take 5 to 30
_MOST_STALLS = 14  # Murty's rule moves one index a step, so at this size it is only worth a short trial


@kernel
def _submatrix(M: HostArray, rows: Indices, columns: Indices, upper_only: bool, out: HostArray) -> None:
    for i in upto(len(rows)):
        row = rows[i]
        for j in upto(i * upper_only, len(columns)):
            out[i, j] = M[row, columns[j]]


def _take(M: HostArray, rows: Indices, columns: Indices, upper_only: bool = False) -> HostArray:
    out = np.empty((len(rows), len(columns)))
    _submatrix(M, rows, columns, upper_only, out)
    return out


class _Factors:
    """Cholesky's or the LU factors of a principal submatrix. LAPACK reads C order as the transpose."""

    def __init__(self, M: HostArray, indices: Indices, symmetric: bool) -> None:
        self.indices = indices.copy()
        self.symmetric = symmetric
        A = _take(M, indices, indices, upper_only=symmetric)
        if symmetric:
            self.factors, info = lapack.dpotrf(A.T, lower=True, clean=False, overwrite_a=True)
        else:
            # Pivoting on the transpose is indifferent to the units of A's rows, so only the columns are scaled.
            self.column_scales = 1 / abs(A).sum(axis=0)
            A *= self.column_scales
            self.factors, self.pivots, info = lapack.dgetrf(A.T, overwrite_a=True)
        self.exist = info == 0

    def solve(self, rhs: HostArray) -> HostArray:
        """For a vector, or for the columns of a matrix."""
        if not self.symmetric:
            scaled = lapack.dgetrs(self.factors, self.pivots, rhs, trans=1)[0]
            return (scaled.T * self.column_scales).T
        if rhs.ndim == 2:
            return lapack.dpotrs(self.factors, rhs, lower=True)[0]
        # dpotrs would first pack the factor, as if for many columns.
        halfway = blas.dtrsv(self.factors, rhs, lower=True)
        return blas.dtrsv(self.factors, halfway, lower=True, trans=1)


class _Border:
    """Solves on a free set by the factors of a nearby one, B, through a Schur complement.

    With A the indices added, and E the identity's columns for those removed, whose multipliers are λ,

        [M_BB  M_BA  E] [y_B]   [r_B]
        [M_AB  M_AA  0] [y_A] = [r_A]
        [Eᵀ    0     0] [λ  ]   [0  ].
    """

    def __init__(self, M: HostArray, base: _Factors, is_old: HostArray, is_kept: HostArray, free: Indices) -> None:
        """`is_old` marks the entries of `free` that are in B, and `is_kept` those of B that are in `free`."""
        self.base = base
        self.is_old = is_old
        self.is_kept = is_kept
        added = free[~is_old]
        removed = np.flatnonzero(~is_kept)
        self.added_count = len(added)
        Et = np.zeros((len(removed), len(is_kept)))
        Et[np.arange(len(removed)), removed] = 1.0

        self.rows = np.vstack([_take(M, added, base.indices), Et])
        self.solved_columns = base.solve(np.hstack([_take(M, base.indices, added), Et.T]))
        schur = blas.dgemm(-1.0, self.rows.T, self.solved_columns, trans_a=True)
        schur[: len(added), : len(added)] += _take(M, added, added)
        self.factors, self.pivots, info = lapack.dgetrf(schur, overwrite_a=True)
        self.exist = info == 0

    def solve(self, rhs: HostArray) -> HostArray:
        y = np.zeros(len(self.is_kept))
        y[self.is_kept] = rhs[self.is_old]
        y = self.base.solve(y)
        border = blas.dgemv(-1.0, self.rows.T, y, trans=1)
        border[: self.added_count] += rhs[~self.is_old]
        border = lapack.dgetrs(self.factors, self.pivots, border)[0]
        y -= blas.dgemv(1.0, self.solved_columns, border)
        rhs[self.is_old] = y[self.is_kept]
        rhs[~self.is_old] = border[: self.added_count]
        return rhs


class _DenseAlgebra:
    """See `steps.Algebra`. Its shortcut is bordering."""

    below = -1

    def __init__(self, M: HostArray, symmetric: bool) -> None:
        self.matrix = M
        self.symmetric = symmetric
        self.base: _Factors | None = None
        self.solver: Any = None

    def evaluate(self, table: HostArray) -> None:
        _evaluate(self.matrix, table)

    def factor(self, free: Indices) -> bool:
        if self.base is not None:
            is_old = np.isin(free, self.base.indices, kind="table")
            is_kept = np.isin(self.base.indices, free, kind="table")
            changes = np.count_nonzero(~is_old) + np.count_nonzero(~is_kept)
            if 0 < changes <= _BORDER_SHARE * len(free):
                self.solver = _Border(self.matrix, self.base, is_old, is_kept, free)
                return self.solver.exist
        self.solver = self.base = None  # frees the old factors before the new are made
        self.solver = self.base = _Factors(self.matrix, free, self.symmetric)
        return self.solver.exist

    def solve(self, rhs: HostArray) -> HostArray:
        return self.solver.solve(rhs)

    def drop_shortcut(self) -> bool:
        was_bordered = self.solver is not self.base
        if was_bordered:
            self.base = None
        return was_bordered


def _evaluate_start(M: HostArray, table: HostArray) -> None:
    """The usual start, zero, needs no pass over M."""
    if table[X].any():
        _evaluate(M, table)
    else:
        table[W] = table[Q]
        table[T] = abs(table[Q])
        table[DIAGONAL] = M.diagonal()


def solve(
    M: HostArray, table: HostArray, symmetric: bool, rtol: float, atol: float, maxiter: int, single: bool
) -> Outcome:
    """Solve from the table's x."""
    _evaluate_start(M, table)
    algebra = _DenseAlgebra(M, symmetric)
    run = Run(algebra, table, rtol, atol, maxiter, single)
    if run.passed_at_start:  # no answer counts until all of M has been seen to be finite
        _evaluate(M, table)
        run = Run(algebra, table, rtol, atol, maxiter, single)
    ending = run.early_ending()
    if ending is None:
        x, w = np.empty((2, len(M)))
        _guess_by_sweeps(M, table, x, w, min(_MOST_SWEEPS, _SWEPT_ENTRIES // M.size), _CALM_SWEEPS, symmetric or None)
        with np.errstate(all="ignore"):
            ending = pivot(run, _MOST_SOLVES, _MOST_STALLS)
    return run.outcome(ending)
