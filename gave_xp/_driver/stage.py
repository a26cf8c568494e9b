"""One method at work: its iterates are checked, recorded, and given up or accepted."""

import math

import numpy as np

from .._batch import where
from .._clock import OutOfTime
from .._policy import Stage
from .._problems import LCP
from .._problems.base import Rescaled
from .._types import Mask, Vectors
from ..methods._base import Step
from ..methods._certificate import Certificate
from .part import Part
from .stalls import StallMonitor
from .state import Observer, SolveState


class StageRun:
    """One stage, on some members. Its arrays are theirs alone, until `complete` hands them to the driver."""

    def __init__(self, state: SolveState, stage: Stage, part: Part) -> None:
        self.state = state
        self.stage = stage
        self.part = part
        self.problem = part.problem
        self.name = stage.method.name
        if stage.method.on_host and not self.problem.backend.is_cpu:
            self.name += " (host)"

        self.before = self.best = self.last = part.of_vectors(state.x)
        self.nit = state.nit[part.positions]
        self.error = state.error[part.positions]
        self.status = state.status[part.positions]
        self.monitor = StallMonitor(stage, self.error, self.problem.goal, state.maxiter < math.inf)
        self.is_near = np.zeros(part.positions.size, bool)  # whether its error has come within the tolerance
        self.is_over = np.zeros(part.positions.size, bool)
        self.solved: Mask | None = None  # the verdict on `best`, while that is current

    def complete(self, observe: Observer) -> bool:
        """Returns false if some work was left out, because it would have overrun the time limit."""
        is_whole = True
        try:
            self._iterate(observe)
        except OutOfTime:
            self.state.has_skipped = True
            is_whole = False
        self._hand_over()
        return is_whole

    def _iterate(self, observe: Observer) -> None:
        state = self.state
        run = state.run
        work, unit = self.problem.balanced if self.stage.balanced else Rescaled(self.problem)
        run.active = ~self.is_over
        run.left = state.maxiter - self.nit.max()
        for step in self.stage.method.iterate(work, self._first_point(unit), run):
            state.last_method = self.stage.method
            if state.route[-1:] != [self.name]:
                state.route.append(self.name)
            self.last = step.x if unit is None else step.x * unit
            self._check(step, run.active)
            state.stopped = self._report(observe, run.active)
            run.active = self._still_active()
            if state.stopped or not run.active.any() or state.check_time():
                return
            run.left = state.maxiter - self.nit[run.active].max()

    def _first_point(self, unit: Vectors | None) -> Vectors:
        start = self.stage.start
        x = self.problem.opening(self.before if start == "best" else self.part.of_vectors(self.state.start))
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
        is_near = active & (error <= problem.tolerance)

        is_best = is_near | active & (error < self.monitor.best)
        self.best = where(problem.backend, is_best, self.last, self.best)
        self.solved = None
        self.nit = self.nit + step.steps * active
        self.error = np.where(active, error, self.error)
        self.is_near = self.is_near | is_near

        gives_up = active & (self.monitor.update(error, step) | (self.nit >= self.state.maxiter))
        if step.unsolvable is not None:
            state = self.state
            is_proved = state.is_unsolvable[self.part.positions] | active & step.unsolvable & ~is_near
            state.is_unsolvable = self.part.scatter(state.is_unsolvable, is_proved)
            if (is_new := active & step.unsolvable & ~is_near).any():
                state.proof = self._proof(step, is_new)
            gives_up = gives_up | active & is_proved
        if gives_up.any():
            self.is_over = self.is_over | gives_up
            self.status = np.where(gives_up, self.monitor.reasons(error), self.status)

    def _proof(self, step: Step, is_proved: Mask) -> str:
        explain = self.state.run.explain
        if explain is None or not isinstance(self.problem, LCP):
            return self.stage.method.proof
        return explain(Certificate.of_first(self.problem, step.certificate, is_proved))

    def _report(self, observe: Observer, active: Mask) -> bool:
        state = self.state
        part = self.part
        state.nit = part.scatter(state.nit, self.nit)
        # A callback may keep its state, and ask for the iterates later.
        whole, last, best = state.x, self.last, self.best

        def iterates() -> Vectors:
            return part.merge(whole, where(self.problem.backend, active, last, best))

        return observe(self.name, state.nit, part.scatter(state.error, self.error), iterates)

    def _still_active(self) -> Mask:
        """The verdict waits until no member is left to iterate. One that then fails it goes on."""
        if (self.is_near | self.is_over).all() and self.is_near.any():
            self.solved = self.state.judge(self.problem, self.best)
            self.is_near = self.is_near & self.solved
        return ~(self.is_near | self.is_over)

    def _hand_over(self) -> None:
        state = self.state
        part = self.part
        problem = self.problem
        if self.solved is None or not self.solved.all():
            self._choose_least_wrong()
            is_near = self.error <= problem.tolerance
            self.solved = state.judge(problem, self.best) if is_near.any() else is_near
            if self.stage.is_final_at_rounding:
                state.is_at_rounding = part.scatter(state.is_at_rounding, problem.is_at_rounding(self.best))
        state.x = part.merge(state.x, self.best)
        state.error = part.scatter(state.error, self.error)
        state.solved = part.scatter(state.solved, self.solved)
        state.status = part.scatter(state.status, self.status)

    def _choose_least_wrong(self) -> None:
        """Each member's best candidate by its true error, since the stage may have ranked its iterates by estimates."""
        problem = self.problem
        self.error = np.nan_to_num(problem.error(self.best), nan=np.inf, posinf=np.inf)
        if not np.isfinite(self.error).all():
            problem.system.check_entries()
        candidates = [(self.before, self.state.error[self.part.positions])]
        if self.last is not self.best:
            candidates.append((self.last, problem.error(self.last)))
        for candidate, error in candidates:
            is_better = ~self.is_near & (error < self.error)
            self.best = where(problem.backend, is_better, candidate, self.best)
            self.error = np.where(is_better, error, self.error)
