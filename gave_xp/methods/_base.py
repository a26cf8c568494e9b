"""What a method is."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._problems import Complementarity, Problem, Regression, Ridge
from .._types import Counts, Mask, Numbers, Rng, Vectors

_KINDS = {Complementarity: "an LCP or NNLS", Regression: "NNLS or a ridge regression", Ridge: "a ridge regression"}


class Step(NamedTuple):
    """An iterate, which the method must not change afterwards."""

    x: Vectors
    steps: int | Counts = 1  # what it adds to `nit`, for all members or for each
    estimate: Numbers | None = None  # of the relative error; None has the driver compute it
    effort: float = 1  # in the method's own unit, such as sweeps, in which a stage's budget is set
    remaining: float | None = None  # the effort still needed, if the method can forecast it better than the driver
    unsolvable: Mask | None = None  # the members that it has proved to have no solution
    certificate: Vectors | None = None  # Farkas's, for those members, if that is how it did so


class Run:
    """What the driver shares with a method. It updates `left` and `active` before each stretch."""

    left: float  # steps that `maxiter` still allows
    active: Mask  # members still being solved; work on the others may be skipped
    explain: Callable[[Any], str] | None = None  # puts a Farkas certificate in the terms of the caller's problem

    def __init__(self, seed: Any, watched: bool, has_guess: bool, deadline: float = math.inf) -> None:
        self._seed = seed
        self.watched = watched  # whether a callback waits for each check
        self.has_guess = has_guess  # whether the caller gave a start
        self.deadline = deadline  # on the clock `time.monotonic`

    @functools.cached_property
    def rng(self) -> Rng:
        return np.random.default_rng(self._seed)


@dataclasses.dataclass(frozen=True)
class Method:
    """The base of all methods: a frozen dataclass of options, with `iterate` and a `name`."""

    name: ClassVar[str]
    limit: ClassVar[float] = 200  # effort after which it ends, unless `maxiter` is given
    patience: ClassVar[float] = 10  # effort without progress after which it has stalled
    on_host: ClassVar[bool] = False  # whether it copies the problem to the host
    takes: ClassVar[type[Problem]] = Problem
    proof: ClassVar[str] = ""  # what to tell the caller when it has proved that there is no solution

    @classmethod
    def presets(cls) -> list["Method"]:
        """The instances that can be asked for by their names."""
        return [cls()]

    @property
    def needs_entries(self) -> bool:
        """Whether it reads rows or entries, which a matrix-free operator does not show."""
        return False

    def check_suits(self, problem: Problem) -> None:
        """Raise if a caller has named it for a problem that it cannot take."""
        if not isinstance(problem, self.takes):
            raise ValueError(f"method {self.name!r} needs {_KINDS[self.takes]}; use 'auto' with others")
        if self.needs_entries and not problem.traits.has_entries:
            raise ValueError(
                f"method {self.name!r} needs the rows of a matrix, which a matrix-free operator does not show; "
                "use 'auto' or 'newton'"
            )

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        """Advance from x, and yield after each stretch of work. The driver decides when to stop."""
        raise NotImplementedError

    def advice(self, problem: Problem) -> str:
        """What to tell the caller if it stalls or diverges."""
        return "Try method='auto', which scales the problem and falls back on other methods."


def check_number(name: str, value: Any, expected: str, holds: Callable[[Any], bool], kind: type = numbers.Real) -> None:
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
