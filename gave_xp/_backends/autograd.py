"""What implicit differentiation needs from torch, in reverse and in forward mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.autograd import forward_ad

from .._types import Array, ArrayLike
from .base import Backend
from .choice import is_sparse, to_numpy
from .products import Products
from .pytorch import quiet_sparse

_FIRST_ORDER_ONLY = "a solution has first derivatives only"


def _has_tangent(tensor: Array) -> bool:
    return not is_sparse(tensor) and forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(tensor: Array) -> bool:
    # `no_grad` does not stop forward mode.
    return (tensor.requires_grad and torch.is_grad_enabled()) or _has_tangent(tensor)


def tracked_copy(tensor: Array) -> Array:
    # A solver that is built under `no_grad` may well be used outside it.
    with torch.enable_grad(), quiet_sparse():
        return tensor.clone()


class Rules(NamedTuple):
    """The derivative of a solution's fields in the residual F, at the fixed solution."""

    pull_back: Callable[..., Array]  # gradients in the fields ↦ the gradient in F
    push_forward: Callable[[Array], list[Array]]  # the tangent of F ↦ the tangents of the fields


class _Implicit(torch.autograd.Function):
    """Zeros with the fields' shapes and derivatives. F is written at a fixed x, so second ones would be wrong."""

    @staticmethod
    def forward(
        context: Any, residual: Array, fields: list[Array], rules: Rules, has_tangent: Callable[[], bool]
    ) -> Any:
        context.rules = rules
        context.has_tangent = has_tangent
        context.types = [field.dtype for field in fields]
        return tuple(map(torch.zeros_like, fields))

    @staticmethod
    def backward(context: Any, *gradients: Array) -> tuple[Array, None, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(f"{_FIRST_ORDER_ONLY}: create_graph=True is not supported")
        if context.has_tangent() or any(map(_has_tangent, gradients)):
            raise RuntimeError(f"{_FIRST_ORDER_ONLY}: a backward pass in forward mode is not supported")
        return context.rules.pull_back(*gradients), None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Array, *_: None) -> tuple[Array, ...]:
        tangents = context.rules.push_forward(tangent.detach())
        return tuple(part.to(dtype) for part, dtype in zip(tangents, context.types, strict=True))


class _NoGradient(torch.autograd.Function):
    """A tangent that depends on `source` in a way that was not recorded, and says so to a backward pass."""

    @staticmethod
    def forward(context: Any, tangent: Array, *sources: Array) -> Array:
        return tangent.clone()

    @staticmethod
    def backward(context: Any, gradient: Array) -> Any:
        raise RuntimeError(f"{_FIRST_ORDER_ONLY}: a tangent has no gradient")


class Autograd:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def is_tracked(self, value: ArrayLike) -> bool:
        if isinstance(value, Products):  # an operator's parameters show only in what it returns
            return value.takes_tensors and is_tracked(self.product(value, self.backend.full((value.shape[1],), 0)))
        return isinstance(value, torch.Tensor) and is_tracked(value)

    def tensor(self, value: ArrayLike) -> Array:
        """An argument on the solve's device and in its type, still part of the caller's graph."""
        backend = self.backend
        if isinstance(value, torch.Tensor):
            return value.to(backend.device, backend.dtype)
        if not is_sparse(value):
            return backend.put(to_numpy(value).astype(backend.host_dtype))
        matrix = value.tocsr()
        indices = backend.put(to_numpy(matrix.indices)).long()
        return backend.csr(self.tensor(matrix.data), indices, to_numpy(matrix.indptr).astype("int64"), matrix.shape)

    def product(self, matrix: ArrayLike, x: Array, transposed: bool = False) -> Array:
        """A matrix, a diagonal or an operator, times x."""
        if isinstance(matrix, Products):
            return _OperatorProduct.of(self.backend, matrix, x, transposed)
        matrix = self.tensor(matrix)
        if matrix.ndim < 2:
            return matrix * x
        if is_sparse(matrix):
            return _sparse_product(matrix, x, transposed)
        if transposed:
            matrix = matrix.mT
        if matrix.ndim == 2:
            return x @ matrix.mT
        return torch.einsum("...ij,...j->...i", matrix, x)

    def implicit(self, residual: Array, fields: list[Array], *rules: Callable[..., Any]) -> list[Array]:
        """Zeros like each of `fields`, whose derivatives in `residual` follow the two `Rules`."""
        is_dual = _has_tangent(residual)
        zeros = _Implicit.apply(residual, fields, Rules(*rules), lambda: is_dual and _has_tangent(residual))
        if not is_dual:
            return list(zeros)
        sources = forward_ad.unpack_dual(residual)
        duals = map(forward_ad.unpack_dual, zeros)
        return [forward_ad.make_dual(zero, _NoGradient.apply(tangent.detach(), *sources)) for zero, tangent in duals]


def _sparse_product(matrix: Array, x: Array, transposed: bool) -> Array:
    """Written on the stored values, so that the gradient has the matrix's pattern and is never dense."""
    with quiet_sparse():
        entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    if transposed:
        rows, columns = columns, rows
    zeros = x.new_zeros((*x.shape[:-1], matrix.shape[transposed]))
    return zeros.index_add(-1, rows, entries.values() * x[..., columns])


class _OperatorProduct(torch.autograd.Function):
    """A product with an operator that works outside torch, and so has no parameters to differentiate."""

    @staticmethod
    def of(backend: Backend, products: Products, x: Array, transposed: bool) -> Array:
        images = []
        for vector in x.reshape(-1, x.shape[-1]):
            if products.takes_tensors:
                image = products.call("rmatvec" if transposed else "matvec", vector.to(products.dtype))
                images.append(image.to(backend.dtype))
            else:
                images.append(_OperatorProduct.apply(vector, backend, products, transposed))
        return torch.stack(images).reshape(*x.shape[:-1], -1)

    @staticmethod
    def forward(context: Any, vector: Array, backend: Backend, products: Products, transposed: bool) -> Array:
        context.forth = lambda v: products.apply(backend, "rmatvec" if transposed else "matvec", v).clone()
        context.back = lambda v: products.apply(backend, "matvec" if transposed else "rmatvec", v).clone()
        return context.forth(vector)

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array, None, None, None]:
        return context.back(gradient), None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Array, *_: None) -> Array:
        return context.forth(tangent)
