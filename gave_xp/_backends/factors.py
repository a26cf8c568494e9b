"""A caller's matrices as differentiable linear maps on tensors (..., length)."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import torch

from .._types import Array
from .base import Backend
from .products import Products
from .transforms import is_tracked, uncompiled


@dataclasses.dataclass(frozen=True)
class Factor:
    """A matrix that is linear in its `values`, whose last `rank` dimensions are not part of the batch."""

    values: Array
    is_tracked: bool = dataclasses.field(default=False, kw_only=True)

    rank: ClassVar[int] = 1

    def times(self, x: Array) -> Array:
        raise NotImplementedError

    def transposed(self) -> "Factor":
        raise NotImplementedError

    def gradient(self, u: Array, x: Array) -> Array:
        """Of uᵀMx in the values. It may keep batch dimensions that they lack."""
        raise NotImplementedError

    def with_values(self, values: Array) -> Self:
        return dataclasses.replace(self, values=values)


@dataclasses.dataclass(frozen=True)
class DenseFactor(Factor):
    rank = 2

    def times(self, x: Array) -> Array:
        if self.values.ndim == 2:
            return x @ self.values.mT
        return torch.einsum("...ij,...j->...i", self.values, x)

    def transposed(self) -> Factor:
        return self.with_values(self.values.mT)

    def gradient(self, u: Array, x: Array) -> Array:
        if self.values.ndim == 2:  # one product, in place of a matrix for each member
            count = math.prod(u.shape[:-1])
            return u.reshape(count, u.shape[-1]).mT @ x.reshape(count, x.shape[-1])
        return u[..., :, None] * x[..., None, :]


@dataclasses.dataclass(frozen=True)
class DiagonalFactor(Factor):
    def times(self, x: Array) -> Array:
        return self.values * x

    def transposed(self) -> Factor:
        return self

    def gradient(self, u: Array, x: Array) -> Array:
        return u * x


@dataclasses.dataclass(frozen=True)
class LeadingFactor(Factor):
    """The identity, cut off or filled up with zeros to this shape. It has no values."""

    shape: tuple[int, int]

    def times(self, x: Array) -> Array:
        return torch.nn.functional.pad(x, (0, self.shape[0] - self.shape[1]))

    def transposed(self) -> Factor:
        return dataclasses.replace(self, shape=self.shape[::-1])


@dataclasses.dataclass(frozen=True)
class SparseFactor(Factor):
    """Written on the stored values, so that the gradient has the matrix's pattern and is never dense."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    def times(self, x: Array) -> Array:
        terms = self.values * x[..., self.columns]
        return terms.new_zeros((*terms.shape[:-1], self.shape[0])).index_add(-1, self.rows, terms)

    def transposed(self) -> Factor:
        return dataclasses.replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def gradient(self, u: Array, x: Array) -> Array:
        return u[..., self.rows] * x[..., self.columns]


@dataclasses.dataclass(frozen=True)
class OperatorFactor(Factor):
    """It has no values. If it is tracked, it has parameters that show only in what it returns."""

    backend: Backend
    products: Products
    is_transposed: bool = False

    @property
    def _method(self) -> str:
        return "rmatvec" if self.is_transposed else "matvec"

    def times(self, x: Array) -> Array:
        # The derivative in x comes from the operator's transpose, since its own code may well record none.
        if not self.is_tracked:
            return _ConstantProduct.apply(x, self)
        recorded = self.products.on_each(self.backend, self._method, x.detach(), self._recorded_product)
        if not is_tracked(x):
            return recorded
        return _ConstantProduct.apply(x, self) + (recorded - recorded.detach())

    def transposed(self) -> "OperatorFactor":
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def constant_product(self, x: Array) -> Array:
        return self.products.apply(self.backend, self._method, self.backend.copy(x.detach()))

    def _recorded_product(self, method: str, argument: Array) -> Array:
        """Both sides are copies, since the operator may write into either."""
        image = self.products.call(method, argument.to(self.products.dtype, copy=True))
        return image.to(self.backend.dtype, copy=True)


class _ConstantProduct(torch.autograd.Function):
    @staticmethod
    def forward(x: Array, operator: OperatorFactor) -> Array:
        return uncompiled(OperatorFactor.constant_product)(operator, x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.operator = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array, None]:
        return _ConstantProduct.apply(gradient, context.operator.transposed()), None

    @staticmethod
    def jvp(context: Any, tangent: Array, _: None) -> Array:
        return _ConstantProduct.apply(tangent, context.operator)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Array, operator: OperatorFactor) -> tuple[Array, int]:
        return _ConstantProduct.apply(x.movedim(in_dims[0], 0), operator), 0


Term = list[Factor]  # their product


def times(term: Term, x: Array) -> Array:
    for factor in reversed(term):
        x = factor.times(x)
    return x


def transposed(term: Term) -> Term:
    return [factor.transposed() for factor in reversed(term)]
