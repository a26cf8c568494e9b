"""The keywords that every solver takes."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from .._backends import Backend, type_name
from .._kernels.answer import MOST_ITERATIONS
from .._problems import Tolerances
from .._result import State
from .._types import ArrayLike
from ..methods import Auto
from ..methods._base import Method, check_count, check_number
from ..methods._registry import presets, resolve

DEFAULT_RTOL = {32: 1e-5, 64: 1e-8}  # by the bits of the caller's floating type
_AUTO = Auto()


class Keywords(TypedDict, total=False):
    """The options of `gave_xp.solve`, for the functions that share them."""

    method: str | Method
    x0: ArrayLike
    rtol: float | None
    atol: float
    maxiter: int | None
    rng: Any
    callback: Callable[[State], object] | None
    progress: bool
    backend: str | None
    device: Any
    dtype: Any
    time_limit: float | None


@dataclasses.dataclass(slots=True)
class Options:
    """Checked keywords. A small solve takes microseconds, so a default is passed over without a call."""

    method: Any = "auto"
    x0: ArrayLike = None
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    rng: Any = None
    callback: Callable[[State], object] | None = None
    progress: bool = False
    backend: str | None = None
    device: Any = None
    dtype: Any = None
    time_limit: float | None = None
    explain: Callable[[Any], str] | None = None  # no keyword: a front door sets it, for `Run.explain`

    is_automatic: bool = dataclasses.field(init=False)
    is_fused: bool = dataclasses.field(init=False)
    # Whether there may be a first round on the data as given, which cannot be watched; and whether that may be the
    # compiled attempts on float64 NumPy arrays as they are. With maxiter=0, only the full test is asked.
    tries_as_given: bool = dataclasses.field(init=False)
    is_plain: bool = dataclasses.field(init=False)
    step_limit: int = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.method = _AUTO if type(self.method) is str and self.method == "auto" else resolve(self.method)
        if self.rtol is not None:
            self.rtol = _tolerance("rtol", self.rtol)
        if type(self.atol) is not float or self.atol:
            self.atol = _tolerance("atol", self.atol)
        self.step_limit = MOST_ITERATIONS
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)
            self.step_limit = min(int(self.maxiter), MOST_ITERATIONS)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, "a number of seconds, zero or more", lambda value: value >= 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}")
        if self.rng is not None and not (type(self.rng) is int and self.rng >= 0):
            self.rng = _checked_seed(self.rng)

        is_watched = self.callback is not None or self.progress
        self.is_automatic = type(self.method) is Auto
        self.is_fused = getattr(self.method, "fused", True)
        is_preset = self.is_automatic or presets().get(self.method.name) == self.method
        self.tries_as_given = is_preset and not is_watched and self.step_limit > 0
        self.is_plain = (
            self.tries_as_given
            and self.is_fused
            and (self.backend is None or self.backend == "numpy")
            and (self.device is None or str(self.device) == "cpu")
            and (self.dtype is None or type_name(self.dtype) == "float64")
        )

    def tolerances(self, given: Backend) -> Tolerances:
        return Tolerances(DEFAULT_RTOL[given.bits] if self.rtol is None else self.rtol, self.atol)


def parse(caller: str, keywords: Any) -> Options:
    """The options of a call to the public function or class `caller`."""
    if not keywords:
        return _DEFAULTS
    for name in keywords:
        if name not in _NAMES:
            shared = f"besides those in its signature it takes {', '.join(_NAMES)}"
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}; {shared}")
    return Options(**keywords)


def _tolerance(name: str, value: Any) -> float:
    if type(value) is not float or not 0 <= value < math.inf:
        check_number(name, value, "a finite number, zero or more", lambda value: 0 <= value < math.inf)
    return float(value)


def _checked_seed(seed: Any) -> Any:
    """It stays a seed, so that every solve that is given it starts the same stream."""
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator, not {seed!r}") from error
    return copy.deepcopy(seed) if isinstance(seed, list | np.ndarray) else seed


_NAMES = dict.fromkeys(Keywords.__annotations__)
_DEFAULTS = Options()
