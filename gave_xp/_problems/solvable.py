"""Conditions on the data under which a problem is sure to have a solution. They word the advice after a failure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels import choose as kernels
from .._operators import Operator, Storage
from .._types import HostArray
from .base import Problem
from .equation import Gave
from .lcp import LCP
from .regression import Regression

_ROUNDINGS = 8  # in ε of its terms: the margin by which an inequality must hold
_JACOBI_STEPS = 50  # where there is no factorisation; each carries a row's strict dominance on to its neighbours


def why_solvable(problem: Problem) -> str | None:
    """A clause that says why every member has a solution; None if no such condition is seen to hold."""
    if isinstance(problem, Regression):
        return "every regression has one"
    if isinstance(problem, LCP):
        return _why_lcp_is_solvable(problem)
    if isinstance(problem, Gave) and problem.shape[0] == problem.shape[1] and _is_stored(problem):
        return _why_equation_is_solvable(problem)
    return None


def _is_stored(problem: Problem) -> bool:
    stored = (Storage.DENSE, Storage.DIAGONAL, Storage.SPARSE, Storage.DEVICE_SPARSE)
    return problem.ranks == 1 and all(M.storage in stored for M in problem.matrices)


def _why_lcp_is_solvable(problem: LCP) -> str | None:
    backend = problem.backend
    xp = backend.xp
    if bool(xp.all(xp.isfinite(problem.lower) & xp.isfinite(problem.upper))):
        return "all its bounds are finite"  # Brouwer's theorem
    if not _is_stored(problem):
        return None
    can_factor = problem.traits.can_factor
    # Equilibration may scale rows and columns differently, and so hide either property.
    x_unit, w_unit = problem.system.natural_units
    ones = backend.full((1, 1, problem.shape[0]), 1)
    given = problem.M.scaled(ones * w_unit / backend.max_abs(w_unit), ones / x_unit)
    if all(_is_dominant(M.diagonal(), abs(M), can_factor) for M in _on_host(given)):
        return "M is diagonally dominant in some units, with a positive diagonal"
    if can_factor and any(all(map(_is_positive_definite, _on_host(M))) for M in (given, problem.M)):
        return "M is positive definite"
    return None


def _why_equation_is_solvable(problem: Gave) -> str | None:
    groups = max(M.groups for M in problem.matrices)
    pairs = zip(_on_host(problem.A, groups), _on_host(problem.B, groups), strict=True)
    can_factor = problem.traits.can_factor
    if all(_is_dominant(abs(A.diagonal()), abs(A) + abs(B), can_factor) for A, B in pairs):
        return "the diagonal of A outweighs B and the rest of A"
    return None


def _on_host(M: Operator, groups: int = 1) -> Iterator[Any]:
    """Each group's matrix in float64, dense or CSR. One that all share comes `groups` times."""
    import scipy.sparse

    if M.storage is Storage.DENSE:
        matrices = list(M.backend.get(M.dense()))
    elif M.storage is Storage.DIAGONAL:
        diagonals = M.backend.get(M.diagonal())[:, 0]
        matrices = [scipy.sparse.diags_array(diagonal, format="csr") for diagonal in diagonals]
    else:
        matrices = [M.to_scipy()]
    for group in range(max(groups, len(matrices))):
        yield matrices[group % len(matrices)].astype(np.float64, copy=False)


def _is_dominant(diagonal: HostArray, magnitudes: Any, can_factor: bool) -> bool:
    """Whether some v > 0 makes each `diagonal` entry outweigh the rest of its row of `magnitudes`: an H-matrix."""
    if not (diagonal > 0).all():
        return False

    def holds(v: HostArray) -> bool:
        margin = 1 + _ROUNDINGS * np.finfo(float).eps
        return bool((v > 0).all() and (2 * diagonal * v > margin * (magnitudes @ v)).all())

    v = np.ones(diagonal.size)
    for _ in range(_JACOBI_STEPS):
        if holds(v):
            return True
        v = magnitudes @ v / (2 * diagonal)  # the power method: a Perron vector is the best v
    return can_factor and holds(_solve_comparison(diagonal, magnitudes))


def _solve_comparison(diagonal: HostArray, magnitudes: Any) -> HostArray:
    """The v that gives every row a margin of its own diagonal entry; zeros if there is none."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    try:
        if isinstance(magnitudes, np.ndarray):
            return np.linalg.solve(np.diag(2 * diagonal) - magnitudes, diagonal)
        return splu((scipy.sparse.diags_array(2 * diagonal) - magnitudes).tocsc()).solve(diagonal)
    except (np.linalg.LinAlgError, RuntimeError):
        return np.zeros_like(diagonal)


def _is_positive_definite(M: Any) -> bool:
    """Whether M + Mᵀ has positive pivots, even with its diagonal lowered by its rounding."""
    diagonal = M.diagonal()
    if not (diagonal > 0).all():
        return False
    lowered = 2 * _ROUNDINGS * np.finfo(float).eps * diagonal
    if isinstance(M, np.ndarray):
        try:
            np.linalg.cholesky(M + M.T - np.diag(lowered))
        except np.linalg.LinAlgError:
            return False
        return True
    if (build := kernels.sparse_ldl()) is None:
        return False
    ldl = build((M + M.T).tocsr().astype(np.float64), np.ones(diagonal.size))
    ldl.factor(-lowered.astype(np.float64))
    return bool((ldl.pivots > 0).all())
