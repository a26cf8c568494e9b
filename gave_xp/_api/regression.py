"""Least squares with bounds, and asymmetric ridge regression."""

import math
from typing import Any, Unpack

import numpy as np

from .._backends import Backend, Products
from .._batch import Layout
from .._operators import Diagonal, Operator
from .._policy import regression as policy
from .._problems import BoundedRegression, GivenNNLS, RegressionSystem, Ridge, RidgeSystem
from .._problems.as_given import GivenFit
from .._result import RegressionResult
from .._types import ArrayLike, Shape
from .._verify import Tolerances
from . import fit
from .bounded import OWN, Bounded
from .call import Call, Data
from .inputs import as_array, as_matrix, as_vectors, matrix_shape
from .loaded import Kind
from .loading import finite, in_working_precision, load_matrix, move
from .options import Keywords, Options, parse
from .plain import is_plain_matrix
from .prepared import Prepared

_NO_TERMS = fit.Terms()
_ZERO = 0.0
_RAISE = "raise"


def _as_design_matrix(L: ArrayLike) -> Any:
    L = as_matrix("L", L)
    matrix_shape("L", L)
    if isinstance(L, Products) and not L.has_rmatvec:
        raise ValueError("L has no rmatvec; a regression needs products with its transpose")
    return L


def _working_backend(L: Operator) -> Backend:
    """LᵀL squares the condition number, so it is the widest. An operator's products have the precision they have."""
    return L.backend.widest if L.has_entries else L.backend


def _build_system(operators: list[Operator]) -> RegressionSystem:
    (L,) = operators
    return RegressionSystem.of(*in_working_precision("L", L, _working_backend(L)))


def _pose(system: RegressionSystem, given: Backend, data: Data, tolerances: Tolerances) -> BoundedRegression:
    assert data.bounds is not None
    return BoundedRegression.pose(system, given, data.right_side, data.bounds, tolerances)


def _pose_unstudied(system: GivenFit, given: Backend, data: Data, tolerances: Tolerances) -> GivenNNLS:
    assert data.bounds is not None
    return GivenNNLS.pose(system, given, data.right_side, data.bounds, tolerances)


def _build_ridge(operators: list[Operator]) -> RidgeSystem:
    L, lam, mu = operators
    return RidgeSystem.with_penalties(*in_working_precision("L", L, lam.backend), lam.diagonal(), mu.diagonal())


def _pose_ridge(system: RidgeSystem, given: Backend, data: Data, tolerances: Tolerances) -> Ridge:
    return Ridge.pose(system, given, data.right_side, tolerances)


