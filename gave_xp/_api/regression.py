"""Non-negative least squares and asymmetric ridge regression."""

import math
from typing import Any, Unpack

import numpy as np

from .._backends import Array, Backend
from .._batch import Layout, spread
from .._operators import gram
from .._problems import Nonnegative, Problem, Ridge
from .._problems.scaling import host_power_of_two, power_of_two
from .._result import RegressionResult
from . import autodiff
from .call import Keywords, Options, Posed, run
from .inputs import as_vectors, finite, in_safe_units, lay_out, load_matrix, load_vectors, matrix_shape, move, size_of

_PENALTIES = ("lam", "mu")
_MARGIN = 1e-3  # a gradient must be this much smaller than the tolerance to say as much about the residual


def nnls(L: Any, c: Any, **keywords: Unpack[Keywords]) -> RegressionResult:
    """Minimise ‖Lx − c‖₂ over x ≥ 0.

    A problem counts as solved when each entry of the gradient Lᵀ(Lx − c), over its column's length, is within
    ``max(atol, rtol ‖c‖₂)`` of zero, or is positive where x is zero.

    Parameters
    ----------
    L : (..., m, n) array or sparse matrix
    c : (..., m) array
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    Result
        Its `residual_norm` is ‖Lx − c‖₂. It also has `optimality`, the largest of those entries over ‖c‖₂.

    Examples
    --------
    >>> nnls([[1, 0], [1, 0], [0, 1]], [2, 1, -1]).x
    array([1.5, 0. ])
    """
    options = Options(**keywords)
    given, arrays = options.arrays(L=L, c=c)
    return run(given, options, lambda: _pose(given, arrays, options))


def asymmetric_ridge(L: Any, c: Any, lam: Any, mu: Any, **keywords: Unpack[Keywords]) -> RegressionResult:
    """Minimise ‖Lx − c‖²/2 + lam ‖max(x, 0)‖² + mu ‖min(x, 0)‖².

    A problem counts as solved when each entry of the gradient, over the length of its column with the smaller
    penalty added, is within ``max(atol, rtol ‖c‖₂)`` of zero.

    Parameters
    ----------
    L : (..., m, n) array or sparse matrix
    c : (..., m) array
    lam, mu : scalars, (..., n) arrays for each coefficient, or (..., 1) arrays for each member of a batch
        The penalties, zero or more.
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    Result
        As for `nnls`.

    Examples
    --------
    >>> asymmetric_ridge([[1, 0], [0, 1]], [4, -4], lam=0.5, mu=1.5).x
    array([ 2., -1.])
    """
    options = Options(**keywords)
    given, arrays = options.arrays(L=L, c=c, lam=lam, mu=mu)
    return run(given, options, lambda: _pose(given, arrays, options))


def _pose(given: Backend, arrays: dict[str, Any], options: Options) -> Posed:
    backend, xp = given.widest, given.xp  # LᵀL squares the condition number
    *leading, m, n = shape = matrix_shape("L", arrays["L"])
    for name in arrays.keys() - {"L"}:
        length, why = m if name == "c" else n, f"L has shape {shape}"
        batched = bool(leading) or (name in _PENALTIES and tuple(arrays["c"].shape) not in ((m,), (m, 1)))
        arrays[name] = as_vectors(name, arrays[name], length, why, batched, scalar=name in _PENALTIES)
    with_matrix = {"L": tuple(leading)} | {
        name: tuple(arrays[name].shape[:-1]) for name in _PENALTIES if name in arrays
    }
    layout = lay_out(backend, with_matrix, {"c": arrays["c"], "x0": arrays.get("x0")})
    L = load_matrix(given, layout, arrays["L"])
    units, (L,) = in_safe_units(size_of("L", L), L if backend is given else L.entrywise(backend.cast, backend))
    c, peaks = load_vectors(given, layout, "c", arrays["c"])
    x0 = backend.cast(load_vectors(given, layout, "x0", arrays["x0"])[0]) if "x0" in arrays else None
    unit = backend.put(units[:, None, None])
    penalties = [
        _penalty(backend, layout, name, arrays[name], n) / unit / unit for name in _PENALTIES if name in arrays
    ]

    lengths = L.lengths(0)
    if penalties:
        lengths = xp.sqrt(lengths * lengths + 2 * xp.minimum(*penalties))
    lengths = xp.where(lengths > 0, lengths, 1.0)
    columns = 1 / power_of_two(
        backend, lengths if lengths.shape[0] == L.groups else xp.max(lengths, axis=0, keepdims=True)
    )
    sizes = host_power_of_two(peaks)
    size = spread(backend, sizes, c)
    L, c = L.scaled(backend.full((1, 1, m), 1), columns), backend.cast(c) / size
    b, c_norm = L.rmatvec(c), backend.norm(c)
    reference = backend.read(c_norm) * sizes
    shared: dict[str, Any] = {
        "backend": backend,
        "given": given,
        "L": L,
        "M": gram(L),
        "c": c,
        "b": b,
        "unit": columns * size / unit,
        "weights": 1 / (lengths * columns * xp.where(c_norm > 0, c_norm, 1.0)),
        "reference": reference,
        "tolerance": options.tolerance(given, reference),
    }
    problem: Problem
    if penalties:
        lam, mu = (penalty * columns * columns for penalty in penalties)
        problem = Ridge(lam=lam, mu=mu, **shared)
    else:
        drive = backend.read(backend.max_abs(xp.clip(b, min=0.0))) * (_MARGIN if backend.bits == 64 else 1)
        bounds = {"lower": backend.full((1, 1, n), 0), "upper": backend.full((1, 1, n), math.inf), "standard": True}
        problem = Nonnegative(w_unit=unit * size / columns, drive=np.where(drive > 0, drive, 1.0), **bounds, **shared)
    return Posed(problem, layout, x0, autodiff.for_regression(problem, layout, arrays, unit * size / columns))


def _penalty(backend: Backend, layout: Layout, name: str, value: Any, n: int) -> Array:
    """As (g, 1, n)."""
    values = layout.matrices((move(backend, value) * backend.full((n,), 1))[..., None, :])
    finite(backend, name, backend.read(backend.max_abs(values)))
    if bool(backend.xp.any(values < 0)):
        raise ValueError(f"{name} has negative entries; expected penalties of zero or more")
    return values
