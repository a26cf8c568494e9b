"""Where a solve stands."""

import math
from collections.abc import Callable

import numpy as np

from .._problems import Problem
from .._result import Status
from .._types import Counts, Mask, Numbers, Vectors
from ..methods._base import Method, Run

# Called after each check with the method's name, each member's `nit` and relative error, and a function that gives
# the iterates. It returns True to end the solve.
Observer = Callable[[str, Counts, Numbers, Callable[[], Vectors]], bool]


class SolveState:
    """Each member's best point so far. Arrays of numbers are flat, on the host, and replaced rather than changed."""

    def __init__(self, problem: Problem, start: Vectors, maxiter: float, run: Run) -> None:
        self.problem = problem
        self.start = start
        self.maxiter = maxiter
        self.run = run

        self.x = start
        self.error = problem.error(start)  # it steers, while only `verified` decides success
        count = self.error.size
        self.verified = np.full(count, np.inf)
        self.nit = np.zeros(count, dtype=np.int64)
        self.status = np.full(count, Status.STALLED)
        self.is_at_rounding = np.zeros(count, bool)  # unsolved, but no method could do better
        self.is_unsolvable = np.zeros(count, bool)
        self.proof = ""  # of that, in a method's words
        self.route: list[str] = []
        self.last_method: Method | None = None
        self.stopped = False  # by the callback
        self.is_out_of_time = False

    @property
    def solved(self) -> Mask:
        return self.verified <= self.problem.tolerance

    def check_time(self) -> bool:
        """Whether the time limit has come."""
        if self.run.deadline < math.inf and not self.is_out_of_time:
            self.is_out_of_time = self.problem.on_any_rank(self.run.seconds_left <= 0)
        return self.is_out_of_time
