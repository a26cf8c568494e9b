"""A sparse optimality system, solved by the interior-point method and put to a quick test.

This is the twin of the first run of `methods/_interior.py`. It looks for no proof that there is no solution.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .... import _clock
from ...._types import HostArray
from ...answer import Answer, one_by_one, unanswered
from ..factorisations import ldl
from ..lcp.table import Bound
from ..minimum_degree import Elimination, eliminate
from ..scalars import EPSILON
from . import posed, shifted
from .form import Form, form_of
from .path import Path, active_set_step, advance, path_for
from .posed import FAILS, PASSES, W_UNIT, X_UNIT, B, Posed, W, X, judge

# Of one factorisation, which cannot be stopped: a tenth of a second. Beyond that, the definition is as quick.
_MOST_FLOPS = 3e8
_FLOPS_PER_CALL = 3e7  # between two looks at the clock
_FLOPS_PER_ENTRY = 100  # what the rest of a step costs, for each entry of the factors
_MOST_STEPS = 120  # a path that is not nearly over by then is lost
_MOST_STEPS_PER_CALL = 15
_RUNAWAY = 1e14  # a point so many drives from its first guess is on its way to a proof that there is no solution
# These are the definition's.
_FIRST_POLISH = 1e-8
_FALL_BETWEEN_POLISHES = 30
_MOST_POLISH_STEPS = 4
_CORRECTORS = 2


class SparseInterior:
    """It declines a matrix without a `Form`, or whose factors are costly. `nit` counts active-set steps too.

    It also declines a problem in which some unknowns have bounds, but no more than the `least_bounded` share.
    """

    def __init__(self, M: Any, least_bounded: float = 0.0) -> None:
        self._M = M if M.ndim == 2 else M[0]
        self._least_bounded = least_bounded
        self._idle: list[shifted.Shifted] = []  # each is lent to one solve at a time

    @functools.cached_property
    def _form(self) -> Form | None:
        return form_of(self._M)

    def _has_few_bounds(self, lower: Bound, upper: Bound) -> bool:
        return self._least_bounded > 0 and 0 < _bounded_share(lower, upper) <= self._least_bounded

    @functools.cached_property
    def _elimination(self) -> Elimination:
        assert self._form is not None
        return eliminate(self._form.M.indptr, self._form.M.indices, _MOST_FLOPS)

    def solve(
        self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer | None:  # fmt: skip
        if self._has_few_bounds(lower, upper) or (form := self._form) is None:
            return None
        table = np.empty((posed.ROWS, len(q)))
        problem = Posed(form.M, form.blocks, table)
        vectors = (_as_vector(vector, len(q)) for vector in (q, lower, upper, 0.0 if x0 is None else x0))
        q_norm = posed.pose(problem, form.scale, *vectors)
        if math.isnan(q_norm):
            return None
        verdict, start_norm = judge(problem, q_norm, rtol, atol, single)
        residual_norm = start_norm
        nit = 0
        if verdict == FAILS and maxiter > 0:
            if self._elimination.flops > _MOST_FLOPS:
                return None
            clock = _clock.current()
            system = self._borrow_system(form)
            is_stopped = False
            for steps, is_candidate in self._points(problem, system, x0 is not None, maxiter):
                nit += steps
                is_stopped = nit >= maxiter or clock.is_over()
                if is_candidate or is_stopped:
                    verdict, residual_norm = judge(problem, q_norm, rtol, atol, single)
                if verdict != FAILS or is_stopped:
                    break
            self._idle.append(system)
            if verdict == FAILS and not (is_stopped and residual_norm < start_norm):
                table[X, 0] = np.nan
        is_solved = verdict == PASSES and form.has_own_units
        w = table[W] * table[W_UNIT] + q * (table[B] == 0)  # with any q that was taken for rounding
        return Answer(table[X] * table[X_UNIT], is_solved, nit, start_norm, residual_norm, w)

    def solve_many(self, q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *limits: Any) -> Answer | None:
        if self._has_few_bounds(lower, upper) or self._form is None or self._elimination.flops > _MOST_FLOPS:
            return None
        return one_by_one(
            lambda _: self.solve, unanswered(len(q), q.shape[1], q.shape[1:]), (q, lower, upper, x0), *limits
        )

    def _borrow_system(self, form: Form) -> shifted.Shifted:
        try:
            return self._idle.pop()
        except IndexError:
            L = ldl.analyse(form.M, self._elimination.order)
            return shifted.Shifted(L, np.empty((shifted.ROWS, form.blocks.size)), np.empty(2))

    def _points(
        self, problem: Posed, system: shifted.Shifted, has_guess: bool, maxiter: int
    ) -> Iterator[tuple[int, bool]]:
        """After each stretch, its steps, and whether the point on trial is to be judged."""
        path = path_for(problem)
        left = min(maxiter, _MOST_STEPS)
        if has_guess or not path.owners.size:
            for stretch in _polish(problem, system, path, releases=True):
                left -= 1
                yield stretch
        _, entries, flops = self._elimination
        per_call = min(_MOST_STEPS_PER_CALL, 1 + int(_FLOPS_PER_CALL / (flops + _FLOPS_PER_ENTRY * entries)))
        polish_below = _FIRST_POLISH
        while path.owners.size and left > 0:
            steps, gap, size = advance(problem, system, path, _CORRECTORS, min(per_call, left), polish_below)
            left -= steps
            yield steps, False
            if not (size < _RUNAWAY and gap > EPSILON**2):
                break
            if gap < polish_below:
                polish_below = gap / _FALL_BETWEEN_POLISHES
                for stretch in _polish(problem, system, path, releases=False):
                    left -= 1
                    yield stretch


def _polish(problem: Posed, system: shifted.Shifted, path: Path, releases: bool) -> Iterator[tuple[int, bool]]:
    """Active-set steps, for as long as each has a solution and leaves fewer entries misplaced than the last."""
    fewest = math.inf
    for _ in range(_MOST_POLISH_STEPS):
        misplaced, is_consistent = active_set_step(problem, system, path, releases)
        yield 1, True
        if not (is_consistent and 0 < misplaced < fewest):
            return
        fewest = misplaced
        releases = True


def _bounded_share(lower: Bound, upper: Bound) -> float:
    return float(np.mean(np.isfinite(lower) | np.isfinite(upper)))


def _as_vector(vector: Bound, length: int) -> HostArray:
    """So that one compiled loop serves numbers and arrays of any stride."""
    return np.full(length, vector) if isinstance(vector, float) else np.ascontiguousarray(vector)
