"""The runs of one method on some records. Each further run starts from the true residual, and so refines the last."""

import functools
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from .... import _clock
from .... import _tuning as tuning
from ...._types import HostArray
from . import lawson_hanson, pivoting
from .pricing import ALL_COLUMNS
from .quick_test import review, settle_doubts
from .records import DOUBTFUL, INVALID, MOVED, NEEDS_REFINING, NIT, OPEN, SOLVED, STATE, Layout, blank_records, layout

# Lawson and Hanson's steps are cheaper on L's triangular factor. Finding it pays if L is at least twice as tall as
# wide, and if its entries times the members are enough to hide the Python around it.
_REDUCE_FROM_ASPECT = 2
_REDUCE_FROM_ENTRIES = 2**16
# An ill-conditioned problem often ends in a few steps. So a single one first takes about as many on L itself as
# the factorisation would cost: this many, and one for every four columns.
_STEPS_BEFORE_REDUCING = 40
_SHORT_RECORD = 1024  # copying a blank one saves a microsecond, which matters only to small problems
_QR_BLOCK = 32  # LAPACK's usual block size


class Limits(NamedTuple):
    panel: int  # the rows of L in one product of the quick test
    rtol: float
    atol: float
    maxiter: int
    clock: _clock.Clock


class _Sizes(NamedTuple):
    layout: Layout
    blank: HostArray | None  # the record of a problem with c = 0 and the standard bounds, if it is short
    prepared: int
    pivoting_work: int
    lawson_hanson_work: int
    large: bool | None  # None for false, which lets Numba leave the branch out
    wide: bool | None


@functools.lru_cache(maxsize=256)
def _sizes(m: int, n: int) -> _Sizes:
    where = layout(m, n)
    return _Sizes(
        layout=where,
        blank=blank_records(where, 1) if where.size <= _SHORT_RECORD else None,
        prepared=pivoting.prepared_size(n),
        pivoting_work=pivoting.work_size(n),
        lawson_hanson_work=lawson_hanson.work_size(m, n),
        large=n > pivoting.LAPACK_ORDER or None,
        wide=n > ALL_COLUMNS or None,
    )


class Runs:
    """The matrices L (groups, m, n) or (m, n), with what depends on them alone. Threads may share one."""

    prepared: HostArray
    is_suited = True
    is_reused = False

    def __init__(self, L: HostArray) -> None:
        self.m, self.n = L.shape[-2:]
        self.sizes = _sizes(self.m, self.n)
        self.matrices = L.ravel()

    @classmethod
    def of(cls, L: HostArray, groups: int) -> Self | None:
        """None if the preparation would overrun the time limit."""
        raise NotImplementedError

    def _run(self, records: HostArray, limits: Limits) -> None:
        raise NotImplementedError

    def solve(self, records: HostArray, limits: Limits, single: bool) -> None:
        """Bring each record to its answer."""
        if self.is_any_open(records, limits):
            self._run(records, limits)
        if single:
            self._round(records, limits)

    def is_any_open(self, records: HostArray, limits: Limits) -> bool:
        """Apply the quick test to the points that have moved."""
        panel, rtol, atol, _, _ = limits
        least = review(self.matrices, self.prepared, records, self.m, self.n, panel, rtol, atol)
        if least == DOUBTFUL:
            sums = np.empty((2, self.n))
            least = settle_doubts(self.matrices, self.prepared, records, sums, self.m, self.n, rtol, atol)
        return least == OPEN

    def _round(self, records: HostArray, limits: Limits) -> None:
        """To float32. That may hide the gradient, which the exact point has shown, so only part (a) is tested again."""
        states = records[:, STATE]
        has_passed = states == SOLVED
        x = records[:, self.sizes.layout.x]
        with np.errstate(over="ignore", under="ignore"):
            x[:] = x.astype(np.float32)
        states[states != INVALID] = MOVED
        review(self.matrices, self.prepared, records, self.m, self.n, *limits[:3])
        is_within = (states == SOLVED) | (states == DOUBTFUL)
        states[is_within] = np.where(has_passed[is_within], SOLVED, OPEN)


