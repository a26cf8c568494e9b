"""What every public solver does around the driver: check the options, report progress and build the result."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypedDict

import numpy as np

from .._backends import Array, Backend, choose
from .._batch import Layout
from .._driver.loop import Driver
from .._problems import Problem
from .._result import Check, ConvergenceWarning, LCPResult, RegressionResult, Result, State, Status
from ..methods._base import Method, Run, check_count, check_number
from ..methods._registry import resolve
from .inputs import as_array

DEFAULT_RTOL = {32: 1e-5, 64: 1e-8}
SOLVED = "Solved, and verified on the data as given."


class Keywords(TypedDict, total=False):
    """The options of `gave_xp.solve`, for the functions that share them."""

    method: str | Method
    x0: Any
    rtol: float | None
    atol: float
    maxiter: int | None
    rng: Any
    callback: Callable[[State], object] | None
    progress: bool
    backend: str | None
    device: Any
    dtype: Any


@dataclasses.dataclass
class Options:
    method: Any = "auto"
    x0: Any = None
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    rng: Any = None
    callback: Callable[[State], object] | None = None
    progress: bool = False
    backend: str | None = None
    device: Any = None
    dtype: Any = None

    def __post_init__(self) -> None:
        self.method = resolve(self.method)
        for name, value in (("rtol", 0.0 if self.rtol is None else self.rtol), ("atol", self.atol)):
            check_number(name, value, "a finite number, zero or more", lambda value: 0 <= value < math.inf)
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}")
        if self.rng is not None and not (type(self.rng) is int and self.rng >= 0):
            try:
                self.rng = np.random.default_rng(self.rng)
            except (TypeError, ValueError) as error:
                raise type(error)(f"rng must be a seed or a numpy.random.Generator, not {self.rng!r}") from error

    def arrays(self, **values: Any) -> tuple[Backend, dict[str, Any]]:
        """The backend for a call, and its array arguments by name, with `x0` if there is one."""
        values |= {} if self.x0 is None else {"x0": self.x0}
        arrays = {name: as_array(name, value) for name, value in values.items()}
        return choose(arrays, self.backend, self.device, self.dtype), arrays

    def tolerance(self, given: Backend, reference: np.ndarray) -> np.ndarray:
        """max(atol, rtol·reference), over the reference. If that is zero, x = 0 solves the problem exactly."""
        rtol = DEFAULT_RTOL[given.bits] if self.rtol is None else self.rtol
        if not self.atol:
            return np.full(reference.size, float(rtol))
        return np.maximum(rtol, self.atol / reference.clip(given.tiny)).clip(max=1e300)


class Posed(NamedTuple):
    """A caller's problem, ready to solve."""

    problem: Problem
    layout: Layout
    x0: Array | None
    attach: Callable[[Any, Array, np.ndarray], dict[str, Array]] | None = None  # see `gave_xp._gradients`


def run(given: Backend, options: Options, pose: Callable[[], Posed]) -> Any:
    """Pose a problem and solve it. The caller is a public function, whose own caller any warning names."""
    with given.scope(), np.errstate(all="ignore"):
        posed = pose()
        problem = posed.problem
        driver = Driver(problem, problem.start(posed.x0), options.maxiter, Run(options.rng, bool(options.callback)))
        report = _Report(given, posed, driver, options)
        with _progress_bar(driver) if options.progress else contextlib.nullcontext() as report.show:
            driver.drive(options.method, report.observe)
        result = report.result()
    if driver.status.any():
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


