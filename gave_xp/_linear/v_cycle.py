"""The linear part of truncated multigrid: a V-cycle for the rows and columns that are off their bounds."""

from typing import NamedTuple

import numpy as np

from .._kernels.cpu.multigrid import cycle, galerkin
from .._kernels.cpu.rows import Rows
from .._types import HostArray, Mask
from .coarsening import Transfer

_COARSEST_SWEEPS = 4  # that level has a few rows, or else no strong couplings


class Level(NamedTuple):
    A: Rows
    steps: HostArray  # the smoother's, for each row
    noise: HostArray  # a diagonal entry under this is a rounded zero


class TruncatedCycle:
    """One solve's own copy of the coarse matrices, which follows its active set."""

    def __init__(self, levels: list[Level], transfers: list[Transfer]) -> None:
        self._transfers = transfers
        self._levels = levels[:1]
        for A, steps, noise in levels[1:]:
            self._levels.append(Level(A._replace(values=A.values.copy()), steps.copy(), noise))
        self._is_free: list[Mask] = [np.ones(level.steps.size, bool) for level in levels]
        self._free_steps = levels[0].steps

    def truncate(self, is_free: Mask) -> None:
        """Move to a new active set. Only coarse rows near a change are recomputed, and soon there are few."""
        if np.array_equal(is_free, self._is_free[0]):
            return
        finest = self._levels[0]
        is_stale = np.empty(is_free.size, bool)
        galerkin.mark_changes(finest.A, self._is_free[0], is_free, is_stale)
        self._is_free[0] = is_free
        self._free_steps = finest.steps * is_free
        for depth in range(len(self._transfers)):
            is_stale = self._update_below(depth, is_stale)

    def solve(self, defect: HostArray) -> HostArray:
        """An approximate solution for a `defect` that has just been smoothed. It is zero in the active rows."""
        correction = np.zeros(defect.size)
        if self._transfers:
            self._add_coarse_correction(0, defect, correction)
        cycle.linear_sweep(self._levels[0].A, self._free_steps, defect, correction, True)
        return correction

    def _update_below(self, depth: int, is_stale: Mask) -> Mask:
        """Bring the next level up to date with this one's stale rows, and return those that changed there."""
        P, R, _ = self._transfers[depth]
        coarse = self._levels[depth + 1]
        has_changed = np.zeros(coarse.steps.size, bool)
        galerkin.mark_coarse_rows(P, is_stale, has_changed)
        rows = np.flatnonzero(has_changed)
        scratch = np.zeros(coarse.steps.size)
        galerkin.update_rows(R, self._levels[depth].A, P, self._is_free[depth], rows, coarse.A, scratch)
        galerkin.set_steps(coarse.A, rows, coarse.noise, coarse.steps)
        self._is_free[depth + 1] = coarse.steps != 0
        return has_changed

    def _add_coarse_correction(self, depth: int, residual: HostArray, x: HostArray) -> None:
        P, R, coarse_nodes = self._transfers[depth]
        restricted = np.zeros(coarse_nodes.size)
        cycle.add_product(R, self._is_free[depth + 1], residual, restricted)
        cycle.add_product(P, self._is_free[depth], self._cycle(depth + 1, restricted), x)

    def _cycle(self, depth: int, b: HostArray) -> HostArray:
        A = self._levels[depth].A
        steps = self._levels[depth].steps
        x = np.zeros(b.size)
        if depth == len(self._transfers):
            for _ in range(_COARSEST_SWEEPS):
                cycle.linear_sweep(A, steps, b, x, False)
        else:
            cycle.linear_sweep(A, steps, b, x, False)
            residual = np.empty(b.size)
            cycle.residual(A, self._is_free[depth], b, x, residual)
            self._add_coarse_correction(depth, residual, x)
        cycle.linear_sweep(A, steps, b, x, True)
        return x
