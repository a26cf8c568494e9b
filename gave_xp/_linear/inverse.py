"""The pseudo-inverse of an operator, as a function."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._backends import Array, Backend
from .._batch import where
from .._operators import Dense, Operator, Sparse, gram
from . import krylov, superlu

Solve = Callable[[Array], Array]

_SURELY_FREE = 2**25  # bytes, for which the system is not asked
_LOST = 0.01  # the share of a probe that a solve through the Gram matrix may get wrong
_BLOW_UP = 20  # how near to the limit of the precision a solution may grow before the matrix counts as singular


def dense_bytes(backend: Backend, shape: tuple[int, int], count: int = 1) -> float:
    """What dense factorisations need: the matrix, a temporary, and a Gram matrix with its factors."""
    return count * backend.bits / 8 * (2 * math.prod(shape) + 2 * min(shape) ** 2)


def fits(backend: Backend, size: float) -> bool:
    return size <= _SURELY_FREE or size <= 0.8 * backend.free_memory()


def densifies(M: Operator) -> bool:
    """Whether a matrix that is not stored densely is so small that a dense factorisation is the better one."""
    return math.prod(M.shape) <= (150**2 if isinstance(M, Sparse) else 2**22)


def pseudo_inverse(M: Operator, *, rtol: float | None = None, once: bool = False, careful: bool = True) -> Solve:
    """r ↦ M⁺r. A Krylov method, if it comes to one, stops at `rtol`; `once` says that the function is called once.

    Without `careful`, a singular matrix gives garbage, where it would otherwise cost an SVD or a second factorisation.
    """
    backend = M.backend
    if (isinstance(M, Dense) or densifies(M)) and fits(backend, dense_bytes(backend, M.shape, M.groups)):
        M = M if isinstance(M, Dense) else Dense(backend, M.dense())
        return _guarded(M, _dense(M, once), functools.partial(_by_svd, M)) if careful else _dense(M, once)
    if isinstance(M, Sparse) and (solve := _sparse(M, shift=0)):
        regularised = lambda: _sparse(M, shift=1e3 * backend.eps) or _by_krylov(M, rtol)  # noqa: E731
        return _guarded(M, solve, regularised) if careful else solve
    return _by_krylov(M, rtol)


def _by_krylov(M: Operator, rtol: float | None) -> Solve:
    return functools.partial(krylov.least_squares, M, rtol=rtol)


def _guarded(M: Operator, quick: Solve, prepare_careful: Callable[[], Solve]) -> Solve:
    """Use `quick`, except for members whose matrix turns out to be singular or nearly so."""
    backend, careful = M.backend, functools.cache(prepare_careful)
    precision = backend.eps if M.shape[0] == M.shape[1] else math.sqrt(backend.eps)  # a Gram matrix squares it
    size = M.max_abs() * (_BLOW_UP * precision)
    if isinstance(M, Dense) and M.shape[0] != M.shape[1]:
        size = backend.xp.where(_is_accurate(M, quick), size, math.inf)

    def solve(r: Array) -> Array:
        d = quick(r)
        excess = backend.read(backend.norm(d) * size - backend.norm(r))
        return d if excess.max() <= 0 else where(backend, excess <= 0, d, careful()(r))

    return solve


def _is_accurate(M: Dense, solve: Solve) -> Array:
    """For each group, whether a probe survives the way there and back. A Gram matrix loses it without blowing up."""
    backend, tall = M.backend, M.shape[0] > M.shape[1]
    probe = backend.put(np.sin(np.arange(1.0, min(M.shape) + 1) ** 2)) * backend.cast(M.lengths(0 if tall else 1) > 0)
    back = solve(M.matvec(probe)) if tall else M.matvec(solve(probe))
    return backend.norm(back - probe) <= _LOST * backend.norm(probe)


def _through_gram(M: Operator, solve_gram: Solve, tall: bool) -> Solve:
    return (lambda r: solve_gram(M.rmatvec(r))) if tall else (lambda r: M.rmatvec(solve_gram(r)))


def _dense(M: Dense, once: bool) -> Solve:
    backend, xp, (m, n) = M.backend, M.backend.xp, M.shape
    if m != n:
        factored = backend.factor_gram(M.data if m > n else M.transpose)
    else:
        factored = functools.partial(backend.solve, M.data) if once else backend.factor(M.data)

    def solve(r: Array) -> Array:
        return (
            factored(r) if r.shape[0] == M.groups else xp.reshape(factored(xp.reshape(r, (1, -1, min(m, n)))), r.shape)
        )

    return solve if m == n else _through_gram(M, solve, m > n)


def _by_svd(M: Dense) -> Solve:
    backend, xp = M.backend, M.backend.xp
    U, values, Vt = xp.linalg.svd(xp.where(xp.isfinite(M.data), M.data, 0.0), full_matrices=False)
    kept = values > values[:, :1] * (_BLOW_UP * backend.eps)
    inverse = xp.where(kept, 1 / xp.where(kept, values, 1.0), 0.0)[:, None, :]
    return lambda r: (r @ U * inverse) @ Vt


def small_gram(M: Operator) -> Operator:
    """The smaller of MᵀM and MMᵀ."""
    return gram(M if M.shape[0] >= M.shape[1] else M.transposed())


def _sparse(M: Sparse, shift: float) -> Solve | None:
    """By SuperLU, or None if the factors would not fit. With a `shift`, the normal equations are regularised."""
    m, n = M.shape
    if m == n and not shift:
        return superlu.factor(M)
    square = small_gram(M)
    solve = superlu.factor(square, shift=shift) if isinstance(square, Sparse) else None
    return solve and _through_gram(M, solve, m >= n)
