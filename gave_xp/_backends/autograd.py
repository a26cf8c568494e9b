"""The three things that implicit differentiation needs from torch."""

from collections.abc import Callable
from typing import Any

import torch

from .base import Array, Backend
from .choice import is_sparse, to_numpy
from .pytorch import quiet_sparse


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, residual: Array, fields: list[Array], pull_back: Callable[..., Array]) -> Any:
        context.pull_back = pull_back
        return tuple(map(torch.zeros_like, fields))

    @staticmethod
    def backward(context: Any, *gradients: Array) -> tuple[Array, None, None]:
        if torch.is_grad_enabled():  # F is written at a fixed x, so its second derivatives would be wrong
            raise RuntimeError("a solution has first derivatives only: create_graph=True is not supported")
        return context.pull_back(*gradients), None, None


class Autograd:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def tensor(self, value: Any) -> Array:
        """An argument on the solve's device and in its type, still part of the caller's graph."""
        backend = self.backend
        if isinstance(value, torch.Tensor):
            return value.to(backend.device, backend.dtype)
        if not is_sparse(value):
            return backend.put(to_numpy(value).astype(backend.host_dtype))
        matrix = value.tocsr()
        indices = backend.put(to_numpy(matrix.indices)).long()
        return backend.csr(self.tensor(matrix.data), indices, to_numpy(matrix.indptr).astype("int64"), matrix.shape)

    def product(self, matrix: Any, x: Array, transposed: bool = False) -> Array:
        """A matrix, or a diagonal, times x."""
        matrix = self.tensor(matrix)
        if matrix.ndim < 2:
            return matrix * x
        if not is_sparse(matrix):
            matrix = matrix.mT if transposed else matrix
            return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...ij,...j->...i", matrix, x)
        # Written on the stored values, so that the gradient has the matrix's pattern and is never dense.
        with quiet_sparse():
            entries = matrix.to_sparse_coo().coalesce()
        rows, columns = entries.indices().flip(0) if transposed else entries.indices()
        zeros = x.new_zeros((*x.shape[:-1], matrix.shape[transposed]))
        return zeros.index_add(-1, rows, entries.values() * x[..., columns])

    def implicit(self, residual: Array, fields: list[Array], pull_back: Callable[..., Array]) -> tuple[Array, ...]:
        """Zeros like each of `fields`, whose gradients go through `pull_back` to `residual`."""
        return _Implicit.apply(residual, fields, pull_back)
