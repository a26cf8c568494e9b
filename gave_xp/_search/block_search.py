"""All solutions of one block."""

import dataclasses
import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from .._linear.bounded import bounded_least_squares
from .._types import HostArray, Indices
from . import meter as prices
from .block import EPS, Block
from .contraction import Contraction
from .exact import solve_exactly
from .meter import Meter
from .points import VAGUE, Distinct, Findings, Point
from .screen import surviving_patterns
from .structure import svd_work
from .tall import possible_points

_FEW_PATTERNS = 64  # so many are solved outright sooner than they are screened
_SOLVED_ENTRIES = 2**16  # of the matrices that are solved together
# A singular pattern whose least residual is under this share of its right side may have lost a solution to rounding.
_NEARLY_CONSISTENT = 1e-12
# An entry that is outside its piece by this share of the point's size leaves a residual that no test would notice.
_HARMLESS = 1e-12
_FULL_FLIPS = 3  # that may fail to reduce the wrong pieces, before they are changed one at a time (Júdice and Pires)
_SPARE_FLIPS = 10  # the first guess gets one step for each unknown, and so many more
_PATIENT_FLIPS = 100  # for each unknown, in a block with one solution: pivoting then ends, unless rounding cycles it


@dataclasses.dataclass(eq=False)
class BlockSearch:
    block: Block
    meter: Meter
    findings: Findings
    wants_all: bool  # rather than any one, which spares exact arithmetic until a point has been refused

    def __post_init__(self) -> None:
        # Points just outside their pieces. They wait, since a neighbouring pattern usually gives them more exactly.
        self._outside: list[Point] = []
        self._solved: set[bytes] = set()  # the patterns that were tried ahead of the screen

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
        # With m ≥ 2n the spare equations leave nothing to guess. With fewer, a guess may save their search.
        m, n = block.P.shape
        if m >= 2 * n and (yield from self._by_spare_equations()):
            return
        guess = self._guess()
        points, unclear = self._solve(guess[None])
        if guess.tobytes() not in self._solved:
            yield from points
        if (points or self._outside) and self._has_at_most_one():
            return
        if len(unclear):
            yield from self._settle(guess)
        self._solved.add(guess.tobytes())
        if m < 2 * n and (yield from self._by_spare_equations()):
            return
        yield from self._by_screening()

    def _by_screening(self) -> Iterator[Point]:
        at_once = max(1, _SOLVED_ENTRIES // self.block.P.size)
        for patterns in surviving_patterns(self.block, self.meter):
            patterns = patterns[[pattern.tobytes() not in self._solved for pattern in patterns]]
            for first in range(0, len(patterns), at_once):
                points, unclear = self._solve(patterns[first : first + at_once])
                yield from points
                for pattern in unclear:
                    yield from self._settle(pattern)

    def _by_spare_equations(self) -> Generator[Point, None, bool]:
        """It returns whether these were all."""
        for t in possible_points(self.block, self.meter):
            if t is None:
                return False
            # The pattern's own system is the better conditioned.
            pattern = self.block.pattern_at(t)
            waiting = len(self._outside)
            points = self._solve(pattern[None])[0]
            if not points and len(self._outside) == waiting:
                return False
            if pattern.tobytes() not in self._solved:
                self._solved.add(pattern.tobytes())
                yield from points
        return True

    def _guess(self) -> Indices:
        """A pattern to try first, by block principal pivoting. On an easy block it is the right one."""
        block = self.block
        n = block.lower.size
        pattern = block.pattern_at(np.zeros(n))
        fewest = n + 1
        failures = 0
        for step in range(_PATIENT_FLIPS * n):
            if step == n + _SPARE_FLIPS and not self.has_exactly_one():
                break
            self._charge_for_solves(1)
            solved = block.solve(pattern[None])
            wrong = np.flatnonzero(solved.margin[0] < -np.fmin(solved.radius[0], self._harmless(solved.t[0])))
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
        points: list[Point] = []
        for k in np.flatnonzero(~is_excluded & ~is_unclear):
            point = Point(self._snapped(t[k], radius[k]), radius[k], bool(is_near_end[k].any()))
            is_inside = (margin[k] >= -self._harmless(t[k])).all()
            (points if is_inside else self._outside).append(point)
        return points, patterns[is_unclear]

    def _harmless(self, t: HostArray) -> float:
        """How far an entry of t may be outside its piece."""
        return float(_HARMLESS * abs(t).max() + self.block.slack)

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
