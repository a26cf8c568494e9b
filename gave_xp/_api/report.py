"""One round of the driver as the caller sees it: its history, progress and callbacks."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from .. import _policy as policy
from .._batch import where
from .._driver import messages
from .._driver.loop import Driver
from .._driver.outcome import Outcome, Record
from .._problems import Problem
from .._problems.as_given import AsGiven
from .._result import State
from .._types import Array, Counts, Numbers, Vectors
from ..methods._base import Run
from .call import Call

Show = Callable[[str, Numbers], None]


def drive(
    call: Call,
    problem: Problem,
    x0: Vectors | None,
    earlier: Outcome | None = None,
    tried: Collection[str] = (),
    is_late: bool = False,
) -> Outcome:
    """Solve a problem from x0, or go on from an `earlier` round, in which the methods `tried` had their turn.

    If it `is_late`, no step is taken.
    """
    options = call.options
    method = options.method
    backend = problem.backend
    maxiter = math.inf if options.maxiter is None else options.maxiter
    run = Run(options.rng, options.callback is not None, has_guess=x0 is not None, deadline=call.clock.deadline)
    run.explain = options.explain
    start = problem.start(None if x0 is None else backend.cast(x0), may_move=maxiter > 0)
    driver = Driver(problem, start, maxiter, run)
    report = _Report(call, driver)
    if earlier is not None and earlier.nit.any():
        x = problem.start(backend.cast(earlier.x), may_move=True)
        driver.take_over(where(backend, earlier.nit > 0, x, start), earlier.nit)
    is_first_round = isinstance(problem, AsGiven) and not is_late
    if is_late:
        driver.is_out_of_time = True
    elif is_first_round:
        driver.follow(policy.first_route(problem), report.observe)
    else:
        method.check_suits(problem)
        with _progress_bar(driver) if options.progress else contextlib.nullcontext() as report.show:
            driver.drive(method, policy.route(method, tried), report.observe)
    if not is_first_round:
        driver.conclude(method)
    norms, extra = problem.report(driver.x)
    return Outcome(
        x=problem.answer(driver.x),
        extra=extra,
        solved=driver.solved,
        unsolvable=driver.is_unsolvable,
        status=np.where(driver.solved, 0, driver.status),
        nit=driver.nit,
        residual_norm=norms,
        route=driver.route,
        history=report.history,
        reason="" if is_first_round else messages.reason(driver, method, call.given),
    )


class _Report:
    """Turns the driver's flat numbers, in its own units, into the caller's."""

    def __init__(self, call: Call, driver: Driver) -> None:
        self.call = call
        self.problem = driver.problem
        self.show: Show | None = None
        self.history: list[Record] = []
        self.record("start", driver.nit, driver.error)

    def record(self, name: str, nit: Counts, errors: Numbers) -> None:
        norms = np.fmin(errors * self.problem.reference, np.inf)  # which turns NaN into infinity
        self.history.append(Record(int(nit.max(initial=0)), norms, name))

    def observe(self, name: str, nit: Counts, errors: Numbers, iterates: Callable[[], Vectors]) -> bool:
        call = self.call
        problem = self.problem
        self.record(name, nit, errors)
        if self.show:
            self.show(name, errors)
        if call.options.callback is None:
            return False

        def x() -> Array:
            with call.given.scope():  # a callback may keep its state, and ask after the solve
                return call.layout.restore(problem.answer(iterates()))

        def residual_norm() -> Array:
            with call.given.scope(), np.errstate(all="ignore"):
                return call.numbers(problem.report(iterates()).residual_norm)

        try:
            call.options.callback(State(call.numbers(nit), name, x, residual_norm))
        except StopIteration:
            return True
        return False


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
