"""The caller's arrays: checked, and loaded onto a backend without being written to."""

import math
from typing import Any

import numpy as np

from .._backends import Array, Backend, csr_parts, is_sparse, library_of, to_numpy, type_name
from .._batch import Layout, Shape
from .._operators import Dense, DeviceSparse, Operator, Sparse, Streamed
from .._problems.scaling import host_power_of_two

_STREAMED_BYTES = 2**20
_SAFE_SIZES = 2.0**-12, 2.0**24  # matrices of these sizes need no scaled copy, even for work in float32
_SAMPLED_ROWS = 16


def as_array(name: str, value: Any) -> Any:
    """An array of real numbers, dense or sparse, in whatever library it came."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a number in every place")
    if library_of(value) == "numpy" and not is_sparse(value) and not isinstance(value, np.memmap):
        plain = not hasattr(value, "dtype")
        try:
            value = np.asarray(value)
        except (RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
        if value.dtype.kind not in "biufc":
            came = repr(value.item()) if value.ndim == 0 else f"an array of {value.dtype}"
            raise TypeError(f"{name} must hold real numbers, not {came}")
        value = value.view(Literal) if plain else value
    if "complex" in type_name(value.dtype):
        raise TypeError(f"{name} is complex ({type_name(value.dtype)}); expected real numbers")
    return value


class Literal(np.ndarray):
    """Numbers that came as Python lists or scalars, which fit any backend and have no say in the precision."""

    is_literal = True


def matrix_shape(name: str, value: Any, expected: str = "(..., m, n)") -> Shape:
    shape = tuple(value.shape)
    if len(shape) < 2 or (is_sparse(value) and len(shape) != 2):
        raise ValueError(f"{name} has shape {shape}; expected a matrix {expected}, and no batch if it is sparse")
    return shape


def as_vectors(name: str, value: Any, length: int, why: str, batched: bool, scalar: bool = False) -> Any:
    """`value` as (..., length). A column beside matrices that are not `batched` is the vector that it looks like."""
    if is_sparse(value):
        value = value.toarray() if hasattr(value, "toarray") else value.to_dense()
    shape = tuple(value.shape)
    if shape == (length, 1) and not batched:
        return value[:, 0]
    if shape[-1:] == (length,) or (scalar and shape[-1:] in ((), (1,))):
        return value
    raise ValueError(f"{name} has shape {shape}; expected {'a number or ' * scalar}(..., {length}), as {why}")


def lay_out(backend: Backend, matrices: dict[str, Shape], vectors: dict[str, Any]) -> Layout:
    """The batch, from the leading dimensions of what goes with the matrices and of the other vectors."""
    leading = matrices | {name: tuple(value.shape[:-1]) for name, value in vectors.items() if value is not None}
    if not any(leading.values()):
        return Layout(backend, (), ())
    try:
        return Layout(backend, np.broadcast_shapes(*leading.values()), np.broadcast_shapes(*matrices.values()))
    except ValueError:
        shapes = ", ".join(f"{shape} for {name}" for name, shape in leading.items())
        raise ValueError(f"the batch shapes do not broadcast together: {shapes}") from None


def move(backend: Backend, value: Any) -> Array:
    """A dense array on the backend, in its floating type. It is a view of the caller's where it can be."""
    library = library_of(value)
    if library != "numpy" and library == backend.name:
        return backend.adopt(value)
    return backend.put(np.asarray(to_numpy(value), dtype=backend.host_dtype))


def load_matrix(backend: Backend, layout: Layout, value: Any) -> Operator:
    if is_sparse(value):
        data, indices, indptr = csr_parts(value)
        if backend.on_host:
            return Sparse.from_parts(backend, move(backend, data), to_numpy(indices), to_numpy(indptr), value.shape)
        if library_of(indices) != backend.name:
            indices = backend.put(to_numpy(indices).astype(np.int64))
        return DeviceSparse(backend, move(backend, data), backend.adopt_indices(indices), to_numpy(indptr), value.shape)
    if _is_mapped(value) and value.ndim == 2 and value.nbytes >= _STREAMED_BYTES:
        return Streamed(backend, np.asarray(value))
    return Dense(backend, backend.well_strided(layout.matrices(move(backend, value))))


def _is_mapped(value: Any) -> bool:
    while isinstance(value, np.ndarray):
        if isinstance(value, np.memmap) and value.filename is not None:
            return True
        value = value.base
    return False


def load_vectors(backend: Backend, layout: Layout, name: str, value: Any) -> tuple[Array, np.ndarray]:
    """Finite vectors as (g, s, length), and each one's largest magnitude."""
    vectors = layout.vectors(move(backend, value))
    return vectors, finite(backend, name, backend.read(backend.max_abs(vectors)))


def finite(backend: Backend, name: str, sizes: np.ndarray) -> np.ndarray:
    if not math.isfinite(sizes.max(initial=0)):
        too_large = ", or a number too large for float32" * (backend.bits == 32)
        raise ValueError(f"{name} contains NaN or infinity{too_large}; expected finite numbers")
    return sizes


def size_of(name: str, M: Operator, sample: bool = False) -> np.ndarray:
    """A norm of each group's matrix, which must be finite. With `sample`, a guess from a few rows of a dense one."""
    backend = M.backend
    if isinstance(M, Dense):
        data = M.data[:, :: max(1, M.shape[0] // max(2, _SAMPLED_ROWS // M.groups)), :] if sample else M.data
        sizes = backend.read(backend.norm(backend.norm(data).mT))  # one pass, but it can overflow
        if _is_safe(sizes):
            return sizes
    return finite(backend, name, backend.read(M.max_abs()))


def _is_safe(sizes: np.ndarray) -> bool:
    return _SAFE_SIZES[0] < sizes.min(initial=1) and sizes.max(initial=1) < _SAFE_SIZES[1]


def in_safe_units(sizes: np.ndarray, *matrices: Operator) -> tuple[np.ndarray, list[Operator]]:
    """Each group's power of two, and the matrices divided by it. It is 1, and nothing is copied, for ordinary sizes."""
    backend = matrices[0].backend
    if _is_safe(sizes) or _is_safe(sizes[sizes > 0]):
        return np.ones(sizes.size), list(matrices)
    units = host_power_of_two(sizes).clip(backend.tiny)
    divisor = float(units[0]) if units.size == 1 else backend.put(units[:, None, None])
    return units, [M.entrywise(lambda entries: entries / divisor) for M in matrices]
