"""The pseudo-inverses of some members' Jacobians, for many right-hand sides each: vectors (members, k, length).

Newton's method is content with any step that helps. A derivative must also know whether J is singular, and is then
the solution of least norm.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._batch import Members
from .._linear import Jacobian, LinearSolver, krylov, pseudo_inverse, superlu
from .._linear.guard import Solve
from .._operators import Dense, Operator, Sparse
from .._types import Mask, Matrices, Vectors

_LOOSEST_TOLERANCE = 1e-3  # for float32, where the cube root of ε would leave only two digits
_DATA_ROUNDINGS = 4  # a singular value under so many ε of the caller's data, beside the largest, may be a zero
_LARGEST_SVD = 1000  # the order up to which it takes under a second, and a sparse matrix is made dense for it
_WIDEST_SVD = 4000  # columns of a dense matrix: the basis of its null space takes their square
_DAMPING_POWER = 3 / 8  # δ = ε^(3/8), so that δ² is far above the rounding that stands for a zero singular value
_REFINEMENTS = 3  # each cuts the error that damping or an early end leaves by some digits


def tolerance(eps: float) -> float:
    """The relative miss up to which a linear system counts as solved."""
    return min(eps ** (1 / 3), _LOOSEST_TOLERANCE)


class Norms(NamedTuple):
    """Weights that turn the solutions of systems with J, and with Jᵀ, into those whose norm is to be least."""

    of_solution: Vectors
    of_transposed: Vectors


class _LeastNorm(Protocol):
    is_singular: Mask

    def solve(self, r: Vectors, transposed: bool) -> Vectors: ...
    def null_part(self, v: Vectors) -> Vectors: ...


class Inverse:
    """`J` has p and q of shape (members, 1, n). Its entries are known to `data_eps`."""

    def __init__(self, J: Jacobian, data_eps: float, norms: Norms | None = None) -> None:
        self.backend = J.backend
        self.J = _formed(J)
        self._members = J.q.shape[0]
        self._data_eps = data_eps
        self._factors: dict[bool, Solve] = {}

        self.is_singular = np.zeros(self._members, bool)
        self._doubtful = np.flatnonzero(~self._is_plainly_regular())
        self._least_norm: _LeastNorm | None = None
        if self._doubtful.size:
            self._least_norm = self._prepare_least_norm(norms)
            self.is_singular[self._doubtful] = self._least_norm.is_singular

    @property
    def is_iterative(self) -> bool:
        return isinstance(self.J, Jacobian)

    def solve(self, r: Vectors, transposed: bool = False) -> Vectors:
        """J⁺r or (Jᵀ)⁺r."""
        least_norm = self._least_norm
        if least_norm is None:
            return self._solve_regular(r, transposed)
        if self._doubtful.size == self._members:
            return least_norm.solve(r, transposed)
        d = self._solve_regular(r, transposed)
        d[self._doubtful] = least_norm.solve(r[self._doubtful], transposed)
        return d

    def null_part(self, v: Vectors) -> Vectors:
        """The orthogonal projection on J's null space."""
        part = self.backend.xp.zeros_like(v)
        if self._least_norm:
            part[self._doubtful] = self._least_norm.null_part(v[self._doubtful])
        return part

    def _solve_regular(self, r: Vectors, transposed: bool) -> Vectors:
        J = self.J
        if isinstance(J, Jacobian):
            return J.solve(r, transposed=transposed)
        if transposed not in self._factors:
            self._factors[transposed] = pseudo_inverse(J.transposed() if transposed else J, careful=False)
        return self._factors[transposed](r)

    def _is_plainly_regular(self) -> Mask:
        """Whether a probe survives the way there and back."""
        backend = self.backend
        J = self.J
        m, n = J.shape
        if m < n:
            return np.zeros(self._members, bool)
        probe = backend.probe((self._members, 1, n))
        d = self._solve_regular(probe if m == n else J.matvec(probe), transposed=False)
        back = J.matvec(d) if m == n else d
        is_regular = backend.read(backend.norm(back - probe) / backend.norm(probe)) < tolerance(backend.eps)
        if self._data_eps > backend.eps and not isinstance(J, Jacobian):
            # Rounded to float32, a singular matrix is a regular one to float64. Inverse iteration shows it.
            growth = backend.norm(self._solve_regular(d / backend.norm(d), transposed=False)) * J.max_abs()
            is_regular &= backend.read(growth) * self._data_eps < 1 / _DATA_ROUNDINGS
        return is_regular

    def _prepare_least_norm(self, norms: Norms | None) -> _LeastNorm:
        backend = self.backend
        J = self.J
        doubtful = self._doubtful
        if isinstance(J, Dense):
            can_decompose = J.shape[1] <= max(J.shape[0], _WIDEST_SVD)
        else:
            can_decompose = isinstance(J, Sparse) and max(J.shape) <= _LARGEST_SVD
        if can_decompose:
            # A solve with a singular value under ε^(2/3) would miss by more than the tolerance.
            cutoff = max(backend.eps ** (2 / 3), _DATA_ROUNDINGS * self._data_eps)
            own_norms = norms and Norms(*(weights[doubtful] for weights in norms))
            return _BySVD(Dense(backend, J.dense()[doubtful]), cutoff, own_norms)
        if doubtful.size < self._members:
            J = J.select(Members(backend, (self._members, 1), doubtful))
        return _ByRefinement(J, doubtful.size)


