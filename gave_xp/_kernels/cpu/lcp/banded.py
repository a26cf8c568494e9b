"""The box LCP with a sparse M of small bandwidth, solved and verified by block principal pivoting."""

from typing import Any

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from . import tridiagonal
from .bands import BandAlgebra, measure, unpack
from .endings import MOST_ITERATIONS, NEEDS_PIVOTS, UNSETTLED, Outcome, answer, one_by_one
from .interior import guess_by_central_path
from .steps import Run, pivot, salvage
from .table import ROWS, Bound, W, load

# Warm starts and dominant matrices settle within this many solves; beyond it, the central path is the better bet.
_FIRST_SOLVES = 12
_FIRST_STALLS = 3
# From the central path's guess, only nearly degenerate indices are left to move.
_LAST_SOLVES = 30
_LAST_STALLS = 14


def bandwidths(M: Any, limit: int | None = None) -> tuple[int, int]:
    """How far the nonzeros of a CSR matrix reach below and above its diagonal.

    Once the sum of the two exceeds `limit`, the rest of the matrix is not read, and they may be too small.
    """
    return measure(M.data, M.indices, M.indptr, sum(M.shape) if limit is None else limit)


class BandedLCP:
    """Solves lower ≤ x ≤ upper with w = Mx + q zero, or positive at a lower bound, or negative at an upper.

    M is in CSR form, with the given `bandwidths`. `nit` counts the factorisations. An unsolved x is worth starting
    from unless its first entry is NaN.
    """

    def __init__(self, M: Any, below: int, above: int) -> None:
        self._M = M
        self._below = max(below, 1)
        self._above = max(above, 1)
        self._bands: HostArray | None = None

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        bands = self._unpacked()
        start = 0.0 if x0 is None else x0
        maxiter = min(maxiter, MOST_ITERATIONS)
        table = np.empty((ROWS, len(q)))
        load(table, q, lower, upper, start, single)
        if len(bands) > 3:
            outcome = self._solve_general(table, 0, rtol, atol, maxiter, single)
        else:
            outcome = tridiagonal.solve(bands, table, rtol, atol, maxiter, single)
            if outcome[0] in (NEEDS_PIVOTS, UNSETTLED):
                load(table, q, lower, upper, start, single)
                outcome = self._solve_general(table, outcome[1], rtol, atol, maxiter, single)
        # A copy, since a caller who keeps every time step would otherwise keep every table.
        return answer(table[: W + 1].copy(), outcome)

    def solve_many(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        return one_by_one([self.solve], q, lower, upper, x0, rtol, atol, maxiter, single)

    def _unpacked(self) -> HostArray:
        if self._bands is None:
            M = self._M
            bands = np.zeros((self._below + 1 + self._above, M.shape[0]))
            unpack(M.data, M.indices, M.indptr, self._below, bands)
            self._bands = bands  # only once it is complete, as threads may share the object
        return self._bands

    def _solve_general(
        self, table: HostArray, nit: int, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Outcome:
        """Solve on LAPACK's band factorisations, with `nit` solves already spent."""
        with np.errstate(all="ignore"):
            algebra = BandAlgebra(self._unpacked(), self._below)
            algebra.evaluate(table)
            run = Run(table, rtol, atol, maxiter, single)
            run.nit = nit
            ending = run.early_ending()
            if ending is None:
                ending = pivot(run, algebra, _FIRST_SOLVES, _FIRST_STALLS)
            if ending == UNSETTLED and guess_by_central_path(run, algebra):
                ending = pivot(run, algebra, _LAST_SOLVES, _LAST_STALLS)
                if ending == UNSETTLED:
                    ending = salvage(run, algebra)
        return ending, run.nit, run.start_norm, run.residual_norm
