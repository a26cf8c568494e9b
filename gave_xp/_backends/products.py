"""Calls to a caller's matrix-free operator, with vectors in the library and the type that it expects."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, Shape
from .base import Backend
from .choice import choose, is_sparse, library_of, to_numpy, type_name

_FOR_MANY = {"matvec": "matmat", "rmatvec": "rmatmat"}


def is_matrix_free(value: Any) -> bool:
    return hasattr(value, "matvec") and not is_sparse(value)


def _has_own(operator: Any, method: str) -> bool:
    """Whether `matmat` or `rmatmat` is the operator's own.

    SciPy's and CuPy's base class has both, as loops that pass (n, 1) columns to a `matvec` which may not expect them.
    """
    kind = type(operator)
    base = next((k for k in kind.__mro__ if k.__name__ == "LinearOperator" and _is_from_library(k)), None)
    if base is None or method in vars(operator) or getattr(kind, method) is not getattr(base, method):
        return callable(getattr(operator, method, None))
    if kind.__name__ == "_CustomLinearOperator":
        return getattr(operator, f"_CustomLinearOperator__{method}_impl", None) is not None
    if _is_from_library(kind) and hasattr(operator, "args"):  # a matrix, or a sum, product or transpose of operators
        parts = [part for part in operator.args if isinstance(part, base)]
        return all(_has_own(part, either) for part in parts for either in _FOR_MANY.values())
    return getattr(kind, f"_{method}", None) is not getattr(base, f"_{method}", None)


def _is_from_library(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("scipy", "cupyx")


class Products:
    """An object with `shape`, `dtype`, `matvec` and perhaps `rmatvec`, and the name of the argument that it is."""

    ndim = 2
    has_hidden_parameters = False  # whether it has returned a tensor with a gradient, though it takes none

    def __init__(self, name: str, operator: Any) -> None:
        for attribute in ("shape", "dtype"):
            if getattr(operator, attribute, None) is None:
                raise TypeError(f"{name} has a matvec but no {attribute}; expected shape, dtype and matvec")
        if len(operator.shape) != 2:
            raise ValueError(f"{name} is an operator of shape {tuple(operator.shape)}; expected (m, n)")
        self.name = name
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.takes_tensors = type(operator.dtype).__module__ == "torch"
        self.dtype = operator.dtype if self.takes_tensors else np.dtype(type_name(operator.dtype))
        self._takes_many = {single: _has_own(operator, many) for single, many in _FOR_MANY.items()}

    @property
    def library(self) -> str | None:
        """The library whose vectors it must have, if it shows one."""
        return "torch" if self.takes_tensors else self._library_of_class

    @functools.cached_property
    def _library_of_class(self) -> str | None:
        packages = {kind.__module__.partition(".")[0] for kind in type(self.operator).__mro__}
        if "cupyx" in packages:
            return "cupy"
        return "numpy" if "scipy" in packages else None

    @functools.cached_property
    def has_rmatvec(self) -> bool:
        if not callable(getattr(self.operator, "rmatvec", None)):
            return False
        # SciPy's and CuPy's classes have the method whether or not they were given a function for it.
        try:
            self.operator.rmatvec(self._zeros(self.shape[0]))
        except NotImplementedError:
            return False
        except Exception:  # it may need vectors on another device; a real product will report a real fault
            return True
        return True

    def _zeros(self, length: int) -> Array:
        backend = choose({}, self.library, None, None)
        return self._as_expected(backend, backend.full((length,), 0))

    def method_for(self, method: str, count: int) -> str:
        """What is called for so many products by `matvec` or `rmatvec`."""
        return _FOR_MANY[method] if count > 1 and self._takes_many[method] else method

    def apply(self, backend: Backend, method: str, vectors: Array) -> Array:
        """`matvec` or `rmatvec` for vectors (..., length), on the backend and in its type."""
        if method == "rmatvec" and not self.has_rmatvec:
            raise ValueError(f"{self.name} has no rmatvec, and this needs products with its transpose")
        return self.on_each(backend, method, vectors, functools.partial(self._constant_product, backend))

    def on_each(self, backend: Backend, method: str, vectors: Array, product: Callable[[str, Array], Array]) -> Array:
        """`product` for each vector, or for all at once as columns, with the name of the method that takes them."""
        xp = backend.xp
        *batch, length = vectors.shape
        count = math.prod(batch)
        shape = (*batch, self.shape[method == "rmatvec"])
        if count == 0:
            return backend.full(shape, 0)
        if count == 1:
            return xp.reshape(product(method, xp.reshape(vectors, (length,))), shape)
        rows = xp.reshape(vectors, (count, length))
        if self._takes_many[method]:
            return xp.reshape(product(_FOR_MANY[method], rows.mT).mT, shape)
        return xp.reshape(xp.stack([product(method, rows[k, :]) for k in range(count)]), shape)

    def _constant_product(self, backend: Backend, method: str, argument: Array) -> Array:
        """It is a copy, since the operator may write its next product into the same array."""
        image = self.call(method, self._as_expected(backend, argument))
        if not self.takes_tensors and getattr(image, "requires_grad", False):
            self.has_hidden_parameters = True
        if library_of(image) == backend.name != "numpy":
            return backend.copy(backend.adopt(image))
        return backend.put(to_numpy(image).astype(backend.host_dtype))

    def call(self, method: str, argument: Array) -> Array:
        """The product as the operator gives it, checked to be real and of the right shape."""
        shape = (self.shape[method.startswith("r")], *argument.shape[1:])
        try:
            image = getattr(self.operator, method)(argument)
        except ValueError as error:  # such as SciPy's own, when it reshapes a product of the wrong size
            raise ValueError(self._fault(method, f"failed or returned the wrong shape ({error})", shape)) from error
        if not hasattr(image, "shape"):
            raise TypeError(self._fault(method, f"returned {type(image).__name__}", shape))
        found = tuple(image.shape)
        if found != shape and (found != (*shape, 1) or len(shape) > 1):
            raise ValueError(self._fault(method, f"returned shape {found}", shape))
        if image.dtype is not argument.dtype and "complex" in type_name(image.dtype):
            raise TypeError(self._fault(method, "returned complex numbers", shape))
        return image if found == shape else image[:, 0]

    def _fault(self, method: str, what: str, shape: Shape) -> str:
        noun = "vector" if len(shape) == 1 else "matrix"
        return f"{self.name}.{method} {what}; expected a real {noun} of shape {shape}"

    def _as_expected(self, backend: Backend, vector: Array) -> Array:
        if self.takes_tensors:
            return vector.to(self.dtype)
        # An operator with a NumPy dtype knows nothing of tensors, but may well take CuPy's arrays, as PyLops does.
        if backend.name == "torch" or self.library == "numpy":
            return backend.get(vector)
        return vector
