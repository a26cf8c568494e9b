"""The one loop, over the stages of a route."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _policy as policy
from .._batch import where
from .._clock import OutOfTime
from .._policy import Route, Stage
from .._problems import Gave, Problem
from .._result import Status
from .._types import Counts, Mask, Numbers, Vectors
from ..methods import Auto
from ..methods._base import Method
from .part import Part
from .stage import StageRun
from .state import Observer, SolveState


class Driver(SolveState):
    """Takes a problem along a route, finishes the answers, and gives each member its status."""

    def take_over(self, x: Vectors, nit: Counts) -> None:
        """Go on from what an earlier round left."""
        self.x = x
        self.error = self.problem.error(x)
        self.nit = nit

    def drive(self, method: Method, route: Route, observe: Observer) -> None:
        """Follow the route, and then spend any time that is left, and finish."""
        problem = self.problem
        try:
            self.follow(route(problem), observe)
            if self.run.deadline < math.inf and isinstance(method, Auto):
                self.follow(policy.overtime(problem), observe)
        except Exception:
            problem.system.check_entries()  # a NaN in the data is the better explanation
            raise
        if not self._has_met_every_entry():
            problem.system.check_entries()
        if self.solved.any() and not (self.stopped or self.check_time()) and self.maxiter > 0:
            self._finish(method, observe)

    def _has_met_every_entry(self) -> bool:
        """A finite residual proves the matrices finite, unless BLAS skipped the columns where x is zero."""
        if not self.problem.system.has_unchecked_entries:
            return True
        return self.nit.size > 0 and bool(self.solved.all()) and bool(self.problem.backend.xp.all(self.x != 0))

    def follow(self, stages: Iterator[Stage], observe: Observer) -> None:
        problem = self.problem
        if (~self.solved & (self.error <= problem.tolerance)).any():
            self.solved = self.judge(problem, self.x)
        while problem.shape[1] and not self.stopped:
            waiting = ~self.solved & ~self.is_at_rounding & ~self.is_unsolvable & (self.nit < self.maxiter)
            if not waiting.any() or self.check_time():
                return
            if not np.isfinite(self.error).all() or len(self.route) > 1:
                problem.system.check_entries()
            try:
                stage = next(stages, None)
            except OutOfTime:  # the policy's own study of the matrices would overrun
                self.has_skipped = True
                return
            if stage is None:
                return
            positions = np.flatnonzero(waiting if stage.only is None else waiting & stage.only)
            if positions.size == 0:
                continue
            is_whole = StageRun(self, stage, Part(problem, positions)).complete(observe)
            if not is_whole and not isinstance(stage.start, str):  # only restarts are left, and they factorise too
                return

    def _finish(self, method: Method, observe: Observer) -> None:
        """Take answers that pass on to more digits, where the policy has a route. None is made to fail by it."""
        problem = self.problem
        try:
            route = policy.finishing(method, problem, self.last_method)
        except OutOfTime:
            return
        stricter = problem.stricter(self.x) if route else problem.recentred(self.x)
        if stricter is None:
            return
        strict, unit = stricter
        strict.tolerance = np.where(self.solved, strict.tolerance, np.inf)
        finisher = _Finisher(strict, self.x if unit is None else self.x / unit, self.maxiter, self.run)
        if (finisher.error <= strict.tolerance).all():
            return
        finisher.nit = self.nit
        finisher.route = self.route

        def in_own_units(x: Vectors) -> Vectors:
            return x if unit is None else x * unit

        def observe_in_own_units(name: str, nit: Counts, _: Numbers, iterate: Callable[[], Vectors]) -> bool:
            x = in_own_units(iterate())
            return observe(name, nit, np.fmin(problem.error(x), self.error), lambda: x)

        finisher.follow((route or policy.route(method))(strict), observe_in_own_units)
        x = in_own_units(finisher.x)
        self.x = where(problem.backend, self.solved & problem.passes(x), x, self.x)
        self.nit = finisher.nit

    def conclude(self, method: Method) -> None:
        """Give each member its status, and each that failed a point that is no worse than its start."""
        problem = self.problem
        status = self.status
        if not self.solved.all():
            if self.x is not self.start:
                is_worse = ~self.solved & ~(problem.badness(self.x) <= problem.badness(self.start))
                self.x = where(problem.backend, is_worse, self.start, self.x)
                self.error = problem.error(self.x)
            self.solved = self.solved | problem.passes(self.x)  # the steering never has the last word
            self.is_unsolvable = self.is_unsolvable & ~self.solved
            if isinstance(method, Auto):
                status[:] = Status.STALLED  # whatever its last stage did
            status[self.nit >= self.maxiter] = Status.MAXITER
            if self.is_out_of_time or self.has_skipped:
                status[(self.nit < self.maxiter) & ~self.is_at_rounding] = Status.TIME_LIMIT
            status[self.is_unsolvable] = Status.STALLED
            if self.stopped:
                status[:] = Status.STOPPED
            elif isinstance(problem, Gave) and problem.is_tall:
                status[problem.is_least_squares(self.x)] = Status.LEAST_SQUARES
        status[self.solved] = Status.CONVERGED


class _Finisher(Driver):
    """It only steers: its points are judged afterwards."""

    def judge(self, problem: Problem, x: Vectors) -> Mask:
        return problem.error(x) <= problem.tolerance
