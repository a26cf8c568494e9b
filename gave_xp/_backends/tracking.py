"""Which of a caller's values carry derivatives. None of this imports torch: without it there are none."""

import importlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._types import ArrayLike
from .base import Backend
from .choice import library_of
from .products import Products


def _autograd() -> Any:
    return importlib.import_module(".autograd", __package__)


def is_tracked(value: ArrayLike) -> bool:
    """Whether a gradient is being recorded for a tensor, or it has a tangent; of a list, whether for any entry."""
    if "torch" not in sys.modules:
        return False
    if isinstance(value, list | tuple):
        return any(is_tracked(entry) for entry in value if type(entry) not in (float, int))
    return library_of(value) == "torch" and _autograd().is_tracked(value)


def autograd_for(backend: Backend, values: Iterable[ArrayLike]) -> Any:
    """An `Autograd` if the backend is torch and any of the values carries a derivative, and else None."""
    if backend.name != "torch":
        return None
    autograd = _autograd().Autograd(backend)
    return autograd if any(map(autograd.is_tracked, values)) else None


def copy_of(matrix: ArrayLike) -> ArrayLike:
    """A copy that later changes to the caller's matrix do not reach. A tensor's stays in the caller's graph."""
    if isinstance(matrix, Products):
        return matrix
    library = library_of(matrix)
    if library == "torch":
        return _autograd().tracked_copy(matrix)
    if library == "other":
        return matrix.__array_namespace__().asarray(matrix, copy=True)
    if isinstance(matrix, np.ndarray):
        return matrix.copy(order="K")
    return matrix.copy()
