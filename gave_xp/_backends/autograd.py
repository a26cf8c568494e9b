"""A caller's arguments as parts of torch's graph, in reverse and in forward mode."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from .._types import Array, ArrayLike
from . import factors, implicit
from .base import Backend
from .choice import csr_parts, is_sparse, to_numpy
from .factors import DenseFactor, DiagonalFactor, Factor, LeadingFactor, OperatorFactor, SparseFactor
from .products import Products
from .pytorch import quiet_sparse
from .transforms import Uses, depth, is_tracked, is_wrapped, outside_transforms

_SPARSE_STEPS = 6  # how far back a sparse matrix's constructor is looked for: past a copy, a sum, a change of layout
_NO_SECOND_DERIVATIVES = (
    "torch.sparse_coo_tensor takes second derivatives in its values for zero, so a solution has first derivatives "
    "only: pass a dense matrix, a sparse leaf tensor, or one from to_sparse()"
)


@contextlib.contextmanager
def recording(tensor: Array) -> Iterator[None]:
    """For what a solver derives from a tensor and keeps. One that is built under `no_grad` may be used outside it."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        with torch.enable_grad(), quiet_sparse(), outside_transforms(tensor):
            yield


def frozen_copy(tensor: Array) -> Array:
    """It keeps the present values, and passes its derivatives on to the tensor."""
    with recording(tensor):
        frozen = tensor.clone()
        if frozen.requires_grad and not is_wrapped(frozen):
            frozen.__deepcopy__ = _DeepCopy(tensor, frozen.detach())
            frozen.__getstate__ = dict  # a pickled tensor becomes a leaf, and does without that
    return frozen


class _DeepCopy(NamedTuple):
    """torch copies only the leaves of a graph. A copy of a model is to get its gradients in its own parameters."""

    source: Array
    values: Array

    def __call__(self, memo: dict[int, Any]) -> Array:
        other = frozen_copy(copy.deepcopy(self.source, memo) if self.source.is_leaf else self.source)
        with torch.no_grad():
            other.copy_(self.values)
        other.__deepcopy__ = other.__deepcopy__._replace(values=self.values)
        return other


class Autograd:
    """What the code that states the derivatives needs of torch."""

    detach = staticmethod(torch.detach)
    times = staticmethod(factors.times)
    transposed = staticmethod(factors.transposed)
    newton_step = staticmethod(implicit.newton_step)
    first_order_only = staticmethod(implicit.first_order_only)

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.xp = backend.xp
        self._operators: dict[Products, bool] = {}  # whether each has parameters, which takes a product to find out

    def is_tracked(self, value: ArrayLike) -> bool:
        if isinstance(value, Products):
            if value not in self._operators:
                self._operators[value] = value.takes_tensors and self._has_parameters(value)
            return self._operators[value]
        return isinstance(value, torch.Tensor) and is_tracked(value)

    def _has_parameters(self, operator: Products) -> bool:
        image = operator.call("matvec", self.backend.full((operator.shape[1],), 0).to(operator.dtype))
        if is_wrapped(image) and Uses(image).is_mapped:
            raise RuntimeError(
                f"{operator.name} is an operator whose parameters are mapped over, but there is no batch of "
                "operators: loop over them, or pass dense matrices"
            )
        return self.is_tracked(image)

    def tensor(self, value: ArrayLike) -> Array:
        """A dense argument on the solve's device and in its type, still part of the caller's graph."""
        backend = self.backend
        if isinstance(value, torch.Tensor):
            return value.to(backend.device, backend.dtype)
        return backend.put(np.array(to_numpy(value), dtype=backend.host_dtype))

    def diagonal(self, value: ArrayLike) -> Factor:
        return DiagonalFactor(self.tensor(value), is_tracked=self.is_tracked(value))

    def leading(self, rows: int, columns: int) -> Factor:
        return LeadingFactor(None, (rows, columns))

    def matrix(self, value: ArrayLike) -> Factor:
        """A matrix of any kind, or a number or a vector that stands for a diagonal one."""
        if value.ndim < 2:
            return self.diagonal(value)
        is_tracked = self.is_tracked(value)
        if isinstance(value, Products):
            return OperatorFactor(None, self.backend, value, is_tracked=is_tracked)
        if not is_sparse(value):
            return DenseFactor(self.tensor(value), is_tracked=is_tracked)
        values, rows, columns = self._entries(value)
        rows, columns = (index.to(self.backend.device, torch.int64) for index in (rows, columns))
        return SparseFactor(self.tensor(values), rows, columns, tuple(value.shape), is_tracked=is_tracked)

    def sparse(self, values: Array, places: ArrayLike, shape: tuple[int, int]) -> Array:
        """A sparse matrix with derivatives in its values. Those at one of the (2, k) places are added up."""
        with quiet_sparse():
            return torch.sparse_coo_tensor(self.backend.put(places).long(), values, shape).coalesce()

    def _entries(self, matrix: ArrayLike) -> tuple[ArrayLike, Array, Array]:
        """The stored values of a sparse matrix, and their rows and columns."""
        if isinstance(matrix, torch.Tensor):
            with quiet_sparse(), outside_transforms(matrix):
                entries = matrix.to_sparse_coo().coalesce()
                values = entries.values()
                if _comes_from_constructor(matrix.grad_fn, _SPARSE_STEPS):
                    _refuse_second_derivatives(values)
                return values, *entries.indices()
        values, columns, pointers = csr_parts(matrix)
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(to_numpy(pointers)))
        return values, self.backend.put(rows), self.backend.put(to_numpy(columns))


def _comes_from_constructor(node: Any, steps: int) -> bool:
    if node is None or steps == 0:
        return False
    if node.name().startswith("SparseCooTensor"):
        return True
    return any(_comes_from_constructor(parent, steps - 1) for parent, _ in node.next_functions)


def _refuse_second_derivatives(values: Array) -> None:
    """The constructor cuts the graph of the first derivative, so a second pass would never come here to be refused."""

    def check(gradient: Array) -> None:
        if torch.is_grad_enabled():
            raise RuntimeError(_NO_SECOND_DERIVATIVES)

    if is_wrapped(values) and depth() > 1:
        raise RuntimeError(_NO_SECOND_DERIVATIVES)
    if values.requires_grad and not is_wrapped(values):  # a transform records a graph even for a first derivative
        values.register_hook(check)
