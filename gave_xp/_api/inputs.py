"""The caller's arguments: turned into arrays, and checked for their shapes."""

from typing import Any

import numpy as np

from .._backends import Backend, Products, is_matrix_free, is_sparse, is_tracked, library_of, type_name, visitors
from .._batch import Layout
from .._types import ArrayLike, Shape
from .._warn import warn


class Literal(np.ndarray):
    """Numbers that came as Python lists or scalars, which fit any backend and have no say in the precision."""

    is_literal = True


def as_array(name: str, value: ArrayLike) -> Any:
    """An array of real numbers, dense or sparse, in whatever library it came."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if visitors.is_pandas(value):
        value = _from_pandas(name, value)
    elif visitors.is_jax(value):
        pass  # it may be traced
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a number in every place")
    elif library_of(value) == "numpy" and not is_sparse(value) and not isinstance(value, np.memmap):
        value = _as_numpy(name, value)
    _check_real(name, value)
    return value


def _from_pandas(name: str, table: Any) -> Any:
    """Like lists, a frame has no one type, and so no say in the precision. Nor has a series that is not of floats."""
    array = visitors.from_pandas(name, table)
    return array if table.ndim == 1 and table.dtype.kind == "f" else array.view(Literal)


def _as_numpy(name: str, value: ArrayLike) -> Any:
    try:
        array = np.asarray(value)
    except (RuntimeError, TypeError, ValueError) as error:
        if is_tracked(value):
            raise ValueError(
                f"{name} is a list of tensors that have derivatives: join them with torch.stack"
            ) from error
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        came = repr(array.item()) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, not {came}")
    if is_tracked(value):
        warn(f"{name} is a list of tensors, whose derivatives are lost: join them with torch.stack", RuntimeWarning)
    return array if hasattr(value, "dtype") else array.view(Literal)


def _check_real(name: str, value: Any) -> None:
    if "complex" in type_name(value.dtype):
        raise TypeError(f"{name} is complex ({type_name(value.dtype)}); expected real numbers")


def as_matrix(name: str, value: ArrayLike) -> Any:
    """As `as_array`, or a matrix-free operator. SciPy's matrices become CSR without duplicate entries."""
    if isinstance(value, Products):
        return value
    if visitors.is_pandas(value):  # whose columns are attributes, of any name
        return as_array(name, value)
    if is_matrix_free(value):
        products = Products(name, value)
        _check_real(name, products)
        return products
    array = as_array(name, value)
    if not (is_sparse(array) and library_of(array) == "numpy" and array.ndim == 2):
        return array
    matrix = array.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def matrix_shape(name: str, value: Any, expected: str = "(..., m, n)") -> Shape:
    shape = tuple(value.shape)
    if len(shape) < 2 or (is_sparse(value) and len(shape) != 2):
        raise ValueError(f"{name} has shape {shape}; expected a matrix {expected}, and no batch if it is sparse")
    return shape


def to_dense(value: Any) -> Any:
    if not is_sparse(value):
        return value
    return value.toarray() if hasattr(value, "toarray") else value.to_dense()


def as_vectors(name: str, value: Any, length: int, why: str, batched: bool, scalar: bool = False) -> Any:
    """`value` as (..., length). A column beside matrices that are not `batched` is the vector that it looks like."""
    value = to_dense(value)
    shape = tuple(value.shape)
    if shape == (length, 1) and not batched:
        return value[:, 0]
    if shape[-1:] == (length,) or (scalar and shape[-1:] in ((), (1,))):
        return value
    expected = f"a number or (..., {length})" if scalar else f"(..., {length})"
    raise ValueError(f"{name} has shape {shape}; expected {expected}, as {why}")


def lay_out(backend: Backend, matrix_batches: dict[str, Shape], vectors: dict[str, Any]) -> Layout:
    """The batch, from the leading dimensions of what goes with the matrices and of the other vectors."""
    leading = matrix_batches | {name: tuple(value.shape[:-1]) for name, value in vectors.items()}
    if not any(leading.values()):
        return Layout(backend, (), ())
    try:
        return Layout(backend, np.broadcast_shapes(*leading.values()), np.broadcast_shapes(*matrix_batches.values()))
    except ValueError:
        shapes = ", ".join(f"{shape} for {name}" for name, shape in leading.items())
        raise ValueError(f"the batch shapes do not broadcast together: {shapes}") from None
