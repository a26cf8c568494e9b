"""Bring the arguments of one problem to the host, as float64 arrays or CSR matrices."""

from typing import Any, TypeAlias

import numpy as np

from .._api.inputs import as_array
from .._backends import csr_parts, is_sparse, to_numpy
from .._types import ArrayLike, HostArray

HostMatrix: TypeAlias = Any  # a float64 `HostArray`, or a SciPy CSR array, which has no type stubs


def host_matrices(A: ArrayLike, B: ArrayLike) -> tuple[HostMatrix, HostMatrix]:
    """Return A and B as matrices of one shape, with a scalar or a vector B spelled out as a sparse diagonal."""
    import scipy.sparse

    A = _on_host("A", A)
    B = _on_host("B", B)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be one matrix, neither empty nor a batch, got shape {A.shape}")
    m, n = A.shape
    if m == n and B.shape in ((), (n,)):
        B = scipy.sparse.diags_array(B * np.ones(n), format="csr")
    if B.shape != A.shape:
        raise ValueError(
            f"B must have the shape of A, {A.shape}, or be a scalar or a vector when A is square, got shape {B.shape}"
        )
    return A, B


def host_vector(name: str, value: ArrayLike, size: int) -> HostArray:
    """Return a vector of `size` entries, which may be given as a column."""
    vector = _on_host(name, value)
    if vector.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must have shape ({size},), got {vector.shape}")
    return dense(vector).reshape(size)


def dense(matrix: HostMatrix) -> HostArray:
    """Return a dense or sparse host matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _on_host(name: str, value: ArrayLike) -> HostMatrix:
    import scipy.sparse

    array = as_array(name, value)
    if is_sparse(array) and array.ndim == 2:
        # A copy, because SciPy sums duplicate entries in place.
        parts = tuple(map(to_numpy, csr_parts(array)))
        array = scipy.sparse.csr_array(parts, shape=tuple(array.shape), dtype=np.float64, copy=True)
        entries = array.data
    elif is_sparse(array):
        raise ValueError(f"{name} must be dense, or a sparse matrix, got a sparse array of shape {tuple(array.shape)}")
    else:
        array = np.asarray(to_numpy(array), dtype=np.float64)
        entries = array
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity in it")
    return array
