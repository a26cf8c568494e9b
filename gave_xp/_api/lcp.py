"""Linear complementarity problems."""

import math
from typing import Any, Unpack

import numpy as np

from .._backends import Array, Backend
from .._batch import Layout, spread
from .._problems import Complementarity
from .._problems.scaling import balance, host_power_of_two
from .._result import LCPResult
from . import autodiff
from .call import DEFAULT_RTOL, Keywords, Options, Posed, run
from .inputs import as_vectors, in_safe_units, lay_out, load_matrix, load_vectors, matrix_shape, move, size_of


def solve_lcp(M: Any, q: Any, *, lower: Any = 0.0, upper: Any = math.inf, **keywords: Unpack[Keywords]) -> LCPResult:
    """Find x between its bounds such that w = Mx + q is zero, or positive at a lower bound, or negative at an upper.

    A problem counts as solved when no entry of w breaks those conditions by more than ``max(atol, rtol ‖q‖∞)``.
    Where the bounds drive the problem and q is lost in the rounding of Mx, each row's own |M||x| replaces
    ‖q‖∞, up to its largest value at the bounds.

    Parameters
    ----------
    M : (..., n, n) array or sparse matrix
    q : (..., n) array
    lower, upper : scalars or (..., n) arrays
        Either may be infinite; a variable with neither bound is free, and its w is zero.
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    Result
        It also has `w`. Its `residual_norm` is ``‖x − clip(x − w, lower, upper)‖∞``.

    Examples
    --------
    >>> result = solve_lcp([[2, 1], [1, 2]], [-4, 1])
    >>> result.x, result.w
    (array([2., 0.]), array([0., 3.]))
    """
    options = Options(**keywords)
    given, arrays = options.arrays(M=M, q=q, lower=lower, upper=upper)
    return run(given, options, lambda: _pose(given, arrays, options))


def _pose(given: Backend, arrays: dict[str, Any], options: Options) -> Posed:
    backend = given.widest if given.on_host else given  # float64 costs a CPU little, and most GPUs much
    *leading, m, n = shape = matrix_shape("M", arrays["M"], "(..., n, n)")
    if m != n:
        raise ValueError(f"M has shape {shape}; expected a square matrix (..., n, n)")
    for name in arrays.keys() - {"M"}:
        bound = name in ("lower", "upper")
        arrays[name] = as_vectors(name, arrays[name], n, f"M has shape {shape}", bool(leading), scalar=bound)
    layout = lay_out(backend, {"M": tuple(leading)}, {name: arrays[name] for name in arrays if name != "M"})
    M = load_matrix(given, layout, arrays["M"])
    units, (M,) = in_safe_units(size_of("M", M), M if backend is given else M.entrywise(backend.cast, backend))
    q, reference = load_vectors(given, layout, "q", arrays["q"])
    x0 = backend.cast(load_vectors(given, layout, "x0", arrays["x0"])[0]) if "x0" in arrays else None
    lower, upper, standard = _bounds(given, layout, arrays, n)
    xp, q, lower, upper = backend.xp, backend.cast(q), backend.cast(lower), backend.cast(upper)

    # x = d·size·z and w = units·size·w'/d turn M into d M d, and make w about 1 where the box is nearest to 0.
    d = balance(M)
    M, to_w = M.scaled(d, d), backend.put(units[:, None, None]) / d
    q, lower, upper = q / to_w, lower / d, upper / d
    w, least_share = q, None
    if not standard:
        corner = xp.minimum(xp.maximum(xp.zeros_like(q), lower), upper)
        w, terms = (
            M.matvec(corner) + q,
            backend.read(backend.max_abs(M.entrywise(xp.abs).matvec(xp.abs(corner)) * to_w)),
        )
        roundings = 16 / DEFAULT_RTOL[given.bits]
        if (lost := reference < roundings * given.eps * terms).any():
            least_share = spread(backend, np.where(lost, np.maximum(reference / terms, roundings * backend.eps), 1), q)
            reference = np.where(lost, terms, reference)
    drive = backend.read(backend.max_abs(xp.clip(w, max=0.0) if standard else w))
    if not np.isfinite(drive).all():
        raise ValueError("q or the bounds are so large beside M that x is beyond the floating-point range: rescale")
    sizes = host_power_of_two(drive)
    size = spread(backend, sizes, q)
    problem = Complementarity(
        backend=backend,
        given=given,
        M=M,
        b=-q / size,
        lower=lower if standard else lower / size,
        upper=upper if standard else upper / size,
        standard=standard,
        least_share=least_share,
        unit=d * size,
        w_unit=to_w * size,
        weights=to_w * size / spread(backend, np.where(reference > 0, reference, 1.0), q),
        drive=np.where(drive > 0, drive / sizes, 1.0),
        reference=reference,
        tolerance=options.tolerance(given, reference),
    )
    return Posed(problem, layout, x0, autodiff.for_lcp(problem, layout, arrays))


def _bounds(backend: Backend, layout: Layout, arrays: dict[str, Any], n: int) -> tuple[Array, Array, bool]:
    """The bounds as vectors, and whether they are the standard ones."""
    xp, ones = backend.xp, backend.full((n,), 1)
    lower, upper = (move(backend, arrays[name]) * ones for name in ("lower", "upper"))
    if bool(xp.all(lower == 0) & xp.all(upper == math.inf)):
        return backend.full((1, 1, n), 0), backend.full((1, 1, n), math.inf), True
    faults = {
        "lower contains NaN or +infinity; expected numbers, or -inf for no bound": ~(lower < math.inf),
        "upper contains NaN or -infinity; expected numbers, or inf for no bound": ~(upper > -math.inf),
        "lower is greater than upper in some entries; expected lower <= upper": lower > upper,
    }
    for message, places in faults.items():
        if bool(xp.any(places)):
            raise ValueError(message)
    return layout.vectors(lower), layout.vectors(upper), False
