"""One run of the driver as the caller sees it: progress, callbacks, and the result."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Layout, where
from .._driver.loop import Driver
from .._kernels.answer import Answer
from .._problems import Problem
from .._result import Check, Result, State, Status
from .._types import Counts, HostArray, Mask, Numbers, Vectors
from ..methods._base import Run
from . import messages
from .options import Options

Show = Callable[[str, Numbers], None]


class Call(NamedTuple):
    """One call's arguments, checked for their shapes but still the caller's own."""

    given: Backend  # the caller's library, device and floating type
    layout: Layout
    arrays: dict[str, Any]
    options: Options
    deadline: float

    def numbers(self, values: HostArray) -> Any:
        """One number for each member, as the caller gets it."""
        if not self.layout.shape:
            return values.item()
        return self.given.put(self.layout.restore_flat(values).copy())

    def check(self, nit: Counts, norms: Numbers, method: str) -> Check:
        shaped = self.layout.restore_flat(norms) if self.layout.shape else norms.item()
        return Check(int(nit.max(initial=0)), shaped, method)


class Outcome(NamedTuple):
    result: Result
    solved: Mask


def drive(call: Call, problem: Problem, x0: Vectors | None, kind: type[Result], left: Answer | None = None) -> Outcome:
    """Solve a problem from x0, or go on from what a kernel has `left`."""
    options = call.options
    if options.method.needs_entries and not problem.traits.has_entries:
        raise ValueError(
            f"method {options.method.name!r} needs the rows of a matrix, which a matrix-free operator does not show; "
            "use 'auto' or 'newton'"
        )
    run = Run(options.rng, watched=options.callback is not None, has_guess=x0 is not None, deadline=call.deadline)
    driver = Driver(problem, problem.start(x0), math.inf if options.maxiter is None else options.maxiter, run)
    report = _Report(call, driver)
    if left is not None and _take_over(driver, left):
        report.record(left.method, driver.nit, driver.error)
    with _progress_bar(driver) if options.progress else contextlib.nullcontext() as report.show:
        driver.drive(options.method, report.observe)
    return Outcome(report.result(kind), driver.solved)


def _take_over(driver: Driver, left: Answer) -> bool:
    """Give the driver the points of a kernel that are of any use, and say whether a step was taken for them."""
    problem = driver.problem
    backend = problem.backend
    points = left.x.reshape(*problem.batch, -1)
    is_useful = np.isfinite(points).all(axis=-1).ravel()
    if not is_useful.any():
        return False
    x = where(backend, is_useful, problem.start(backend.put(points)), driver.start)
    driver.take_over(x, np.where(is_useful, left.nit, 0), left.method)
    return bool(driver.nit.any())


class _Report:
    """Turns the driver's flat numbers, in its own units, into the caller's."""

    def __init__(self, call: Call, driver: Driver) -> None:
        self.call = call
        self.driver = driver
        self.problem = driver.problem
        self.show: Show | None = None
        self.history: list[Check] = []
        self.record("start", driver.nit, driver.error)

    def record(self, name: str, nit: Counts, errors: Numbers) -> None:
        norms = np.fmin(errors * self.problem.reference, np.inf)  # which turns NaN into infinity
        self.history.append(self.call.check(nit, norms, name))

    def observe(self, name: str, nit: Counts, errors: Numbers, iterates: Callable[[], Vectors]) -> bool:
        call = self.call
        problem = self.problem
        self.record(name, nit, errors)
        if self.show:
            self.show(name, errors)
        if call.options.callback is None:
            return False

        def x() -> Any:
            with call.given.scope():  # a callback may keep its state, and ask after the solve
                return call.layout.restore(problem.answer(iterates()))

        def residual_norm() -> Any:
            with call.given.scope(), np.errstate(all="ignore"):
                point = iterates()
                return call.numbers(problem.report(point, problem.verified_error(point))["residual_norm"])

        try:
            call.options.callback(State(call.numbers(nit), name, x, residual_norm))
        except StopIteration:
            return True
        return False

    def result(self, kind: type[Result]) -> Result:
        call = self.call
        driver = self.driver
        method = call.options.method
        fields = {
            name: call.layout.restore(value) if value.ndim == 3 else call.numbers(value)
            for name, value in self.problem.report(driver.x, driver.verified).items()
        }
        status = call.numbers(driver.status)
        return kind(
            x=call.layout.restore(self.problem.answer(driver.x)),
            success=call.numbers(driver.solved),
            status=status if call.layout.shape else Status(status),
            message=messages.describe(driver, method, call.given, is_batch=bool(call.layout.shape)),
            nit=call.numbers(driver.nit),
            method=_summary(driver.route) or method.name,
            history=tuple(self.history),
            **fields,
        )


def _summary(route: list[str]) -> str:
    """The methods in the order of their first runs, and the last to run. Restarts are left to the history."""
    names = list(dict.fromkeys(route))
    if names[-1:] != route[-1:]:
        names.append(route[-1])
    return " -> ".join(names)


@contextlib.contextmanager
def _progress_bar(driver: Driver) -> Iterator[Show]:
    """A bar that fills with the digits gained, since the number of iterations is not known ahead."""
    from tqdm import tqdm

    def digits_left(errors: Numbers) -> float:
        return float(np.log10(np.nan_to_num(errors / driver.problem.goal, nan=1e300).max(initial=1)))

    total = max(digits_left(driver.error), 1e-9)
    with tqdm(total=total, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=0) as bar:

        def show(name: str, errors: Numbers) -> None:
            bar.set_description_str(name, refresh=False)
            bar.set_postfix_str(f"relative error {errors.max():.1e}", refresh=False)
            gained = min(total, total - digits_left(errors))
            bar.update(max(0.0, gained - bar.n))

        yield show
