"""Solve and verify a dense Ax − B|x| = b with m ≥ n, by Newton's method with kept factorisations.

The routes that need SciPy are imported on first use, since a small problem should not wait for them.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from .. import threads
from . import small
from .batch import solve_batch

if TYPE_CHECKING:
    from .factors import Equation, Factors
    from .inverse import KeptInverse

_SMALL_ORDER = 200  # beyond it, LAPACK in float32 repays a loop in Python
_SMALL_GRAM = 2**19  # the same for the m n² of a tall problem
_MOST_STEPS = 2**62  # keeps any `maxiter` within a machine integer
_INVERSE_ORDER = 24  # under it, a new factorisation costs no more than the steps on an inverse
_INVERSE_ENTRIES = 2**22  # the inverse and its companions take 24 bytes for each entry of A: 100 MB at most
_INVERSE_FAILURES = 3  # in a row, after which it is dropped

# The inverse is built once it would have repaid its cost, which is about 2 + n/60 solves. A small problem waits
# longer, since it must also load SciPy and another compiled loop.
_BASE_SOLVES = 2
_ORDERS_PER_SOLVE = 60
_SMALL_SOLVES = 32


class DenseEquation:
    """B is like A, or a number, or a diagonal. Where a solve gives up, ``x[0]`` is NaN.

    With `keep`, later solves reuse the factors of A, and in time its inverse. Threads may share the object: at worst
    two of them compute the same thing to keep.
    """

    # What is kept. The defaults stand here so that building an object stays cheap.
    _factors: "dict[Any, Factors] | None" = None
    _inverse: "KeptInverse | None" = None
    _only_group: "DenseEquation | None" = None
    _solves = 0
    _failures = 0

    def __init__(self, A: HostArray, B: HostArray | float, keep: bool = False) -> None:
        self.A = A
        self.B = B if isinstance(B, np.ndarray) else np.full((*A.shape[:-2], A.shape[-1]), B, np.float64)
        if keep:
            self._factors = {}
            m, n = A.shape[-2:]
            self._inverse_due: float = _SMALL_SOLVES if _is_small(m, n) else _BASE_SOLVES + n // _ORDERS_PER_SOLVE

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
            work = np.zeros(small.work_shape(n))
            solved, nit, start_norm, r_norm, newton = small.solve_one(
                A, B, b, x, rtol, atol, maxiter, single, work, np.empty(m), m > n or None, False
            )
            answer = Answer(x, solved, nit, start_norm, r_norm, "newton" if newton else "picard")
        else:
            from .large import Search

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
            answer = solve_batch(self.A, self.B, b, x, *options)
        else:
            answer = self._solve_in_turn(b, x, options)
        x[~answer.solved, :1] = math.nan
        return answer

    def _equation(self) -> "Equation":
        from .factors import Equation

        return Equation(_contiguous(self.A), _contiguous(self.B))

    def _solve_by_inverse(self, b: HostArray, x0: HostArray | None, *options: Any) -> Answer | None:
        """None if there is no inverse, or it fails. The other routes then start afresh."""
        self._solves += 1
        if self._solves >= self._inverse_due:
            self._inverse_due = math.inf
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
        from .factors import Factors
        from .inverse import KeptInverse

        kept = self._factors or {}
        with np.errstate(all="ignore"):
            factors = kept.get(np.float64) or kept.get(np.float32) or Factors(self._equation(), None, np.float64)
        if not factors.usable:
            return None
        inverse = KeptInverse(factors)
        return inverse if inverse.usable else None

    def _solve_in_turn(self, b: HostArray, x: HostArray, options: tuple[Any, ...]) -> Answer:
        members = len(b)
        groups = max(len(self.A), len(self.B))
        sharing = members // groups
        keep = self._factors is not None and groups == 1  # factors for many groups could take any amount of memory
        solved = np.empty(members, np.bool_)
        nit = np.empty(members, np.int64)
        start_norm, r_norm = np.empty((2, members))
        method = "picard"
        for group in range(groups):
            A = self.A[group * len(self.A) // groups]
            B = self.B[group * len(self.B) // groups]
            equation = self._only_group or DenseEquation(A, B, keep=keep or sharing > 1)
            if keep:
                self._only_group = equation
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
