"""One dense block of the equation, and the linear systems of its patterns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problems.scaling import host_power_of_two
from .._types import HostArray, Indices, Mask

BELOW, BETWEEN, ABOVE = range(3)
EPS = math.ulp(1.0)
# An inverse X is trusted while ‖I − XC‖ is under this. Beyond it C is singular, as far as float64 can tell.
_MOST_DEFECT = 1e-2


class Pieces(NamedTuple):
    """On a piece, t = anchor + y with low ≤ y ≤ high. Each array has a row for each piece, or for each pattern."""

    anchor: HostArray
    low: HostArray
    high: HostArray


class Solved(NamedTuple):
    """The least-squares solutions of some patterns, a row for each."""

    t: HostArray
    radius: HostArray  # if a regular pattern has an exact solution, it is no further from t in any entry
    margin: HostArray  # how far each entry is inside its piece; negative if outside
    is_regular: Mask  # whether the columns are surely independent
    is_consistent: Mask  # whether the residual is no more than the errors explain


@dataclasses.dataclass(eq=False)
class Block:
    """P clip(t) + Q (t − clip(t)) = b."""

    P: HostArray
    Q: HostArray
    b: HostArray
    lower: HostArray
    upper: HostArray
    b_radius: HostArray  # how far b may be from the truth, by the errors of the blocks that it depends on
    slack: float  # the residual that each row is allowed, where there are more rows than unknowns
    exact_slopes: Callable[[], tuple[HostArray, HostArray]]  # P and Q without rounding, as fractions

    @functools.cached_property
    def has_piece(self) -> Mask:
        """(3, n). An unknown whose bounds are equal has one piece, which is called BELOW and has no end."""
        is_open = self.lower < self.upper
        return np.array([self.lower > -np.inf, is_open, is_open & (self.upper < np.inf)])

    @functools.cached_property
    def _pieces(self) -> Pieces:
        zero = np.zeros(self.lower.size)
        return Pieces(
            anchor=np.where(self.has_piece, [self.lower, zero, self.upper], 0),
            low=np.array([zero - np.inf, self.lower, zero]),
            high=np.array([np.where(self.lower < self.upper, 0, np.inf), self.upper, zero + np.inf]),
        )

    def pieces(self, patterns: Indices) -> Pieces:
        unknowns = np.arange(self.lower.size)
        return Pieces(*(table[patterns, unknowns] for table in self._pieces))

    def pattern_at(self, t: HostArray) -> Indices:
        is_below = (t < self.lower) | (self.lower == self.upper)
        return np.where(is_below, BELOW, np.where(t > self.upper, ABOVE, BETWEEN)).astype(np.int8)

    def columns(self, patterns: Indices) -> HostArray:
        """The matrix C of each pattern's system C y = b − P anchor."""
        return np.where(patterns[..., None, :] == BETWEEN, self.P, self.Q)

    @property
    def rounding(self) -> float:
        """The relative error of a row's sum, with that of forming P and Q."""
        return (max(self.P.shape) + 4) * EPS

    def solve(self, patterns: Indices) -> Solved:
        """With X ≈ C⁺ and the residual r, the error e of y has |e| ≤ |Xr| + |I − XC||e|."""
        anchor, low, high = self.pieces(patterns)
        C = self.columns(patterns)
        # The test of regularity should not depend on the units of y.
        units = 1 / host_power_of_two(abs(C).max(axis=1))
        C = C * units[:, None, :]
        X = _inverses(C)
        right_side = self.b - anchor @ self.P.T
        y = _times(X, right_side)
        y += _times(X, right_side - _times(C, y))
        residual = right_side - _times(C, y)

        terms = _times(abs(C), abs(y)) + abs(self.b) + abs(anchor) @ abs(self.P).T
        noise = self.rounding * terms + self.b_radius + self.slack
        defects = abs(np.eye(C.shape[2]) - X @ C).sum(axis=2) + self.rounding * _times(abs(X), abs(C).sum(axis=2))
        is_regular = defects.max(axis=1) < _MOST_DEFECT
        radius = abs(_times(X, residual)) + _times(abs(X), noise + self.rounding * abs(residual))
        radius += defects * radius.max(axis=1, keepdims=True) / (1 - _MOST_DEFECT)
        is_consistent = ~(abs(residual) > noise + _times(abs(C), radius)).any(axis=1)

        y *= units
        margin = np.minimum(y - low, high - y)
        is_regular &= np.isfinite(radius).all(axis=1)
        return Solved(anchor + y, radius * units + EPS * abs(anchor), margin, is_regular, is_consistent)


def _times(matrices: HostArray, vectors: HostArray) -> HostArray:
    return (matrices @ vectors[..., None])[..., 0]


def _inverses(matrices: HostArray) -> HostArray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # they are not square, or one is singular
        return np.linalg.pinv(matrices)
