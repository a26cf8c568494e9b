"""What a prepared solver keeps between solves, and how it notices that the matrices have changed under it."""

import functools
from collections.abc import Callable
from typing import Any

from .._backends import Products, library_of
from .._kernels.choose import WholeSolver
from .._operators import Operator
from .._problems import System


class Loaded:
    """The matrices on one backend, and what has been built on them there."""

    def __init__(self, operators: list[Operator], build: Callable[[list[Operator]], System], key: Any) -> None:
        self.operators = operators
        self._build = build
        self.key = key  # of the backend, and of the matrices' contents if they may change
        self.kernel: tuple[Any, WholeSolver] | None = None  # the last one, and the kind of call that it is for

    @functools.cached_property
    def system(self) -> System:
        return self._build(self.operators)


def may_change(matrix: Any, is_copied: bool) -> bool:
    """An optimiser changes tensors in place, and with them any operator that is built on them."""
    return isinstance(matrix, Products) or (library_of(matrix) == "torch" and not is_copied)