class _Report:
    """Turns the driver's flat numbers, in its own units, into the caller's."""

    def __init__(self, given: Backend, posed: Posed, driver: Driver, options: Options) -> None:
        self.given, self.problem, self.layout, self.attach = given, posed.problem, posed.layout, posed.attach
        self.driver, self.options = driver, options
        self.show: Callable[[str, np.ndarray], None] | None = None
        self.history: list[Check] = []
        self._record("start", driver.error)

    def _numbers(self, values: np.ndarray) -> Any:
        if not self.layout.shape:
            return values.item()
        return self.given.put(self.layout.restore_flat(values).copy())

    def _record(self, name: str, errors: np.ndarray) -> None:
        norms = np.fmin(errors * self.problem.reference, np.inf)  # which turns NaN into infinity
        shaped = self.layout.restore_flat(norms) if self.layout.shape else norms.item()
        self.history.append(Check(int(self.driver.nit.max(initial=0)), shaped, name))

    def observe(self, name: str, errors: np.ndarray, iterate: Callable[[], Array]) -> bool:
        self._record(name, errors)
        if self.show:
            self.show(name, errors)
        if self.options.callback is None:
            return False
        problem = self.problem

        def residual_norm() -> Any:
            with self.given.scope(), np.errstate(all="ignore"):
                x = iterate()
                return self._numbers(problem.report(x, problem.verified_error(x))["residual_norm"])

        nit = self._numbers(self.driver.nit)
        state = State(nit, name, lambda: self.layout.restore(problem.answer(iterate())), residual_norm)
        try:
            self.options.callback(state)
        except StopIteration:
            return True
        return False

    def result(self) -> Result:
        problem, driver, method = self.problem, self.driver, self.options.method
        fields = {
            name: self.layout.restore(value) if value.ndim == 3 else self._numbers(value)
            for name, value in problem.report(driver.x, driver.verified).items()
        }
        x, status, solved = self.layout.restore(problem.answer(driver.x)), self._numbers(driver.status), driver.solved
        kind = LCPResult if "w" in fields else RegressionResult if "optimality" in fields else Result
        result = kind(
            x=x,
            success=self._numbers(solved),
            status=status if self.layout.shape else Status(status),
            message=self._message(),
            nit=self._numbers(driver.nit),
            method=_told(driver.route) or method.name,
            history=tuple(self.history),
            **fields,
        )
        return dataclasses.replace(result, **self.attach(result, driver.x, solved)) if self.attach else result

    def _message(self) -> str:
        driver, status = self.driver, self.driver.status
        if not status.any():
            return SOLVED
        worst = Status(int(np.bincount(status[status > 0]).argmax()))
        error = driver.verified[status == worst].max()
        advice = self.options.method.advice(self.problem) if worst in (Status.STALLED, Status.DIVERGED) else ""
        if worst == Status.STALLED and error < 1e3 * self.given.eps:
            wider = " or pass dtype=float64" * (self.given.bits == 32)
            advice = f"That is as far as rounding allows: raise rtol{wider}."
        text = {
            Status.MAXITER: "The iteration limit came at a relative error of {}. Raise maxiter, or try another method.",
            Status.STALLED: "Progress stalled at a relative error of {}.",
            Status.DIVERGED: "The iterates diverged; the best had a relative error of {}.",
            Status.LEAST_SQUARES: "No exact solution was found. x is a local least-squares point, with a relative "
            "residual of {}. With noisy data that is expected: set rtol or atol above the noise to accept it.",
            Status.STOPPED: "The callback stopped the solve at a relative error of {}.",
        }[worst].format(f"{error:.2g}")
        count = f"{np.count_nonzero(status)} of {status.size} problems were not solved. " if self.layout.shape else ""
        return f"{count}{text} {advice}".strip()


def _told(route: list[str]) -> str:
    """The methods in the order of their first runs, and the last to run. Restarts are left to the history."""
    names = list(dict.fromkeys(route))
    return " -> ".join(names if names[-1:] == route[-1:] else [*names, route[-1]])


@contextlib.contextmanager
def _progress_bar(driver: Driver) -> Iterator[Callable[[str, np.ndarray], None]]:
    """A bar that fills with the digits gained, since the number of iterations is not known ahead."""
    from tqdm import tqdm

    goal = driver.problem.tolerance.clip(driver.problem.backend.eps)

    def digits_left(errors: np.ndarray) -> float:
        return float(np.log10(np.nan_to_num(errors / goal, nan=1e300).max(initial=1)))

    total = max(digits_left(driver.error), 1e-9)
    with tqdm(total=total, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=0) as bar:

        def show(name: str, errors: np.ndarray) -> None:
            bar.set_description_str(name, refresh=False)
            bar.set_postfix_str(f"relative error {errors.max():.1e}", refresh=False)
            bar.update(max(0.0, min(total, total - digits_left(errors)) - bar.n))

        yield show
