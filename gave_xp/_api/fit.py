"""The arguments of `nnls` that make it a general fit: weights, missing values, penalties and a total."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, copy_of, is_sparse, to_numpy, visitors
from .._batch import Layout
from .._driver.attempts import Found
from .._driver.outcome import Outcome
from .._operators import Operator
from .._problems.fit import GeneralFit
from .._result import RegressionResult
from .._types import ArrayLike, Vectors
from . import fit_rounds, rounds
from .call import Call, Data
from .inputs import as_array, as_vectors
from .loaded import Loaded
from .loading import finite, load_bounds, load_matrix, load_vectors, move, size_of
from .options import Options
from .prepared import Prepared

_TERMS = ("weights", "l1", "l2", "total")


class Terms(NamedTuple):
    """As the caller gave them. One that restates its default is None."""

    weights: Any = None
    l1: Any = None
    l2: Any = None
    total: Any = None
    omits_nan: bool = False

    @classmethod
    def of(cls, weights: Any, l1: Any, l2: Any, total: Any, nan_policy: str) -> "Terms":
        if not isinstance(nan_policy, str) or nan_policy not in ("raise", "omit"):
            raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}")
        l1, l2 = (None if isinstance(value, int | float | np.number) and value == 0 else value for value in (l1, l2))
        if isinstance(weights, np.ma.MaskedArray):
            weights = weights.filled(0)
        return cls(weights, l1, l2, total, nan_policy == "omit")

    @property
    def are_absent(self) -> bool:
        return self.weights is self.l1 is self.l2 is self.total is None and not self.omits_nan

    def present(self) -> dict[str, Any]:
        return {name: value for name, value in zip(_TERMS, self, strict=False) if value is not None}

    def as_arrays(self, copy: bool) -> "Terms":
        arrays = {name: as_array(name, value) for name, value in self.present().items()}
        return self._replace(**{name: copy_of(array) if copy else array for name, array in arrays.items()})


def is_masked(c: Any) -> bool:
    return isinstance(c, np.ma.MaskedArray) and np.ma.is_masked(c)


def refuse_nan(c: Any) -> None:
    """Raise if a dense c has a NaN."""
    if not is_sparse(c) and (is_nan := np.isnan(to_numpy(c))).any():
        index = ", ".join(map(str, np.unravel_index(is_nan.argmax(), is_nan.shape)))
        raise ValueError(
            f"c contains NaN, first at c[{index}]; expected finite numbers, or nan_policy='omit' to leave the NaNs out"
        ) from None


def solve(owner: Any, c: ArrayLike, lower: ArrayLike, upper: ArrayLike, terms: Terms, options: Options) -> Any:
    """With the matrix of the `NNLSSolver` that is its `owner`, and all that has been built on that."""
    if is_masked(c):
        if not terms.omits_nan:
            refuse_nan(c.filled(0))
        c = (c if c.dtype.kind in "fc" else c.astype(np.float64)).filled(np.nan)
        terms = terms._replace(omits_nan=True)
    elif terms.omits_nan and visitors.is_pandas(c):
        c = c.to_numpy(np.float64, na_value=np.nan)
    c = as_array("c", c)
    named = _shaped(terms.as_arrays(copy=False), owner._matrices[0], tuple(c.shape))
    solver = _FitSolver(owner, tuple(named), terms.omits_nan)
    result = solver._solve((c, lower, upper, *named.values()), options)
    owner._solves += 1
    owner._loaded = solver._loaded
    return result


def _shaped(terms: Terms, L: Any, c_shape: tuple[int, ...]) -> dict[str, Any]:
    """The terms that are present, each with a last dimension that is not part of the batch, or else as a number."""
    m, n = L.shape[-2:]
    why = f"L has shape {tuple(L.shape)}"
    # Beside a batch, a column has one number for each member.
    is_batched = L.ndim > 2 or c_shape not in ((m,), (m, 1))
    named = terms.present()
    for name, value in named.items():
        if name != "total":
            named[name] = as_vectors(name, value, m if name == "weights" else n, why, is_batched, scalar=True)
            continue
        is_column = value.ndim == max(len(c_shape), L.ndim - 1) > 1 and value.shape[-1] == 1
        is_number = value.ndim == 0 and isinstance(value, np.ndarray)  # which suits any device
        named[name] = value if is_column or is_number else value[..., None]
    return named


class _FitSolver(Prepared[RegressionResult]):
    """For one call."""

    _matrix_names = ("L",)
    _kind = GeneralFit  # type: ignore[assignment]
    _result_type = RegressionResult
    _extra_field = "optimality"
    _is_plain = False

    def __init__(self, owner: Any, names: tuple[str, ...], omits_nan: bool) -> None:
        for name in ("_matrices", "_m", "_n", "_rounds", "_is_reused", "_has_copies", "_loaded", "_solves"):
            setattr(self, name, getattr(owner, name))
        self._vector_names = ("c", "lower", "upper", *names)  # type: ignore[misc]
        lengths = {"weights": self._m, "l1": self._n, "l2": self._n, "total": 1}
        self._shaped_lengths = {name: lengths[name] for name in names}
        self._omits_nan = omits_nan

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        return [load_matrix(given, layout, self._matrices[0])]

    def _goes_by_panels(self, matrices: dict[str, Any], vectors: dict[str, Any], options: Options) -> bool:
        return False

    def _outcome(self, call: Call, loaded: Loaded, earlier_solves: int, found: Found | None) -> Outcome:
        given, layout, arrays, _, _ = call
        fit = self._pose(loaded, call)
        x0 = arrays.get("x0")
        if x0 is not None:
            x0 = move(given, x0)
            if self._omits_nan:  # an earlier answer has NaN for the members that had no data
                x0 = given.xp.where(given.xp.isnan(x0), 0.0, x0)
            x0 = load_vectors(given, layout, "x0", x0)[0]
        if not math.prod(fit.batch) or (fit.is_least_squares and fit.weights is None and fit.l2 is None):
            data = Data(fit.c, given.read(given.max_abs(fit.c)), fit.bounds, x0)
            return rounds.solve(call, loaded, data, earlier_solves)
        size_of("L", fit.L)
        return fit_rounds.solve(call, loaded, fit, x0, earlier_solves)

    def _pose(self, loaded: Loaded, call: Call) -> Any:
        given, layout, arrays, _, _ = call
        xp = given.xp
        if self._n == 0:
            raise ValueError("L has no columns; expected some, for a fit with weights, penalties, a total or gaps")
        terms = dict.fromkeys(_TERMS) | {
            name: _load_term(given, layout, name, arrays[name], length) for name, length in self._shaped_lengths.items()
        }
        c = layout.vectors(move(given, arrays["c"]))
        if not bool(xp.isfinite(xp.sum(c))):  # one pass clears most data
            if not self._omits_nan:
                refuse_nan(move(given, arrays["c"]))
            is_missing = xp.isnan(c)
            c = xp.where(is_missing, 0.0, c)
            finite(given, "c", given.read(given.max_abs(c)))
            is_kept = given.cast(~is_missing)
            terms["weights"] = is_kept if terms["weights"] is None else is_kept * terms["weights"]

        bounds = load_bounds(given, layout, arrays["lower"], arrays["upper"], self._n)
        if terms["l1"] is not None and not bounds.are_standard and bool(xp.any((terms["l1"] > 0) & (bounds.lower < 0))):
            raise ValueError("l1 needs lower >= 0, since its penalty is l1·Σx; for either sign, fit with [L, −L]")
        if terms["l1"] is not None and terms["total"] is not None:  # what all entries pay alike is then a constant
            l1 = terms["l1"] - xp.min(terms["l1"], axis=-1, keepdims=True)
            terms["l1"] = l1 if bool(xp.any(l1 > 0)) else None
        return GeneralFit(L=loaded.operators[0], c=c, bounds=bounds, **terms)


def _load_term(given: Backend, layout: Layout, name: str, value: Any, length: int) -> Vectors | None:
    """With the batch (1, 1) if all members share it. A penalty that is 0 everywhere is None."""
    xp = given.xp
    value = move(given, value)
    if math.prod(value.shape):
        least, most = given.read(xp.stack([xp.min(value), xp.max(value)]))
        finite(given, name, np.abs([least, most]))
        if least < 0 and name != "total":
            raise ValueError(f"{name} has negative entries; expected numbers of zero or more")
        if most == 0 and name in ("l1", "l2"):
            return None
    value = xp.broadcast_to(value, (*value.shape[:-1], length))
    return xp.reshape(value, (1, 1, length)) if math.prod(value.shape[:-1]) == 1 else layout.vectors(value)
