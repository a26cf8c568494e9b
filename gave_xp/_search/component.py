"""The solutions of one independent part of the equation, by substitution from block to block."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from .._problems.scaling import host_power_of_two
from .._types import HostArray
from . import meter as prices
from .block import EPS, Block
from .block_search import BlockSearch
from .exact import as_fractions
from .meter import Meter, TooLarge
from .points import VAGUE, Distinct, Findings, Point
from .structure import Matrices, Span

_MOST_MERGED = 64  # unknowns. In a larger block the error bounds of the screen grow until it excludes nothing.
_MOST_ENTRIES = 2**22  # of a block, which is dense here: one solve with its error bounds then takes seconds
_UNKNOWN = 1e100  # the radius of a point that may be anywhere. Unlike infinity, it can be multiplied by zero.


@dataclasses.dataclass(eq=False)
class Substitution:
    """The equation in the order of its split, and the values of the unknowns that have been chosen so far."""

    matrices: Matrices
    b: HostArray
    lower: HostArray
    upper: HostArray
    tolerance: float  # the relative residual that is allowed where there are more equations than unknowns
    shrink: float
    meter: Meter
    wants_all: bool

    def __post_init__(self) -> None:
        self.t = np.zeros(self.lower.size)
        self.radius = np.zeros(self.lower.size)
        self._parts = np.zeros((4, self.lower.size))  # z, s, and bounds on their errors

    def assign(self, columns: slice, point: Point) -> None:
        t = self.t[columns] = point.t * (1 - self.shrink)
        radius = self.radius[columns] = np.fmin(point.radius, _UNKNOWN)
        lower = self.lower[columns]
        upper = self.upper[columns]
        z = np.minimum(np.maximum(t, lower), upper)
        depth = np.minimum(t - lower, upper - t)  # well outside the bounds z is exact, and well inside them s is
        self._parts[:, columns] = z, t - z, radius * (depth > -radius), radius * (depth < radius)

    def points(self, span: Span, findings: Findings) -> Iterator[Point]:
        """The solutions of a block, given the unknowns before it."""
        rows, columns = span
        m = rows.stop - rows.start
        n = columns.stop - columns.start
        if m * n > _MOST_ENTRIES:
            raise TooLarge
        row, column, pairs = self.matrices.entries(rows)
        self.meter.charge(prices.SCALAR + prices.ENTRY * (row.size + m * n))
        is_own = column >= columns.start
        b = self.b[rows]
        b_radius = np.zeros(m)
        terms = abs(b)
        if not is_own.all():
            P, Q = self.matrices.slopes(pairs.real * ~is_own, pairs.imag * ~is_own)
            z, s, z_radius, s_radius = self._parts[:, column]
            sizes = np.bincount(row, abs(P * z) + abs(Q * s), m)
            terms = terms + sizes
            b = b - np.bincount(row, P * z + Q * s, m)
            b_radius = np.bincount(row, abs(P) * z_radius + abs(Q) * s_radius, m)
            b_radius += (np.bincount(row, minlength=m) + 2) * EPS * terms * (sizes > 0)
        if not np.isfinite(terms).all():
            findings.is_doubtful = True
            return iter(())

        own = np.zeros((m, n), complex)
        own[row[is_own], column[is_own] - columns.start] = pairs[is_own]
        if m == 0:  # an unknown that is in no equation
            findings.has_continuum = True
            return (Point(np.full(1, t), np.zeros(1)) for t in (0.0, 1.0))
        if n == 0:  # an equation with no unknown
            is_met = abs(b[0]) <= self.tolerance * self._b_norm
            return iter([Point(np.zeros(0), np.zeros(0))] * int(is_met))
        if m == n == 1:
            p, q = (slope.item() for slope in self.matrices.slopes(own.real, own.imag))
            bounds = self.lower[columns].item(), self.upper[columns].item()
            if (points := _scalar_points(p, q, b.item(), b_radius.item(), *bounds)) is not None:
                return iter(points)
        return self._search(self._block(own, b, b_radius, terms, columns), findings, b_radius.max() / terms.max())

    @functools.cached_property
    def _b_norm(self) -> float:
        return float(np.linalg.norm(self.b))

    def _block(self, own: HostArray, b: HostArray, b_radius: HostArray, terms: HostArray, columns: slice) -> Block:
        """With rows of like size."""
        m, n = own.shape
        sizes = host_power_of_two(abs(own).max(axis=1))
        first = own.real / sizes[:, None]
        second = own.imag / sizes[:, None]
        P, Q = self.matrices.slopes(first, second)
        lower = self.lower[columns]
        if self.matrices.is_equation:  # an unknown whose absolute value appears nowhere has only one piece
            lower = np.where(second.any(axis=0), lower, -np.inf)
        slack = self.tolerance * float(np.linalg.norm(terms / sizes)) if m > n else 0.0

        @functools.cache
        def exact_slopes() -> tuple[HostArray, HostArray]:
            self.meter.charge(20 * prices.INTEGER * m * n)
            return self.matrices.slopes(as_fractions(first), as_fractions(second))

        return Block(P, Q, b / sizes, lower, self.upper[columns], b_radius / sizes, slack, exact_slopes)

    def _search(self, block: Block, findings: Findings, vagueness: float) -> Iterator[Point]:
        if not vagueness > max(VAGUE, self.tolerance):
            return BlockSearch(block, self.meter, findings, self.wants_all).points()
        # Errors can grow exponentially along a chain, until they would let every pattern pass. The search goes on with
        # b as it was computed. That still gives small residuals, but counts the solutions only if b does not matter.
        block = dataclasses.replace(block, b_radius=np.zeros_like(block.b))
        search = BlockSearch(block, self.meter, findings, self.wants_all)
        findings.is_doubtful |= not search.has_exactly_one()
        return (point._replace(radius=point.radius + _UNKNOWN) for point in search.points())


def _scalar_points(p: float, q: float, b: float, b_radius: float, lower: float, upper: float) -> list[Point] | None:
    """The solutions of p z + q s = b for one unknown; None if a corner or a flat piece makes their number unclear."""
    is_monotone = min(p, q) > 0 or max(p, q) < 0
    pieces = [(0.0, p, lower, upper), (lower, q, -math.inf, 0.0), (upper, q, 0.0, math.inf)]
    found = []
    for anchor, slope, low, high in pieces:
        if math.isinf(anchor):
            continue
        rest = b - p * anchor
        noise = b_radius + 4 * EPS * (abs(b) + abs(p * anchor))
        if slope == 0:
            if abs(rest) <= noise:
                return None
            continue
        y = rest / slope
        margin = min(y - low, high - y)
        radius = noise / abs(slope)
        if abs(margin) <= radius:
            if not is_monotone:
                return None
            radius = noise / min(abs(p), abs(q))
        if is_monotone or margin > 0:
            found.append((margin * abs(slope), anchor + y, radius + EPS * abs(anchor)))
    if is_monotone:  # there is one solution, however vague b is
        found = [max(found)]
    return [Point(np.array([t]), np.array([radius])) for _, t, radius in found]


class Component:
    """The blocks from `first` up to `end`. Its solutions are found as they are asked for, and kept."""

    def __init__(self, substitution: Substitution, first: int, end: int) -> None:
        self._substitution = substitution
        self._blocks = range(first, end)
        self.span = substitution.matrices.split.span(first, end)
        self.findings = Findings()
        self._found: list[HostArray] = []
        self._remaining = self._points()

    def solution(self, index: int) -> HostArray | None:
        """Its t, or None if there are not so many. They must be asked for in order."""
        if index == len(self._found):
            if (point := next(self._remaining, None)) is None:
                return None
            self._found.append(point.t)
        return self._found[index]

    def _points(self) -> Iterator[Point]:
        substitution = self._substitution
        columns = self.span.columns
        if len(self._blocks) == 1:
            yield from substitution.points(self.span, self.findings)
            return
        if columns.stop - columns.start > _MOST_MERGED:
            yield from self._by_substitution()
            return
        earlier = []
        for point in self._by_substitution():
            earlier.append(point)
            yield point
        if not self.findings.is_doubtful:
            return
        # As one block, the component has an exact b, and the whole of a continuum is carried into the later rows.
        distinct = Distinct()
        for point in earlier:
            radius = np.minimum(point.radius, VAGUE * abs(point.t).max())
            distinct.add(Point(point.t, radius, is_shared=True), substitution.meter)
        self.findings = Findings()
        for point in substitution.points(self.span, self.findings):
            if distinct.add(point, substitution.meter):
                yield point

    def _by_substitution(self) -> Iterator[Point]:
        """Depth first: when a block has no more solutions, the one before it moves on to its next."""
        substitution = self._substitution
        split = substitution.matrices.split
        spans = [split.span(block, block + 1) for block in self._blocks]
        columns = self.span.columns
        # A continuum in the last block is one of the component. In an earlier one it is only a doubt: the later blocks
        # may have solutions for other points of it than those that are tried, or for none.
        earlier = Findings()
        stack = [substitution.points(spans[0], earlier)]
        while stack:
            point = next(stack[-1], None)
            self.findings.is_doubtful |= earlier.is_doubtful or earlier.has_continuum
            if point is None:
                stack.pop()
                continue
            depth = len(stack)
            substitution.assign(spans[depth - 1].columns, point)
            if depth < len(spans):
                stack.append(substitution.points(spans[depth], self.findings if depth + 1 == len(spans) else earlier))
            else:
                yield Point(substitution.t[columns].copy(), substitution.radius[columns].copy())
