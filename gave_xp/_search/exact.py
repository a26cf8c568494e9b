"""The solutions of one singular pattern, in rational arithmetic: none, a point, or a continuum."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._types import HostArray, Indices, Mask
from . import meter as prices
from .block import BETWEEN, Block
from .meter import Meter

as_fractions: Callable[[HostArray], HostArray] = np.frompyfunc(Fraction, 1, 1)


class Polyhedron(NamedTuple):
    points: list[HostArray]  # of t: none, the only one, or two of a continuum
    has_full_rank: bool


def solve_exactly(block: Block, pattern: Indices, meter: Meter) -> Polyhedron:
    """Write y = origin ± v with v ≥ 0, or v free if y has no bound. A second bound is one more row, with a slack."""
    m, n = block.P.shape
    meter.charge(prices.CALL + 10 * prices.INTEGER * m * n)  # a fraction costs ten times an integer
    anchor, low, high = block.pieces(pattern)
    has_low = np.isfinite(low)
    has_high = np.isfinite(high)
    origin = as_fractions(np.where(has_low, low, np.where(has_high, high, 0)))
    signs = np.where(has_high & ~has_low, -1, 1).astype(object)
    boxed = np.flatnonzero(has_low & has_high)

    P, Q = block.exact_slopes()
    offset = as_fractions(anchor) + origin  # of t. One of the two is zero, and either multiplies a column of P.
    shifted = np.flatnonzero(offset)
    rows = np.zeros((m + boxed.size, n + boxed.size + 1), dtype=object)
    rows[:m, :n] = np.where(pattern == BETWEEN, P, Q)
    rows[:m, -1] = as_fractions(block.b) - P[:, shifted] @ offset[shifted]
    for k, j in enumerate(boxed.tolist()):
        rows[m + k, [j, n + k, -1]] = 1, 1, Fraction(high[j]) - Fraction(low[j])
    integers = _as_integers(rows)
    integers[:, :n] *= signs

    is_free = np.append(~has_low & ~has_high, np.zeros(boxed.size, bool))
    tableau = _Tableau(integers, is_free, meter)
    if not tableau.find_vertex():
        return Polyhedron([], tableau.has_full_rank)
    points = [tableau.vertex()]
    if (other := tableau.other_point()) is not None:
        points.append(other)
    return Polyhedron([_as_floats(offset + signs * v[:n]) for v in points], tableau.has_full_rank)


def _as_integers(rows: HostArray) -> HostArray:
    """Each row times the common denominator of its entries."""
    integers = np.empty_like(rows)
    for i, row in enumerate(rows):
        common = math.lcm(*(entry.denominator for entry in row))
        integers[i] = [entry.numerator * (common // entry.denominator) for entry in row]
    return integers


def _as_floats(fractions: HostArray) -> HostArray:
    largest = Fraction(np.finfo(float).max)
    return np.array([float(max(-largest, min(entry, largest))) for entry in fractions])


class _Tableau:
    """Equations in v ≥ 0, with the right side last. Pivots keep it in integers over one denominator (Bareiss)."""

    def __init__(self, rows: HostArray, is_free: Mask, meter: Meter) -> None:
        self.rows = rows
        self.is_free = is_free
        self.meter = meter
        self.denominator = 1
        self.basis = np.full(len(rows), -1)  # the unknown that each row gives
        # Free unknowns go first and never leave, so one that gets no row appears in no row that has a sign to keep.
        for column in np.argsort(~is_free, kind="stable"):
            usable = np.flatnonzero((self.basis < 0) & (self.rows[:, column] != 0))
            if usable.size:
                self._pivot(usable[0], column)

    @property
    def has_full_rank(self) -> bool:
        return bool(np.count_nonzero(self.basis >= 0) == self.is_free.size)

    @property
    def _is_signed(self) -> Mask:
        """For each row, whether it gives an unknown that must not be negative."""
        return (self.basis >= 0) & ~self.is_free[self.basis]

    def _pivot(self, row: int, column: int) -> None:
        kept = self.rows[row] if self.rows[row, column] > 0 else -self.rows[row]
        pivot = kept[column]
        length = pivot.bit_length() / prices.SHORT_BITS
        self.meter.charge(prices.SCALAR + prices.INTEGER * self.rows.size * (1 + length * length))
        self.rows = (self.rows * pivot - self.rows[:, column, None] * kept) // self.denominator
        self.rows[row] = kept
        self.denominator = pivot
        self.basis[row] = column

    def find_vertex(self) -> bool:
        """Pivot to a feasible point, if there is one. The least-index rule cannot cycle (Bland)."""
        if (self.rows[self.basis < 0, -1] != 0).any():
            return False
        while (negative := np.flatnonzero(self._is_signed & (self.rows[:, -1] < 0))).size:
            row = negative[self.basis[negative].argmin()]
            raising = np.flatnonzero(self.rows[row, :-1] < 0)
            if raising.size == 0:
                return False
            self._pivot(row, raising[0])
        return True

    def vertex(self) -> HostArray:
        return self._basic(self.rows[:, -1])

    def _basic(self, column: HostArray) -> HostArray:
        """A vector with the column's values for the rows' unknowns, and zeros for the others."""
        v = np.zeros(self.is_free.size, dtype=object)
        for row in np.flatnonzero(self.basis >= 0):
            v[self.basis[row]] = Fraction(column[row], self.denominator)
        return v

    def other_point(self) -> HostArray | None:
        """A feasible point other than the vertex, if there is one."""
        outside = np.setdiff1d(np.arange(self.is_free.size), self.basis)
        if outside.size == 0 or (weights := self._feasible_direction(outside)) is None:
            return None
        direction = -self._basic(self.rows[:, outside] @ weights)
        direction[outside] = weights
        vertex = self.vertex()
        # As far as the set goes, but no further than the vertex's own size, which keeps the rounding alike.
        steps = [Fraction(abs(vertex).max() or 1) / abs(direction).max()]
        steps += [-vertex[j] / direction[j] for j in np.flatnonzero(~self.is_free & (direction < 0))]
        return vertex + min(steps) * direction

    def _feasible_direction(self, outside: Indices) -> HostArray | None:
        """Rates for the unknowns outside the basis, not all zero, at which no unknown that is at 0 falls."""
        if self.is_free[outside].any():
            return as_fractions((np.arange(outside.size) == self.is_free[outside].argmax()).astype(float))
        blocking = self.rows[self._is_signed & (self.rows[:, -1] == 0)][:, outside]
        count = len(blocking)
        rows = np.zeros((count + 1, outside.size + count + 1), dtype=object)
        rows[:count, : outside.size] = blocking
        rows[np.arange(count), outside.size + np.arange(count)] = 1
        rows[count, : outside.size] = 1  # the rates add up to 1
        rows[count, -1] = 1
        cone = _Tableau(rows, np.zeros(outside.size + count, bool), self.meter)
        return cone.vertex()[: outside.size] if cone.find_vertex() else None
