"""The order of methods for least squares with bounds or with a penalty."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._linear import dense_fits
from .._operators import Operator, Storage
from .._problems import Complementarity, Problem, Regression, Ridge
from .._problems.as_given import GivenFit
from .._types import Mask
from ..methods import PSOR, Newton, Pivoting, SmoothingNewton
from ..methods._base import Method
from ..methods._lawson_hanson import LawsonHanson
from ..methods._newton import SettledNewton
from ..methods._ridge_cg import RidgeCG
from . import costs, lcp
from .stage import Attempt, Plan, Route, Stage, named

_WIDE = (Attempt("lawson-hanson", "LawsonHanson"),)
_TALL = (Attempt("pivoting", "GramPivoting"), *_WIDE)  # pivoting declines an L that is ill-conditioned


def attempts(
    L: Any, method: str, members_per_matrix: int, is_batch: bool, has_start: bool, earlier_solves: int
) -> Plan | None:
    """For a matrix on the host."""
    m, n = L.shape[-2:]
    is_dense = type(L) is np.ndarray
    if not m * n or min(m, n) > tuning.PIVOTING_ORDER or (not is_dense and m * n > tuning.DENSIFIED_SPARSE_ENTRIES):
        return None
    order = _TALL if m >= n else _WIDE
    return order if method == "auto" else named(method, order), (L if is_dense else L.toarray(),)


def tries_as_given(system: GivenFit, batch: tuple[int, int]) -> bool:
    """Whether array-API pivoting on LᵀL goes first; or, for a large sparse L, gradients that need no LᵀL."""
    L = system.L
    m, n = L.shape
    if L.storage in (Storage.SPARSE, Storage.DEVICE_SPARSE):
        return _is_large(L) and not _has_banded_gram(L)
    if L.storage is not Storage.DENSE or not 0 < n <= m or costs.shares_factors(n, batch[1]):
        return False
    if not (dense_fits(L.backend, (n, n), math.prod(batch)) and dense_fits(L.backend.widest, L.shape, L.groups)):
        return False
    return system.condition < min(tuning.UNREFINED_GRAM, 0.01 / L.backend.widest.eps)  # two digits must be left


def _is_large(L: Operator) -> bool:
    return L.shape[1] > tuning.LARGE_SPARSE_ORDER and L.entries >= tuning.DEVICE_SPARSE_ENTRIES


def _has_banded_gram(L: Operator) -> bool:
    """Whether each row's entries lie close together, as for a signal in one dimension. Factors are then quickest."""
    if L.storage is not Storage.SPARSE:
        return False
    matrix = L.to_scipy()
    is_used = np.diff(matrix.indptr) > 0
    spans = matrix.indices[matrix.indptr[1:][is_used] - 1] - matrix.indices[matrix.indptr[:-1][is_used]]
    return int(abs(spans).max()) <= tuning.BANDED_GRAM_SPAN


def prefers_host(operators: list[Operator], members: int) -> bool:
    """Lawson and Hanson's method, which a wide L needs, is the host's."""
    L = operators[0]
    m, n = L.shape
    if L.storage is Storage.DEVICE_SPARSE and not _is_large(L):
        return True
    is_wide = L.storage is Storage.DENSE and m < n and len(operators) == 1
    return (is_wide and L.entries <= tuning.LAWSON_HANSON_ENTRIES) or costs.is_quicker_on_host(L, members)


def route(problem: Regression, tried: Collection[str]) -> Iterator[Stage]:
    can_use_qr = problem.system.can_use_qr
    if isinstance(problem, Complementarity) and not can_use_qr and not _has_had_products(problem):
        yield from lcp.by_products(problem)
    yield Stage(LawsonHanson(), only=_needs_qr(problem))
    for stage in _by_gram(problem, tried):
        # What rounding hides from LᵀL, a QR factorisation may still show.
        yield stage._replace(is_final_at_rounding=False) if can_use_qr else stage
    if can_use_qr:
        yield Stage(LawsonHanson())


def _has_had_products(problem: Regression) -> bool:
    """Or needs none: a dense L has a Gram matrix that is quick to form, unless it is very large."""
    L = problem.system.L
    return L.has_entries and (L.storage is not Storage.DENSE or min(L.shape) <= tuning.PIVOTING_ORDER)


def _by_gram(problem: Regression, tried: Collection[str]) -> Iterator[Stage]:
    if isinstance(problem, Complementarity):
        yield from lcp.quick(problem, tried)
        yield from lcp.thorough(problem)
        yield Stage(SmoothingNewton(), start="given")
    elif isinstance(problem, Ridge) and problem.system.uses_woodbury:  # steps are cheap, however large LᵀL is
        yield Stage(SettledNewton(), is_final_at_rounding=True)
        yield Stage(RidgeCG() if _fills_in(problem) else SmoothingNewton())
    else:
        if _fills_in(problem):
            yield Stage(RidgeCG())
        yield Stage(Newton(), is_final_at_rounding=True)
        yield Stage(SmoothingNewton())


def _needs_qr(problem: Regression) -> Mask:
    """For each member, whether its condition number cannot be squared, and need not be."""
    system = problem.system
    # Small penalties on a wide or rank-deficient L look ill-conditioned, but Newton's method solves such a ridge many
    # times sooner. Only for a few tall ones is a QR for each member affordable.
    is_costly = system.L.shape[0] < system.L.shape[1] or costs.has_many_right_hand_sides(problem)
    if not system.can_use_qr or (is_costly and not isinstance(problem, Complementarity)):
        return np.zeros(problem.tolerance.size, bool)
    return np.repeat(system.is_ill_conditioned, problem.tolerance.size // system.is_ill_conditioned.size)


def _fills_in(problem: Regression) -> bool:
    """Whether a factorisation would cost more than a thousand products, or cannot be had."""
    traits = problem.traits
    return tuning.krylov_steps(traits.sparse_factor_flops, problem.system.M.entries, traits.can_factor) > 0


def finishing(problem: Regression, last: Method | None) -> Route | None:
    if isinstance(last, PSOR) and not problem.traits.is_dominant_as_given:
        return lcp.finish_by_sweeps
    return _finish_directly if not isinstance(last, LawsonHanson) and lcp.is_direct(problem, last) else None


def _finish_directly(problem: Problem) -> Iterator[Stage]:
    assert isinstance(problem, Regression)
    needs_qr = _needs_qr(problem)
    yield Stage(LawsonHanson(), only=needs_qr)
    yield Stage(Pivoting(), tuning.FINISHING, only=~needs_qr)
