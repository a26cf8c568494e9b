"""Solves with a matrix in symmetric form plus a positive diagonal, which may change from one solve to the next."""

import functools
from typing import Protocol

import numpy as np

from .._backends import NumPyBackend
from .._kernels import choose as kernels
from .._types import HostArray
from .host_krylov import HostSolve, norm
from .krylov import solve_definite
from .symmetric_form import SymmetricForm

# Conjugate gradients only precondition a refinement, which asks again for what they leave.
_INNER_RTOL = 1e-6
_LEAST_INNER_RTOL = 1e-13  # about what they can attain


class LDL(Protocol):
    """The factors of a quasi-definite matrix exist in any order (Vanderbei), so one ordering serves all."""

    def factor(self, added: HostArray) -> HostSolve:
        """Solves with the matrix plus diag(added), until the next call. After a zero pivot they give garbage."""
        ...


def ordered(form: SymmetricForm) -> LDL | None:
    """None if the compiled loops are switched off."""
    build = kernels.sparse_ldl()
    return build(form.matrix, form.signs) if build else None


class SchurComplement:
    """Conjugate gradients on C + G H⁻¹Gᵀ, scaled by its diagonal, for a matrix [[H, −Gᵀ], [G, C]] that would fill in.

    H stands for its own diagonal. That is exact for a linear or separable program, and else a constraint
    preconditioner (Keller, Gould and Wathen). Without multipliers, the whole matrix is C.
    """

    def __init__(self, form: SymmetricForm, most_steps: int) -> None:
        is_eliminated = (form.signs > 0) & form.has_multipliers
        self._eliminated = np.flatnonzero(is_eliminated)
        self._kept = np.flatnonzero(~is_eliminated)
        kept_rows = form.matrix[self._kept]
        self._G = kept_rows[:, self._eliminated]
        self._G_transposed = self._G.T.tocsr()
        self._G_squared = self._G.power(2)
        self._C = kept_rows[:, self._kept]
        self._C.eliminate_zeros()
        self._diagonal = form.matrix.diagonal()
        self._most_steps = most_steps
        self.has_failed = False  # whether the steps have ever run out, or H's diagonal has proved too rough
        H = form.matrix[self._eliminated][:, self._eliminated]
        self.is_exact = H.count_nonzero() == np.count_nonzero(H.diagonal())

    def factor(self, added: HostArray) -> HostSolve:
        """Approximate solves with the matrix plus diag(added)."""
        diagonal = self._diagonal + added
        H_inverse = 1 / diagonal[self._eliminated]
        jacobi = 1 / (diagonal[self._kept] + self._G_squared @ H_inverse)
        return functools.partial(self._solve, H_inverse, added[self._kept], jacobi)

    def _solve(self, H_inverse: HostArray, added: HostArray, jacobi: HostArray, r: HostArray) -> HostArray:
        G = self._G
        root = np.sqrt(jacobi)  # scaling both sides makes the test of the residual independent of the diagonal

        def matvec(v: HostArray) -> HostArray:
            y = root * v
            return root * (self._C @ y + added * y + G @ (H_inverse * (self._G_transposed @ y)))

        first = H_inverse * r[self._eliminated]
        reduced = r[self._kept] - G @ first
        # Where H is all ridge, elimination magnifies r, and the residual has that much further to fall.
        magnified = norm(reduced) / norm(r) if r.any() else 1.0
        rtol = max(_INNER_RTOL / max(magnified, 1.0), _LEAST_INNER_RTOL)
        v, has_converged = solve_definite(NumPyBackend(64), matvec, root * reduced, rtol, self._most_steps)
        self.has_failed |= not has_converged

        y = root * v
        d = np.empty_like(r)
        d[self._kept] = y
        d[self._eliminated] = first + H_inverse * (self._G_transposed @ y)
        return d
