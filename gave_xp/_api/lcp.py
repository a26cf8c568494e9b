"""Linear complementarity problems."""

import math
from typing import Unpack

import numpy as np

from .._backends import Backend
from .._batch import Layout
from .._kernels import choose as kernels
from .._operators import Operator
from .._problems import LCP, LCPSystem
from .._result import LCPResult
from .._types import ArrayLike
from .bounded import OWN, Bounded
from .inputs import as_matrix, matrix_shape
from .loading import in_working_precision, load_bounds, load_matrix, load_vectors
from .options import Keywords, parse
from .report import Call
from .whole import is_plain_matrix


class LCPSolver(Bounded[LCPResult]):
    """M and default bounds, prepared once for many solves of an LCP. See `Solver` for what that means.

    Parameters
    ----------
    M, lower, upper
        As for `solve_lcp`.
    copy, **options
        As for `Solver`.

    Examples
    --------
    >>> solver = LCPSolver([[2, 1], [1, 2]])
    >>> solver.solve([-4, 1]).x, solver.solve([-4, 1], upper=1.5).x
    (array([2., 0.]), array([1.5, 0. ]))
    """

    _matrix_names = ("M",)
    _vector_names = ("q", "lower", "upper")
    _kind = LCP
    _result_type = LCPResult
    _extra_field = "w"
    _choose_kernel = staticmethod(kernels.lcp_solver)

    def __init__(
        self,
        M: ArrayLike,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        copy: bool = True,
        **options: Unpack[Keywords],
    ) -> None:
        self._take_matrix(M)
        self._take_settings(lower, upper, copy, options)

    def solve(
        self, q: ArrayLike, *, lower: ArrayLike = OWN, upper: ArrayLike = OWN, **options: Unpack[Keywords]
    ) -> LCPResult:
        """Solve for one q or a batch. Bounds and options given here replace the solver's own."""
        return self._solve_between(q, lower, upper, options)

    def _take_matrix(self, M: ArrayLike) -> None:
        is_plain = type(M) is np.ndarray and is_plain_matrix(M)
        if not is_plain:
            M = as_matrix("M", M)
            matrix_shape("M", M, "(..., n, n)")
            is_plain = is_plain_matrix(M)
        shape = M.shape
        if shape[-2] != shape[-1]:
            raise ValueError(f"M has shape {tuple(shape)}; expected a square matrix (..., n, n)")
        self._matrices = (M,)
        self._m = self._n = shape[-1]
        self._is_plain = is_plain

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        return [load_matrix(given, layout, self._matrices[0])]

    @staticmethod
    def _build_system(operators: list[Operator]) -> LCPSystem:
        (M,) = operators
        # float64 costs a CPU little, and most GPUs much. An operator's products have the precision that they have.
        backend = M.backend.widest if M.backend.on_host and M.has_entries else M.backend
        return LCPSystem.of(*in_working_precision("M", M, backend))

    def _pose(self, system: LCPSystem, call: Call) -> LCP:
        given, layout, arrays, options, _ = call
        q, q_max_abs = load_vectors(given, layout, "q", arrays["q"])
        bounds = load_bounds(given, layout, arrays["lower"], arrays["upper"], self._n)
        return LCP.pose(system, given, q, q_max_abs, bounds, options.tolerances(given))


def solve_lcp(
    M: ArrayLike, q: ArrayLike, *, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf, **keywords: Unpack[Keywords]
) -> LCPResult:
    """Find x between its bounds such that w = Mx + q is zero, or positive at a lower bound, or negative at an upper.

    A problem counts as solved when no entry of w breaks those conditions by more than ``atol`` or

        min(rtol · drive, √rtol · (|q| + |M||x|)ᵢ, rtol ‖q‖∞),

    where the drive is the largest violation at a corner of the box, in equilibrated units and within the row's own
    independent block. The first two give way to the rounding of the row's terms, and the third to that of Mx where
    the bounds drive the problem.

    Parameters
    ----------
    M : (..., n, n) array, sparse matrix or matrix-free operator
    q : (..., n) array
    lower, upper : scalars or (..., n) arrays
        Either may be infinite; a variable with neither bound is free, and its w is zero.
    **keywords
        As for `gave_xp.solve`.

    Returns
    -------
    LCPResult
        It also has `w`. Its `residual_norm` is ``‖x − clip(x − w, lower, upper)‖∞``.

    Examples
    --------
    >>> result = solve_lcp([[2, 1], [1, 2]], [-4, 1])
    >>> result.x, result.w
    (array([2., 0.]), array([0., 3.]))
    """
    options = parse("solve_lcp", keywords)
    return LCPSolver._for_one_call(M)._solve((q, lower, upper), options)
