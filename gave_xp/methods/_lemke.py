"""Lemke's pivoting method, with the lexicographic rule: for LCPs of no special kind."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .. import _clock
from .._batch import by_member, where
from .._kernels import choose as kernels
from .._kernels.answer import MOST_ITERATIONS
from .._kernels.standard_form import StandardForm
from .._problems import Complementarity, Problem
from .._types import HostArray, Mask, Vectors
from ._base import Method, Run, Step
from ._smoothing import polished

# The problem is balanced, so both tolerances can be measured against 1.
_LEAST_PIVOT = 1e-9  # a smaller entry may be a zero that rounding has disturbed
_TIE = 1e-10  # ratios this close are equal

# A path usually has a few times n pivots. It can have exponentially many, and then another is the better hope.
_PIVOTS_PER_UNKNOWN = 50
_SPARE_PIVOTS = 200
_LEAST_COVER = 0.01  # a smaller entry of a random covering vector would make a poor first pivot

# It takes M, q and the bounds, and gives the point at which it ends, or None.
Path = Callable[[HostArray, HostArray, HostArray, HostArray], HostArray | None]


@dataclasses.dataclass(frozen=True)
class Lemke(Method):
    """Each iteration follows one path: the first from the covering vector of ones, the others from other rays.

    If it is `fused`, the first is the compiled twin's, which breaks ties by the size of the pivot.
    """

    fused: bool = True

    name = "lemke"
    takes = Complementarity
    on_host = True
    patience = np.inf

    @property
    def needs_entries(self) -> bool:
        return True

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        paths: list[Path] = [_by_twin] * (self.fused and kernels.may_compile())
        by_definition: Iterator[Path] = (functools.partial(_by_definition, attempt) for attempt in itertools.count())
        M = np.asarray(backend.get(problem.M.dense()), np.float64)
        q, lower, upper = (by_member(backend, v, problem.batch) for v in (-problem.b, problem.lower, problem.upper))
        for path in itertools.chain(paths, by_definition):
            z = np.full(q.shape, np.nan)
            for k in np.flatnonzero(run.active):
                if (end := path(M[k * len(M) // len(q)], q[k], lower[k], upper[k])) is not None:
                    z[k] = end
                if _clock.current().is_over():
                    break
            found = ~np.isnan(z[:, 0])
            ends = problem.at_feasible(problem.clip(backend.put(np.nan_to_num(z).reshape(x.shape))))
            yield Step(polished(problem, where(backend, found, ends, x), found))


def _by_twin(M: HostArray, q: HostArray, lower: HostArray, upper: HostArray) -> HostArray | None:
    answer = kernels.twin("LemkePath")(M).solve(q, lower, upper, None, 0.0, 0.0, MOST_ITERATIONS, False)
    return answer and answer.x


def _by_definition(attempt: int, M: HostArray, q: HostArray, lower: HostArray, upper: HostArray) -> HostArray | None:
    form = StandardForm(M, q, lower, upper)
    solution = _follow_path(form.M, form.q, attempt, _PIVOTS_PER_UNKNOWN * form.q.size + _SPARE_PIVOTS)
    return None if solution is None else form.restore(solution)


def _covering_vector(n: int, attempt: int) -> HostArray:
    if attempt == 0:
        return np.ones(n)
    return np.random.default_rng(attempt).exponential(size=n) + _LEAST_COVER


def _follow_path(M: HostArray, q: HostArray, attempt: int, most_pivots: int) -> HostArray | None:
    """Pivot on w − Mz − dz₀ = q, for a covering vector d. Returns z, or None if the path ends on a ray or is too long.

    Variables are numbered w, z, then z₀. The tableau's first column is the basic values, and the rest is the inverse
    of the basis.
    """
    n = q.size
    columns = np.vstack([np.eye(n), -M.T, -_covering_vector(n, attempt)])
    tableau = np.hstack([q[:, None], np.eye(n)])
    basis = np.arange(n)

    # The opening pivots make the basic values non-negative. The path ends when a final variable leaves the basis.
    if attempt % 2 == 0:
        entering = 2 * n
        final_variables = [entering]
        opening_pivots = 1
    else:
        # In a bimatrix game every covering vector leads to a ray. Lemke and Howson start with one of the z instead.
        label = attempt // 2 % n
        entering = n + label
        final_variables = [label, n + label]
        opening_pivots = 2

    for pivots in range(most_pivots):
        _clock.require()
        column = tableau[:, 1:] @ columns[entering]
        is_negative = tableau[:, 0] < -_TIE
        if pivots == opening_pivots and is_negative.any():
            return None
        ends_path = np.isin(basis, final_variables) & (pivots > 0)
        if pivots < opening_pivots:
            # The entering variable rises until the last negative value that it lifts has reached zero.
            row = _leaving_row(tableau, -column * is_negative, ends_path)
        else:
            row = _leaving_row(tableau, column, ends_path)
        if row is None:
            return None

        _pivot(tableau, column, row)
        leaving = basis[row]
        basis[row] = entering
        if leaving in final_variables:
            values = np.zeros(2 * n + 1)
            values[basis] = tableau[:, 0]
            return values[n : 2 * n].clip(0)
        entering = (leaving + n) % (2 * n)  # its complement
    return None


def _pivot(tableau: HostArray, column: HostArray, row: int) -> None:
    """Apply to the tableau the row operations that turn `column` into a unit vector."""
    pivot_row = tableau[row] / column[row]
    tableau -= np.outer(column, pivot_row)
    tableau[row] = pivot_row


def _leaving_row(tableau: HostArray, column: HostArray, ends_path: Mask) -> int | None:
    """The row with the lexicographically least ratios, which no degenerate tie can make cycle; None on a ray.

    Among rows that tie in the basic values, one that `ends_path` is preferred.
    """
    rows = np.flatnonzero(column > _LEAST_PIVOT * max(1.0, np.abs(column).max()))
    if not rows.size:
        return None
    for j in range(tableau.shape[1]):
        ratios = tableau[rows, j] / column[rows]
        least = ratios.min()
        rows = rows[ratios <= least + _TIE * (1 + abs(least))]
        if j == 0 and ends_path[rows].any():
            return int(rows[ends_path[rows]][0])
        if rows.size == 1:
            break
    return int(rows[0])
