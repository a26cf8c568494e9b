"""Calls to a caller's matrix-free operator, with vectors in the library and the type that it expects."""

import functools
from typing import Any

import numpy as np

from .._types import Array
from .base import Backend
from .choice import choose, is_sparse, library_of, to_numpy, type_name


def is_matrix_free(value: Any) -> bool:
    return hasattr(value, "matvec") and not is_sparse(value)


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

    def apply(self, backend: Backend, method: str, vector: Array) -> Array:
        """``operator.matvec(vector)`` or ``operator.rmatvec(vector)``, on the backend and in its type."""
        if method == "rmatvec" and not self.has_rmatvec:
            raise ValueError(f"{self.name} has no rmatvec, and this needs products with its transpose")
        image = self.call(method, self._as_expected(backend, vector))
        if not self.takes_tensors and getattr(image, "requires_grad", False):
            self.has_hidden_parameters = True
        if library_of(image) == backend.name != "numpy":
            return backend.adopt(image)
        return backend.put(to_numpy(image).astype(backend.host_dtype, copy=False))

    def call(self, method: str, vector: Array) -> Array:
        """The product as the operator gives it, checked to be a real vector of the right length."""
        length = self.shape[method == "rmatvec"]
        wanted = f"expected a real vector of shape ({length},)"
        try:
            image = getattr(self.operator, method)(vector)
        except ValueError as error:  # such as SciPy's own, when it reshapes a product of the wrong size
            raise ValueError(f"{self.name}.{method} failed or returned the wrong shape ({error}); {wanted}") from error
        if not hasattr(image, "shape"):
            raise TypeError(f"{self.name}.{method} returned {type(image).__name__}; {wanted}")
        if tuple(image.shape) not in ((length,), (length, 1)):
            raise ValueError(f"{self.name}.{method} returned shape {tuple(image.shape)}; {wanted}")
        if "complex" in type_name(image.dtype):
            raise TypeError(f"{self.name}.{method} returned complex numbers; {wanted}")
        return image if image.ndim == 1 else image[:, 0]

    def _as_expected(self, backend: Backend, vector: Array) -> Array:
        if self.takes_tensors:
            return vector.to(self.dtype)
        # An operator with a NumPy dtype knows nothing of tensors, but may well take CuPy's arrays, as PyLops does.
        if backend.name == "torch" or self.library == "numpy":
            return backend.get(vector)
        return vector