class ByGram(Runs):
    """Block principal pivoting on LᵀL. It does not suit an L that is ill-conditioned."""

    @classmethod
    def of(cls, L: HostArray, groups: int) -> Self | None:
        self = cls(L)
        m = self.m
        n = self.n
        if self.sizes.blank is None and not _clock.current().fits(tuning.host_seconds(groups * (m + n) * n * n)):
            return None
        self.prepared = np.empty((groups, self.sizes.prepared))
        self.is_suited = pivoting.prepare(self.matrices, self.prepared, m, n, self.sizes.large)
        return self

    def _run(self, records: HostArray, limits: Limits) -> None:
        work = np.empty(self.sizes.pivoting_work)
        for is_first in (True, False, False):  # the first finds the active set, and the others may refine
            is_resumed = False
            while not pivoting.run(
                self.prepared, records, work, self.m, self.n, is_first, limits.maxiter, is_resumed, self.sizes.large
            ):
                if limits.clock.is_over():
                    self.is_any_open(records, limits)
                    return
                is_resumed = True
            if not self.is_any_open(records, limits):
                return


class ByQR(Runs):
    """Lawson and Hanson's method, on L or on its triangular factor."""

    _reduction: "_Reduction | None" = None

    @classmethod
    def of(cls, L: HostArray, groups: int) -> Self:
        self = cls(L)
        self.prepared = np.empty((groups, self.n))
        lawson_hanson.prepare(self.matrices, self.prepared, self.m, self.n)
        return self

    def _run(self, records: HostArray, limits: Limits) -> None:
        work = np.empty(self.sizes.lawson_hanson_work)
        for is_first in (True, False):
            if is_first and self._repays_reduction(records, limits):
                self._run_reduced(records, work, limits)
            else:
                self._steps(records, work, is_first, limits)
            if not self.is_any_open(records, limits) or limits.clock.is_over():
                return

    def _steps(self, records: HostArray, work: HostArray, is_first: bool, limits: Limits) -> None:
        arguments = self.matrices, self.prepared, records, work, self.m, self.n, is_first, limits.maxiter
        is_resumed = False
        while not lawson_hanson.run(*arguments, is_resumed, self.sizes.wide):
            if limits.clock.is_over():
                lawson_hanson.abandon(records, work)
                return
            is_resumed = True

    def _repays_reduction(self, records: HostArray, limits: Limits) -> bool:
        entries = self.m * self.n
        if len(self.prepared) > 1 or self.m < _REDUCE_FROM_ASPECT * self.n:
            return False
        members = int(np.count_nonzero(records[:, STATE] == OPEN)) if len(records) > 1 else 1
        return members * entries >= _REDUCE_FROM_ENTRIES and limits.clock.fits(
            tuning.host_seconds(4 * entries * self.n)
        )

    def _run_reduced(self, records: HostArray, work: HostArray, limits: Limits) -> None:
        if len(records) == 1 and not self.is_reused:
            most = min(limits.maxiter, int(records[0, NIT]) + _STEPS_BEFORE_REDUCING + self.n // 4)
            self._steps(records, work, True, limits._replace(maxiter=most))
            if records[0, NIT] < most or most == limits.maxiter or limits.clock.is_over():
                return
            records[0, STATE] = OPEN
        if self._reduction is None:
            self._reduction = _Reduction(self.matrices.reshape(self.m, self.n))
        self._reduction.solve(records, self.sizes.layout, limits)


class _Reduction:
    """A tall L = QR, so that min ‖Rx − Qᵀc‖₂ has the same answer."""

    def __init__(self, L: HostArray) -> None:
        n = L.shape[1]
        # Householder's method loses the light rows unless the heavy ones come first.
        weights = np.einsum("ij,ij->i", L, L)
        self._order = np.argsort(-weights)
        self._reflectors, self._blocks, _ = lapack.dgeqrt(min(_QR_BLOCK, n), L[self._order], overwrite_a=True)
        self._runs = ByQR.of(np.triu(self._reflectors[:n]), 1)

    def solve(self, records: HostArray, long: Layout, limits: Limits) -> None:
        """Move each open member's x to the answer for R."""
        n = self._runs.n
        short = self._runs.sizes.layout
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
        self._runs.solve(reduced, limits._replace(panel=n, atol=0.0), single=False)

        records[chosen, long.x] = reduced[:, short.x]
        records[chosen, NIT] = reduced[:, NIT]
        records[chosen, NEEDS_REFINING] = False
        records[chosen, STATE] = MOVED
