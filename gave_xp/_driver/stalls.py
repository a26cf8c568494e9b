"""When to give a stage up, member by member."""

import math

import numpy as np

from .._result import Status
from ..methods._base import Stage

_PROGRESS = 0.97  # an error must fall under this share of the last such error to count as progress
_DIVERGED = 1e12
_WANDERED = 1e3
_FIRST_FORECAST = 4
_OVERRUN = 3  # work already done is no reason to leave a stage whose forecast is good


class StallMonitor:
    def __init__(self, stage: Stage, start: np.ndarray, goal: np.ndarray, unlimited: bool) -> None:
        """`unlimited` lifts the method's own limits, for a caller who gave `maxiter` instead."""
        self.limit = stage.limit or (math.inf if unlimited else stage.method.limit)
        self.patience = stage.patience or (math.inf if unlimited else stage.method.patience)
        self.forecast, self.goal, self.scale = stage.forecast, goal, np.maximum(start, 1)
        self.effort = 0.0
        self.best = self.mark = np.full(start.size, np.inf)
        self.marked_at = np.zeros(start.size)
        self.trail = [(0.0, start)]

    def update(self, error: np.ndarray, effort: float) -> np.ndarray:
        """Take in a check, and return the members that should go no further."""
        self.effort += effort
        self.best = np.fmin(self.best, error)
        progress = error < _PROGRESS * self.mark
        self.mark, self.marked_at = (
            np.where(progress, error, self.mark),
            np.where(progress, self.effort, self.marked_at),
        )
        over = (self.marked_at <= self.effort - self.patience) | ~(error < _DIVERGED * self.scale)
        if self.effort >= self.limit * (_OVERRUN if self.forecast else 1):
            over[:] = True
        return over | self._hopeless() if self.forecast else over

    def _hopeless(self) -> np.ndarray:
        """Whether, at the rate of the latter half of the stage, the work still to do is more than `limit`."""
        self.trail.append((self.effort, self.best))
        while self.trail[1][0] <= self.effort / 2:
            del self.trail[0]
        then, earlier = self.trail[0]
        rate = np.log(earlier / self.best) / (self.effort - then)
        return (np.log(self.best / self.goal) > rate * self.limit) & (self.effort >= _FIRST_FORECAST)

    def verdicts(self, error: np.ndarray) -> np.ndarray:
        """Why each member failed, given its last error."""
        waited = self.effort - self.marked_at
        slow = np.where((self.effort >= self.limit) & (waited < self.effort / 2), Status.MAXITER, Status.STALLED)
        return np.where(error < _WANDERED * self.scale, slow, Status.DIVERGED)
