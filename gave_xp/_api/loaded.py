"""What a prepared solver keeps between solves, and how it notices that the matrices have changed under it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends import Backend, Products, library_of
from .._batch import Members
from .._driver.attempts import Attempts
from .._operators import Operator
from .._policy import Plan
from .._problems import Problem, System
from .._verify import Tolerances
from .call import Data


class Kind(NamedTuple):
    """What the rounds of a solve need to know of a kind of problem. A problem is posed with the caller's backend."""

    matrix_name: str
    attempts: Callable[..., Plan | None]
    prefers_host: Callable[[list[Operator], int], bool]
    build_system: Callable[[list[Operator]], Any]
    pose: Callable[[Any, Backend, Data, Tolerances], Problem]
    # The problem in the caller's units, if it has such a form; and whether array-API code should try that first.
    build_unstudied: Callable[[list[Operator]], Any] | None = None
    pose_unstudied: Callable[[Any, Backend, Data, Tolerances], Problem] | None = None
    tries_unstudied: Callable[[Any, tuple[int, int]], bool] | None = None


class Loaded:
    """The matrices on one backend, and what has been built on them there."""

    def __init__(self, operators: list[Operator], kind: Kind, key: Any = None) -> None:
        self.operators = operators
        self.kind = kind
        self.key = key  # of the backend, and of the matrices' contents if they may change
        self.attempts: tuple[Any, Attempts | None] | None = None  # the last, after the kind of call that they are for
        self.derived: Loaded | None = None  # the last matrix that a fit has made of these, with its weights
        self._placement: tuple[int, bool] | None = None

    @functools.cached_property
    def system(self) -> System:
        return self.kind.build_system(self.operators)

    @functools.cached_property
    def unstudied(self) -> Any:
        return self.kind.build_unstudied and self.kind.build_unstudied(self.operators)

    @functools.cached_property
    def on_host(self) -> "Loaded":
        return Loaded([M.on_host() for M in self.operators], self.kind)

    def prefers_host(self, members: int) -> bool:
        if self._placement is None or self._placement[0] != members:
            self._placement = members, self.kind.prefers_host(self.operators, members)
        return self._placement[1]

    def select(self, members: Members) -> "Loaded":
        return self if members.batch[0] == 1 else Loaded([M.select(members) for M in self.operators], self.kind)


def may_change(matrix: Any, is_copied: bool) -> bool:
    """An optimiser changes tensors in place, and with them any operator that is built on them."""
    return isinstance(matrix, Products) or (library_of(matrix) == "torch" and not is_copied)
