"""Solve and verify a dense Ax − B|x| = b with m ≥ n, by Newton's method with kept factorisations.

This file picks the route. The test of success is in `equation_check`. The routes that need SciPy are imported on
first use, since a small problem should not wait for them.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._types import HostArray
from ..answer import Answer
from . import equation_small, threads

if TYPE_CHECKING:
    from .equation_factors import Factors
    from .equation_inverse import KeptInverse

_SMALL_ORDER = 160  # beyond it, LAPACK in float32 repays a loop in Python
_SMALL_GRAM = 2**20  # the same for the m n² of a tall problem
_MOST_STEPS = 2**62  # keeps any `maxiter` within a machine integer
_SOLVES_BEFORE_INVERSE = 12  # about as many as the inverse takes to repay its cost
_INVERSE_ORDER = 24  # under it, a new factorisation costs no more than the steps on an inverse
_INVERSE_ENTRIES = 2**22  # the inverse and its companions take 24 bytes for each entry of A: 100 MB at most
_INVERSE_FAILURES = 3  # in a row, after which it is dropped


class DenseEquation:
    """B is like A, or a number, or a diagonal. Where a solve gives up, ``x[0]`` is NaN.

    With `keep`, later solves reuse the factors of A, and in time its inverse. Threads may share the object: at worst
    two of them compute the same thing to keep.
    """

    # What is kept. The defaults stand here so that building an object stays cheap.
    _factors: "dict[Any, Factors] | None" = None
    _inverse: "KeptInverse | None" = None
    _solves = 0
    _failures = 0

    def __init__(self, A: HostArray, B: HostArray | float, keep: bool = False) -> None:
        self.A = A
        self.B = B if isinstance(B, np.ndarray) else np.full((*A.shape[:-2], A.shape[-1]), B, np.float64)
        if keep:
            self._factors = {}

    def solve(self, b: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool) -> Answer:
        A = self.A
        B = self.B
        m, n = A.shape
        if maxiter > _MOST_STEPS:
            maxiter = _MOST_STEPS
        if not b.flags.carray:  # Numba would compile again for each other kind of array
            b = b.copy()
        if not 0 < n <= m or (m > n and B.ndim == 1):
            return Answer(np.full(n, math.nan), False, 0, math.nan, math.nan, "newton")
        if self._factors is not None:
            answer = self._solve_by_inverse(b, x0, rtol, atol, maxiter, single)
            if answer is not None:
                return answer

        x = np.zeros(n) if x0 is None else x0.copy()
        if _is_small(m, n):
            if not (A.flags.carray and B.flags.carray):
                A = A.copy()
                B = B.copy()
            work = np.zeros(equation_small.work_shape(m, n))
            solved, nit, start_norm, r_norm, newton = equation_small.solve_one(
                A, B, b, x, rtol, atol, maxiter, single, work, m > n or None
            )
            answer = Answer(x, solved, nit, start_norm, r_norm, "newton" if newton else "picard")
        else:
            from .equation_large import Search

            answer = Search(self._equation(), self._factors, b, rtol, atol, maxiter, single).run(x)
        if not answer.solved:
            answer.x[0] = math.nan
        return answer

    def solve_many(
        self, b: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Answer:
        """A is (g, m, n), and B is (g, m, n) or (g, n); either may have g = 1."""
        _, m, n = self.A.shape
        x = np.zeros((len(b), n))
        if x0 is not None:
            x[:] = x0
        options = rtol, atol, min(maxiter, _MOST_STEPS), single
        if _is_small(m, n) and 0 < n <= m and (m == n or self.B.ndim == 3):
            answer = self._solve_in_threads(b, x, options)
        else:
            answer = self._solve_in_turn(b, x, options)
        x[~answer.solved, :1] = math.nan
        return answer

    def _equation(self) -> Any:
        from .equation_factors import Equation

        return Equation(_contiguous(self.A), _contiguous(self.B))

    def _solve_by_inverse(self, b: HostArray, x0: HostArray | None, *options: Any) -> Answer | None:
        """None if there is no inverse, or it fails. The other routes then start afresh."""
        self._solves += 1
        if self._solves == _SOLVES_BEFORE_INVERSE:
            self._inverse = self._invert()
        inverse = self._inverse
        if inverse is None:
            return None
        x = np.zeros(self.A.shape[1]) if x0 is None else x0.copy()
        answer = inverse.solve(b, x, *options)
        if answer.solved:
            self._failures = 0
            return answer
        self._failures += answer.nit > 0  # a bad b is no fault of the inverse
        if self._failures >= _INVERSE_FAILURES:
            self._inverse = None
        return None

    def _invert(self) -> "KeptInverse | None":
        if self.A.shape[1] < _INVERSE_ORDER or self.A.size > _INVERSE_ENTRIES:
            return None
        from .equation_factors import Factors
        from .equation_inverse import KeptInverse

        kept = self._factors or {}
        with np.errstate(all="ignore"):
            factors = kept.get(np.float64) or kept.get(np.float32) or Factors(self._equation(), None, np.float64)
        if not factors.usable:
            return None
        inverse = KeptInverse(factors)
        return inverse if inverse.usable else None

    def _solve_in_threads(self, b: HostArray, x: HostArray, options: tuple[Any, ...]) -> Answer:
        members, m = b.shape
        n = x.shape[1]
        data = threads.frozen(self.A), threads.frozen(self.B), threads.frozen(b)
        chunks = min(threads.chunk_count(members * m * n), max(members, 1))
        work = threads.aligned_matrices(chunks, *equation_small.work_shape(m, n), np.float64)
        residuals = threads.aligned_rows(chunks, m, np.float64)
        solved, newton = np.empty((2, members), np.bool_)
        start_norm, r_norm = np.empty((2, members))
        nit = np.empty(members, np.int64)
        at_once = max(chunks, threads.ENTRIES_PER_CALL // (m * n))
        for start in range(0, members, at_once):
            threads.share(
                equation_small.solve_members, chunks, threads.thread_limit(), start, min(start + at_once, members),
                *data, x, *options, work, residuals, m > n or None, solved, nit, start_norm, r_norm, newton,
            )  # fmt: skip
        return Answer(x, solved, nit, start_norm, r_norm, "newton" if newton.any() else "picard")

    def _solve_in_turn(self, b: HostArray, x: HostArray, options: tuple[Any, ...]) -> Answer:
        members = len(b)
        groups = max(len(self.A), len(self.B))
        sharing = members // groups
        solved = np.empty(members, np.bool_)
        nit = np.empty(members, np.int64)
        start_norm, r_norm = np.empty((2, members))
        method = "picard"
        for group in range(groups):
            A = self.A[group * len(self.A) // groups]
            B = self.B[group * len(self.B) // groups]
            equation = DenseEquation(A, B, keep=sharing > 1)
            for k in range(group * sharing, (group + 1) * sharing):
                answer = equation.solve(b[k], x[k], *options)
                x[k], solved[k], nit[k], start_norm[k], r_norm[k] = answer[:5]
                if answer.method == "newton":
                    method = "newton"
        return Answer(x, solved, nit, start_norm, r_norm, method)


def _is_small(m: int, n: int) -> bool:
    if m == n:
        return n <= _SMALL_ORDER
    return m * n * n <= _SMALL_GRAM


def _contiguous(M: HostArray) -> HostArray:
    """A read-only view, or a copy if M is in neither C nor Fortran order."""
    if M.flags.f_contiguous:
        return threads.frozen(M.T).T
    return threads.frozen(M)
