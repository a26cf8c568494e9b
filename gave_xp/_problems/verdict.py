"""What the tests of success for LCPs and regressions share.

Each holds every row to a limit of its own, and turns the outcome into one error for each member. That error is within
the problem's tolerance exactly when all rows pass, and it falls steadily on the way there, so it can steer a solve.
"""

import dataclasses
from typing import Self

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._types import Numbers, Vectors
from .base import Tolerances
from .system import select_fields

# The rounding of a row's sum, in ε of its terms. A backward stable solve stays within it (Arioli, Demmel and Duff).
ROUNDINGS = 16
# The costly part of a test is skipped while the cheap part fails by more than this factor.
FAR_OFF = 100
# With no tolerance at all, nothing but an exact answer passes, and this one steers.
_STEERING_RTOL = 1e-8


@dataclasses.dataclass(eq=False, kw_only=True)
class Verdict:
    backend: Backend
    given: Backend
    tolerances: Tolerances
    tolerance: Numbers  # the error of a member whose worst row is just at its limit
    to_rounding: bool = False  # whether rows are held to their rounding alone, to tell if a method has finished

    @staticmethod
    def steering(tolerances: Tolerances) -> Tolerances:
        return tolerances if any(tolerances) else Tolerances(_STEERING_RTOL, 0.0)

    @property
    def rounding(self) -> float:
        """The share of a row's terms that rounding accounts for: that of x to the caller's type, and of the sum."""
        return 2 * self.given.eps + ROUNDINGS * self.backend.eps

    def worst(self, violation: Vectors, limit: Vectors) -> Numbers:
        """The largest ratio of a violation to its limit, which must be positive."""
        wide = self.backend.widest
        return wide.read(wide.max_abs(violation / wide.cast(limit)))

    def lateness(self, violation: Vectors, limit: Vectors, floor: Vectors) -> Numbers:
        """0 if all rows are within their limits, and else over 1.

        A row whose terms shrink with its violation stays at one ratio to its limit until it reaches its floor, and
        would look stalled. So the measure is the ratio to the floor, under a root that keeps it near the others.
        """
        wide = self.backend.widest
        xp = self.backend.xp
        is_late = violation > wide.cast(limit + self.backend.tiny)
        if not bool(xp.any(is_late)):
            return np.zeros(self.tolerance.size)
        ratio = self.worst(xp.where(is_late, violation, 0.0), xp.minimum(floor, limit) + self.backend.tiny)
        return np.where(ratio > 0, 1 + ratio**0.25, 0.0)

    def select(self, members: Members) -> Self:
        return select_fields(self, members)
