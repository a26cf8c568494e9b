"""Running opaque code under `torch.func` and `torch.compile`.

A transform wraps its tensors, and kernels cannot read those. The `forward` of an autograd function is given the plain
tensors underneath, with every `vmap` turned into a leading dimension by the function's own rule.
"""

import contextlib
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad

from .._types import Array
from .choice import is_sparse

_Function = TypeVar("_Function", bound=Callable[..., Any])

_UNCOMPILED: dict[Any, Any] = {}  # not `functools.cache`, which the compiler warns of
_DEPTH = "_C._functorch.get_dynamic_layer_stack_depth"


def _find(name: str) -> Any:
    try:
        return operator.attrgetter(name)(torch)
    except AttributeError:
        return None


def private(name: str) -> Any:
    """A function of torch's that has no public counterpart. A plain solve and its backward pass do without them."""
    function = _find(name)
    if function is None:
        raise RuntimeError(
            f"torch {torch.__version__} lacks torch.{name}, which gave_xp needs for torch.func and for forward mode. "
            "Use backward() or torch.autograd.grad, or another version of torch."
        )
    return function


def is_transforming() -> bool:
    """Whether this code is called from inside a transform of `torch.func`. If torch will not say, it is not."""
    ask = _find("_C._are_functorch_transforms_active") or _find(_DEPTH)
    return ask is not None and bool(ask())


def depth() -> int:
    """How many transforms are around this code."""
    return private(_DEPTH)()


def is_wrapped(value: Any) -> bool:
    if not isinstance(value, torch.Tensor):
        return False
    if ask := _find("_C._functorch.is_functorch_wrapped_tensor"):
        return ask(value)
    try:
        value.untyped_storage()
    except NotImplementedError as error:  # a wrapper has none
        return "Sparse" not in str(error)
    return False


def is_tracked(tensor: Array) -> bool:
    # `no_grad` does not stop forward mode.
    if is_sparse(tensor) and not is_wrapped(tensor):
        return tensor.requires_grad and torch.is_grad_enabled()
    if is_transforming():
        uses = Uses(tensor)
        return (uses.has_gradient and torch.is_grad_enabled()) or uses.has_tangent
    if _find(_DEPTH) is None and is_wrapped(tensor):
        depth()  # which says why the transform went unnoticed
    return (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None


def underlying(tensor: Array) -> Array:
    """The numbers inside all wrappers, on the host. They have a dimension for each `vmap`, so are only for show."""
    while is_wrapped(tensor):
        tensor = private("_C._functorch.get_unwrapped")(tensor)
    with outside_transforms(tensor):
        return tensor.numpy(force=True)


def outside_transforms(tensor: Array) -> contextlib.AbstractContextManager[Any]:
    """For work on a sparse tensor that no transform has wrapped. They would wrap the results, and cannot."""
    if is_wrapped(tensor) or not is_transforming():
        return contextlib.nullcontext()
    return private("_C._DisableFuncTorch")()


def uncompiled(function: _Function) -> _Function:
    """The function as a graph break: `torch.compile` would otherwise trace it, and all that it calls."""
    # The compiler is slow to import, and cannot be at work if nobody has imported it.
    if "torch._dynamo" not in sys.modules:
        return function
    if function not in _UNCOMPILED:
        _UNCOMPILED[function] = _disabled(function)
    return _UNCOMPILED[function]


def _disabled(function: _Function) -> _Function:
    try:
        return torch.compiler.disable(function, reason="a solve cannot be traced: its steps depend on the data")
    except TypeError:  # an older torch takes no reason
        return torch.compiler.disable(function)


def batch_first(tensor: Array, dimension: int | None, ndim: int) -> Array:
    """With the dimension that is mapped over in front, and `ndim` others, so that it broadcasts against its peers."""
    if dimension is None:
        return tensor
    tensor = tensor.movedim(dimension, 0)
    padding = (1,) * (ndim + 1 - tensor.ndim)
    return tensor.reshape(len(tensor), *padding, *tensor.shape[1:])


def call_unwrapped(
    function: Callable[..., tuple[Array, ...]], tensors: Sequence[Array], ranks: Sequence[int], batch_ndim: int
) -> tuple[Array, ...]:
    """Call a function that broadcasts over leading dimensions, once, on plain tensors. It gets no derivatives.

    `ranks` counts the trailing dimensions of each tensor that are not part of the batch.
    """
    return _Unwrapped.apply(function, tuple(ranks), batch_ndim, *(tensor.detach() for tensor in tensors))


class _Unwrapped(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, ranks: tuple[int, ...], batch_ndim: int, *tensors: Array) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, ranks: tuple[int, ...], batch_ndim: int, *tensors: Array) -> Any:
        parts = zip(tensors, in_dims[3:], ranks, strict=True)
        batched = [batch_first(tensor, dimension, batch_ndim + rank) for tensor, dimension, rank in parts]
        outputs = _Unwrapped.apply(function, ranks, batch_ndim + 1, *batched)
        return outputs, (0,) * len(outputs)


class Uses:
    """What the transforms around the caller do with a tensor. The tensor itself shows only the innermost one's part."""

    has_gradient = False
    has_tangent = False
    is_mapped = False

    def __init__(self, tensor: Array) -> None:
        _Inspect.apply(tensor, self)


class _Inspect(torch.autograd.Function):
    """Each transform calls its own rule, if it has a part in the tensor."""

    @staticmethod
    def forward(tensor: Array, uses: Uses) -> Array:
        return torch.zeros(())

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        tensor, context.uses = inputs
        context.uses.has_gradient |= tensor.requires_grad

    @staticmethod
    def jvp(context: Any, tangent: Array, _: None) -> Array:
        context.uses.has_tangent = True
        return torch.zeros(())

    @staticmethod
    def vmap(info: Any, in_dims: Any, tensor: Array, uses: Uses) -> Any:
        uses.is_mapped = True
        return _Inspect.apply(tensor, uses), None
