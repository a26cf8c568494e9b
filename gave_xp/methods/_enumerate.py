"""An exact search over the sign patterns."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .. import _clock
from .._batch import where
from .._problems import Problem
from .._types import HostArray, Vectors
from ._base import Method, Run, Step, check_number
from ._smoothing import polished

if TYPE_CHECKING:
    from .._search.host_problem import HostProblem

_USUAL_EFFORT = 60.0  # a caller who sets no limit is kept waiting for about a minute
_MOST_ENTRIES = 2**24  # the analysis of a larger matrix would take seconds, and a gigabyte
_FULLEST_SPLIT = 3 / 4  # a matrix with a larger share of non-zeros has a block of over half its size
_WIDEST_LINK = 200  # a wider block takes longer to pivot on than the other methods take over the whole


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
        return _can_analyse(problem) and _on_host(problem, 0).hard_work() <= effort

    @staticmethod
    def is_cheap(problem: Problem) -> bool:
        """Whether the first member's blocks are all searched in milliseconds, or are much smaller than the whole."""
        if not _can_analyse(problem):
            return False
        host = _on_host(problem, 0)
        is_split = host.matrices.split.widths.max() <= min(problem.shape[1] / 2, _WIDEST_LINK)
        return bool(is_split or host.hard_work() == 0)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        backend = problem.backend
        effort = self.effort or (_USUAL_EFFORT if run.deadline == math.inf else math.inf)
        share = effort / np.count_nonzero(run.active)
        hosts: dict[int, HostProblem] = {}  # each is set up in its turn, so that the clock is seen between them
        searches: dict[int, Iterator[HostArray]] = {}
        is_open = run.active.copy()
        while is_open.any():
            points = np.array(backend.get(x), dtype=float).reshape(-1, x.shape[-1])
            is_new, has_none = np.zeros((2, len(points)), bool)
            for k in np.flatnonzero(is_open & run.active).tolist():
                if k not in hosts:
                    hosts[k] = _on_host(problem, k)
                    searches[k] = hosts[k].candidates(share, run.deadline)
                if (point := next(searches[k], None)) is None:
                    has_none[k] = hosts.pop(k).has_proved_none
                    del searches[k]
                else:
                    points[k] = point
                    is_new[k] = True
                if _clock.current().is_over():
                    break
            is_open = is_new
            x = _better(problem, x, backend.put(points.reshape(x.shape)), is_new)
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


def _on_host(problem: Problem, position: int) -> "HostProblem":
    """Few solves come to a search, so its code is loaded on first use."""
    from .._search.host_problem import HostProblem

    return HostProblem(problem, position)
