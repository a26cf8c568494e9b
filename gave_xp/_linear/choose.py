"""The choice of a linear solver for a matrix, from its storage, its size and the forecast of its fill."""

import enum
import functools
import math

from .. import _clock
from .. import _tuning as tuning
from .._backends import Backend
from .._operators import Dense, Operator, Sparse, Storage, gram
from .._types import Shape, Vectors
from . import banded, dense, gmres, krylov, preconditioned, superlu
from .fill import Fill, forecast
from .guard import Solve, guarded, through_gram

# The shift, in units of ε, that makes singular normal equations regular.
_REGULARISATION = 1e3
# Woodbury's system has a condition number of up to n/D. Under so many ε, refinement would not make up for that.
_WOODBURY_DIAGONAL = 1e3


class LinearSolver(enum.Enum):
    DENSE = enum.auto()  # LU, or Cholesky of the Gram matrix
    BANDED = enum.auto()  # LAPACK's band LU
    SPARSE = enum.auto()  # SuperLU or a preconditioned iteration, by the forecast of fill
    KRYLOV = enum.auto()


def linear_solver(*terms: Operator) -> LinearSolver:
    """For a matrix that is a sum of the `terms` with scaled columns. The first term is not a diagonal."""
    first = terms[0]
    storages = {term.storage for term in terms} - {Storage.DIAGONAL}
    is_dense = all(term.has_entries for term in terms) and Storage.DENSE in storages
    if (is_dense or _is_small(terms)) and dense_fits(first.backend, first.shape):
        return LinearSolver.DENSE
    if storages != {Storage.SPARSE}:
        return LinearSolver.KRYLOV
    if first.shape[0] == first.shape[1] and all(map(_is_narrow, terms)):
        return LinearSolver.BANDED
    return LinearSolver.SPARSE


def _is_small(terms: tuple[Operator, ...]) -> bool:
    entries = math.prod(terms[0].shape)
    if not all(term.has_entries for term in terms):
        return entries <= tuning.DENSIFIED_OPERATOR_ENTRIES
    if terms[0].storage is Storage.SPARSE:
        return entries <= max(tuning.DENSIFIED_SPARSE_ENTRIES, terms[0].entries / tuning.DENSIFIED_SHARE)
    return entries <= tuning.DENSIFIED_ENTRIES


def _is_narrow(M: Operator) -> bool:
    return not isinstance(M, Sparse) or M.is_narrower_than(tuning.MOST_DIAGONALS)


def suits_woodbury(L: Operator, diagonal: Vectors) -> bool:
    """Whether LᵀL + D is best solved through L's rows, for columns of length 1 and any D of at least `diagonal`."""
    backend = L.backend
    m, n = L.shape
    if L.storage is not Storage.DENSE or n < max(tuning.WOODBURY_ASPECT * m, tuning.WOODBURY_ORDER):
        return False
    return bool(backend.xp.all(diagonal >= _WOODBURY_DIAGONAL * backend.eps))


def dense_fits(backend: Backend, shape: Shape, count: int = 1) -> bool:
    """Whether `count` dense factorisations have room: the matrix, a temporary, and a Gram matrix with its factors."""
    entries = math.prod(shape)
    size = count * backend.bits / 8 * (2 * entries + 2 * min(shape) ** 2)
    return entries <= backend.most_factored_entries and backend.fits(size)


def sparse_fill(*terms: Operator) -> Fill:
    """The forecast for a sparse factorisation of a sum of the `terms`, or of its Gram matrix unless it is square."""
    pattern = Sparse(terms[0].backend, sum(abs(term.to_scipy()) for term in terms))
    square = pattern if pattern.shape[0] == pattern.shape[1] else _small_gram(pattern)
    return forecast(square.matrix) if isinstance(square, Sparse) else Fill(math.inf, math.inf)


def pseudo_inverse(M: Operator, *, rtol: float | None = None, once: bool = False, careful: bool = True) -> Solve:
    """r ↦ M⁺r. A Krylov method, if it comes to one, stops at `rtol`; `once` says that the function is called once.

    Without `careful`, a singular matrix gives garbage, where it would otherwise cost an SVD or a second factorisation.
    """
    solver = linear_solver(M)
    if solver is LinearSolver.DENSE and dense_fits(M.backend, M.shape, M.groups):
        return dense.pseudo_inverse(Dense(M.backend, M.dense()), once, careful)
    if not isinstance(M, Sparse):
        return by_products(M, rtol)
    solve = banded.factor(M) if solver is LinearSolver.BANDED else _by_sparse_solver(M, rtol)
    if solve is None:
        return by_products(M, rtol)
    if not careful:
        return solve
    shift = _REGULARISATION * M.backend.eps
    regularised = functools.cache(lambda: _by_normal_equations(M, shift) or by_products(M, rtol))
    return guarded(M, solve, lambda _: regularised())


def by_products(M: Operator, rtol: float | None) -> Solve:
    """r ↦ M⁺r, by a Krylov method."""
    m, n = M.shape
    if M.has_entries or m != n:
        return functools.partial(krylov.least_squares, M, rtol=rtol)

    # GMRES needs no transpose, and does not square the condition number.
    def solve(r: Vectors) -> Vectors:
        d, converged = gmres.solve(M, r, rtol)
        if converged:
            return d
        if M.has_rmatvec:
            return d + krylov.least_squares(M, r - M.matvec(d), rtol)
        # Without a transpose no Krylov method is left for eigenvalues that surround 0.
        is_small = math.prod(r.shape) * n <= tuning.LAST_DENSIFIED_OPERATOR_ENTRIES
        return _by_columns(M, r) if is_small else d

    return solve


def _by_columns(M: Operator, r: Vectors) -> Vectors:
    xp = M.backend.xp
    formed = Dense(M.backend, M.dense())
    d = dense.pseudo_inverse(formed, once=True, careful=True)(xp.reshape(r, (formed.groups, -1, r.shape[-1])))
    return xp.reshape(d, r.shape)


def _small_gram(M: Operator) -> Operator:
    """The smaller of MᵀM and MMᵀ."""
    return gram(M if M.shape[0] >= M.shape[1] else M.transposed())


def _by_sparse_solver(M: Sparse, rtol: float | None) -> Solve | None:
    """SuperLU, after an iterative solve if that may well be quicker. None if neither applies."""
    if M.shape[0] != M.shape[1]:
        return _by_normal_equations(M, shift=0)
    fill = forecast(M.matrix)
    can_factor = fill.is_affordable(M.backend)
    steps = tuning.krylov_steps(2 * fill.flops, M.entries, can_factor)

    def factor() -> Solve:
        _clock.require(2 * fill.flops / tuning.SUPERLU_FLOPS)
        return superlu.factor(M)

    if not steps:
        return factor()

    # Where it stands in for a factorisation, it has to be as exact.
    iterate = preconditioned.prepare(M, 0.0 if can_factor else rtol or 0.0, steps)
    fallback: Solve | None = None

    def solve(r: Vectors) -> Vectors:
        nonlocal fallback
        if fallback is None:
            if (d := iterate(r)) is not None:
                return d
            fallback = factor() if can_factor else by_products(M, rtol)
        return fallback(r)

    return solve


def _by_normal_equations(M: Sparse, shift: float) -> Solve | None:
    """None if the factors would not fit. A `shift` regularises them."""
    square = _small_gram(M)
    if not (isinstance(square, Sparse) and (fill := forecast(square.matrix)).is_affordable(M.backend)):
        return None
    _clock.require(2 * fill.flops / tuning.SUPERLU_FLOPS)
    return through_gram(M, superlu.factor(square, shift=shift))
