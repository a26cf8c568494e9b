"""All solutions of one block."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linear.bounded import bounded_least_squares
from .._types import HostArray, Indices
from . import meter as prices
from .block import EPS, Block
from .contraction import Contraction
from .exact import solve_exactly
from .meter import Meter
from .screen import surviving_patterns
from .structure import svd_work

_FEW_PATTERNS = 64  # so many are solved outright sooner than they are screened
_SOLVED_ENTRIES = 2**16  # of the matrices that are solved together
# Points whose error bounds are over this share of their size are too vague to be told apart, or placed on a piece.
VAGUE = 1e-6
# A singular pattern whose least residual is under this share of its right side may have lost a solution to rounding.
_NEARLY_CONSISTENT = 1e-12
_FULL_FLIPS = 3  # that may fail to reduce the wrong pieces, before they are changed one at a time (Júdice and Pires)
_SPARE_FLIPS = 10  # the first guess gets one step for each unknown, and so many more


class Point(NamedTuple):
    t: HostArray
    radius: HostArray  # bounds the error of each entry
    is_shared: bool = False  # whether it may lie on the boundary of its pattern, and so be found again in another


@dataclasses.dataclass
class Findings:
    """What keeps a list of points from being all the solutions."""

    has_continuum: bool = False
    is_doubtful: bool = False  # whether rounding left a pattern undecided


class Distinct:
    """Tells a new point from one that has been seen. Only a shared point can come twice."""

    def __init__(self) -> None:
        self._points: HostArray = np.empty(0)  # (capacity, 2, n): each t and its radius
        self._count = 0
        self._shared: list[int] = []

    def add(self, point: Point, meter: Meter) -> bool:
        """Record the point, and say whether it is new."""
        rivals = self._points[: self._count] if point.is_shared else self._points[self._shared]
        if len(rivals):
            meter.charge(prices.ENTRY * rivals.size / 4)
            if (abs(rivals[:, 0] - point.t) <= rivals[:, 1] + point.radius).all(axis=1).any():
                return False
        if self._count == len(self._points):
            self._points = np.resize(self._points, (2 * self._count + 1, 2, point.t.size))
        self._points[self._count] = point.t, point.radius
        if point.is_shared:
            self._shared.append(self._count)
        self._count += 1
        return True


@dataclasses.dataclass(eq=False)
class BlockSearch:
    block: Block
    meter: Meter
    findings: Findings
    wants_all: bool  # rather than any one, which spares exact arithmetic until a point has been refused

    def __post_init__(self) -> None:
        # Points just outside their pieces. They wait, since a neighbouring pattern usually gives them more exactly.
        self._outside: list[Point] = []

    def points(self) -> Iterator[Point]:
        distinct = Distinct()
        for point in itertools.chain(self._candidates(), self._outside):
            if distinct.add(point, self.meter):
                yield point

    def has_exactly_one(self) -> bool:
        """Whether a square block is known to have one solution, whatever its b."""
        P = self.block.P
        Q = self.block.Q
        m, n = P.shape
        if m != n:
            return False
        self.meter.charge(2 * prices.CALL + svd_work(m, n))
        # PQᵀ + QPᵀ is 2(AAᵀ − BBᵀ), or M + Mᵀ.
        product = P @ Q.T
        rounding = 4 * self.block.rounding * np.linalg.norm(P) * np.linalg.norm(Q)
        return np.linalg.eigvalsh(product + product.T)[0] > rounding or Contraction.find(P + Q, Q - P) is not None

    def _has_at_most_one(self) -> bool:
        P = self.block.P
        Q = self.block.Q
        m, n = P.shape
        if m <= n:
            return self.has_exactly_one()
        self.meter.charge(prices.CALL + svd_work(m, n))
        rounding = 4 * self.block.rounding * (np.linalg.norm(P) + np.linalg.norm(Q))
        return bool(np.linalg.svdvals(P + Q)[-1] > np.linalg.norm(Q - P, 2) + rounding)

    def _candidates(self) -> Iterator[Point]:
        block = self.block
        choices = [np.flatnonzero(has_piece) for has_piece in block.has_piece.T]
        if math.prod(map(len, choices)) <= _FEW_PATTERNS:
            patterns = np.array(list(itertools.product(*choices)))
            points, unclear = self._solve(patterns)
            if len(unclear) == 0:
                yield from points
                return
        if (only := self._from_all_columns()) is not None:
            yield from only
            return

        guess = self._guess()
        points, unclear = self._solve(guess[None])
        yield from points
        if points and self._has_at_most_one():
            return
        if len(unclear):
            yield from self._settle(guess)
        at_once = max(1, _SOLVED_ENTRIES // block.P.size)
        for patterns in surviving_patterns(block, self.meter):
            patterns = patterns[(patterns != guess).any(axis=1)]
            for first in range(0, len(patterns), at_once):
                points, unclear = self._solve(patterns[first : first + at_once])
                yield from points
                for pattern in unclear:
                    yield from self._settle(pattern)

    def _from_all_columns(self) -> list[Point] | None:
        """If the columns of P and Q together are independent, z and s are determined without a pattern."""
        block = self.block
        m, n = block.P.shape
        is_kinked = np.isfinite(block.lower) | np.isfinite(block.upper)
        both = np.hstack([block.P, block.Q[:, is_kinked]])
        if m < both.shape[1]:
            return None
        self.meter.charge(prices.CALL + svd_work(*both.shape))
        unbounded = np.full(both.shape[1], np.inf)
        linear = dataclasses.replace(block, P=both, Q=both, lower=-unbounded, upper=unbounded)
        solved = linear.solve(linear.pattern_at(unbounded)[None])
        if not solved.is_regular[0]:
            return None
        if not solved.is_consistent[0]:
            return []
        t = solved.t[0, :n].copy()
        t[is_kinked] += solved.t[0, n:]
        radius = solved.radius[0, :n].copy()
        radius[is_kinked] += solved.radius[0, n:]
        if (abs(np.clip(t, block.lower, block.upper) - solved.t[0, :n]) > 2 * radius).any():
            return []
        # The pattern's own system is the better conditioned.
        points = self._solve(block.pattern_at(t)[None])[0]
        return points if points or self._outside else None

    def _guess(self) -> Indices:
        """A pattern to try first, by block principal pivoting. On an easy block it is the right one."""
        block = self.block
        n = block.lower.size
        pattern = block.pattern_at(np.zeros(n))
        fewest = n + 1
        failures = 0
        for _ in range(n + _SPARE_FLIPS):
            self._charge_for_solves(1)
            solved = block.solve(pattern[None])
            wrong = np.flatnonzero(solved.margin[0] < -EPS * abs(solved.t[0]).max())
            if wrong.size == 0:
                break
            failures = 0 if wrong.size < fewest else failures + 1
            fewest = min(fewest, wrong.size)
            if failures > _FULL_FLIPS:
                wrong = wrong[:1]
            pattern[wrong] += np.sign(block.pattern_at(solved.t[0]) - pattern)[wrong]
        return pattern

    def _charge_for_solves(self, count: int) -> None:
        m, n = self.block.P.shape
        self.meter.charge(prices.CALL + count * (4 * prices.ENTRY * m * n + svd_work(m, n) / (4 if m == n else 1)))

    def _solve(self, patterns: Indices) -> tuple[list[Point], Indices]:
        """The points of the patterns that floating point can decide, and the patterns that it cannot."""
        self._charge_for_solves(len(patterns))
        t, radius, margin, is_regular, is_consistent = self.block.solve(patterns)
        is_excluded = is_regular & (~is_consistent | (margin < -radius).any(axis=1))
        size = abs(t).max(axis=1, keepdims=True)
        is_near_end = margin <= radius
        is_vague = (is_near_end & (radius > VAGUE * size + 4 * math.sqrt(t.shape[1]) * self.block.slack)).any(axis=1)
        is_unclear = ~is_excluded & (~is_regular | is_vague)
        points = []
        for k in np.flatnonzero(~is_excluded & ~is_unclear):
            point = Point(self._snapped(t[k], radius[k]), radius[k], bool(is_near_end[k].any()))
            is_inside = (margin[k] >= -self.block.rounding * size[k]).all()
            (points if is_inside else self._outside).append(point)
        return points, patterns[is_unclear]

    def _snapped(self, t: HostArray, radius: HostArray) -> HostArray:
        """t, with each entry that only rounding keeps off a bound put on it."""
        reach = np.minimum(radius, 4 * EPS * abs(t).max())
        for bound in (self.block.lower, self.block.upper):
            t = np.where(abs(t - bound) <= reach, bound, t)
        return t

    def _settle(self, pattern: Indices) -> Iterator[Point]:
        """The points of a pattern that is singular, or nearly so."""
        block = self.block
        nearest = None if self.wants_all else self._nearest(pattern)
        if nearest is not None:
            yield nearest
        if block.b_radius.any():  # exact arithmetic on an inexact b would prove nothing
            self.findings.is_doubtful = True
        else:
            points, has_full_rank = solve_exactly(block, pattern, self.meter)
            self.findings.has_continuum |= len(points) > 1
            if points and has_full_rank and not block.solve(pattern[None]).is_regular[0]:
                self.findings.is_doubtful = True  # it may be what the rounding of the data has left of a continuum
            yield from (Point(t, EPS * abs(t), is_shared=True) for t in points)
            if points:
                return
        if self.wants_all and (nearest := self._nearest(pattern)) is not None:
            self._outside.append(nearest)
        self.findings.is_doubtful |= nearest is not None

    def _nearest(self, pattern: Indices) -> Point | None:
        """The pattern's point of least residual, if that is as good as zero."""
        block = self.block
        self.meter.charge(4 * prices.CALL + svd_work(*block.P.shape))
        anchor, low, high = block.pieces(pattern)
        C = block.columns(pattern)
        right_side = block.b - block.P @ anchor
        y = bounded_least_squares(C, right_side, low, high)
        allowed = _NEARLY_CONSISTENT * abs(right_side).max() + block.b_radius.max() + block.slack
        if not abs(C @ y - right_side).max() <= allowed:
            return None
        t = anchor + y
        return Point(t, np.full(t.size, math.sqrt(EPS) * abs(t).max()), is_shared=True)
