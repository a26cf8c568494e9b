"""What follows a poor run of block pivoting on a dense LCP: LU for Cholesky, and Lemke's method."""

import math
from typing import NamedTuple

import numpy as np

from .... import _tuning as tuning
from ...._types import HostArray
from ...answer import Answer
from . import lemke
from .dense_run import load_and_probe, run_pivoting
from .endings import NEEDS_PIVOTS, SOLVED, UNVERIFIED, Outcome, answer
from .noise import passes_but_for_noise
from .table import ROWS, Bound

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

    def after(self, first: Answer, ending: int) -> Answer:
        """Go on from the answer and the ending of the first run."""
        if first.nit == 0:  # no step was allowed or needed, or the data are not finite
            return first
        if ending != NEEDS_PIVOTS:
            return self._or_by_lemke(first)
        if self.x0 is None and len(self.M) <= tuning.PATH_BEFORE_LU_ORDER:  # a path heeds no start
            return self._by_lemke(first) or self._by_lu()
        return self._or_by_lemke(self._by_lu())

    def _or_by_lemke(self, pivoted: Answer) -> Answer:
        """What block pivoting gave, unless that is of no use or lacks digits, and a path does better.

        Where the solutions are unbounded, it may land on a huge one. A path ends at one near its start.
        """
        if math.isnan(pivoted.x[0]):
            return self._by_lemke(pivoted) or pivoted
        if self.x0 is not None or pivoted.residual_norm <= self.rtol * pivoted.start_norm:
            return pivoted
        other = self._by_lemke(pivoted)
        return other if other and other.solved and other.residual_norm < pivoted.residual_norm else pivoted

    def _by_lu(self) -> Answer:
        return self._pivoting_from(0.0 if self.x0 is None else self.x0, self.maxiter, symmetric=False)

    def _by_lemke(self, pivoted: Answer) -> Answer | None:
        """None unless its path ends at a point that passes the test, or nearly so."""
        x, pivots = lemke.solve(self.M, self.q, self.lower, self.upper, self.maxiter - pivoted.nit, self.single)
        if x is None:
            return None
        judged = self._pivoting_from(x, 0, self.symmetric)  # with no step allowed, it only applies the test
        if not (judged.solved or judged.residual_norm <= _NEARLY_SOLVED[self.single] * pivoted.start_norm):
            return None
        return judged._replace(nit=pivoted.nit + pivots, start_norm=pivoted.start_norm, method=lemke.METHOD)

    def _pivoting_from(self, start: Bound, maxiter: int, symmetric: bool) -> Answer:
        table = np.empty((ROWS, len(self.M)))
        load_and_probe(self.M, table, self.q, self.lower, self.upper, start, self.single)
        outcome = run_pivoting(self.M, table, self.rtol, self.atol, maxiter, self.single, symmetric)
        return self.with_second_look(table, outcome)

    def with_second_look(self, table: HostArray, outcome: Outcome) -> Answer:
        """A run's answer, which may pass once its noise is allowed for."""
        if outcome[0] == UNVERIFIED and passes_but_for_noise(self.M, table, self.rtol, self.atol, self.single):
            outcome = (SOLVED, *outcome[1:])
        return answer(table, outcome)
