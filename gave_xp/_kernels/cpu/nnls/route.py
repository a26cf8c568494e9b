"""The order in which the least-squares methods run.

A tall L goes to block principal pivoting on LᵀL. What that refuses or cannot verify, and every wide L, goes to
Lawson and Hanson's method, from the point that pivoting reached. Each run is verified on the caller's data, and a
further run starts from the true residual, which makes it a step of iterative refinement.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...._types import HostArray
from . import lawson_hanson, pivoting
from .pricing import ALL_COLUMNS
from .records import (
    DOUBTFUL,
    IS_HANDED_OVER,
    MOVED,
    NEEDS_REFINING,
    NIT,
    OPEN,
    STATE,
    Layout,
    blank_records,
    layout,
)
from .verdict import review, settle_doubts

# Whether each run is the first. That one finds the active set, and the others may refine.
_PIVOTING_RUNS = (True, False, False)
_LAWSON_HANSON_RUNS = (True, False)

# Lawson and Hanson's steps are cheaper on L's triangular factor. Finding it pays if L is at least twice as tall as
# wide, and if its entries times the members are enough to hide the Python around it.
_REDUCE_FROM_ASPECT = 2
_REDUCE_FROM_ENTRIES = 2**16

# An ill-conditioned problem often ends in a few steps. So a single one first takes about as many on L itself as
# the factorisation would cost: this many, and one for every four columns.
_STEPS_BEFORE_REDUCING = 40

_SHORT_RECORD = 1024  # copying a blank one saves a microsecond, which matters only to small problems
_QR_BLOCK = 32  # LAPACK's usual block size


class _Plan(NamedTuple):
    layout: Layout
    blank: HostArray | None  # the record of a problem with c = 0 and the standard bounds, if it is short
    prepared_size: int
    pivoting_work: int
    lawson_hanson_work: int
    large: bool | None  # None for false, which lets Numba leave the branch out
    wide: bool | None


@functools.lru_cache(maxsize=256)
def _plan(m: int, n: int) -> _Plan:
    where = layout(m, n)
    return _Plan(
        layout=where,
        blank=blank_records(where, 1) if where.size <= _SHORT_RECORD else None,
        prepared_size=pivoting.prepared_size(n),
        pivoting_work=pivoting.work_size(n),
        lawson_hanson_work=lawson_hanson.work_size(m, n),
        large=n > pivoting.LAPACK_ORDER or None,
        wide=n > ALL_COLUMNS or None,
    )


class Route:
    """The matrices L (groups, m, n) or (m, n), with what depends on them alone. Threads may share one."""

    _reduction: "_Reduction | None" = None

    def __init__(self, L: HostArray, groups: int, m: int, n: int, is_reused: bool, may_pivot: bool = True) -> None:
        self.is_reused = is_reused
        self.m = m
        self.n = n
        self.plan = plan = _plan(m, n)
        self.matrices = matrices = L.ravel()
        if may_pivot and m >= n:
            self.prepared = np.empty((groups, plan.prepared_size))
            self.suits_pivoting = pivoting.prepare(matrices, self.prepared, m, n, plan.large)
        else:
            self.prepared = np.empty((groups, n))
            self.suits_pivoting = False
            lawson_hanson.prepare(matrices, self.prepared, m, n)

    def solve(self, records: HostArray, panel: int, rtol: float, atol: float, maxiter: int, single: bool) -> None:
        """Bring each record to its answer. The verification takes `panel` rows of L at a time."""
        m = self.m
        n = self.n
        plan = self.plan
        if not self._is_any_open(records, panel, rtol, atol, single) or maxiter <= 0:
            return

        if self.suits_pivoting:
            work = np.empty(plan.pivoting_work)
            for is_first in _PIVOTING_RUNS:
                pivoting.run(self.prepared, records, work, n, is_first, maxiter, plan.large)
                if not self._is_any_open(records, panel, rtol, atol, single):
                    return

        work = np.empty(plan.lawson_hanson_work)
        for is_first in _LAWSON_HANSON_RUNS:
            if is_first and self._repays_reduction(records):
                self._run_reduced(records, work, rtol, maxiter)
            else:
                lawson_hanson.run(self.matrices, self.prepared, records, work, m, n, is_first, maxiter, plan.wide)
            if not self._is_any_open(records, panel, rtol, atol, single):
                return

    def _run_reduced(self, records: HostArray, work: HostArray, rtol: float, maxiter: int) -> None:
        m = self.m
        n = self.n
        if len(records) == 1 and not self.is_reused:
            limit = min(maxiter, int(records[0, NIT]) + _STEPS_BEFORE_REDUCING + n // 4)
            lawson_hanson.run(self.matrices, self.prepared, records, work, m, n, True, limit, self.plan.wide)
            if records[0, NIT] < limit or limit == maxiter:
                return
            records[0, STATE] = OPEN
        if self._reduction is None:
            self._reduction = _Reduction(self.matrices.reshape(m, n))
        self._reduction.solve(records, self.plan.layout, rtol, maxiter)

    def _repays_reduction(self, records: HostArray) -> bool:
        entries = self.m * self.n
        if len(self.prepared) > 1 or self.m < _REDUCE_FROM_ASPECT * self.n:
            return False
        if len(records) > 1:
            entries *= int(np.count_nonzero(records[:, STATE] == OPEN))
        return entries >= _REDUCE_FROM_ENTRIES

    def _is_any_open(self, records: HostArray, panel: int, rtol: float, atol: float, single: bool) -> bool:
        least = review(self.matrices, self.prepared, records, self.m, self.n, panel, rtol, atol, single)
        if least == DOUBTFUL:
            sums = np.empty((3, self.n))
            least = settle_doubts(self.matrices, self.prepared, records, sums, self.m, self.n, rtol, atol, single)
        return least == OPEN


class _Reduction:
    """A tall L = QR, so that min ‖Rx − Qᵀc‖₂ has the same answer."""

    def __init__(self, L: HostArray) -> None:
        n = L.shape[1]
        # Householder's method loses the light rows unless the heavy ones come first.
        weights = np.einsum("ij,ij->i", L, L)
        self._order = np.argsort(-weights)
        self._reflectors, self._blocks, _ = lapack.dgeqrt(min(_QR_BLOCK, n), L[self._order], overwrite_a=True)
        self._route = Route(np.triu(self._reflectors[:n]), 1, n, n, is_reused=True, may_pivot=False)

    def solve(self, records: HostArray, long: Layout, rtol: float, maxiter: int) -> None:
        """Move each open member's x to the answer for R."""
        n = self._route.n
        short = self._route.plan.layout
        chosen = np.flatnonzero(records[:, STATE] == OPEN)
        c = records[chosen, long.c].take(self._order, axis=1)
        rotated, _ = lapack.dgemqrt(self._reflectors, self._blocks, c.T, trans="T", overwrite_c=True)

        reduced = blank_records(short, len(chosen))
        reduced[:, NIT] = records[chosen, NIT]
        reduced[:, NEEDS_REFINING] = True  # the method must end by its own criterion, even if the start passes
        reduced[:, short.x] = records[chosen, long.x]
        reduced[:, short.lower] = records[chosen, long.lower]
        reduced[:, short.upper] = records[chosen, long.upper]
        reduced[:, short.c] = rotated[:n].T
        self._route.solve(reduced, n, rtol, 0.0, maxiter, False)

        records[chosen, long.x] = reduced[:, short.x]
        records[chosen, NIT] = reduced[:, NIT]
        records[chosen, NEEDS_REFINING] = False
        records[chosen, IS_HANDED_OVER] = True
        records[chosen, STATE] = MOVED