def _formed(J: Jacobian) -> Operator:
    """As one matrix, if it can be factorised. A sparse Jacobian has one member."""
    if J.solver is LinearSolver.KRYLOV:
        return J
    if J.solver is LinearSolver.DENSE:
        return Dense(J.backend, J.dense())
    ones = J.backend.full((1, 1, J.shape[0]), 1)
    first = J.P if J.p is None else J.P.scaled(ones, J.p)
    return Sparse(J.backend, first.to_scipy() + J.Q.scaled(ones, J.q).to_scipy())


class _BySVD:
    """The pseudo-inverse in the caller's own units, though the rank is decided in balanced ones."""

    def __init__(self, J: Dense, cutoff: float, norms: Norms | None) -> None:
        backend = self.backend = J.backend
        xp = backend.xp
        m, n = J.shape
        U, values, Vt = xp.linalg.svd(J.data, full_matrices=m < n)
        is_kept = values > values[:, :1] * cutoff
        self._ranks = backend.get(xp.sum(is_kept, axis=-1))
        self.is_singular = self._ranks < n
        self._null_space = self._beyond_rank(Vt.mT)

        inverse_values = xp.where(is_kept, 1 / values, 0.0)
        matrix = (Vt[:, : min(m, n)].mT * inverse_values[:, None, :]) @ U.mT
        if norms:
            matrix = self._shortest(matrix, self._null_space, norms.of_solution)
        if norms and m <= n:  # the rows of a tall matrix are all in one unit
            matrix = self._shortest(matrix.mT, self._beyond_rank(U), norms.of_transposed).mT
        self._matrix = matrix

    def _beyond_rank(self, basis: Matrices) -> Matrices:
        """The columns for the zero singular values. Members with fewer of them get columns of zeros."""
        least = self._ranks.min()
        is_null = np.arange(least, basis.shape[-1]) >= self._ranks[:, None, None]
        return basis[:, :, least:] * self.backend.put(is_null)

    def _shortest(self, columns: Matrices, null_space: Matrices, weights: Vectors) -> Matrices:
        """Each column, plus the null vector that makes its weighted norm least."""
        W = (weights / (self.backend.max_abs(weights) + self.backend.tiny)).mT
        return columns - null_space @ (self.backend.xp.linalg.pinv(W * null_space) @ (W * columns))

    def solve(self, r: Vectors, transposed: bool) -> Vectors:
        return r @ (self._matrix if transposed else self._matrix.mT)

    def null_part(self, v: Vectors) -> Vectors:
        return v @ self._null_space @ self._null_space.mT


class _ByRefinement:
    """For a large J. Every correction lies in its row space, so the norm is least in balanced units."""

    def __init__(self, J: Operator, members: int) -> None:
        backend = J.backend
        self._J = J
        self._correction = (_damped(J) if isinstance(J, Sparse) else None) or functools.partial(_by_products, J)
        probe = backend.probe((members, 1, J.shape[1]))
        self.is_singular = ~(backend.read(backend.max_abs(self.null_part(probe))) < tolerance(backend.eps))

    def solve(self, r: Vectors, transposed: bool) -> Vectors:
        product = self._J.rmatvec if transposed else self._J.matvec
        d = self._correction(r, transposed)
        for _ in range(_REFINEMENTS):
            d = d + self._correction(r - product(d), transposed)
        return d

    def null_part(self, v: Vectors) -> Vectors:
        return v - self.solve(self._J.matvec(v), transposed=False)


def _by_products(J: Operator, r: Vectors, transposed: bool) -> Vectors:
    """CGLS, ended well before it could take rounding errors for singular values."""
    backend = J.backend
    M = J.transposed() if transposed else J
    # What is left of r after an earlier correction may lie outside M's range, and must then be left alone.
    is_in_range = backend.norm(M.rmatvec(r)) > backend.norm(r) * backend.eps**0.5
    return krylov.least_squares(M, r * is_in_range, rtol=backend.eps**0.25)


def _damped(J: Sparse) -> Callable[[Vectors, bool], Vectors] | None:
    """(JᵀJ + δ²I)⁻¹Jᵀr, or the same for Jᵀ; None if the factors would not fit.

    Both come from one LU of [[δI, J], [Jᵀ, −δI]], whose condition number is not squared.
    """
    import scipy.sparse

    backend = J.backend
    xp = backend.xp
    m, n = J.shape
    delta = backend.eps**_DAMPING_POWER
    blocks = [[delta * scipy.sparse.eye_array(m), J.matrix], [J.matrix.T, -delta * scipy.sparse.eye_array(n)]]
    solve = superlu.factor(Sparse(backend, scipy.sparse.block_array(blocks, format="csr", dtype=backend.host_dtype)))
    if solve is None:
        return None

    def correction(r: Vectors, transposed: bool) -> Vectors:
        if transposed:
            return solve(xp.concat([backend.full((*r.shape[:2], m), 0), r], axis=-1))[..., :m]
        return solve(xp.concat([r, backend.full((*r.shape[:2], n), 0)], axis=-1))[..., m:]

    return correction
