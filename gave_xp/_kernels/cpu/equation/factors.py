"""A large dense Ax − B|x| and the factorisations of its Jacobians, on SciPy's BLAS and LAPACK.

Nothing here calls NumPy's BLAS, whose threads would spin against SciPy's.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ...._types import HostArray

# Rounding can make a Gram matrix indefinite. Its diagonal is raised by this many ε, which only slows the steps along
# the few directions that the precision cannot resolve.
_GRAM_SHIFT = 2
_ROUTINES = {
    np.float32: (lapack.sgetrf, lapack.sgetrs, blas.ssyrk, lapack.spotrf, blas.strsv),
    np.float64: (lapack.dgetrf, lapack.dgetrs, blas.dsyrk, lapack.dpotrf, blas.dtrsv),
}


def by_columns(M: HostArray) -> tuple[HostArray, bool]:
    """M or Mᵀ, whichever Fortran can read without a copy, and whether it is Mᵀ."""
    if M.flags.f_contiguous:
        return M, False
    return M.T, True


class Equation:
    """The products with A and B, each in C or Fortran order. B is a matrix, or a vector for a diagonal."""

    def __init__(self, A: HostArray, B: HostArray) -> None:
        self.A = A
        self.B = B
        self._A_columns, self._A_transposed = by_columns(A)
        self._B_columns, self._B_transposed = by_columns(B)

    def product(self, x: HostArray, y: HostArray) -> HostArray:
        """Ax − By."""
        Ax = blas.dgemv(1.0, self._A_columns, x, trans=self._A_transposed)
        if self.B.ndim == 1:
            return Ax - self.B * y
        return blas.dgemv(-1.0, self._B_columns, y, 1.0, Ax, trans=self._B_transposed, overwrite_y=True)

    def B_product(self, y: HostArray) -> HostArray:
        if self.B.ndim == 1:
            return self.B * y
        return blas.dgemv(1.0, self._B_columns, y, trans=self._B_transposed)

    def transposed_jacobian_product(self, signs: HostArray | None, r: HostArray) -> HostArray:
        """(A − B diag(signs))ᵀr, for a tall problem."""
        product = blas.dgemv(1.0, self._A_columns, r, trans=not self._A_transposed)
        if signs is not None:
            product -= signs * blas.dgemv(1.0, self._B_columns, r, trans=not self._B_transposed)
        return product

    def jacobian(self, signs: HostArray | None, dtype: Any) -> HostArray:
        """A − B diag(signs), as a new array."""
        if signs is None:
            return self.A.astype(dtype)
        if self.B.ndim == 1:
            J = self.A.astype(dtype)
            np.fill_diagonal(J, self.A.diagonal() - self.B * signs)
            return J
        J = np.multiply(self.B, -signs, dtype=dtype)
        return np.add(J, self.A, out=J, dtype=dtype)


class Factors:
    """The LU of a square Jacobian J, or the Cholesky factor of JᵀJ. With `signs` None, J is A."""

    def __init__(self, equation: Equation, signs: HostArray | None, dtype: Any) -> None:
        self.equation = equation
        self.signs = signs
        self.dtype = dtype
        m, n = equation.A.shape
        self.tall = m > n
        getrf, self._getrs, syrk, potrf, self._trsv = _ROUTINES[dtype]
        if self.tall and signs is None and dtype is np.float64:
            J, self.transposed = by_columns(equation.A)  # it is only read
        else:
            J, self.transposed = by_columns(equation.jacobian(signs, dtype))
        if self.tall:
            gram = syrk(1.0, J, trans=not self.transposed, lower=True)
            np.fill_diagonal(gram, gram.diagonal() * (1 + _GRAM_SHIFT * np.finfo(dtype).eps))
            self.triangles, info = potrf(gram, lower=True, clean=False, overwrite_a=True)
        else:
            self.triangles, self.pivots, info = getrf(J, overwrite_a=True)
        self.usable = info == 0 and bool(np.isfinite(self.triangles.diagonal()).all())

    def solve(self, r: HostArray, r_norm: float) -> HostArray:
        """J⁺r. Dividing by the norm first keeps r within the range of float32."""
        if self.tall:
            rhs = self.equation.transposed_jacobian_product(self.signs, r)
            half = self._trsv(self.triangles, rhs / r_norm, lower=True, overwrite_x=True)
            step = self._trsv(self.triangles, half, lower=True, trans=True, overwrite_x=True)
        else:
            # SciPy shifts the pivots in place during the call, so threads must not share them.
            step, _ = self._getrs(self.triangles, self.pivots.copy(), r / r_norm, self.transposed, True)
        return np.multiply(step, r_norm, dtype=np.float64)

    def error(self, r: HostArray) -> float:
        """The share of the step for r that a second solve would correct."""
        r_norm = blas.dnrm2(r)
        step = self.solve(r, r_norm)
        kinks = np.zeros_like(step)
        if self.signs is not None:
            kinks = self.signs * step
        correction = self.solve(r - self.equation.product(step, kinks), r_norm)
        return float(np.divide(blas.dnrm2(correction), blas.dnrm2(step)))
