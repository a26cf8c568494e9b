"""What a search finds."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._types import HostArray
from . import meter as prices
from .meter import Meter

# Points whose error bounds are over this share of their size are too vague to be told apart, or placed on a piece.
VAGUE = 1e-6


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
