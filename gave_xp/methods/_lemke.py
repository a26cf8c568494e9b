"""Lemke's pivoting method, with the lexicographic rule: the last resort for small LCPs of no special kind."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from .._batch import Members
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
_SHORT_PATH = 100  # enough where few entries of a solution are positive

_LEAST_COVER = 0.01  # a smaller entry of a random covering vector would make a poor first pivot


@dataclasses.dataclass(frozen=True)
class Lemke(Method):
    """Each iteration follows one path: the first from the covering vector of ones, the others from other rays."""

    is_short: bool = False  # whether paths end after a few pivots, which is all that a large problem can afford

    name = "lemke"
    factorises = True
    on_host = True
    patience = np.inf

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        for attempt in itertools.count():
            points = np.array(backend.get(x), dtype=float).reshape(-1, x.shape[-1])
            found = np.zeros(len(points), bool)
            for k in np.flatnonzero(run.active):
                member = problem.select(Members(backend, problem.batch, np.array([k])))
                point = _solve_member(member, attempt, self.is_short)
                if point is not None:
                    points[k] = point
                    found[k] = True
            yield Step(polished(problem, backend.put(points.reshape(x.shape)), found))


def _solve_member(member: Complementarity, attempt: int, is_short: bool) -> HostArray | None:
    """The iterate z − w at which one path ends, or None if it fails."""

    def on_host(vector: Vectors) -> HostArray:
        return member.backend.get(vector).ravel().astype(float)

    M = member.backend.get(member.M.dense())[0].astype(float)
    q = -on_host(member.b)
    form = StandardForm(M, q, on_host(member.lower), on_host(member.upper))
    most_pivots = _SHORT_PATH if is_short else _PIVOTS_PER_UNKNOWN * form.q.size + _SPARE_PIVOTS
    solution = _follow_path(form.M, form.q, attempt, most_pivots)
    if solution is None:
        return None
    z = form.restore(solution)
    return z - (M @ z + q)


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
