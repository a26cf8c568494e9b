"""When a relaxation method reports to its caller, and what it reports."""

from typing import NamedTuple

from ...._types import HostArray
from ..threads import ENTRIES_PER_CALL

# Steps that have grown by this factor have cost half the digits, even if the growth would pass.
DIVERGED = 1e8
# Stands for a division by a goal of 0. An infinite estimate would mean divergence.
HUGE = 1e300

_FIRST_STRETCH = 8  # sweeps: enough to show a rate


class Progress(NamedTuple):
    """The state after a stretch of sweeps."""

    x: HostArray  # the caller's to keep
    sweeps: int  # in this stretch
    estimate: float  # of the error measure, over its goal
    rate: float  # the contraction per sweep


class Stretches:
    """Counts sweeps. A stretch ends when the estimate meets its aim, or at a length that doubles."""

    def __init__(self, entries: int, limit: float) -> None:
        self.left = limit
        self.done = 0  # in this stretch
        self.total = 0
        self.aim = 1.0
        self._longest = max(1, ENTRIES_PER_CALL // max(1, entries))
        self._length = min(_FIRST_STRETCH, self._longest)

    def count(self, sweeps: int) -> None:
        self.done += sweeps
        self.total += sweeps
        self.left -= sweeps

    def is_over(self, estimate: float, rate: float) -> bool:
        if estimate <= self.aim or self.left < 1:
            return True
        # A report costs a few sweeps, so a stretch runs over if as much again should finish the solve.
        if rate < 1 and estimate * rate**self._length <= self.aim:
            return self.done >= min(2 * self._length, self._longest)
        return self.done >= self._length

    def begin(self, estimate: float, has_new_goal: bool) -> None:
        """Start the next stretch, after a report of `estimate`."""
        if self.done >= self._length:
            self._length = min(2 * self._length, self._longest)
        self.done = 0
        if has_new_goal:
            self.aim = 1.0
        elif estimate <= self.aim:
            # The caller found the estimate too hopeful, and would check again in vain after a single sweep.
            self.aim = estimate / 2
