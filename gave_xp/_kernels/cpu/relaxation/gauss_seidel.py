"""Gauss–Seidel for a sparse Ax − B|x| = b, on the caller's own CSR arrays.

In its own unknown a row reads a x − β|x| = t. If |a| > |β| there is one solution, x = t / (a − β sign(t / a)).
"""

import math
from collections.abc import Generator

import numpy as np

from ...._types import HostArray
from ..intrinsics import larger, span, upto
from ..jit import kernel
from ..rows import CSR, Rows, row_product, rows_of, scalar_inner, signed, vector
from ..scalars import unit_for
from .stretches import DIVERGED, HUGE, Progress, Stretches

# Sweeps that run together. Four hide the latency of a row, and share each reading of the matrix from memory.
_DEPTH = 4


class EquationSweeps:
    """Sweeps for one A and B. `B_diagonal` is a vector or a number, smaller in magnitude than A's diagonal.

    `B` is the whole matrix, unless it is diagonal.
    """

    def __init__(self, matrix: CSR, diagonal: HostArray, B_diagonal: HostArray | float, B: CSR | None = None) -> None:
        self._n = matrix.shape[0]
        self._A = rows_of(matrix)
        self._diagonal = vector(diagonal, self._n)
        self._beta = vector(B_diagonal, self._n)
        self._B = None if B is None else rows_of(B)

    def iterate(
        self, b: HostArray, x: HostArray, goal_norm: float, limit: float = math.inf
    ) -> Generator[Progress, float | None, None]:
        """Sweep from x, and report when ‖r‖₂ should be within `goal_norm` or a stretch is over.

        The estimate is ‖r‖₂ / goal_norm. `send` sets a new goal. On divergence the last estimate is not finite.
        """
        b = vector(b, self._n)
        x = np.array(x, np.float64)
        lag = 1 + max(_upper_bandwidth(M) for M in (self._A, self._B) if M is not None)
        unit = unit_for(max(goal_norm, b.max(initial=0), -b.min(initial=0)))
        stretches = Stretches(self._A.values.size, limit)
        norms: list[float] = []
        first_norm = 0.0
        depth = _DEPTH
        while stretches.left >= 1:
            depth = int(min(depth, stretches.left))
            squares = np.zeros(depth)
            _sweep_together(self._A, self._B, self._diagonal, self._beta, b, x, lag, unit, squares)
            norms = norms[-1:] + [math.sqrt(total) / unit for total in squares.tolist()]
            if not first_norm:
                first_norm = norms[0]
            stretches.count(depth)
            rate = _rate(norms)
            if not norms[-1] <= DIVERGED * first_norm or math.isinf(norms[-1]):
                yield Progress(x, stretches.done, math.inf, math.inf)
                return
            # The residual that a sweep leaves is near the one that the next would meet, and mostly smaller.
            left = norms[-1] * min(1.0, rate)
            estimate = min(HUGE, left / max(float(goal_norm), math.ulp(0)))
            depth = _next_depth(estimate, rate)
            if stretches.is_over(estimate, rate):
                new_goal = yield Progress(x.copy(), stretches.done, estimate, rate)
                stretches.begin(estimate, has_new_goal=new_goal is not None)
                if new_goal is not None:
                    goal_norm = new_goal


def _rate(norms: list[float]) -> float:
    """The last sweep's contraction."""
    if len(norms) == 1:
        return 1.0
    if norms[-2] == 0:
        return 0.0
    return norms[-1] / norms[-2]


def _next_depth(estimate: float, rate: float) -> int:
    """As many sweeps as the goal seems to need, up to the full depth."""
    for depth in range(1, _DEPTH):
        estimate *= rate
        if estimate <= 1:
            return depth
    return _DEPTH


@kernel
def _upper_bandwidth(A: Rows) -> int:
    width = 0
    for i in upto(A.starts.size - 1):
        if A.starts[i] < A.starts[i + 1]:
            width = larger(width, signed(A.columns[signed(A.starts[i + 1]) - 1]) - i)
    return width


@kernel
def _sweep_together(
    A: Rows, B: Rows | None, diagonal: HostArray, beta: HostArray, b: HostArray, x: HostArray, lag: int, unit: float,
    squares: HostArray,
) -> None:  # fmt: skip
    """Run a sweep for each entry of `squares`, and add to it the squares of the residuals met, times `unit`.

    Each row waits for the one before it, so a lone sweep leaves the processor mostly idle. Here each sweep follows
    the last at a distance of `lag` rows. That is beyond the band, so every sweep finds the one before it finished.
    """
    n = x.size
    for front in upto(n + (squares.size - 1) * lag):
        i = front
        sweep = 0
        while sweep < squares.size and i >= 0:
            if i < n:
                met = unit * _solve_row(A, B, diagonal[i], beta[i], b[i], x, i)
                squares[sweep] += met * met
            i -= lag
            sweep += 1


@scalar_inner
def _solve_row(A: Rows, B: Rows | None, a: float, beta: float, b: float, x: HostArray, i: int) -> float:
    """Solve row i for its own unknown, and return the residual that it had."""
    linear = row_product(A, i, x) - b
    own_kink = beta * abs(x[i])
    if B is not None:
        kinks = 0.0
        for k in span(B.starts[i], B.starts[i + 1]):
            kinks += B.values[k] * abs(x[B.columns[k]])
        linear -= kinks - own_kink
    t = a * x[i] - linear
    # Signs are as good as random, so a branch on one would be mispredicted half the time.
    x[i] = t / (a - beta * math.copysign(1.0, t * a))
    return linear - own_kink
