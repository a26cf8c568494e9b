"""Linear complementarity problems."""

import math
from typing import Unpack

import numpy as np

from .._backends import Backend
from .._batch import Layout
from .._operators import Operator, Storage
from .._policy import lcp as policy
from .._problems import LCP, GivenLCP, LCPSystem
from .._problems.system import StoredSystem
from .._result import LCPResult
from .._types import ArrayLike
from .._verify import Tolerances
from .bounded import OWN, Bounded
from .call import Data
from .inputs import as_matrix, matrix_shape
from .loaded import Kind
from .loading import in_working_precision, load_matrix
from .options import Keywords, parse
from .plain import is_plain_matrix


def _build_system(operators: list[Operator]) -> LCPSystem:
    (M,) = operators
    # float64 costs a CPU little, and most GPUs much. But a dense problem comes here only if float32 has left it, or if
    # its method refines float32 steps itself. An operator's products have the precision that they have.
    is_widened = M.has_entries and (M.backend.on_host or M.storage is Storage.DENSE)
    return LCPSystem.of(*in_working_precision("M", M, M.backend.widest if is_widened else M.backend))


def _pose(system: LCPSystem, given: Backend, data: Data, tolerances: Tolerances) -> LCP:
    assert data.bounds is not None
    return LCP.pose(system, given, data.right_side, data.max_abs, data.bounds, tolerances)


def _pose_unstudied(system: StoredSystem, given: Backend, data: Data, tolerances: Tolerances) -> GivenLCP:
    assert data.bounds is not None
    return GivenLCP.pose(system, data.right_side, data.max_abs, data.bounds, tolerances)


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
    _rounds = Kind(
        matrix_name="M",
        attempts=policy.attempts,
        prefers_host=policy.prefers_host,
        build_system=_build_system,
        pose=_pose,
        build_unstudied=lambda operators: StoredSystem(M=operators[0]),
        pose_unstudied=_pose_unstudied,
        tries_unstudied=policy.tries_as_given,
    )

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
        vectors = (q, self._lower if lower is OWN else lower, self._upper if upper is OWN else upper)
        return self._solve(vectors, self._options_with(options))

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


def solve_lcp(
    M: ArrayLike, q: ArrayLike, *, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf, **keywords: Unpack[Keywords]
) -> LCPResult:
    """Find x between its bounds such that w = Mx + q is zero, or positive at a lower bound, or negative at an upper.

    A problem counts as solved when no entry of w breaks those conditions by more than ``atol`` or

        min(rtol ‖q‖∞, rtol · drive, √rtol · (|q| + |M||x|)ᵢ),

    where the drive is the largest violation at a corner of the box, in equilibrated units and within the row's own
    independent block. That limit gives way to the rounding of the row's terms, while x is no larger than the data
    make it. The manual has the whole test.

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
