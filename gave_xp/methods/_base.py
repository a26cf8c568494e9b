"""What a method is."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._backends import Array
from .._problems import Problem


class Step(NamedTuple):
    """An iterate, which the method must not change afterwards."""

    x: Array
    steps: int | np.ndarray = 1  # what it adds to `nit`, for all members or for each
    estimate: np.ndarray | None = None  # of the relative residual; None has the driver compute it
    effort: float = 1  # in the method's own unit, such as sweeps, in which a stage's limits are set


class Run:
    """What the driver shares with a method. It updates `left` and `active` before each stretch."""

    left: float  # steps that `maxiter` still allows
    active: np.ndarray  # members still being solved; work on the others may be skipped

    def __init__(self, seed: Any, watched: bool) -> None:
        self._seed, self.watched = seed, watched  # whether a callback waits for each check

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)


class Stage(NamedTuple):
    """One method on one route, and when to give it up."""

    method: "Method"
    limit: float | None = None  # of effort; by default the method's own
    patience: float | None = None  # effort without progress; by default the method's own
    forecast: bool = False  # leave as soon as the rate shows that `limit` will not be enough
    balanced: bool = False  # work on the equilibrated problem
    start: str | int = "best"  # or "given", or the seed of a random point
    only: np.ndarray | None = None  # the members that it is for, if not for all
    finds_nan: bool = False  # a NaN in the matrices is sure to show here, so the test for one can wait


@dataclasses.dataclass(frozen=True)
class Method:
    """The base of all methods: a frozen dataclass of options, with `iterate` and a `name`."""

    name: ClassVar[str]
    limit: ClassVar[float] = 200  # effort after which it ends, unless `maxiter` is given
    patience: ClassVar[float] = 10  # effort without progress after which it has stalled
    on_host: ClassVar[bool] = False  # whether it copies the problem to the host

    @classmethod
    def presets(cls) -> list["Method"]:
        """The instances that can be asked for by their names."""
        return [cls()]

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        """Advance from x, and yield after each stretch of work. The driver decides when to stop."""
        raise NotImplementedError

    def route(self, problem: Problem) -> Iterator[Stage]:
        """The stages to try in turn, on the members that are still unsolved."""
        yield Stage(self)

    def advice(self, problem: Problem) -> str:
        """What to tell the caller if it stalls or diverges."""
        return "Try method='auto', which scales the problem and falls back on other methods."


def check_number(name: str, value: Any, expected: str, holds: Any, kind: type = numbers.Real) -> None:
    """Raise unless `value` is a number of the right kind for which the function `holds` is true."""
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(f"{name} must be {expected}, not {value!r}")
    if not holds(value):
        raise ValueError(f"{name} must be {expected}, not {value!r}")


def check_count(name: str, value: Any, least: int) -> None:
    check_number(name, value, f"an integer of at least {least}", lambda count: count >= least, numbers.Integral)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
