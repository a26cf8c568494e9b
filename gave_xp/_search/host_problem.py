"""From a `Problem` to a search, and from the search's points back to iterates."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._batch import Members
from .._bounds import FAR_BOUND
from .._problems import LCP, Complementarity, Problem, Regression
from .._types import HostArray, Vectors
from .meter import Exhausted, Meter
from .search import Search
from .structure import Matrices

# Each block adds its forecast to the effort, up to this, so that easy blocks can be had in any number.
_EASY_BLOCK = 0.015  # it covers 12 dense unknowns
_PASSES = 4  # over the easy blocks: the plain one and the shrunk one, and as much again for stepping back
_CHECK_WORK = 1e-3  # for the driver to judge a point
_SHRINK = 1 / 16  # of the tolerance, so that a shrunk point still passes


class HostProblem:
    """One member of a problem, in the search's terms."""

    def __init__(self, problem: Problem, position: int) -> None:
        if problem.tolerance.size > 1:
            problem = problem.select(Members(problem.backend, problem.batch, np.array([position])))
        problem.system.check_entries()
        self._backend = problem.backend
        self._tolerance = max(problem.tolerance.item(), problem.backend.eps)
        # A regression always has a solution, whatever the rounding of LᵀL has made of it.
        has_lost_q = isinstance(problem, LCP) and problem.lost_q is not None
        self.is_faithful = not (isinstance(problem, Regression) or has_lost_q)
        self.has_proved_none = False

        n = problem.shape[1]
        unit = None
        if min(problem.shape):
            problem, unit = problem.balanced
        self.unit = np.ones(n) if unit is None else self._on_host(unit)
        self._b = self._on_host(problem.b)
        if isinstance(problem, Complementarity):
            self._bounds = self._on_host(problem.lower), self._on_host(problem.upper)
            pair = problem.matrices
        else:
            self._bounds = np.zeros(n), np.full(n, np.inf)
            pair = problem.A, problem.B

        def analyse() -> Matrices:
            first, second = (M.to_scipy().astype(float) for M in pair)
            return Matrices(first, second, is_equation=not isinstance(problem, Complementarity))

        self.matrices = problem.system.kept("matrices for the search", analyse)

    def _on_host(self, vector: Vectors) -> HostArray:
        return self._backend.get(vector).ravel().astype(float)

    def forecast(self) -> HostArray:
        """The work of searching each block."""
        lower, upper = self._bounds
        pieces = np.where(lower < upper, 1 + np.isfinite(lower) + np.isfinite(upper), 1)
        return self.matrices.split.forecast(pieces)

    def hard_work(self) -> float:
        """The forecast for the blocks that are not searched in milliseconds."""
        forecast = self.forecast()
        return float(forecast[forecast > _EASY_BLOCK].sum())

    def search(self, meter: Meter, wants_all: bool, shrink: float = 0.0) -> Search:
        """Its points, times `unit`, are iterates of the problem."""
        return Search(
            self.matrices, self._b, self._bounds, meter, tolerance=self._tolerance, wants_all=wants_all, shrink=shrink
        )

    def shrunk_points(self, meter: Meter) -> Iterator[HostArray]:
        """At most one point, for a chain of blocks whose first point has failed.

        Substitution can double an error at every block, until the point is so large that its rounding alone fails the
        test. Erring towards zero on purpose, within the tolerance, often keeps it small.
        """
        if self.matrices.split.has_chains:
            yield from itertools.islice(self.search(meter, False, _SHRINK * self._tolerance).points(), 1)

    def candidates(self, effort: float, deadline: float) -> Iterator[HostArray]:
        """Iterates to try, for as long as none is accepted."""
        easy_work = np.minimum(self.forecast(), _EASY_BLOCK).sum() + self.matrices.reading_work
        meter = Meter(effort + _PASSES * easy_work, deadline)
        search = self.search(meter, wants_all=False)
        points = search.points()
        far = []
        try:
            first = list(itertools.islice(points, 1))
            if search.has_proved_none:
                self.has_proved_none = self.is_faithful
                return
            for t in itertools.chain(first, self.shrunk_points(meter), points):
                if self._rests_on_far_bound(t):
                    far.append(t)
                    continue
                yield t * self.unit
                meter.charge(_CHECK_WORK)
        except Exhausted:
            pass
        yield from (t * self.unit for t in far[:1])

    def _rests_on_far_bound(self, t: HostArray) -> bool:
        """Such a point has few digits, and its bound most likely stands for none. So it comes last."""
        z = t.clip(*self._bounds)
        return bool((abs(z - np.clip(0, *self._bounds))[z != t] > FAR_BOUND / 100).any())
