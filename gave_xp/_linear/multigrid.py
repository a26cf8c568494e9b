"""Truncated nonsmooth Newton multigrid (Gräser and Kornhuber) for a box LCP on a mesh, with an algebraic hierarchy.

An iteration is a projected Gauss–Seidel sweep; a V-cycle for Newton's correction in the rows that the sweep left free;
a projection of that correction into the box; a line search; and a second sweep, backward. If M is symmetric, each of
these lowers the energy ½xᵀMx + qᵀx. Otherwise a correction that makes the residual much worse is withdrawn.
"""

from collections.abc import Iterator

import numpy as np

from .._kernels.cpu.multigrid import cycle, galerkin
from .._kernels.cpu.multigrid.cycle import Box
from .._kernels.cpu.rows import CSR, Rows, rows_of
from .._kernels.cpu.scalars import EPSILON, unit_for
from .._types import HostArray
from .coarsening import MOST_ENTRIES, Transfer, coarsen, writable_rows
from .mesh_form import MeshForm
from .v_cycle import Level, TruncatedCycle

_NOISE = 16 * EPSILON  # of a coarse diagonal entry, relative to the fine ones summed in it
_WORTH_STRETCHING = 1.1  # a correction that falls short by less does not repay a second line search
_TOLERATED_GROWTH = 2.0  # of the residual in one iteration: it need not fall while the active set moves
_FIRST_GROWTH = 50.0  # a smooth start has a small residual however far off it is, so the first correction gets leeway


class Hierarchy:
    """The coarse levels of a finite matrix with a positive diagonal. Threads may share it.

    Pass the matrix with its unknowns in their natural units: interpolation assumes that smooth errors are nearly
    constant, which scaling the columns spoils.

    `is_useful` is false if the matrix has nothing to coarsen, or its coarse matrices would fill in. `iterate` then
    only sweeps.
    """

    def __init__(self, matrix: CSR) -> None:
        self._form = MeshForm(matrix)
        matrices, self._transfers = _coarsened(self._form)
        self.is_useful = bool(self._transfers)
        diagonal = self._form.matrix.diagonal()
        self._levels = [Level(matrices[0], 1 / diagonal, _NOISE * diagonal)]
        for A, transfer in zip(matrices[1:], self._transfers, strict=True):
            noise = _product(transfer.R, self._levels[-1].noise)
            steps = np.empty(noise.size)
            galerkin.set_steps(A, np.arange(noise.size), noise, steps)
            self._levels.append(Level(A, steps, noise))

    def iterate(
        self, q: HostArray, lower: HostArray, upper: HostArray | None, x: HostArray | None
    ) -> Iterator[HostArray]:
        """Yield a new x after each iteration, without end. With no x to start from, the coarse levels supply one."""
        box = self._form.box(q, lower, upper)
        start = self._nested_start(box) if x is None else self._form.reordered(x)
        run = _Run(self._levels, self._transfers, box, start, self._form.is_symmetric)
        while True:
            run.step()
            yield self._form.restored(run.x)

    def _nested_start(self, box: Box) -> HostArray:
        """Take one iteration on each level, from the coarsest up.

        A sweep frees only the next layer of nodes, so the free boundary must be nearly in place from the start.
        """
        boxes = [box]
        for _, R, coarse_nodes in self._transfers:
            q, lower, upper = boxes[-1]
            boxes.append(Box(_product(R, q), lower[coarse_nodes], upper[coarse_nodes]))
        x = np.zeros(boxes[-1].q.size)
        for depth in range(len(self._transfers), 0, -1):
            run = _Run(self._levels[depth:], self._transfers[depth:], boxes[depth], x, self._form.is_symmetric)
            run.step()
            x = _product(self._transfers[depth - 1].P, run.x)
        return x


class _Run:
    """The iteration on the first of some levels."""

    def __init__(
        self, levels: list[Level], transfers: list[Transfer], box: Box, x: HostArray, is_symmetric: bool
    ) -> None:
        self.x = np.clip(x, box.lower, box.upper)
        self._A = levels[0].A
        self._steps = levels[0].steps
        self._box = box
        self._cycle = TruncatedCycle(levels, transfers)
        self._is_symmetric = is_symmetric
        self._damping = 1.0
        if not is_symmetric:
            self._violation = _FIRST_GROWTH * self._total_violation()

    def step(self) -> None:
        cycle.projected_sweep(self._A, self._steps, self._box, self.x, False)
        is_free = np.empty(self.x.size, bool)
        defect = np.empty(self.x.size)
        cycle.linearise(self._A, self._box, self.x, is_free, defect)
        self._cycle.truncate(is_free)
        direction = self._cycle.solve(defect)
        cycle.project_direction(self._box, self.x, 1.0, direction)
        if self._is_symmetric:
            self._descend(defect, direction)
        else:
            self._try_correction(direction)

    def _descend(self, defect: HostArray, direction: HostArray) -> None:
        length = self._best_length(defect, direction)
        if length > _WORTH_STRETCHING:
            # Rough coefficients make the cycle fall short. Going further meets new bounds, so search again.
            cycle.project_direction(self._box, self.x, length, direction)
            length = self._best_length(defect, direction)
        self._move(min(length, 1.0), direction)

    def _best_length(self, defect: HostArray, direction: HostArray) -> float:
        """The minimiser of the energy along the direction, or 0 if there is none ahead."""
        unit = unit_for(max(direction.max(), -direction.min()))
        slope, curvature = cycle.slope_and_curvature(self._A, defect, direction, unit)
        if slope > 0 and curvature > 0:
            return slope / curvature
        return 0.0

    def _try_correction(self, direction: HostArray) -> None:
        smoothed = self.x.copy()
        self._move(self._damping, direction)
        violation = self._total_violation()
        if violation <= _TOLERATED_GROWTH * self._violation:
            self._damping = min(1.0, 2 * self._damping)
        else:
            self.x = smoothed
            self._damping /= 2
            violation = self._total_violation()
        # Against the least so far, or tolerated growth could compound without end.
        self._violation = min(self._violation, violation)

    def _move(self, length: float, direction: HostArray) -> None:
        if length > 0:
            cycle.advance(self._box, self.x, length, direction)
        cycle.projected_sweep(self._A, self._steps, self._box, self.x, True)

    def _total_violation(self) -> float:
        return cycle.total_violation(self._A, self._steps, self._box, self.x)


def _coarsened(form: MeshForm) -> tuple[list[Rows], list[Transfer]]:
    """Every level's matrix and the transfers between them: the finest alone, where coarsening is of no use."""
    if form.matrix.nnz > MOST_ENTRIES:
        return [rows_of(form.matrix)], []
    finest = writable_rows(form.matrix)
    if form.has_separators and (coarsened := coarsen(finest)):
        return coarsened
    return [finest], []


def _product(A: Rows, x: HostArray) -> HostArray:
    y = np.zeros(A.starts.size - 1)
    cycle.add_product(A, np.ones(y.size, bool), x, y)
    return y
