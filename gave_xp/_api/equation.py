"""Generalized absolute value equations."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend, Products, is_tracked, recording, uncompiled, visitors
from .._batch import Layout
from .._operators import Dense, Diagonal, Operator, Storage
from .._operators.zero import Zero
from .._policy import equation as policy
from .._problems import EquationSystem, Gave
from .._result import Result, State
from .._types import ArrayLike, Shape
from .._verify import Tolerances
from ..methods._base import Method
from .call import Data
from .inputs import as_matrix, matrix_shape, to_dense
from .loaded import Kind
from .loading import in_safe_units, load_matrix, move, size_of
from .options import Keywords, Options, parse
from .plain import is_other_number, is_plain_matrix
from .prepared import Prepared

# From so many entries on, a pass to look for NaN would be a fair share of the whole solve. A residual shows one too.
_LATE_CHECK_ENTRIES = 2**16


def _build_system(operators: list[Operator]) -> EquationSystem:
    A, B = operators
    B = _as_diagonal(B) or B
    is_late = A.storage is Storage.DENSE and A.entries * A.groups >= _LATE_CHECK_ENTRIES
    sizes = size_of("A", A, sample=is_late)
    B_sizes = size_of("B", B, sample=is_late)
    if not sizes.any():
        sizes = B_sizes.max(initial=0, keepdims=True)
    divisors, (safe_A, safe_B) = in_safe_units(sizes, A, B)
    late_check = (lambda: (size_of("A", A), size_of("B", B))) if is_late else None
    return EquationSystem(A=safe_A, B=safe_B, divisors=divisors, late_check=late_check)


def _as_diagonal(B: Operator) -> Diagonal | None:
    """A sparse B that is diagonal, as `scipy.sparse.eye` is, gets the methods that a vector would."""
    m, n = B.shape
    if B.storage not in (Storage.SPARSE, Storage.DEVICE_SPARSE) or not 0 < B.entries <= n == m:
        return None
    diagonal = B.diagonal()
    return Diagonal(B.backend, diagonal) if int(B.backend.xp.count_nonzero(diagonal)) == B.entries else None


def _pose(system: EquationSystem, given: Backend, data: Data, tolerances: Tolerances) -> Gave:
    return Gave.pose(system, data.right_side, data.max_abs, tolerances)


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
        Whether to copy the matrices, so that a later change to yours has no effect. Memory maps and operators are
        never copied. A solver notices a change to an operator, or to a tensor that it has not copied, and prepares
        again. Any other matrix that it has not copied must not be changed.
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
    _ranks = (2, 2)
    _is_reused = True
    _kind = Gave
    _result_type = Result
    _rounds = Kind("A", policy.attempts, policy.prefers_host, _build_system, _pose)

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
            A, B = uncompiled(as_matrices)(A, B)
            if B.ndim < 2:
                self._ranks = (2, 1)
        self._matrices = (A, B)
        self._m, self._n = A.shape[-2:]
        if copy:
            self._keep_copies()

    def solve(self, b: ArrayLike, **options: Unpack[Keywords]) -> Result:
        """Solve for one b or a batch. Options given here replace the solver's own."""
        return self._solve((b,), self._options_with(options))

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        A, B = self._matrices
        if type(B) is not float and self._ranks[1] == 2:
            return [load_matrix(given, layout, A), load_matrix(given, layout, B)]
        if self._m != self._n:
            return [load_matrix(given, layout, A), _zeros(given, self._m, self._n)]
        diagonals = given.full((self._n,), 1) * move(given, B)
        return [load_matrix(given, layout, A), Diagonal(given, layout.matrices(diagonals[..., None, :]))]


class _OneCallSolver(Solver):
    _is_reused = False


def _zeros(backend: Backend, m: int, n: int) -> Operator:
    """The compiled twins take a dense B, and on problems of their size it costs next to nothing."""
    if backend.on_host and m * n <= tuning.NEWTON_ORDER**2:
        return Dense(backend, backend.full((1, m, n), 0))
    return Zero(backend, (m, n))


def as_matrices(A: ArrayLike, B: ArrayLike) -> tuple[Any, Any]:
    """A and B, checked for their shapes. A B that stands for a number or a diagonal gets that shape."""
    A = as_matrix("A", A)
    B = as_matrix("B", B)
    m, n = matrix_shape("A", A)[-2:]
    shape = tuple(B.shape)
    why = f"A has shape {tuple(A.shape)}"
    if shape != (m, n) and not isinstance(B, Products):
        B = _without_unit_dimensions(B, n)
    if B.ndim < 2 and m != n and not _is_constant_zero(B):
        raise ValueError(
            f"B has shape {shape}, which stands for a diagonal matrix and needs a square A, but {why}. "
            "Only a constant 0 goes with any A."
        )
    if tuple(B.shape) in ((), (n,)):
        return A, B
    if matrix_shape("B", B, f"(..., {m}, {n}), a diagonal ({n},) or a number")[-2:] != (m, n):
        raise ValueError(f"B has shape {shape}; expected (..., {m}, {n}), as {why}")
    return A, B


def _without_unit_dimensions(B: Any, n: int) -> Any:
    """MATLAB stores a number as (1, 1), and a vector as (n, 1) or (1, n)."""
    indices: dict[Shape, Any] = {(n, 1): np.s_[:, 0], (1, n): np.s_[0, :], (1, 1): np.s_[0, 0, ...]}
    shape = tuple(B.shape)
    if len(shape) >= 2 and shape not in indices:
        return B
    with recording(B):
        B = to_dense(B)
        return B[indices[shape]] if shape in indices else B


def _is_constant_zero(B: Any) -> bool:
    return B.ndim == 0 and not (is_tracked(B) or visitors.is_traced(B)) and bool(B == 0)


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
        A scalar or a vector stands for a diagonal matrix, and needs m = n. So does a (1, 1), (n, 1) or (1, n) array,
        unless that is the shape of `A`. The scalar 0 goes with any `A`, and makes the system linear.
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
    return _OneCallSolver(A, B, copy=False)._solve((b,), options)
