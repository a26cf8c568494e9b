"""The one loop, over the stages of a route."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _tuning as tuning
from .._batch import where
from .._problems import Gave
from .._result import Status
from .._types import Counts, Numbers, Vectors
from ..methods import Auto
from ..methods._base import Method, Stage
from ..methods._costs import first_step_seconds
from .part import Part
from .stage import StageRun
from .state import Observer, SolveState


class Driver(SolveState):
    """Takes a problem along a method's route, finishes the answers, and gives each member its status."""

    skips_late_stages = False  # whether a stage that would overrun the time limit is left out
    _has_skipped = False

    def take_over(self, x: Vectors, nit: Counts, name: str) -> None:
        """Go on from what a kernel left."""
        self.x = x
        self.error = self.problem.error(x)
        self.nit = nit
        if nit.any():
            self.route.append(name)

    def drive(self, method: Method, observe: Observer) -> None:
        problem = self.problem
        has_deadline = self.run.deadline < math.inf
        self.skips_late_stages = has_deadline and isinstance(method, Auto)
        try:
            self._follow(method.route(problem), observe)
            if has_deadline:
                self._follow(method.overtime(problem), observe)
                self.is_out_of_time |= self._has_skipped
        except Exception:
            problem.system.check_entries()  # a NaN in the data is the better explanation
            raise
        if not self._has_met_every_entry():
            problem.system.check_entries()
        if self.solved.any() and not self.stopped:
            self._finish(method, observe)
        self._conclude(method)

    def _has_met_every_entry(self) -> bool:
        """A finite residual proves the matrices finite, unless BLAS skipped the columns where x is zero."""
        if not self.problem.system.has_unchecked_entries:
            return True
        return self.nit.size > 0 and bool(self.solved.all()) and bool(self.problem.backend.xp.all(self.x != 0))

    def _follow(self, stages: Iterator[Stage], observe: Observer) -> None:
        problem = self.problem
        if (looks_solved := self.error <= problem.tolerance).any():
            self.verified = np.where(looks_solved, problem.verified_error(self.x), np.inf)
        while problem.shape[1] and not self.stopped:
            waiting = ~self.solved & ~self.is_at_rounding & ~self.is_unsolvable & (self.nit < self.maxiter)
            if not waiting.any() or self.check_time():
                return
            if not np.isfinite(self.error).all() or len(self.route) > 1:
                problem.system.check_entries()
            if (stage := next(stages, None)) is None:
                return
            positions = np.flatnonzero(waiting if stage.only is None else waiting & stage.only)
            if positions.size == 0:
                continue
            if not self._would_overrun(stage):
                StageRun(self, stage, Part(problem, positions)).complete(observe)
            elif not isinstance(stage.start, str):  # only restarts are left, and they factorise too
                return

    def _would_overrun(self, stage: Stage) -> bool:
        if not (self.skips_late_stages and stage.method.factorises):
            return False
        would_overrun = first_step_seconds(self.problem) > tuning.MOST_OVERRUN * self.run.seconds_left
        self._has_skipped |= would_overrun
        return would_overrun

    def _finish(self, method: Method, observe: Observer) -> None:
        """Take answers that pass on to more digits, where the method can. None is made to fail by it."""
        problem = self.problem
        if route := method.finishing(problem, self.last_method):
            stricter = problem.stricter(self.x)
        else:
            route = method.route
            stricter = problem.recentred(self.x)
        if stricter is None:
            return
        strict, unit = stricter
        strict.tolerance = np.where(self.solved, strict.tolerance, np.inf)
        finisher = Driver(strict, self.x if unit is None else self.x / unit, self.maxiter, self.run)
        if (finisher.error <= strict.tolerance).all():
            return
        finisher.nit = self.nit
        finisher.route = self.route
        finisher.skips_late_stages = self.skips_late_stages

        def in_own_units(x: Vectors) -> Vectors:
            return x if unit is None else x * unit

        def observe_in_own_units(name: str, nit: Counts, _: Numbers, iterate: Callable[[], Vectors]) -> bool:
            x = in_own_units(iterate())
            return observe(name, nit, np.fmin(problem.error(x), self.error), lambda: x)

        finisher._follow(route(strict), observe_in_own_units)
        x = in_own_units(finisher.x)
        verified = problem.verified_error(x)
        still_passes = self.solved & (verified <= problem.tolerance)
        self.x = where(problem.backend, still_passes, x, self.x)
        self.verified = np.where(still_passes, verified, self.verified)
        self.nit = finisher.nit

    def _conclude(self, method: Method) -> None:
        problem = self.problem
        status = self.status
        if not self.solved.all():
            self.verified = np.where(self.solved, self.verified, problem.verified_error(self.x))
            if isinstance(method, Auto):
                status[:] = Status.STALLED  # whatever its last stage did
            status[self.is_unsolvable] = Status.STALLED
            status[self.nit >= self.maxiter] = Status.MAXITER
            if self.is_out_of_time:
                status[~self.is_unsolvable & (self.nit < self.maxiter)] = Status.TIME_LIMIT
            if self.stopped:
                status[:] = Status.STOPPED
            elif isinstance(problem, Gave) and problem.is_tall:
                status[problem.is_least_squares(self.x)] = Status.LEAST_SQUARES
        status[self.solved] = Status.CONVERGED
