"""Multigrid for a box LCP, on any backend's operators and batches. The work is done on the host."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._batch import Members
from .._kernels import fallback
from .._kernels.cpu.twins import by_member
from .._operators import Operator
from .._types import Vectors


def is_available() -> bool:
    """Its cycles exist as compiled loops only."""
    return not fallback.is_switched_off


class Hierarchies:
    """One for each group's matrix.

    Interpolation takes smooth errors to be nearly constant. Equilibration spoils that, so it is undone here: the
    caller's x and w are those of M times `x_unit` and `w_unit`.
    """

    def __init__(self, M: Operator, x_unit: Vectors, w_unit: Vectors) -> None:
        if not is_available():
            raise RuntimeError("method 'multigrid' needs the compiled loops, which could not be built; use 'auto'")
        from .multigrid import Hierarchy

        backend = self._backend = M.backend
        self._x_unit = x_unit / backend.max_abs(x_unit)
        self._w_unit = w_unit / backend.max_abs(w_unit)
        if x_unit.shape[-1] > 1:
            M = M.scaled(self._w_unit, 1 / self._x_unit)
        matrices = (M.select(Members(backend, (M.groups, 1), np.array([group]))) for group in range(M.groups))
        self._hierarchies = [Hierarchy(matrix.to_scipy().astype(np.float64, copy=False)) for matrix in matrices]
        self.is_useful = all(hierarchy.is_useful for hierarchy in self._hierarchies)

    def iterate(self, b: Vectors, lower: Vectors, upper: Vectors, start: Vectors | None) -> Iterator[Vectors]:
        """For w = Mz − b, a new z after each iteration."""
        backend = self._backend
        batch = b.shape[:2]
        q = by_member(backend, -b * self._w_unit, batch)
        lowers, uppers = (by_member(backend, bound * self._x_unit, batch) for bound in (lower, upper))
        starts = itertools.repeat(None) if start is None else by_member(backend, start * self._x_unit, batch)
        runs = [
            self._hierarchies[k * len(self._hierarchies) // len(q)].iterate(*member)
            for k, member in enumerate(zip(q, lowers, uppers, starts, strict=False))
        ]
        for points in zip(*runs, strict=True):
            yield backend.put(np.reshape(points, b.shape)) / self._x_unit
