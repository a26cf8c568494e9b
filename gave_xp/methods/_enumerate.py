"""An exact search over the sign patterns."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._batch import Members, where
from .._problems import LCP, Complementarity, Problem, Regression
from .._search import Exhausted, Matrices, Meter, Search
from .._types import HostArray, Vectors
from ._base import Method, Run, Step, check_number
from ._smoothing import polished

_USUAL_EFFORT = 60.0  # a caller who sets no limit is kept waiting for about a minute
_MOST_ENTRIES = 2**24  # the analysis of a larger matrix would take seconds, and a gigabyte
_FULLEST_SPLIT = 3 / 4  # a matrix with a larger share of non-zeros has a block of over half its size
# Each block adds its forecast to the effort, up to this, so that easy blocks can be had in any number.
_EASY_BLOCK = 0.015  # it covers 12 dense unknowns
_PASSES = 4  # over the easy blocks: the plain one and the shrunk one, and as much again for stepping back
_WIDEST_LINK = 200  # a wider block takes longer to pivot on than the other methods take over the whole
_CHECK_WORK = 1e-3  # for the driver to judge a point
_SHRINK = 1 / 16  # of the tolerance, so that a shrunk point still passes


@dataclasses.dataclass(frozen=True)
class Enumerate(Method):
    """Search the sign patterns until one holds a solution, or all are excluded, which proves that there is none.

    The problem is split into independent and triangular blocks first, and the work is exponential only in their sizes.
    It runs on the host, whatever the backend, and takes no notice of the start. `nit` counts the points tried.

    Parameters
    ----------
    effort : float, optional
        The work after which it gives up, in units of about a second. Work is counted and not timed, so the outcome is
        the same on every run. A batch shares it, and small blocks are not charged. By default it is 60, or has no end
        if there is a `time_limit`.
    """

    effort: float | None = None

    name = "enumerate"
    on_host = True
    limit = math.inf
    patience = math.inf
    proof = "The problem has no solution: a search has excluded every sign pattern."

    def __post_init__(self) -> None:
        if self.effort is not None:
            check_number("effort", self.effort, "a positive number", lambda effort: effort > 0)

    @property
    def needs_entries(self) -> bool:
        return True

    def advice(self, problem: Problem) -> str:
        cause = "The problem is too large for the search's effort, or rounding left it undecided."
        return f"{cause} {super().advice(problem)}"

    @staticmethod
    def is_affordable(problem: Problem, effort: float) -> bool:
        """Whether the search is forecast to end within `effort`, by the first member's structure."""
        if not _can_analyse(problem):
            return False
        forecast = HostProblem(problem, 0).forecast()
        return bool(forecast[forecast > _EASY_BLOCK].sum() <= effort)

    @staticmethod
    def is_cheap(problem: Problem) -> bool:
        """Whether the first member's blocks are all searched in milliseconds, or are much smaller than the whole."""
        if not _can_analyse(problem):
            return False
        host = HostProblem(problem, 0)
        is_split = host.matrices.split.widths.max() <= min(problem.shape[1] / 2, _WIDEST_LINK)
        return bool(is_split or host.forecast().max() <= _EASY_BLOCK)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        backend = problem.backend
        effort = self.effort or (_USUAL_EFFORT if run.deadline == math.inf else math.inf)
        share = effort / np.count_nonzero(run.active)
        hosts = {k: HostProblem(problem, k) for k in np.flatnonzero(run.active).tolist()}
        searches = {k: host.candidates(share, run.deadline) for k, host in hosts.items()}
        while searches:
            points = np.array(backend.get(x), dtype=float).reshape(-1, x.shape[-1])
            is_new = np.zeros(len(points), bool)
            for k in list(searches):
                point = next(searches[k], None) if run.active[k] else None
                if point is None:
                    del searches[k]
                else:
                    points[k] = point
                    is_new[k] = True
            x = _better(problem, x, backend.put(points.reshape(x.shape)), is_new)
            has_none = np.array([k in hosts and hosts[k].has_proved_none for k in range(len(points))])
            yield Step(x, unsolvable=has_none if has_none.any() else None)


def _can_analyse(problem: Problem) -> bool:
    """Whether a search has any hope, as far as that shows at less cost than the analysis of the structure."""
    traits = problem.traits
    first = problem.matrices[0]
    if not (traits.has_entries and 0 < first.entries <= _MOST_ENTRIES):
        return False
    if traits.is_small or traits.is_sparse:
        return True
    nonzeros = int(problem.backend.xp.count_nonzero(first.dense()[0, ...]))
    return nonzeros <= _FULLEST_SPLIT * math.prod(first.shape)


def _better(problem: Problem, x: Vectors, candidate: Vectors, is_new: HostArray) -> Vectors:
    """For each member, the point with the smaller error. A wild candidate would end the stage as diverged."""
    before = problem.error(x)
    if problem.traits.is_small:  # the search has units of its own, and so its own idea of the least residual
        candidate = polished(problem, candidate, is_new & ~(problem.error(candidate) <= problem.tolerance))
    error = problem.error(candidate)
    return where(problem.backend, is_new & ((error < before) | (error <= problem.tolerance)), candidate, x)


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
        try:
            first = list(itertools.islice(points, 1))
            if search.has_proved_none:
                self.has_proved_none = self.is_faithful
                return
            for t in itertools.chain(first, self.shrunk_points(meter), points):
                yield t * self.unit
                meter.charge(_CHECK_WORK)
        except Exhausted:
            return
