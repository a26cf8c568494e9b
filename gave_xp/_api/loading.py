"""The caller's arrays on a backend: checked for their values, and never written to."""

import math
from typing import Any

import numpy as np

from .._backends import Backend, NumPyBackend, Products, csr_parts, is_sparse, library_of, to_numpy
from .._batch import Layout
from .._bounds import Bounds
from .._operators import Dense, DeviceSparse, MatrixFree, Operator, Sparse, Streamed
from .._problems.scaling import host_power_of_two
from .._types import Array, Numbers, Vectors

_STREAMED_BYTES = 2**20  # a smaller memory map is simply read
# Matrices of these sizes need no scaled copy, even for work in float32.
_LEAST_SAFE_SIZE = 2.0**-12
_LARGEST_SAFE_SIZE = 2.0**24
_SAMPLED_ROWS = 16


def move(backend: Backend, value: Any) -> Array:
    """A dense array on the backend, in its floating type. It is a view of the caller's where it can be."""
    library = library_of(value)
    if library != "numpy" and library == backend.name:
        return backend.adopt(value)
    host = to_numpy(value)
    if host.dtype.kind != "f":  # `put` casts floats itself, and a large array piece by piece
        host = host.astype(backend.host_dtype)
    return backend.put(host)


def load_matrix(backend: Backend, layout: Layout, value: Any) -> Operator:
    if isinstance(value, Products):
        return MatrixFree(backend, value)
    if is_sparse(value):
        return _load_sparse(backend, value)
    if is_mapped(value) and value.ndim == 2 and value.nbytes >= _STREAMED_BYTES:
        return Streamed(backend, np.asarray(value))
    return Dense(backend, backend.well_strided(layout.matrices(move(backend, value))))


def _load_sparse(backend: Backend, value: Any) -> Operator:
    data, indices, indptr = csr_parts(value)
    if backend.on_host:
        return Sparse.from_parts(backend, move(backend, data), to_numpy(indices), to_numpy(indptr), value.shape)
    if library_of(indices) != backend.name:
        return DeviceSparse.from_host(backend, move(backend, data), to_numpy(indices), to_numpy(indptr), value.shape)
    indices, indptr = map(backend.adopt_indices, (indices, indptr))
    return DeviceSparse.of(backend, move(backend, data), indices, indptr, value.shape)


def is_mapped(value: Any) -> bool:
    while isinstance(value, np.ndarray):
        if isinstance(value, np.memmap) and value.filename is not None:
            return True
        value = value.base
    return False


def load_vectors(backend: Backend, layout: Layout, name: str, value: Any) -> tuple[Vectors, Numbers]:
    """Finite vectors as (g, s, length), and each one's largest magnitude."""
    vectors = layout.vectors(move(backend, value))
    return vectors, finite(backend, name, backend.read(backend.max_abs(vectors)))


def load_bounds(backend: Backend, layout: Layout, lower: Any, upper: Any, n: int) -> Bounds:
    xp = backend.xp
    # Plain numbers and host arrays are looked at where they are, which spares a device its waits.
    is_on_host = library_of(lower) == library_of(upper) == "numpy"
    place = NumPyBackend(backend.bits) if is_on_host else backend
    lower = move(place, lower)
    upper = move(place, upper)
    has_upper = not bool(place.xp.all(upper == math.inf))
    are_standard = not has_upper and bool(place.xp.all(lower == 0))
    if not (are_standard or bool(place.xp.all(lower < math.inf))):
        raise ValueError("lower contains NaN or +infinity; expected numbers, or -inf for no bound")
    if has_upper and not bool(place.xp.all(upper > -math.inf)):
        raise ValueError("upper contains NaN or -infinity; expected numbers, or inf for no bound")
    if has_upper and bool(place.xp.any(lower > upper)):
        raise ValueError("lower is greater than upper in some entries; expected lower <= upper")

    def as_vectors(bound: Array) -> Vectors:
        bound = move(backend, bound)
        whole = xp.broadcast_to(bound, (*bound.shape[:-1], n))
        # NumPy clips three times as fast against an array as against one number that is broadcast.
        return layout.vectors(backend.copy(whole) if backend.on_host and bound.ndim == 0 else whole)

    return Bounds(
        lower=backend.full((1, 1, n), 0) if are_standard else as_vectors(lower),
        upper=as_vectors(upper) if has_upper else backend.full((1, 1, n), math.inf),
        are_standard=are_standard,
        has_upper=has_upper,
    )


def finite(backend: Backend, name: str, sizes: Numbers) -> Numbers:
    if not math.isfinite(sizes.max(initial=0)):
        too_large = ", or a number too large for float32" if backend.bits == 32 else ""
        raise ValueError(f"{name} contains NaN or infinity{too_large}; expected finite numbers")
    return sizes


def size_of(name: str, M: Operator, sample: bool = False) -> Numbers:
    """A norm of each group's matrix, which must be finite. With `sample`, a guess from a few rows of a dense one."""
    backend = M.backend
    if isinstance(M, Dense):
        rows_per_group = max(2, _SAMPLED_ROWS // max(1, M.groups))
        stride = max(1, M.shape[0] // rows_per_group) if sample else 1
        sizes = backend.read(backend.norm(backend.norm(M.data[:, ::stride, :]).mT))  # one pass, but it can overflow
        if _is_safe(sizes):
            return sizes
    return finite(backend, name, backend.read(M.max_abs()))


def _is_safe(sizes: Numbers) -> bool:
    return sizes.min(initial=1) > _LEAST_SAFE_SIZE and sizes.max(initial=1) < _LARGEST_SAFE_SIZE


def in_safe_units(sizes: Numbers, *matrices: Operator) -> tuple[Numbers, list[Operator]]:
    """Each group's power of two, and the matrices divided by it. It is 1, and nothing is copied, for ordinary sizes."""
    backend = matrices[0].backend
    if _is_safe(sizes[sizes > 0]):
        return np.ones(sizes.size), list(matrices)
    divisors = host_power_of_two(sizes).clip(backend.tiny)
    divisor = float(divisors[0]) if divisors.size == 1 else backend.put(divisors[:, None, None])
    return divisors, [M.divided(divisor) for M in matrices]


def in_working_precision(name: str, M: Operator, backend: Backend) -> tuple[Operator, Vectors]:
    """A finite matrix in safe units and in the type of `backend`, and each group's divisor."""
    sizes = size_of(name, M)
    if backend.bits != M.backend.bits:
        M = M.entrywise(backend.cast, backend)
    divisors, (M,) = in_safe_units(sizes, M)
    return M, M.backend.put(divisors[:, None, None])
