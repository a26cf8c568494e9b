"""What follows a failed run of block pivoting on a dense LCP: LU for Cholesky, and Lemke's method."""

import math
from typing import NamedTuple

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from . import lemke
from .dense_run import load_and_probe, run_pivoting
from .endings import NEEDS_PIVOTS, SOLVED, UNVERIFIED, Outcome, answer
from .noise import passes_but_for_noise
from .table import ROWS, Bound

# Cholesky's method most often fails because M is singular, and then so does LU. Up to this order a path costs no more
# than finding that out.
_LARGEST_WITH_PATH_FIRST = 100
# A point that fails the test is handed on if its residual has fallen this far: for float64 data, and for float32.
_NEARLY_SOLVED = (1e-8, 1e-4)


class Retries(NamedTuple):
    """One problem, and the options of its solve."""

    M: HostArray
    q: HostArray
    lower: Bound
    upper: Bound
    x0: HostArray | None
    rtol: float
    atol: float
    maxiter: int
    single: bool
    symmetric: bool  # whether the first run took M for symmetric

    def after(self, table: HostArray, outcome: Outcome) -> Answer:
        """Go on from the table and the outcome that the first run left."""
        first = self._with_second_look(table, outcome)
        if outcome[0] == UNVERIFIED or first.nit == 0:  # with no step taken, the data are not finite
            return first
        if outcome[0] != NEEDS_PIVOTS:
            return self._by_lemke(first) or first
        if self.x0 is None and len(self.M) <= _LARGEST_WITH_PATH_FIRST:  # a path heeds no start
            return self._by_lemke(first) or self._by_lu()
        second = self._by_lu()
        if math.isnan(second.x[0]):
            return self._by_lemke(second) or second
        return second

    def _by_lu(self) -> Answer:
        return self._pivoting_from(0.0 if self.x0 is None else self.x0, self.maxiter, symmetric=False)

    def _by_lemke(self, failed: Answer) -> Answer | None:
        """None unless its path ends at a point that passes the test, or nearly so."""
        x, pivots = lemke.solve(self.M, self.q, self.lower, self.upper, self.maxiter - failed.nit, self.single)
        if x is None:
            return None
        judged = self._pivoting_from(x, 0, self.symmetric)  # with no step allowed, it only applies the test
        if not (judged.solved or judged.residual_norm <= _NEARLY_SOLVED[self.single] * failed.start_norm):
            return None
        return judged._replace(nit=failed.nit + pivots, start_norm=failed.start_norm, method=lemke.METHOD)

    def _pivoting_from(self, start: Bound, maxiter: int, symmetric: bool) -> Answer:
        table = np.empty((ROWS, len(self.M)))
        load_and_probe(self.M, table, self.q, self.lower, self.upper, start, self.single)
        outcome = run_pivoting(self.M, table, self.rtol, self.atol, maxiter, self.single, symmetric)
        return self._with_second_look(table, outcome)

    def _with_second_look(self, table: HostArray, outcome: Outcome) -> Answer:
        if outcome[0] == UNVERIFIED and passes_but_for_noise(self.M, table, self.rtol, self.atol, self.single):
            outcome = (SOLVED, *outcome[1:])
        return answer(table, outcome)
