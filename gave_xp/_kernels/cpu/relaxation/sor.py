"""Projected successive over-relaxation (Cryer) for a box LCP whose sparse matrix has a positive diagonal.

Sweeps run in rounds of a few. The movement of x over each round shows the rate, steers ω, and reveals when a single
slow mode is all that is left, as in a Markov chain. That mode is then removed by extrapolation.
"""

import collections
import functools
import math
from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from ...._types import HostArray
from ..rows import CSR, vector
from ..scalars import unit_for
from . import sor_loops as loops
from .layout import Layout, lay_out
from .omega import RelaxationFactor
from .stretches import DIVERGED, HUGE, Progress, Stretches

Goal: TypeAlias = HostArray | float

_ROUND = 4  # sweeps: fewer would not repay the pass that measures the movement
# Extrapolation stirs up the fast modes and costs a round of history, so it must promise to cut the movement to this.
_EXTRAPOLATION_GAIN = 0.3
_ROUNDS_AVERAGED = 6  # for the rate: over-relaxed movements wax and wane
_FAILED_EXTRAPOLATIONS = 3  # a change of active set can spoil one or two


class ProjectedSOR:
    """Sweeps for one matrix. Threads may share it."""

    def __init__(self, matrix: CSR, diagonal: HostArray) -> None:
        self._matrix = matrix
        self._diagonal = vector(diagonal, matrix.shape[0])

    @functools.cached_property
    def _layout(self) -> Layout:
        return lay_out(self._matrix, self._diagonal)

    def iterate(
        self,
        q: HostArray,
        lower: HostArray,
        upper: HostArray | None,
        x: HostArray,
        goal: Goal,
        limit: float = math.inf,
    ) -> Generator[Progress, Goal | None, None]:
        """Sweep from x, and report when each row's violation should be within its `goal` or a stretch is over.

        The estimate is the largest violation over its goal in the last sweep, and `send` sets a new goal. On
        divergence the last estimate is not finite.
        """
        run = _Run(self._layout, q, lower, upper, x)
        run.set_goal(goal)
        stretches = Stretches(self._matrix.nnz, limit)
        while stretches.left >= 1:
            estimate = run.round(stretches)
            if not math.isfinite(estimate):
                yield Progress(run.answer(), stretches.done, math.inf, math.inf)
                return
            if stretches.is_over(estimate, run.rate):
                new_goal = yield Progress(run.answer(), stretches.done, estimate, run.rate)
                stretches.begin(estimate, has_new_goal=new_goal is not None)
                if new_goal is not None:
                    run.set_goal(new_goal)


class _Run:
    """The state of one solve."""

    def __init__(self, layout: Layout, q: HostArray, lower: HostArray, upper: HostArray | None, x: HostArray) -> None:
        n = layout.order.size
        self.factor = RelaxationFactor(layout.skew)
        self._layout = layout
        self._state = loops.State(*np.empty((len(loops.State._fields), n)))
        given = [vector(each, n) for each in (q, lower, np.inf if upper is None else upper, x)]
        loops.load(layout.order, layout.diagonal, *given, self._state)
        self._unit = 0.0  # set by the first movement
        self._first_size = 0.0
        self._last_size = 0.0  # 0 when the next round cannot be compared with the last
        self._size_to_beat = math.inf  # by the last extrapolation
        self._failures = 0
        self._ratios: collections.deque[float] = collections.deque(maxlen=_ROUNDS_AVERAGED)  # under the present ω
        self._omega_has_risen = False

    @property
    def rate(self) -> float:
        """The recent contraction per sweep. It cannot stay below ω − 1."""
        promised = self.factor.omega - 1
        # Movements swell for a while after ω rises, which says nothing of the rate to come.
        if not self._ratios or (self._omega_has_risen and len(self._ratios) < _ROUNDS_AVERAGED):
            return promised
        return max(promised, math.prod(self._ratios) ** (1 / (_ROUND * len(self._ratios))))

    def set_goal(self, goal: Goal) -> None:
        layout = self._layout
        loops.weigh(layout.order, layout.diagonal, vector(goal, layout.order.size), self._state.weights)

    def answer(self) -> HostArray:
        x = np.empty(self._layout.order.size)
        loops.unload(self._layout.order, self._state.x, x)
        return x

    def round(self, stretches: Stretches) -> float:
        """Sweep, learn from the movement, and return the estimate."""
        layout = self._layout
        most = int(min(_ROUND, stretches.left))
        sweeps, estimate = loops.sweeps(layout.jacobi, self._state, self.factor.omega, most, stretches.aim)
        stretches.count(sweeps)
        size, overlap = self._measure()
        if not size <= DIVERGED * self._first_size or math.isinf(size):
            return math.inf
        if estimate <= stretches.aim:
            self._last_size = 0.0  # the round may have been cut short
        else:
            self._adapt(size, overlap, stretches.total)
        return min(estimate, HUGE)

    def _measure(self) -> tuple[float, float]:
        """The movement's norm, and its inner product with the one before."""
        state = self._state
        if not self._first_size:
            with np.errstate(all="ignore"):
                self._unit = unit_for(np.abs(state.x - state.anchor).max(initial=0))
        squares, overlap = loops.record_movement(state, self._layout.diagonal, self._unit)
        size = math.sqrt(abs(squares))
        if not self._first_size:
            self._first_size = size
        return size, overlap

    def _adapt(self, size: float, overlap: float, sweeps: int) -> None:
        last_size = self._last_size
        self._last_size = size
        rate = 1.0
        if last_size:
            self._ratios.append(size / last_size)
            rate = self._ratios[-1] ** (1 / _ROUND)
        if self.factor.retreat_if_failing(size, sweeps):
            self._ratios.clear()
            self._last_size = 0.0
        elif self.factor.wants_bound(rate, sweeps) and self.factor.raise_for(self._bound_on_mu(size), sweeps):
            self._omega_has_risen = True
            self._ratios.clear()
            self._last_size = 0.0
        elif last_size and self._extrapolate(size, last_size, overlap):
            self.factor.restart_trial()
            self._last_size = 0.0

    def _bound_on_mu(self, size: float) -> float:
        layout = self._layout
        if not size:
            return 0.0
        product, squares = loops.jacobi_moments(layout.jacobi, layout.diagonal, self._state.movement, self._unit)
        if layout.is_red_black:
            # The spectrum is symmetric, so the quotient of J² will do. It is blind to one colour's lead over the other.
            return math.sqrt(abs(squares)) / size
        return product / size / size

    def _extrapolate(self, size: float, last_size: float, overlap: float) -> bool:
        """Take Anderson's step of depth one, if the last two movements are parallel enough for it to gain much."""
        if size > self._size_to_beat:
            self._failures += 1
        self._size_to_beat = math.inf
        ratio = size / last_size
        if self._failures >= _FAILED_EXTRAPOLATIONS or not _EXTRAPOLATION_GAIN < ratio < 1:
            return False
        cosine = overlap / size / last_size
        change = 1 - 2 * ratio * cosine + ratio**2  # ‖new − old‖² / ‖old‖²
        misfit = max(0.0, 1 - cosine**2)  # over `change`, the square of the share of the movement that would be left
        if misfit >= _EXTRAPOLATION_GAIN**2 * change:
            return False
        loops.advance(self._state, ratio * (cosine - ratio) / change)
        self._size_to_beat = size
        return True
