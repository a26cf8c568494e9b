"""Lemke's pivoting method, with the lexicographic rule: the last resort for small LCPs of no special kind."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._batch import Members
from .._problems import Complementarity, Problem
from ._base import Method, Run, Step
from ._smoothing import polished

_PIVOT = 1e-9
_TIE = 1e-10


@dataclasses.dataclass(frozen=True)
class Lemke(Method):
    """Each iteration follows one path: the first from the covering vector of ones, the others from other rays."""

    name = "lemke"
    on_host = True
    patience = np.inf

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend, attempt = problem.backend, 0
        while True:
            points = np.array(backend.get(x), dtype=float).reshape(-1, x.shape[-1])
            found = np.zeros(len(points), bool)
            for k in np.flatnonzero(run.active):
                member = problem.select(Members(backend, problem.batch, np.array([k])))
                M = backend.get(member.M.dense())[0].astype(float)
                q, lower, upper = (
                    backend.get(v).ravel().astype(float) for v in (-member.b, member.lower, member.upper)
                )
                if (z := _solve_box(M, q, lower, upper, attempt)) is not None:
                    points[k], found[k] = z - (M @ z + q), True
            attempt += 1
            yield Step(polished(problem, backend.put(points.reshape(x.shape)), found))


def _solve_box(M: np.ndarray, q: np.ndarray, lower: np.ndarray, upper: np.ndarray, attempt: int) -> np.ndarray | None:
    """Write z as a corner plus columns times y ≥ 0: two for a free variable, and a multiplier for a second bound."""
    n, has_lower, has_upper = q.size, np.isfinite(lower), np.isfinite(upper)
    corner, both = np.where(has_lower, lower, np.where(has_upper, upper, 0)), has_lower & has_upper
    columns = np.hstack([np.diag(np.where(has_upper & ~has_lower, -1.0, 1.0)), -np.eye(n)[:, ~has_lower & ~has_upper]])
    caps = columns[both]
    matrix = np.block([[columns.T @ M @ columns, caps.T], [-caps, np.zeros((len(caps), len(caps)))]])
    y = _follow(matrix, np.concatenate([columns.T @ (M @ corner + q), (upper - lower)[both]]), attempt)
    return None if y is None else corner + columns @ y[: columns.shape[1]]


def _follow(M: np.ndarray, q: np.ndarray, attempt: int) -> np.ndarray | None:
    """Variables are numbered w, z, then the artificial one. `table` is the basic values, then the basis's inverse."""
    n = q.size
    cover = np.ones(n) if attempt == 0 else np.random.default_rng(attempt).exponential(size=n) + 0.01
    columns = np.vstack([np.eye(n), -M.T, -cover])
    # In a bimatrix game every covering vector leads to a ray. Lemke and Howson start with one of the z instead.
    label = attempt // 2 % n
    entering, ends, opening = (n + label, (label, n + label), 2) if attempt % 2 else (2 * n, (2 * n,), 1)
    table, basis = np.hstack([q[:, None], np.eye(n)]), np.arange(n)
    for pivots in range(50 * n + 200):
        column, negative = table[:, 1:] @ columns[entering], table[:, 0] < -_TIE
        if pivots == opening and negative.any():
            return None
        row = _leaving(table, -column * negative if pivots < opening else column, np.isin(basis, ends) & (pivots > 0))
        if row is None:
            return None
        table[row] /= column[row]
        column[row] = 0
        table -= np.outer(column, table[row])
        left, basis[row] = basis[row], entering
        if left in ends:
            values = np.zeros(2 * n + 1)
            values[basis] = table[:, 0]
            return values[n:-1].clip(0)
        entering = (left + n) % (2 * n)
    return None


def _leaving(table: np.ndarray, column: np.ndarray, final: np.ndarray) -> int | None:
    """The row with the lexicographically least ratios, which no degenerate tie can make cycle; None on a ray."""
    rows = np.flatnonzero(column > _PIVOT * max(1.0, np.abs(column).max()))
    if not rows.size:
        return None
    for j in range(table.shape[1]):
        ratios = table[rows, j] / column[rows]
        rows = rows[ratios <= ratios.min() + _TIE * (1 + abs(ratios.min()))]
        if j == 0 and final[rows].any():
            return int(rows[final[rows]][0])
        if rows.size == 1:
            break
    return int(rows[0])
