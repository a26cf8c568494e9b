"""Gauss–Seidel and SOR against the array API.

Rows of one colour do not involve each other's unknowns, so relaxing them all at once is the same as one by one.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._backends import Backend
from ..._operators import Operator, Rows
from ..._types import Indices, Numbers, Vectors

_SWEEPS_PER_READ = 8  # a read makes the host wait for the device
_LARGEST_OMEGA = 1.95
# Young's formula is trusted once two rates in a row are this close, as shares of their distance from 1.
_STEADY = 0.2
# The rate that ω promises is ω − 1. It will do once the sweeps reach this share of that speed (Hageman and Young).
_GOOD_SHARE = 0.75
_BLOW_UP = 100  # no transient of a stable ω makes the steps grow this much


class Progress(NamedTuple):
    """The state after a stretch of sweeps."""

    x: Vectors
    sweeps: int  # in this stretch
    estimate: Numbers | None = None  # of each member's error, over its goal
    remaining: float | None = None  # a forecast of the sweeps that the slowest member still needs


# A generator of progress, which may be sent a new goal.
Sweeps: TypeAlias = Generator[Progress, Vectors | None, None]


class _Colour(NamedTuple):
    rows: Rows
    matrix: Operator  # those rows
    B: Operator | None
    # The standard cannot scatter, so each unknown gathers its new value, and a mask keeps the old ones.
    source: Rows
    is_member: Vectors


def row_solver(backend: Backend, a: Vectors, beta: Vectors) -> Callable[[Vectors], Vectors]:
    """t ↦ the x with a x − β|x| = t, for |a| > |β|. It is t over a − β where t/a is positive, and else over a + β."""
    ratio = beta / a
    linear = 1 / backend.multiply_add(a, beta, ratio, -1)
    kinked = abs(linear) * ratio
    return lambda t: backend.multiply_add(linear * t, kinked, abs(t))


class ColouredSweeps:
    """Sweeps for one square matrix; and for an equation's `B`, unless that is diagonal."""

    def __init__(self, M: Operator, diagonal: Vectors, B: Operator | None = None) -> None:
        backend = self.backend = M.backend
        self.diagonal = diagonal
        self.has_B = B is not None
        self.colours = []
        labels = _greedy_colours([M] if B is None else [M, B])
        for label in range(labels.max() + 1):
            is_member = labels == label
            rows = Rows.of(backend, np.flatnonzero(is_member))
            source = Rows.of(backend, np.maximum(np.cumsum(is_member) - 1, 0))
            self.colours.append(_Colour(rows, M.rows(rows), B and B.rows(rows), source, backend.put(is_member)))

    def _sweep(self, x: Vectors, b: Vectors, relax: Callable[[Vectors, Vectors], Vectors]) -> Vectors:
        """`relax` takes x and Mx − B|x| − b, and gives each unknown's new value."""
        backend = self.backend
        for colour in self.colours:
            product = colour.matrix.matvec(x)
            if colour.B is not None:
                product = colour.B.residual(product, abs(x))
            product = colour.source.of_vectors(backend, product)
            x = backend.xp.where(colour.is_member, relax(x, product - b), x)
        return x

    def equation(self, B_diagonal: Vectors, b: Vectors, x: Vectors, goal: Numbers, limit: float) -> Sweeps:
        """Gauss–Seidel for Mx − B|x| = b. In its own unknown a row reads a x − β|x| = t, and is solved exactly."""
        solve = row_solver(self.backend, self.diagonal, B_diagonal)

        def solve_row(x: Vectors, r: Vectors) -> Vectors:
            t = self.diagonal * x - r
            return solve(t - B_diagonal * abs(x) if self.has_B else t)

        while limit >= 1:
            sweeps = int(min(_SWEEPS_PER_READ, limit))
            for _ in range(sweeps):
                x = self._sweep(x, b, solve_row)
            limit -= sweeps
            yield Progress(x, sweeps)

    def box(self, b: Vectors, lower: Vectors, upper: Vectors, z: Vectors, goal: Vectors, limit: float) -> Sweeps:
        """Projected SOR for w = Mz − b."""
        backend = self.backend
        xp = backend.xp
        factors = [_Factor() for _ in range(math.prod(z.shape[:2]))]
        while limit >= 1:
            omega = backend.put(np.reshape([factor.omega for factor in factors], (*z.shape[:2], 1)))

            def project(z: Vectors, w: Vectors, step: Vectors = omega / self.diagonal) -> Vectors:
                return xp.minimum(xp.maximum(z - step * w, lower), upper)

            before = z
            sweeps = int(min(_SWEEPS_PER_READ, limit))
            for _ in range(sweeps):
                z = self._sweep(z, b, project)
            for factor, movement in zip(factors, backend.read(backend.norm(z - before)), strict=True):
                factor.observe(movement)
            limit -= sweeps
            yield Progress(z, sweeps)


class _Factor:
    """One member's ω. It rises from 1 by Young's formula, and goes back to 1 for good if the sweeps then diverge."""

    def __init__(self) -> None:
        self.omega = 1.0
        self._may_rise = True
        self._least = math.inf
        self._movements: list[float] = []  # under the present ω

    def observe(self, movement: float) -> None:
        """Take in how far a stretch of sweeps moved the member."""
        if self.omega > 1 and not movement <= _BLOW_UP * self._least:
            self.omega = 1.0
            self._may_rise = False
        self._least = min(self._least, movement)
        self._movements = [*self._movements[-2:], movement]
        if self._may_rise and len(self._movements) == 3 and min(self._movements) > 0:
            first, second, third = self._movements
            self._rise((second / first) ** (1 / _SWEEPS_PER_READ), (third / second) ** (1 / _SWEEPS_PER_READ))

    def _rise(self, previous_rate: float, rate: float) -> None:
        is_steady = abs(rate - previous_rate) < _STEADY * (1 - rate)
        if is_steady and rate > (self.omega - 1) ** _GOOD_SHARE:
            jacobi_rate_squared = (rate + self.omega - 1) ** 2 / (rate * self.omega**2)
            self.omega = min(_LARGEST_OMEGA, 2 / (1 + math.sqrt(max(0.0, 1 - jacobi_rate_squared))))
            self._movements = []


def _greedy_colours(matrices: list[Operator]) -> Indices:
    """A colour for each row, which no row that it shares an entry with has."""
    import scipy.sparse

    n = matrices[0].shape[0]
    rows, columns = np.concatenate([M.pattern().nonzero() for M in matrices], axis=1)
    ends = ((rows % n).astype(np.int32), columns.astype(np.int32))  # all groups get one colouring
    graph = scipy.sparse.csr_array((np.ones(rows.size), ends), shape=(n, n))
    graph = graph + graph.T
    try:
        from pyamg.graph import vertex_coloring
    except ImportError:  # it has no wheel for Linux on Arm
        return _colours_by_luby(graph)
    return vertex_coloring(graph, method="MIS")


def _colours_by_luby(graph: Any) -> Indices:
    """Each colour is a maximal independent set, by Luby's method. A grid gets about five, where two would do."""
    n = graph.shape[0]
    rank = np.random.default_rng(0).permutation(n)
    rows, columns = graph.nonzero()
    colours = np.full(n, -1)
    while (is_open := colours < 0).any():
        colour = colours.max() + 1
        while is_open.any():
            is_chosen = is_open.copy()
            is_chosen[rows[is_open[columns] & (rank[columns] > rank[rows])]] = False
            colours[is_chosen] = colour
            is_open &= ~is_chosen
            is_open[rows[is_chosen[columns]]] = False
    return colours