class NNLSSolver(Bounded[RegressionResult]):
    """L and default bounds, prepared once for many fits. See `Solver` for what that means.

    Parameters
    ----------
    L, lower, upper, weights, l1, l2, total, nan_policy
        As for `nnls`.
    copy, **options
        As for `Solver`.

    Examples
    --------
    >>> NNLSSolver([[1, 0], [1, 0], [0, 1]]).solve([2, 1, -1]).x
    array([1.5, 0. ])
    """

    _matrix_names = ("L",)
    _vector_names = ("c", "lower", "upper")
    _terms = _NO_TERMS
    _kind = BoundedRegression
    _result_type = RegressionResult
    _extra_field = "optimality"
    _rounds = Kind(
        matrix_name="L",
        attempts=policy.attempts,
        prefers_host=policy.prefers_host,
        build_system=_build_system,
        pose=_pose,
        build_unstudied=lambda operators: GivenFit(L=operators[0]),
        pose_unstudied=_pose_unstudied,
        tries_unstudied=policy.tries_as_given,
    )

    def __init__(
        self,
        L: ArrayLike,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        weights: ArrayLike = None,
        l1: ArrayLike = 0.0,
        l2: ArrayLike = 0.0,
        total: ArrayLike = None,
        nan_policy: str = "raise",
        copy: bool = True,
        **options: Unpack[Keywords],
    ) -> None:
        self._take_matrix(L)
        self._take_settings(-math.inf if lower is None else lower, math.inf if upper is None else upper, copy, options)
        terms = fit.Terms.of(weights, l1, l2, total, nan_policy)
        self._terms = _NO_TERMS if terms.are_absent else terms.as_arrays(copy)

    def solve(
        self,
        c: ArrayLike,
        *,
        lower: ArrayLike = OWN,
        upper: ArrayLike = OWN,
        weights: ArrayLike = OWN,
        l1: ArrayLike = OWN,
        l2: ArrayLike = OWN,
        total: ArrayLike = OWN,
        nan_policy: str = OWN,
        **options: Unpack[Keywords],
    ) -> RegressionResult:
        """Fit one c or a batch. What is given here replaces the solver's own."""
        terms = self._terms
        if not (weights is l1 is l2 is total is nan_policy is OWN):
            own = (*terms[:4], "omit" if terms.omits_nan else "raise")
            given = (weights, l1, l2, total, nan_policy)
            terms = fit.Terms.of(*(old if new is OWN else new for old, new in zip(own, given, strict=True)))
        lower = self._lower if lower is OWN else lower
        upper = self._upper if upper is OWN else upper
        return self._fit(c, lower, upper, terms, self._options_with(options))

    def _fit(
        self, c: ArrayLike, lower: ArrayLike, upper: ArrayLike, terms: fit.Terms, options: Options
    ) -> RegressionResult:
        if lower is None:
            lower = -math.inf
        if upper is None:
            upper = math.inf
        if (terms is _NO_TERMS or terms.are_absent) and (type(c) is np.ndarray or not fit.is_masked(c)):
            return self._solve((c, lower, upper), options)
        return fit.solve(self, c, lower, upper, terms, options)

    def _data(self, call: Call) -> Data:
        try:
            return super()._data(call)
        except ValueError:
            fit.refuse_nan(call.arrays["c"])
            raise

    def _take_matrix(self, L: ArrayLike) -> None:
        self._is_plain = type(L) is np.ndarray and is_plain_matrix(L)
        if not self._is_plain:
            L = _as_design_matrix(L)
        self._matrices = (L,)
        self._m, self._n = L.shape[-2:]

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        return [load_matrix(given, layout, self._matrices[0])]


class _RidgeSolver(Prepared[RegressionResult]):
    """The penalties go with the matrix, as diagonals."""

    _matrix_names = ("L", "lam", "mu")
    _ranks = (2, 1, 1)
    _vector_names = ("c",)
    _kind = Ridge
    _result_type = RegressionResult
    _extra_field = "optimality"
    _is_plain = False
    _rounds = Kind("L", lambda *_: None, policy.prefers_host, _build_ridge, _pose_ridge)

    def __init__(self, L: ArrayLike, lam: ArrayLike, mu: ArrayLike, c_shape: Shape) -> None:
        L = _as_design_matrix(L)
        self._m, self._n = L.shape[-2:]
        # Beside a batch, a column of penalties has one for each member.
        is_batched = L.ndim > 2 or c_shape not in ((self._m,), (self._m, 1))
        why = f"L has shape {tuple(L.shape)}"
        penalties = (
            as_vectors(name, as_array(name, value), self._n, why, is_batched, scalar=True)
            for name, value in (("lam", lam), ("mu", mu))
        )
        self._matrices = (L, *penalties)

    def _has_batch_of_matrices(self) -> bool:
        return self._matrices[0].ndim > 2

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        L = load_matrix(given, layout, self._matrices[0])
        named = zip(self._matrix_names[1:], self._matrices[1:], strict=True)
        return [L, *(_load_penalty(_working_backend(L), layout, name, value, self._n) for name, value in named)]


def _load_penalty(backend: Backend, layout: Layout, name: str, value: Any, n: int) -> Diagonal:
    values = layout.matrices((move(backend, value) * backend.full((n,), 1))[..., None, :])
    sizes = backend.read(backend.max_abs(values))
    if np.isinf(sizes).any() and not bool(backend.xp.any(values < 0)):
        raise ValueError(
            f"{name} contains infinity; expected finite penalties. An infinite one is a bound: "
            "for x >= 0 use nnls(L, c, l2=2 * lam), and for x <= 0 use nnls(L, c, l2=2 * mu, lower=None, upper=0)"
        )
    finite(backend, name, sizes)
    if bool(backend.xp.any(values < 0)):
        raise ValueError(f"{name} has negative entries; expected penalties of zero or more")
    return Diagonal(backend, values)


