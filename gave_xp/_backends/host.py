"""NumPy.

NumPy and SciPy each ship a BLAS whose threads spin after a call, and alternating between the two can double a
solve's time. Only SciPy's has a reusable LU, so every product and factorisation large enough to be threaded goes
through SciPy's. Small problems never import it.
"""

import functools
from typing import Any

import numpy as np

from .._types import Array, HostArray
from .base import Backend, Solve

# From about these sizes on, OpenBLAS may wake its threads for a product with a matrix, and for a dot product.
THREADED_ENTRIES = 10_000
_THREADED_DOT_ENTRIES = 5_000
# Under this order an inverse takes microseconds, and does not repay importing SciPy for its LU.
_INVERTED_BELOW = 32


def _is_large(stack: HostArray) -> bool:
    """Whether a stack is one matrix that BLAS takes as it is, and would use threads for."""
    return stack.shape[0] == 1 and stack.size >= THREADED_ENTRIES and stack.flags.forc


def _column_major(matrix: HostArray) -> tuple[HostArray, bool]:
    """The matrix as Fortran wants it, and whether that is its transpose."""
    if matrix.flags.f_contiguous:
        return matrix, False
    return matrix.T, True


def routine(name: str, like: HostArray) -> Any:
    """SciPy's BLAS or LAPACK routine in the precision of `like`."""
    from scipy.linalg import blas, lapack

    name = ("s" if like.itemsize == 4 else "d") + name
    return getattr(blas, name, None) or getattr(lapack, name)


def _solve_by_triangle(R: HostArray, vectors: Array) -> Array:
    """With RᵀR. On one vector, LAPACK's routine takes three times as long as BLAS's two."""
    if vectors.shape[1] > 1:
        return routine("potrs", R)(R, vectors[0].T)[0].T[None]
    trsv = routine("trsv", R)
    return trsv(R, trsv(R, vectors[0, 0], trans=1))[None, None]


def _upper_gram(matrix: HostArray) -> HostArray:
    matrix, is_transposed = _column_major(matrix)
    return routine("syrk", matrix)(1.0, matrix, trans=not is_transposed)


class NumPyBackend(Backend):
    name = "numpy"
    on_host = True
    has_float64 = True

    def __init__(self, bits: int) -> None:
        super().__init__(np, "cpu", bits)

    def put(self, host: HostArray) -> Array:
        if host.dtype.kind == "f":
            return host.astype(self.host_dtype, copy=False)
        return host

    def get(self, array: Array) -> HostArray:
        return array

    def well_strided(self, matrices: Array) -> Array:
        has_unit_stride = min(matrices.strides[1:]) == matrices.itemsize  # BLAS takes any stride on the other axis
        if matrices.flags.forc or (matrices.flags.aligned and has_unit_stride):
            return matrices
        return matrices.copy()

    def matmul(self, left: Array, right: Array) -> Array:
        if not _is_large(right) or left.size == 0:
            return left @ right
        matrix, is_transposed = _column_major(right[0])
        if left.shape[1] == 1:
            return routine("gemv", right)(1.0, matrix, left[0, 0], trans=not is_transposed)[None, None]
        vectors, are_transposed = _column_major(left[0])
        # BLAS writes in Fortran's order, so it is asked for the transpose of the product.
        gemm = routine("gemm", right)
        return gemm(1.0, matrix, vectors, trans_a=not is_transposed, trans_b=not are_transposed).T[None]

    def norm(self, vectors: Array) -> Array:
        if vectors.size < _THREADED_DOT_ENTRIES:
            return np.sqrt(np.vecdot(vectors, vectors))[..., None]
        return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]  # wakes no BLAS threads

    def dot(self, left: Array, right: Array) -> Array:
        return np.einsum("...i,...i->...", left, right)[..., None]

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
        if _is_large(matrices):
            return self.factor(matrices)(vectors)
        return super().solve(matrices, vectors)

    def factor(self, matrices: Array) -> Solve:
        if len(matrices) > 1 or matrices.shape[1] < _INVERTED_BELOW:
            return super().factor(matrices)
        matrix, is_transposed = _column_major(matrices[0])
        lu, pivots, _ = routine("getrf", matrix)(matrix)
        getrs = routine("getrs", lu)

        def solve(vectors: Array) -> Array:
            # SciPy renumbers the pivots in place during the call, which threads that share them would see.
            columns, _ = getrs(lu, pivots.copy(), vectors[0].T, trans=is_transposed)
            return columns.T[None]

        return solve

    def gram(self, matrices: Array) -> Array:
        if not _is_large(matrices):
            return super().gram(matrices)
        upper = _upper_gram(matrices[0])
        whole = upper + upper.T
        np.fill_diagonal(whole, upper.diagonal())
        return whole[None]

    def factor_gram(self, matrices: Array) -> Solve:
        if _is_large(matrices):
            R, failed = routine("potrf", matrices)(_upper_gram(matrices[0]), overwrite_a=True, clean=False)
            if not failed:
                return functools.partial(_solve_by_triangle, R)
        return super().factor_gram(matrices)
