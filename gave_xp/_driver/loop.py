"""The one loop. Methods propose iterates; here they are checked, recorded, and given up or accepted."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._batch import where
from .._problems import Gave, Problem
from .._problems.base import Rescaled
from .._result import Status
from .._types import Counts, Mask, Numbers, Vectors
from ..methods import Auto
from ..methods._base import Method, Run, Stage, Step
from .part import Part
from .stalls import StallMonitor

# Called after each check with the method's name, each member's `nit` and relative error, and a function that gives
# the iterates. It returns True to end the solve.
Observer = Callable[[str, Counts, Numbers, Callable[[], Vectors]], bool]


class Driver:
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
        self.route: list[str] = []
        self.last_method: Method | None = None
        self.stopped = False

    @property
    def solved(self) -> Mask:
        return self.verified <= self.problem.tolerance

    def take_over(self, x: Vectors, nit: Counts, name: str) -> None:
        """Go on from what a kernel left."""
        self.x = x
        self.error = self.problem.error(x)
        self.nit = nit
        if nit.any():
            self.route.append(name)

    def drive(self, method: Method, observe: Observer) -> None:
        problem = self.problem
        try:
            self._follow(method.route(problem), observe)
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
            waiting = ~self.solved & ~self.is_at_rounding & (self.nit < self.maxiter)
            if not waiting.any():
                return
            if not np.isfinite(self.error).all() or len(self.route) > 1:
                problem.system.check_entries()
            if (stage := next(stages, None)) is None:
                return
            positions = np.flatnonzero(waiting if stage.only is None else waiting & stage.only)
            if positions.size:
                _StageRun(self, stage, Part(problem, positions)).complete(observe)

    def _finish(self, method: Method, observe: Observer) -> None:
        """Take answers that pass on to more digits, where the method can. None is made to fail by it."""
        problem = self.problem
        route = method.finishing(problem, self.last_method)
        if route is None or (stricter := problem.stricter(self.x)) is None:
            return
        strict, unit = stricter
        strict.tolerance = np.where(self.solved, strict.tolerance, np.inf)
        finisher = Driver(strict, self.x if unit is None else self.x / unit, self.maxiter, self.run)
        if (finisher.error <= strict.tolerance).all():
            return
        finisher.nit = self.nit
        finisher.route = self.route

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
            status[self.nit >= self.maxiter] = Status.MAXITER
            if self.stopped:
                status[:] = Status.STOPPED
            elif isinstance(problem, Gave) and problem.is_tall:
                status[problem.is_least_squares(self.x)] = Status.LEAST_SQUARES
        status[self.solved] = Status.CONVERGED


class _StageRun:
    """One stage, on some members. Its arrays are theirs alone, until `complete` hands them to the driver."""

    def __init__(self, driver: Driver, stage: Stage, part: Part) -> None:
        self.driver = driver
        self.stage = stage
        self.part = part
        self.problem = part.problem
        self.name = stage.method.name
        if stage.method.on_host and not self.problem.backend.is_cpu:
            self.name += " (host)"

        self.before = self.best = self.last = part.of_vectors(driver.x)
        self.nit = driver.nit[part.positions]
        self.error = driver.error[part.positions]
        self.status = driver.status[part.positions]
        self.monitor = StallMonitor(stage, self.error, self.problem.goal, driver.maxiter < math.inf)
        self.has_passed = np.zeros(part.positions.size, bool)
        self.is_over = np.zeros(part.positions.size, bool)
        self.verified: Numbers | None = None  # of `best`, while that is current

    def complete(self, observe: Observer) -> None:
        driver = self.driver
        run = driver.run
        driver.last_method = self.stage.method
        if driver.route[-1:] != [self.name]:
            driver.route.append(self.name)
        work, unit = self.problem.balanced if self.stage.balanced else Rescaled(self.problem)
        run.active = ~self.is_over
        run.left = driver.maxiter - self.nit.max()

        for step in self.stage.method.iterate(work, self._first_point(unit), run):
            self.last = step.x if unit is None else step.x * unit
            self._check(step, run.active)
            driver.stopped = self._report(observe, run.active)
            run.active = self._still_active()
            if driver.stopped or not run.active.any():
                break
            run.left = driver.maxiter - self.nit[run.active].max()
        self._hand_over()

    def _first_point(self, unit: Vectors | None) -> Vectors:
        start = self.stage.start
        x = self.before if start == "best" else self.part.of_vectors(self.driver.start)
        if unit is not None:
            x = x / unit
        if isinstance(start, str):
            return x
        # The same for every member and every call, so that no answer depends on the batch or on `rng`. Successive
        # seeds go 1, 3, 9 and 27 times as far.
        noise = np.random.default_rng(start).standard_normal(x.shape[-1]) * 3.0 ** (start % 4)
        return x + self.problem.backend.put(noise)

    def _check(self, step: Step, active: Mask) -> None:
        problem = self.problem
        error = step.estimate
        if error is None:
            error = problem.error(self.last)
        elif (is_promising := active & (error <= problem.tolerance)).any():
            error = np.where(is_promising, problem.error(self.last), error)
        passes = active & (error <= problem.tolerance)
        is_best = passes | active & (error < self.monitor.best)
        self.best = where(problem.backend, is_best, self.last, self.best)
        self.verified = None
        self.nit = self.nit + step.steps * active
        self.error = np.where(active, error, self.error)
        self.has_passed = self.has_passed | passes

        gives_up = active & (self.monitor.update(error, step) | (self.nit >= self.driver.maxiter))
        if gives_up.any():
            self.is_over = self.is_over | gives_up
            self.status = np.where(gives_up, self.monitor.reasons(error), self.status)

    def _report(self, observe: Observer, active: Mask) -> bool:
        driver = self.driver
        part = self.part
        driver.nit = part.scatter(driver.nit, self.nit)
        # A callback may keep its state, and ask for the iterates later.
        whole, last, best = driver.x, self.last, self.best

        def iterates() -> Vectors:
            return part.merge(whole, where(self.problem.backend, active, last, best))

        return observe(self.name, driver.nit, part.scatter(driver.error, self.error), iterates)

    def _still_active(self) -> Mask:
        """Verification waits until no member is left to iterate. One that then fails it goes on."""
        if (self.has_passed | self.is_over).all():
            self.verified = self.problem.verified_error(self.best)
            self.has_passed = self.has_passed & (self.verified <= self.problem.tolerance)
        return ~(self.has_passed | self.is_over)

    def _hand_over(self) -> None:
        driver = self.driver
        part = self.part
        problem = self.problem
        if self.verified is None or not self.has_passed.all():
            self._choose_least_wrong()
            is_near = self.error <= problem.tolerance
            self.verified = problem.verified_error(self.best) if is_near.any() else np.full(is_near.size, np.inf)
            if self.stage.is_final_at_rounding:
                driver.is_at_rounding = part.scatter(driver.is_at_rounding, problem.is_at_rounding(self.best))
        driver.x = part.merge(driver.x, self.best)
        driver.error = part.scatter(driver.error, self.error)
        driver.verified = part.scatter(driver.verified, self.verified)
        driver.status = part.scatter(driver.status, self.status)

    def _choose_least_wrong(self) -> None:
        """Each member's best candidate by its true error, since the stage may have ranked its iterates by estimates."""
        problem = self.problem
        self.error = np.nan_to_num(problem.error(self.best), nan=np.inf, posinf=np.inf)
        if not np.isfinite(self.error).all():
            problem.system.check_entries()
        candidates = [(self.before, self.driver.error[self.part.positions])]
        if self.last is not self.best:
            candidates.append((self.last, problem.error(self.last)))
        for candidate, error in candidates:
            is_better = ~self.has_passed & (error < self.error)
            self.best = where(problem.backend, is_better, candidate, self.best)
            self.error = np.where(is_better, error, self.error)
