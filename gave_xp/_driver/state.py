"""Where a round of a solve stands."""

import math
from collections.abc import Callable

import numpy as np

from .. import _clock
from .._problems import Problem
from .._result import Status
from .._types import Counts, Mask, Numbers, Vectors
from ..methods._base import Method, Run

# Called after each check with the method's name, each member's `nit` and relative error, and a function that gives
# the iterates. It returns True to end the solve.
Observer = Callable[[str, Counts, Numbers, Callable[[], Vectors]], bool]


class SolveState:
    """Each member's best point so far.

    A check reads one number for each member, and the masks follow from those on the host, where an operation costs
    less than a launch. They are flat arrays, and are replaced rather than changed.
    """

    def __init__(self, problem: Problem, start: Vectors, maxiter: float, run: Run) -> None:
        self.problem = problem
        self.start = start
        self.maxiter = maxiter
        self.run = run
        self.x = start
        self.error = problem.error(start)
        count = self.error.size
        self.solved = np.zeros(count, bool)
        self.nit = np.zeros(count, dtype=np.int64)
        self.status = np.full(count, Status.STALLED)
        self.is_at_rounding = np.zeros(count, bool)  # unsolved, but no method could do better
        self.is_unsolvable = np.zeros(count, bool)
        self.proof = ""  # of that, in a method's words
        self.route: list[str] = []
        self.last_method: Method | None = None
        self.stopped = False  # by the callback
        self.is_out_of_time = False
        self.has_skipped = False  # work that would have overrun the time limit

    def judge(self, problem: Problem, x: Vectors) -> Mask:
        """The members that need no more work."""
        return problem.passes(x)

    def check_time(self) -> bool:
        """Whether the time limit has come."""
        if self.run.deadline < math.inf and not self.is_out_of_time:
            self.is_out_of_time = self.problem.on_any_rank(_clock.current().is_over())
        return self.is_out_of_time
