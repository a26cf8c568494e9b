"""The one loop. Methods propose iterates; here they are checked, recorded, and given up or accepted."""

import math
from collections.abc import Callable

import numpy as np

from .._backends import Array
from .._batch import Members, where
from .._problems import Gave, Problem
from .._result import Status
from ..methods import Auto
from ..methods._base import Method, Run, Stage
from .stalls import StallMonitor

# Called after each check with the method's name, the relative errors and a function that gives the iterates.
# It returns True to end the solve.
Observer = Callable[[str, np.ndarray, Callable[[], Array]], bool]


class Driver:
    """Each member's best point so far. Arrays of numbers are flat, on the host, and replaced rather than changed."""

    def __init__(self, problem: Problem, start: Array, maxiter: int | None, run: Run) -> None:
        self.problem, self.start, self.x = problem, start, start
        self.maxiter = math.inf if maxiter is None else maxiter
        self.run = run
        self.error = problem.error(start)  # of `x`; it steers, while only `verified` decides success
        self.verified = np.full(self.error.size, np.inf)
        self.nit = np.zeros(self.error.size, dtype=np.int64)
        self.status = np.full(self.error.size, Status.STALLED)
        self.route: list[str] = []
        self.stopped = False

    @property
    def solved(self) -> np.ndarray:
        return self.verified <= self.problem.tolerance

    def drive(self, method: Method, observe: Observer) -> None:
        problem, checked = self.problem, self.problem.check_data is None
        if (easy := self.error <= problem.tolerance).any():
            self.verified = np.where(easy, problem.verified_error(self.x), np.inf)
        stages = method.route(problem)
        while (waiting := ~self.solved & (self.nit < self.maxiter)).any() and problem.shape[1] and not self.stopped:
            if (stage := next(stages, None)) is None:
                break
            if problem.check_data and not checked and not stage.finds_nan:
                problem.check_data()
                checked = True
            if (positions := np.flatnonzero(waiting if stage.only is None else waiting & stage.only)).size:
                self._run_stage(stage, positions, observe)
        everyone = self.solved.all()
        if problem.check_data and not checked and not (everyone and self.nit.size and self.nit.all()):
            problem.check_data()
        if everyone:
            self.status[:] = Status.CONVERGED
        else:
            self._conclude(method)

    def _conclude(self, method: Method) -> None:
        problem, status = self.problem, self.status
        self.verified = np.where(self.solved, self.verified, problem.verified_error(self.x))
        if isinstance(method, Auto):
            status[:] = Status.STALLED  # whatever its last stage did
        status[self.nit >= self.maxiter] = Status.MAXITER
        if self.stopped:
            status[:] = Status.STOPPED
        elif isinstance(problem, Gave) and problem.is_tall:
            status[problem.is_least_squares(self.x)] = Status.LEAST_SQUARES
        status[self.solved] = Status.CONVERGED

    def _run_stage(self, stage: Stage, positions: np.ndarray, observe: Observer) -> None:
        backend, run = self.problem.backend, self.run
        members = _Part(self.problem, positions)
        judge, tolerance = members.problem, members.problem.tolerance
        work, unit = judge.balanced if stage.balanced else (judge, None)
        best = last = members.of_vectors(self.x)
        name = stage.method.name + " (host)" * (stage.method.on_host and not backend.is_cpu)
        if self.route[-1:] != [name]:
            self.route.append(name)
        watch = StallMonitor(stage, self.error[positions], np.maximum(tolerance, backend.eps), self.maxiter < math.inf)
        nit, shown, status = self.nit[positions], self.error[positions], self.status[positions]
        run.active, run.left = np.ones(positions.size, bool), self.maxiter - nit.max()
        passed, over = np.zeros((2, positions.size), bool)
        verified = None

        for step in stage.method.iterate(work, self._first_point(stage, members, work, unit), run):
            active, last, error = run.active, step.x if unit is None else step.x * unit, step.estimate
            if error is None:
                error = judge.error(last)
            elif (promising := active & (error <= tolerance)).any():
                error = np.where(promising, judge.error(last), error)
            passing = active & (error <= tolerance)
            best = where(backend, passing | active & (error < watch.best), last, best)
            nit, shown, passed = nit + step.steps * active, np.where(active, error, shown), passed | passing
            over = over | active & (watch.update(error, step.effort) | (nit >= self.maxiter))
            if (failing := active & over).any():
                status = np.where(failing, watch.verdicts(error), status)
            self.nit = members.scatter(self.nit, nit)
            self.stopped = observe(name, members.scatter(self.error, shown), members.viewer(self.x, active, last, best))
            run.active, verified = ~(passed | over), None
            if not run.active.any():
                verified = judge.verified_error(best)
                passed = passed & (verified <= tolerance)  # a member that fails this goes on
                run.active = ~(passed | over)
            if self.stopped or not run.active.any():
                break
            run.left = self.maxiter - nit[run.active].max()

        self.status = members.scatter(self.status, status)
        if verified is None or not passed.all():
            best, shown = _least_wrong(judge, passed, best, last, members.of_vectors(self.x))
            verified = judge.verified_error(best)
        self.x, self.error = members.merge(self.x, best), members.scatter(self.error, shown)
        self.verified = members.scatter(self.verified, verified)

    def _first_point(self, stage: Stage, members: "_Part", work: Problem, unit: Array | None) -> Array:
        x = members.of_vectors(self.x if stage.start == "best" else self.start)
        x = x if unit is None else x / unit
        if isinstance(stage.start, str):
            return x
        # The same for every member and every call, so that no answer depends on the batch or on `rng`.
        noise = np.random.default_rng(stage.start).standard_normal(x.shape[-1]) * 3.0 ** (stage.start % 4)
        return x + work.backend.put(noise)


def _least_wrong(problem: Problem, passed: np.ndarray, best: Array, *others: Array) -> tuple[Array, np.ndarray]:
    """Each member's best candidate by its true error, since a stage may have ranked its iterates by estimates."""
    least = np.nan_to_num(problem.error(best), nan=np.inf)
    for other in others:
        if other is not best:
            error = problem.error(other)
            better = ~passed & (error < least)
            best, least = where(problem.backend, better, other, best), np.where(better, error, least)
    return best, least


class _Part:
    """The members that a stage works on. When that is all of them, nothing is copied."""

    def __init__(self, problem: Problem, positions: np.ndarray) -> None:
        self.members = Members(problem.backend, problem.batch, positions)
        self.everyone = positions.size == problem.tolerance.size
        self.problem = problem if self.everyone else problem.select(self.members)

    def of_vectors(self, x: Array) -> Array:
        return x if self.everyone else self.members.of_vectors(x)

    def merge(self, whole: Array, part: Array) -> Array:
        return part if self.everyone else self.members.merge(whole, part)

    def scatter(self, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        if self.everyone:
            return part
        whole = whole.copy()
        whole[self.members.positions] = part
        return whole

    def viewer(self, whole: Array, active: np.ndarray, last: Array, best: Array) -> Callable[[], Array]:
        return lambda: self.merge(whole, where(self.members.backend, active, last, best))
