"""The front door."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Backend, is_sparse
from .._batch import Layout, spread
from .._operators import Diagonal, Operator
from .._problems import Gave
from .._problems.scaling import host_power_of_two
from .._result import Result, State
from ..methods._base import Method
from . import autodiff, shortcut
from .call import Options, Posed, run
from .inputs import as_vectors, in_safe_units, lay_out, load_matrix, load_vectors, matrix_shape, move, size_of

_LATE_CHECK_ENTRIES = 2**16


def solve(
    A: Any,
    B: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    rng: Any = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
) -> Result:
    """Solve Ax − B|x| = b.

    A problem counts as solved when ``‖Ax − B|x| − b‖₂ ≤ max(atol, rtol ‖b‖₂)`` on the data as given. If it is not, the
    result holds the best finite iterate, and one `ConvergenceWarning` is issued.

    Parameters
    ----------
    A : (..., m, n) array, sparse matrix or memory map
        Leading dimensions are a batch, and broadcast with those of `B`, `b` and `x0`.
    B : like `A`, or a scalar or an (n,) array
        A scalar or a vector stands for a diagonal matrix, and needs m = n.
    b : (..., m) array
    method : str or an instance from `gave_xp.methods`
        Only ``"auto"`` scales, switches and falls back; any other method runs alone.
    x0 : (..., n) array, optional
        The start; zero by default.
    rtol, atol : float
        `rtol` is 1e-8 by default in float64, and 1e-5 in float32.
    maxiter : int, optional
        A limit on `nit`, which counts block steps for the randomized methods. It replaces a named method's own
        limit and its test for a stall.
    rng : seed or numpy.random.Generator, optional
    callback : callable, optional
        Called at each convergence check with a state that has `x`, `nit`, `residual_norm` and `method`. It may raise
        `StopIteration` to end the solve.
    progress : bool
        Whether to show a bar on standard error.
    backend : {"numpy", "cupy", "torch"}, optional
    device, dtype : optional
        With `backend`, where the arrays are moved first. By default they stay where and as they are.

    Returns
    -------
    Result
        With torch inputs that require gradients, its `x` is differentiable in `A`, `B` and `b`.

    Examples
    --------
    >>> solve([[3, 1], [0, 0], [1, 4]], [[1, 0], [0, 0], [0, 1]], [-5, 0, 7]).x.round(6)
    array([-2.,  3.])
    """
    options = Options(method, x0, rtol, atol, maxiter, rng, callback, progress, backend, device, dtype)
    if result := shortcut.attempt(A, B, b, options):
        return result
    given, arrays = options.arrays(A=A, B=B, b=b)
    return run(given, options, lambda: pose(given, arrays, options))


def pose(backend: Backend, arrays: dict[str, Any], options: Options) -> Posed:
    layout, A, B = load_matrices(backend, arrays)
    b, peaks = load_vectors(backend, layout, "b", arrays["b"])
    x0 = load_vectors(backend, layout, "x0", arrays["x0"])[0] if "x0" in arrays else None

    # A pass over large matrices to look for NaN would be a fair share of the whole solve.
    late = A.entries * A.groups >= _LATE_CHECK_ENTRIES
    sizes, B_sizes = size_of("A", A, late), size_of("B", B, late)
    units, scaled = in_safe_units(sizes if sizes.any() else B_sizes.max(initial=0, keepdims=True), A, B)
    check_data = (lambda: (size_of("A", A), size_of("B", B))) if late else None
    problem = in_units(scaled[0], scaled[1], b, units, peaks, options, check_data=check_data)
    return Posed(problem, layout, x0, autodiff.for_gave(problem, layout, arrays))


def load_matrices(backend: Backend, arrays: dict[str, Any]) -> tuple[Layout, Operator, Operator]:
    """Check all the shapes, and load A and B. Columns in `arrays` are replaced by vectors."""
    A, B = arrays["A"], arrays["B"]
    *leading, m, n = matrix_shape("A", A)
    if B.ndim < 2 and is_sparse(B):
        B = arrays["B"] = B.toarray()
    shape, why = tuple(B.shape), f"A has shape {tuple(A.shape)}"
    if len(shape) < 2 and m != n:
        raise ValueError(f"B has shape {shape}, which stands for a diagonal matrix and needs a square A, but {why}")
    if shape not in ((), (n,)) and matrix_shape("B", B, f"(..., {m}, {n}), a diagonal ({n},) or a number")[-2:] != (
        m,
        n,
    ):
        raise ValueError(f"B has shape {shape}; expected (..., {m}, {n}), as {why}")
    for name, length in (("b", m), ("x0", n)):
        if name in arrays:
            arrays[name] = as_vectors(name, arrays[name], length, why, bool(leading or shape[:-2]))
    layout = lay_out(backend, {"A": tuple(leading), "B": shape[:-2]}, {"b": arrays["b"], "x0": arrays.get("x0")})
    if len(shape) < 2:
        return layout, load_matrix(backend, layout, A), Diagonal(backend, backend.full((1, 1, n), 1) * move(backend, B))
    return layout, load_matrix(backend, layout, A), load_matrix(backend, layout, B)


def in_units(
    A: Operator,
    B: Operator,
    b: Any,
    units: np.ndarray,
    peaks: np.ndarray,
    options: Options,
    kind: Any = Gave,
    **extra: Any,
) -> Any:
    """The problem with b scaled to about 1, given the units that A and B were divided by and b's largest entries."""
    backend, b_units = A.backend, host_power_of_two(peaks)
    if units.size > 1:
        units = np.repeat(units, b.shape[1])
    x_units = b_units / units
    extreme = not backend.tiny**0.5 < x_units.min(initial=1) <= x_units.max(initial=1) < backend.huge**0.5
    if extreme:
        x_units = x_units.clip(backend.tiny, host_power_of_two(np.array(backend.huge)))
        b_units = x_units * units
    b, unit = b / spread(backend, b_units, b), spread(backend, x_units, b)
    problem = kind(backend=backend, A=A, B=B, b=b, unit=unit, tolerance=None, reference=None, extreme=extreme, **extra)
    problem.reference = problem.b_norm * b_units * (peaks > 0)
    problem.tolerance = options.tolerance(backend, problem.reference)
    return problem
