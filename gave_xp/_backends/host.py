"""NumPy.

NumPy and SciPy each ship a BLAS whose threads spin after a call, and alternating between the two can double a
solve's time. Only SciPy's has a reusable LU, so every product and factorisation large enough to be threaded goes
through SciPy's. Small problems never import it.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .base import Array, Backend

THREADED_ENTRIES = 10_000
_INVERTED_BELOW = 32


def _is_large(stack: np.ndarray) -> bool:
    return stack.shape[0] == 1 and stack.size >= THREADED_ENTRIES and stack.flags.forc


def _column_major(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The matrix as Fortran wants it, and whether that is its transpose."""
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def _routine(name: str, like: np.ndarray) -> Any:
    return _named(("s" if like.itemsize == 4 else "d") + name)


@functools.cache
def _named(name: str) -> Any:
    from scipy.linalg import blas, lapack

    return getattr(blas, name, None) or getattr(lapack, name)


def _upper_gram(matrix: np.ndarray) -> np.ndarray:
    matrix, flipped = _column_major(matrix)
    return _routine("syrk", matrix)(1.0, matrix, trans=not flipped)


def _solve_cholesky(root: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if vectors.shape[1] > 1:
        return _routine("potrs", root)(root, vectors[0].T)[0].T[None]
    trsv = _routine("trsv", root)  # several times quicker on one vector
    return trsv(root, trsv(root, vectors[0, 0], trans=1))[None, None]


class NumPyBackend(Backend):
    name = "numpy"
    on_host = True
    has_float64 = True

    def __init__(self, bits: int) -> None:
        super().__init__(np, "cpu", bits)

    def put(self, host: np.ndarray) -> Array:
        return host.astype(self.host_dtype, copy=False) if host.dtype.kind == "f" else host

    def get(self, array: Array) -> np.ndarray:
        return array

    def well_strided(self, matrices: Array) -> Array:
        usable = matrices.flags.aligned and min(matrices.strides[1:]) == matrices.itemsize
        return matrices if usable or matrices.flags.forc else matrices.copy()

    def matmul(self, left: Array, right: Array) -> Array:
        if not _is_large(right) or left.size == 0:
            return left @ right
        matrix, flipped = _column_major(right[0])
        if left.shape[1] == 1:
            return _routine("gemv", right)(1.0, matrix, left[0, 0], trans=not flipped)[None, None]
        vectors, turned = _column_major(left[0])
        return _routine("gemm", right)(1.0, matrix, vectors, trans_a=not flipped, trans_b=not turned).T[None]

    def norm(self, vectors: Array) -> Array:
        if vectors.size < 5_000:
            return np.sqrt(np.vecdot(vectors, vectors))[..., None]
        return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]  # wakes no BLAS threads

    def max_abs(self, vectors: Array) -> Array:
        return np.maximum.reduce(np.abs(vectors), axis=-1, keepdims=True, initial=0)

    def take(self, array: Array, index: Array, axis: int) -> Array:
        if array.flags.c_contiguous:
            return array.take(index, axis)
        return array[(slice(None),) * axis + (index,)]  # `take` would first copy the whole array

    def take_rows(self, matrices: Array, index: Array) -> Array:
        return matrices[np.arange(len(matrices))[:, None], index]

    def largest_eigenvalue(self, gram: Array) -> Array:
        return np.linalg.eigvalsh(gram)[..., -1:, None]

    def solve(self, matrices: Array, vectors: Array) -> Array:
        return self.factor(matrices)(vectors) if _is_large(matrices) else super().solve(matrices, vectors)

    def factor(self, matrices: Array) -> Callable[[Array], Array]:
        if len(matrices) > 1 or matrices.shape[1] < _INVERTED_BELOW:
            return super().factor(matrices)
        matrix, flipped = _column_major(matrices[0])
        lu, pivots, _ = _routine("getrf", matrix)(matrix)
        return lambda vectors: _routine("getrs", lu)(lu, pivots, vectors[0].T, trans=flipped)[0].T[None]

    def gram(self, matrices: Array) -> Array:
        if not _is_large(matrices):
            return super().gram(matrices)
        upper = _upper_gram(matrices[0])
        whole = upper + upper.T
        np.fill_diagonal(whole, upper.diagonal())
        return whole[None]

    def factor_gram(self, matrices: Array) -> Callable[[Array], Array]:
        if _is_large(matrices):
            root, failed = _routine("potrf", matrices)(_upper_gram(matrices[0]), overwrite_a=True, clean=False)
            if not failed:
                return functools.partial(_solve_cholesky, root)
        return super().factor_gram(matrices)
