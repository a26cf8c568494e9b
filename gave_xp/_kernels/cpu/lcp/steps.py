"""Block principal pivoting driven from Python, for matrices whose factorisations dwarf the cost of a call."""

import time
from typing import NamedTuple, Protocol

import numpy as np

from .... import _clock
from ...._types import HostArray, Indices
from ..jit import kernel
from . import pivots
from .endings import HOPELESS, SOLVED, UNSETTLED, UNVERIFIED, Outcome
from .pivots import BLOCK_TRIES, MAX_GROWTH, NEARLY_SOLVED, REFINEMENTS
from .quick_test import quick_test
from .table import Q, W, X

_quick_test = kernel(quick_test)
_exchange = kernel(pivots.exchange)
_survey = kernel(pivots.survey)
_tidy = kernel(pivots.tidy)


class Algebra(Protocol):
    """The linear algebra on M during one solve."""

    matrix: HostArray  # as the quick test takes it
    below: int
    symmetric: bool

    def evaluate(self, table: HostArray) -> None:
        """Fill in w, t and the diagonal."""

    def factor(self, free: Indices) -> bool:
        """Prepare to solve with the principal submatrix on `free`, which is not empty. False if it is singular."""

    def solve(self, rhs: HostArray) -> HostArray:
        """Solve with that submatrix. `rhs` may be overwritten."""

    def drop_shortcut(self) -> bool:
        """Stop relying on what the last factorisation assumed, such as symmetry. False if it assumed nothing."""


class Run:
    """One solve under way: its table, its limits, and what the quick test last found."""

    def __init__(
        self, algebra: Algebra, table: HostArray, rtol: float, atol: float, maxiter: int, single: bool
    ) -> None:
        """The table must hold the start's w and t."""
        self.algebra = algebra
        self.table = table
        self.rtol = rtol
        self.atol = atol
        self.maxiter = maxiter
        self.single = single
        self.nit = 0
        self.passed_at_start, self.start_norm, self.start_size = self._test(is_solved_for=False)
        self.residual_norm = self.start_norm
        self._last_look = time.perf_counter()

    def _test(self, is_solved_for: bool) -> tuple[bool, float, float]:
        matrix = self.algebra.matrix, self.algebra.below
        return _quick_test(*matrix, self.table, self.rtol, self.atol, self.single, is_solved_for)

    def may_go_on(self) -> bool:
        """Whether the limits allow another step as long as the last."""
        clock = _clock.current()
        began, self._last_look = self._last_look, time.perf_counter()
        return self.nit < self.maxiter and not clock.is_over() and clock.fits(self._last_look - began)

    def outcome(self, ending: int) -> Outcome:
        return ending, self.nit, self.start_norm, self.residual_norm

    def early_ending(self) -> int | None:
        """How the solve ends, if the start already decides that."""
        if self.passed_at_start:
            return SOLVED
        if not self.start_size < np.inf:
            return HOPELESS
        return None

    def conclude(self, snaps: bool) -> int:
        """Make x final, and judge it."""
        if _tidy(self.table, snaps, self.single):
            self.algebra.evaluate(self.table)
        passed, self.residual_norm, size = self._test(is_solved_for=True)
        if not size < MAX_GROWTH * self.start_size:
            return HOPELESS
        return SOLVED if passed else UNVERIFIED


class Misplaced(NamedTuple):
    number: int
    last: int


def pivot(run: Run, most_solves: int, most_stalls: int) -> int:
    """Pivot from the table's x and w, and return the ending. It is `UNSETTLED` if the signs keep changing."""
    indices = np.empty(run.table.shape[1], np.int64)
    fewest = len(indices) + 1
    stalls = 0
    first = 0
    for _ in range(most_solves):
        free = indices[: _exchange(run.table, first, indices)]
        run.nit += 1
        outcome = _step(run, free)
        if not isinstance(outcome, Misplaced):
            return outcome
        stalls = 0 if outcome.number < fewest else stalls + 1
        if stalls > most_stalls:
            break
        fewest = min(fewest, outcome.number)
        first = 0 if stalls <= BLOCK_TRIES else outcome.last
    ending = run.conclude(snaps=True)  # x may be all but right
    is_near = ending == UNVERIFIED and run.residual_norm <= NEARLY_SOLVED * run.start_norm
    return ending if ending == SOLVED or is_near else UNSETTLED


def _step(run: Run, free: Indices) -> int | Misplaced:
    """Solve for the free entries, which are zero so far. Returns the ending, if there is one."""
    algebra = run.algebra
    table = run.table
    x = table[X]
    if not _factor(algebra, free):
        return HOPELESS
    if x.any():
        algebra.evaluate(table)
    else:
        table[W] = table[Q]

    for refinements_left in range(REFINEMENTS, -1, -1):
        if free.size:
            x[free] -= algebra.solve(table[W].take(free))
        algebra.evaluate(table)
        number, last, is_inaccurate = _survey(table)
        if is_inaccurate and algebra.drop_shortcut():
            x[free] = 0.0
            return _step(run, free)
        if is_inaccurate and algebra.symmetric:  # it is not, after all
            return HOPELESS
        if number and run.may_go_on():
            return Misplaced(number, last)
        ending = run.conclude(snaps=refinements_left > 0)
        if ending != UNVERIFIED or number:
            return ending
    return UNVERIFIED


def _factor(algebra: Algebra, free: Indices) -> bool:
    while free.size and not algebra.factor(free):
        if not algebra.drop_shortcut():
            return False
    return True
