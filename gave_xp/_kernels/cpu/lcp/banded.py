"""The twins for an M of small bandwidth. Each takes `bands` and `below`, as `bands.of_csr` gives them."""

from typing import Any

import numpy as np

from .... import _clock
from ...._types import HostArray
from ...answer import Answer, one_by_one, unanswered
from . import tridiagonal
from .bands import BandAlgebra
from .endings import UNSETTLED, UNVERIFIED, Outcome, answer
from .interior import guess_by_central_path
from .steps import Run, pivot
from .table import ROWS, Bound, W, load

# Warm starts and dominant matrices settle within this many solves. Any other moves its free boundary too slowly.
_FIRST_SOLVES = 12
_FIRST_STALLS = 3
# From the central path's guess, only nearly degenerate indices are left to move.
_LAST_SOLVES = 30
_LAST_STALLS = 14
_NODES_PER_STRETCH = 2**23  # over the tridiagonal passes between two looks at the clock


class _BandTwin:
    """`nit` counts the factorisations."""

    def __init__(self, bands: HostArray, below: int) -> None:
        self._bands = bands
        self._below = below

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        table = np.empty((ROWS, len(q)))
        load(table, q, lower, upper, 0.0 if x0 is None else x0, single)
        outcome = self._solve(table, rtol, atol, maxiter, single)
        # A copy, since a caller who keeps every time step would otherwise keep every table.
        return answer(table[: W + 1].copy(), outcome)

    def solve_many(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer:
        members, n = q.shape
        return one_by_one(lambda _: self.solve, unanswered(members, n, (n,)), (q, lower, upper, x0), *limits)

    def _solve(self, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool) -> Outcome:
        with np.errstate(all="ignore"):
            algebra = BandAlgebra(self._bands, self._below)
            algebra.evaluate(table)
            run = Run(algebra, table, rtol, atol, maxiter, single)
            ending = run.early_ending()
            return run.outcome(self._iterate(run, algebra) if ending is None else ending)

    def _iterate(self, run: Run, algebra: BandAlgebra) -> int:
        raise NotImplementedError


class BandPivoting(_BandTwin):
    """Block principal pivoting on LAPACK's band factorisations."""

    def _iterate(self, run: Run, algebra: BandAlgebra) -> int:
        return pivot(run, _FIRST_SOLVES, _FIRST_STALLS)


class BandInterior(_BandTwin):
    """The interior-point method, with the active-set steps that put its entries on their bounds."""

    def _iterate(self, run: Run, algebra: BandAlgebra) -> int:
        return pivot(run, _LAST_SOLVES, _LAST_STALLS) if guess_by_central_path(run, algebra) else UNSETTLED


class TridiagonalPivoting(_BandTwin):
    """Pivoting that makes its exchanges during the elimination."""

    def _solve(self, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool) -> Outcome:
        stretch = 2 * max(1, _NODES_PER_STRETCH // (2 * table.shape[1]))  # even, since the passes alternate
        ending, nit, start_norm, norm = tridiagonal.solve(self._bands, table, rtol, atol, min(stretch, maxiter), single)
        most = min(maxiter, tridiagonal.MOST_PASSES)
        passes = nit
        while ending == UNVERIFIED and passes == stretch and nit < most and not _clock.current().is_over():
            left = min(stretch, most - nit)
            ending, passes, _, norm = tridiagonal.solve(self._bands, table, rtol, atol, left, single)
            nit += passes
        return ending, nit, start_norm, norm