def nnls(
    L: ArrayLike,
    c: ArrayLike,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = math.inf,
    weights: ArrayLike = None,
    l1: ArrayLike = _ZERO,
    l2: ArrayLike = _ZERO,
    total: ArrayLike = None,
    nan_policy: str = _RAISE,
    **keywords: Unpack[Keywords],
) -> RegressionResult:
    """Minimise ‖Lx − c‖₂ over x ≥ 0, or between other bounds.

    In full, it minimises Σ wᵢ (Lx − c)ᵢ²/2 + l1 Σ xⱼ + l2 ‖x‖²/2 between the bounds, with Σ xⱼ = `total` if given.

    With r = Lx − c, a problem counts as solved when each entry of the gradient Lᵀr that no bound accounts for is within
    ``atol`` times its column's length, or else within both ``rtol ‖c‖₂`` times that length and ``rtol (|L|ᵀ|r|)ⱼ``. The
    last gives way to rounding, and to a fit that is exact to ``rtol``. Weights count as part of L and c, the
    penalties and the total's multiplier as part of the gradient, and the total is met to rounding.

    Parameters
    ----------
    L : (..., m, n) array, sparse matrix, or matrix-free operator with `rmatvec`
    c : (..., m) array
        The masked entries of a masked array are left out.
    lower, upper : scalars or (..., n) arrays
        Either may be infinite, or None for no bound.
    weights : (..., m) array, optional
        Zero or more. They multiply the squares, so for independent errors they are 1 over the variances.
    l1, l2 : scalars, (..., n) arrays for each coefficient, or (..., 1) arrays for each member of a batch
        The penalties, zero or more. `l1` needs ``lower >= 0``.
    total : number, or (...) array with one for each member, optional
        If the bounds rule it out, the result is `unsolvable`.
    nan_policy : {"raise", "omit"}
        "omit" gives weight 0 to the NaNs of c. A member with nothing left has NaN for x, and is no success.
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    RegressionResult
        Its `residual_norm` is ‖√w (Lx − c)‖₂, without the penalties. Its `optimality` is the largest of those entries,
        each over its column's length and ‖c‖₂.

    Examples
    --------
    >>> nnls([[1, 0], [1, 0], [0, 1]], [2, 1, -1]).x
    array([1.5, 0. ])
    >>> nnls([[1, 0], [1, 0], [0, 1]], [1, float("nan"), 0.5], total=1, nan_policy="omit").x
    array([0.75, 0.25])
    """
    options = parse("nnls", keywords)
    are_defaults = weights is total is None and l1 is l2 is _ZERO and nan_policy is _RAISE
    terms = _NO_TERMS if are_defaults else fit.Terms.of(weights, l1, l2, total, nan_policy)
    return NNLSSolver._for_one_call(L)._fit(c, lower, upper, terms, options)


def asymmetric_ridge(
    L: ArrayLike, c: ArrayLike, lam: ArrayLike, mu: ArrayLike, **keywords: Unpack[Keywords]
) -> RegressionResult:
    """Minimise ‖Lx − c‖²/2 + lam ‖max(x, 0)‖² + mu ‖min(x, 0)‖².

    The test of success is that of `nnls`, on the whole gradient. A column's length counts the smaller penalty.

    Parameters
    ----------
    L : (..., m, n) array, sparse matrix, or matrix-free operator with `rmatvec`
    c : (..., m) array
    lam, mu : scalars, (..., n) arrays for each coefficient, or (..., 1) arrays for each member of a batch
        The penalties, zero or more.
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    RegressionResult
        As for `nnls`.

    Examples
    --------
    >>> asymmetric_ridge([[1, 0], [0, 1]], [4, -4], lam=0.5, mu=1.5).x
    array([ 2., -1.])
    """
    options = parse("asymmetric_ridge", keywords)
    c = as_array("c", c)
    return _RidgeSolver(L, lam, mu, tuple(c.shape))._solve((c,), options)
