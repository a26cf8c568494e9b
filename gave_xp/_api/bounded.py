"""What the prepared solvers with one matrix and bounds on x share."""

from typing import Any, Self, TypeVar

from .._backends import copy_of
from .._result import Result
from .._types import ArrayLike
from .inputs import as_array
from .options import parse
from .prepared import Prepared

_Result = TypeVar("_Result", bound=Result)


class _Own:
    def __repr__(self) -> str:
        return "<the solver's own>"


OWN: Any = _Own()


class Bounded(Prepared[_Result]):
    def _take_matrix(self, matrix: ArrayLike) -> None:
        """Check its shape, and set `_matrices`, `_m`, `_n` and `_is_plain`."""
        raise NotImplementedError

    def _take_settings(self, lower: ArrayLike, upper: ArrayLike, copy: bool, keywords: Any) -> None:
        self._is_reused = True
        self._keywords = keywords
        self._options = parse(type(self).__name__, keywords)
        self._lower = _bound("lower", lower, copy)
        self._upper = _bound("upper", upper, copy)
        if copy:
            self._keep_copies()

    @classmethod
    def _for_one_call(cls, matrix: ArrayLike) -> Self:
        """A solver with ``copy=False`` and no settings of its own, which the call brings."""
        solver = cls.__new__(cls)
        solver._take_matrix(matrix)
        return solver


def _bound(name: str, value: ArrayLike, copy: bool) -> Any:
    if type(value) is float:
        return value
    array = as_array(name, value)
    if type(value) is int:
        return float(value)
    return copy_of(array) if copy else array
