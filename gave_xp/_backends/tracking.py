"""Which of a caller's values carry derivatives. None of this imports torch: without it there are none."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._types import Array, ArrayLike, HostArray
from .base import Backend
from .choice import device_of, library_of, to_numpy
from .products import Products

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _has_torch() -> bool:
    return sys.modules.get("torch") is not None


def is_tracked(value: ArrayLike) -> bool:
    """Whether a gradient is being recorded for a tensor, or it has a tangent; of a list, whether for any entry."""
    if not _has_torch():
        return False
    if isinstance(value, list | tuple):
        return any(is_tracked(entry) for entry in value if type(entry) not in (float, int))
    if library_of(value) != "torch":
        return False
    from . import transforms

    return transforms.is_tracked(value)


def autograd_for(backend: Backend, values: Iterable[ArrayLike]) -> Any:
    """An `Autograd` if the backend is torch and any of the values carries a derivative, and else None."""
    if backend.name != "torch":
        return None
    from .autograd import Autograd

    autograd = Autograd(backend)
    are_tracked = [autograd.is_tracked(value) for value in values]  # all are asked, since an operator may be refused
    return autograd if any(are_tracked) else None


def recording(value: ArrayLike) -> contextlib.AbstractContextManager[Any]:
    """A context in which what is derived from a tensor stays in the caller's graph, even under `no_grad`."""
    if library_of(value) != "torch":
        return contextlib.nullcontext()
    from . import autograd

    return autograd.recording(value)


def copy_of(matrix: ArrayLike) -> ArrayLike:
    """A copy that later changes to the caller's matrix do not reach. A tensor's stays in the caller's graph."""
    if isinstance(matrix, Products):
        return matrix
    library = library_of(matrix)
    if library == "torch":
        return uncompiled(_tracked_copy)(matrix)
    if library == "other":
        return matrix.__array_namespace__().asarray(matrix, copy=True)
    if isinstance(matrix, np.ndarray):
        return matrix.copy(order="K")
    if library == "cupy":
        with device_of(matrix):  # a copy lands on the current device
            return matrix.copy()
    return matrix.copy()


def _tracked_copy(tensor: Array) -> Array:
    from . import autograd

    return autograd.frozen_copy(tensor)


# `torch.func` and `torch.compile`: see `transforms`.


def is_transforming() -> bool:
    if not _has_torch():
        return False
    from . import transforms

    return transforms.is_transforming()


def is_wrapped(value: ArrayLike) -> bool:
    from . import transforms

    return transforms.is_wrapped(value)


def for_display(array: ArrayLike) -> HostArray:
    """`to_numpy`, which also sees through a transform."""
    if library_of(array) != "torch":
        return to_numpy(array)
    from . import transforms

    return transforms.underlying(array)


def call_unwrapped(
    function: Callable[..., tuple[Array, ...]], tensors: Sequence[Array], ranks: Sequence[int], batch_ndim: int
) -> tuple[Array, ...]:
    from . import transforms

    return transforms.call_unwrapped(function, tensors, ranks, batch_ndim)


def uncompiled(function: _Function) -> _Function:
    if "torch._dynamo" not in sys.modules:
        return function
    from . import transforms

    return transforms.uncompiled(function)
