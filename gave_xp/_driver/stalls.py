"""When to give a stage up, member by member."""

import math

import numpy as np

from .._policy import Stage
from .._result import Status
from .._types import Counts, Mask, Numbers
from ..methods._base import Step

_PROGRESS = 0.97  # an error must fall under this share of the last such error to count as progress
_DIVERGED = 1e12  # growth from which no method comes back
_WANDERED = 1e3  # growth that names a failure a divergence rather than a stall
_OVERRUN = 3  # work already done is no reason to leave a stage whose forecast is good


class StallMonitor:
    def __init__(self, stage: Stage, start: Numbers, goal: Numbers, has_maxiter: bool) -> None:
        """A caller's `maxiter` replaces the method's own limits, though not those of a stage."""
        budget = stage.budget
        self.limit = budget.limit or (math.inf if has_maxiter else stage.method.limit)
        self.patience = budget.patience or (math.inf if has_maxiter else stage.method.patience)
        self.forecasts = budget.forecast
        self.first_forecast = budget.first_forecast
        self.goal = goal
        self.scale = np.maximum(start, 1)
        self.effort = 0.0
        self.best = np.full(start.size, np.inf)
        self.mark = self.best  # the error at the last progress
        self.marked_at = np.zeros(start.size)
        self.trail = [(0.0, start)]  # effort and best error, over the latter half of the stage

    def update(self, error: Numbers, step: Step) -> Mask:
        """Take in a check, and return the members that should go no further."""
        self.effort += step.effort
        self.best = np.fmin(self.best, error)
        has_progressed = error < _PROGRESS * self.mark
        self.mark = np.where(has_progressed, error, self.mark)
        self.marked_at = np.where(has_progressed, self.effort, self.marked_at)

        limit = self.limit * _OVERRUN if self.forecasts else self.limit
        has_stalled = self.marked_at <= self.effort - self.patience
        has_diverged = ~(error < _DIVERGED * self.scale)
        is_over = has_stalled | has_diverged | (self.effort >= limit)
        if not self.forecasts:
            return is_over
        if step.remaining is not None:
            return is_over | (step.remaining > self.limit)
        return is_over | self._is_hopeless()

    def _is_hopeless(self) -> Mask:
        """Whether, at the rate of the latter half of the stage, the work still to do is more than `limit`."""
        self.trail.append((self.effort, self.best))
        while self.trail[1][0] <= self.effort / 2:
            del self.trail[0]
        then, earlier = self.trail[0]
        rate = np.log(earlier / self.best) / (self.effort - then)
        return (np.log(self.best / self.goal) > rate * self.limit) & (self.effort >= self.first_forecast)

    def reasons(self, error: Numbers) -> Counts:
        """The status of each member that failed, given its last error."""
        was_progressing = self.effort - self.marked_at < self.effort / 2
        slow = np.where((self.effort >= self.limit) & was_progressing, Status.MAXITER, Status.STALLED)
        return np.where(error < _WANDERED * self.scale, slow, Status.DIVERGED)
