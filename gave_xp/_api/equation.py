"""Generalized absolute value equations."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .._backends import Backend, is_sparse
from .._batch import Layout
from .._kernels import choose as kernels
from .._operators import Diagonal, Operator, Storage
from .._problems import EquationSystem, Gave
from .._result import Result, State
from .._types import ArrayLike
from ..methods._base import Method
from .inputs import as_matrix, matrix_shape
from .loading import in_safe_units, load_matrix, load_vectors, move, size_of
from .options import Keywords, Options, parse
from .prepared import Prepared
from .report import Call
from .whole import is_other_number, is_plain_matrix

# From so many entries on, a pass to look for NaN would be a fair share of the whole solve. A residual shows one too.
_LATE_CHECK_ENTRIES = 2**16


class Solver(Prepared[Result]):
    """A and B, prepared once for many solves of Ax − B|x| = b.

    It pays once for checking, moving, scaling and factorising them. What it keeps affects only the speed and the
    last digits: a solve starts from `x0` or from 0, never from an earlier answer. Threads may share it, and it can be
    pickled to send to a worker.

    Parameters
    ----------
    A, B
        As for `solve`.
    copy : bool
        Whether to copy the matrices, so that a later change to yours has no effect. Without a copy they must not be
        changed. Memory maps and operators are never copied.
    **options
        As for `solve`. They hold for every solve that does not give its own.

    Examples
    --------
    >>> solver = Solver([[4, 1], [0, 4]], 1)
    >>> solver.solve([-7, 9]).x.round(6), solver.solve([3, 0]).x.round(6)
    (array([-2.,  3.]), array([1., 0.]))
    """

    _matrix_names = ("A", "B")
    _vector_names = ("b",)
    _result_type = Result
    _choose_kernel = staticmethod(kernels.equation_solver)

    def __init__(self, A: ArrayLike, B: ArrayLike, *, copy: bool = True, **options: Unpack[Keywords]) -> None:
        self._keywords = options
        self._options = parse("Solver", options)
        is_number = type(B) is float or is_other_number(B)
        if type(A) is np.ndarray and is_plain_matrix(A) and is_number and A.shape[0] == A.shape[1]:
            self._is_plain = True
            B = float(B)
        elif type(A) is type(B) is np.ndarray and is_plain_matrix(A) and is_plain_matrix(B) and A.shape == B.shape:
            self._is_plain = True
        else:
            self._is_plain = False
            A, B = as_matrices(A, B)
        self._matrices = (A, B)
        self._m, self._n = A.shape[-2:]
        if copy:
            self._keep_copies()

    def solve(self, b: ArrayLike, **options: Unpack[Keywords]) -> Result:
        """Solve for one b or a batch. Options given here replace the solver's own."""
        return self._solve((b,), self._options_with(options))

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        A, B = self._matrices
        if type(B) is float or B.ndim < 2:
            diagonal = Diagonal(given, given.full((1, 1, self._n), 1) * move(given, B))
            return [load_matrix(given, layout, A), diagonal]
        return [load_matrix(given, layout, A), load_matrix(given, layout, B)]

    @staticmethod
    def _build_system(operators: list[Operator]) -> EquationSystem:
        A, B = operators
        is_late = A.storage is Storage.DENSE and A.entries * A.groups >= _LATE_CHECK_ENTRIES
        sizes = size_of("A", A, sample=is_late)
        B_sizes = size_of("B", B, sample=is_late)
        if not sizes.any():
            sizes = B_sizes.max(initial=0, keepdims=True)
        divisors, (safe_A, safe_B) = in_safe_units(sizes, A, B)
        late_check = (lambda: (size_of("A", A), size_of("B", B))) if is_late else None
        return EquationSystem(A=safe_A, B=safe_B, divisors=divisors, late_check=late_check)

    def _pose(self, system: EquationSystem, call: Call) -> Gave:
        b, b_max_abs = load_vectors(call.given, call.layout, "b", call.arrays["b"])
        return Gave.pose(system, b, b_max_abs, call.options.tolerances(call.given))


def as_matrices(A: ArrayLike, B: ArrayLike) -> tuple[Any, Any]:
    """A and B, checked for their shapes."""
    A = as_matrix("A", A)
    B = as_matrix("B", B)
    m, n = matrix_shape("A", A)[-2:]
    if B.ndim < 2 and is_sparse(B):
        B = B.toarray()
    shape = tuple(B.shape)
    why = f"A has shape {tuple(A.shape)}"
    if len(shape) < 2 and m != n:
        raise ValueError(f"B has shape {shape}, which stands for a diagonal matrix and needs a square A, but {why}")
    if shape in ((), (n,)):
        return A, B
    if matrix_shape("B", B, f"(..., {m}, {n}), a diagonal ({n},) or a number")[-2:] != (m, n):
        raise ValueError(f"B has shape {shape}; expected (..., {m}, {n}), as {why}")
    return A, B


def solve(
    A: ArrayLike,
    B: ArrayLike,
    b: ArrayLike,
    *,
    method: str | Method = "auto",
    x0: ArrayLike = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    rng: Any = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    time_limit: float | None = None,
) -> Result:
    """Solve Ax − B|x| = b.

    A problem counts as solved when ``‖Ax − B|x| − b‖₂ ≤ max(atol, rtol ‖b‖₂)`` on the data as given. If it is not, the
    result holds the best finite iterate, and one `ConvergenceWarning` is issued.

    Parameters
    ----------
    A : (..., m, n) array, sparse matrix, memory map or matrix-free operator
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
    time_limit : float, optional
        Seconds, after which the solve ends at its next check. ``"auto"`` spends any that its usual route leaves over
        on restarts and search.

    Returns
    -------
    Result
        With torch inputs that require gradients, its `x` is differentiable in `A`, `B` and `b`.

    Examples
    --------
    >>> solve([[3, 1], [0, 0], [1, 4]], [[1, 0], [0, 0], [0, 1]], [-5, 0, 7]).x.round(6)
    array([-2.,  3.])
    """
    options = Options(method, x0, rtol, atol, maxiter, rng, callback, progress, backend, device, dtype, time_limit)
    return Solver(A, B, copy=False)._solve((b,), options)
