"""Every solution of one small problem."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends import Products
from .._problems import Problem
from .._result import Solutions
from .._search import Exhausted, Meter, Search, TooLarge
from .._search.host_problem import HostProblem
from .._types import ArrayLike, HostArray
from ..methods._base import check_count
from .equation import Solver
from .lcp import LCPSolver
from .options import Options
from .prepared import Prepared, warn_of_lost_derivatives

_VERIFIED_ENTRIES = 2**14  # of the points that are verified together
_LAST_LOOK = 0.05  # work, in about seconds, that is spent after `max_solutions` on learning whether there are more


def all_solutions(
    A: ArrayLike, B: ArrayLike, b: ArrayLike, *, max_solutions: int | None = None, time_limit: float | None = None
) -> Solutions:
    """Find every solution of Ax − B|x| = b, or prove that there is none, by a search over the signs of x.

    The search runs on the host. It splits the problem into independent and triangular blocks, and its time doubles
    with each unknown of the largest: about a second for 19, unless the block can be shown to have only one solution.

    Parameters
    ----------
    A, B, b
        As for `solve`, of any shape, but neither a batch nor a matrix-free operator.
    max_solutions : int, optional
        The search ends when it has found so many.
    time_limit : float, optional
        Seconds, after which the search ends with what it has found.

    Returns
    -------
    Solutions
        Each row of its `x` passes the test of `solve`, at the default tolerance.

    Examples
    --------
    >>> found = all_solutions([[1, 0], [0, 3]], [2, 1], [-3, 4])
    >>> found.x, found.complete
    (array([[-1.,  2.],
           [ 3.,  2.]]), True)
    """
    return _list("all_solutions", Solver(A, B, copy=False), {"b": b}, max_solutions, time_limit)


def all_lcp_solutions(
    M: ArrayLike, q: ArrayLike, *, max_solutions: int | None = None, time_limit: float | None = None
) -> Solutions:
    """Find every x ≥ 0 with w = Mx + q ≥ 0 and xᵀw = 0, or prove that there is none. See `all_solutions`.

    Parameters
    ----------
    M, q
        As for `solve_lcp`, but neither a batch nor a matrix-free operator.
    max_solutions, time_limit
        As for `all_solutions`.

    Returns
    -------
    Solutions
        Each row of its `x` passes the test of `solve_lcp`, at the default tolerance.

    Examples
    --------
    >>> all_lcp_solutions([[1, 2], [2, 1]], [-3, -3]).x
    array([[0., 3.],
           [1., 1.],
           [3., 0.]])
    """
    vectors = {"q": q, "lower": 0.0, "upper": math.inf}
    return _list("all_lcp_solutions", LCPSolver._for_one_call(M), vectors, max_solutions, time_limit)


def _list(
    caller: str, solver: Prepared[Any], vectors: dict[str, ArrayLike], most: int | None, time_limit: float | None
) -> Solutions:
    if most is not None:
        check_count("max_solutions", most, 1)
    call = solver._accept(vectors, Options(time_limit=time_limit))
    if call.layout.shape:
        raise ValueError(f"{caller} takes one problem, not a batch of shape {call.layout.shape}; call it for each")
    for name, value in call.arrays.items():
        if isinstance(value, Products):
            raise ValueError(f"{caller} needs the entries of {name}, which a matrix-free operator does not show")
    warn_of_lost_derivatives(call.arrays, caller)

    with call.given.scope(), np.errstate(all="ignore"):
        listing = _Listing(solver._pose(solver._loaded_for(call), call), most or math.inf, call.clock.deadline)
        listing.run()
        x = np.array(listing.rows).reshape(len(listing.rows), solver._n)
        if x.size:
            x = x[np.lexsort(x.T[::-1])]
        complete, message = listing.conclusion()
        return Solutions(call.given.put(x), complete, message)


class _Listing:
    """Collects the points of a search that pass the problem's own test."""

    def __init__(self, problem: Problem, most: float, deadline: float) -> None:
        self.problem = problem
        self.most = most
        self.host = HostProblem(problem, 0)
        self.meter = Meter(deadline=deadline)
        self.search: Search = self.host.search(self.meter, wants_all=True)
        self.rows: list[HostArray] = []
        self._seen: set[bytes] = set()
        self.has_refused = False  # a point of the search
        self.cut_short = ""  # why, if the search has not run to its end

    def run(self) -> None:
        self._collect(self.search.points())
        if not self.rows and not self.search.has_proved_none:
            self._collect(self.host.shrunk_points(self.meter))

    def _collect(self, points: Iterator[HostArray]) -> None:
        at_once = max(1, _VERIFIED_ENTRIES // max(1, *self.problem.shape))
        while not self.cut_short:
            wanted = int(min(at_once, self.most - len(self.rows)))
            if wanted == 0:
                self.meter.work_left = min(self.meter.work_left, _LAST_LOOK)
            batch = self._take(points, wanted or 1)
            if not batch:
                return
            self._verify(np.array(batch))

    def _take(self, points: Iterator[HostArray], count: int) -> list[HostArray]:
        """Up to so many more iterates."""
        batch: list[HostArray] = []
        try:
            while len(batch) < count and (t := next(points, None)) is not None:
                batch.append(t * self.host.unit)
        except Exhausted as reason:
            if len(self.rows) == self.most:
                self.cut_short = "There may be more: raise max_solutions."
            elif isinstance(reason, TooLarge):
                self.cut_short = "The problem has a block that is too large to search."
            else:
                self.cut_short = "The time limit came before the search had ended: raise time_limit."
        return batch

    def _verify(self, points: HostArray) -> None:
        problem = self.problem
        iterates = problem.backend.put(points[None])
        passes = problem.passes(iterates)
        self.has_refused |= not passes.all()
        for row in problem.backend.get(problem.answer(iterates))[0, passes] + 0.0:  # the sum turns −0 into 0
            if row.tobytes() in self._seen:  # two points can round to one in the caller's type
                continue
            if len(self.rows) == self.most:
                self.cut_short = "There are more: raise max_solutions."
                return
            self._seen.add(row.tobytes())
            self.rows.append(row)

    def conclusion(self) -> tuple[bool, str]:
        """Whether the list is complete, and the message."""
        search = self.search
        count = len(self.rows)
        if search.has_proved_none and self.host.is_faithful:
            return True, "There is no solution: every sign pattern was excluded."
        gaps = []
        if search.has_continuum and count:
            gaps.append("The solutions are not all isolated: they include a continuum, of which some points are given.")
        if self.cut_short:
            gaps.append(self.cut_short)
        if self.has_refused:
            gaps.append("Some points were left out, as rounding keeps them from passing the test of success.")
        if search.is_doubtful or not self.host.is_faithful:
            gaps.append(
                "Rounding leaves some sign patterns undecided, as they are singular or nearly so: "
                "there may be other solutions, or a continuum."
            )
        found = f"Found {count} verified solution{'' if count == 1 else 's'}."
        return not gaps, " ".join([found, *(gaps or ["There is no other."])])
