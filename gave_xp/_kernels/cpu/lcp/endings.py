"""How a compiled LCP solve can end, and the `Answer` that reports it."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from .table import Bound, W, X

# From `HOPELESS` on, x is of no use to the caller.
SOLVED = 0
UNVERIFIED = 1  # x fails the test, but is worth starting from
HOPELESS = 2
UNSETTLED = 3  # the active set was still changing at a limit on the steps
NEEDS_PIVOTS = 4  # a factorisation without row exchanges broke down, or was inaccurate

METHOD = "pivoting"
MOST_ITERATIONS = 10**9  # beyond any solve, and within a machine integer

Outcome: TypeAlias = tuple[int, int, float, float]  # the ending, nit, and the first and last residual norms


def answer(table: HostArray, outcome: Outcome) -> Answer:
    """x and w are views of the table's first two rows."""
    ending, nit, start_norm, residual_norm = outcome
    if ending >= HOPELESS:
        table[X, 0] = np.nan
    # This is `Answer(...)` without its Python frame, which is a tenth of the time of a small solve.
    fields = (table[X], ending == SOLVED, nit, start_norm, residual_norm, METHOD, table[W])
    return tuple.__new__(Answer, fields)


def vectors_of(member: int, *vectors: Bound | None) -> list[Any]:
    """Its own row of each array that has one for every member, and the rest as they are."""
    return [v[member] if isinstance(v, np.ndarray) and v.ndim == 2 else v for v in vectors]


def one_by_one(
    solvers: list[Callable[..., Answer]], q: HostArray, lower: Bound, upper: Bound, x0: HostArray | None, *options: Any
) -> Answer:
    """Solve a batch member by member, given a solver for each matrix."""
    members = len(q)
    x = np.empty(q.shape)
    w = np.empty(q.shape)
    solved = np.empty(members, bool)
    nit = np.empty(members, np.int64)
    start_norms = np.empty(members)
    residual_norms = np.empty(members)
    for k in range(members):
        vectors = vectors_of(k, q, lower, upper, x0)
        solve = solvers[k * len(solvers) // members]
        x[k], solved[k], nit[k], start_norms[k], residual_norms[k], _, w[k] = solve(*vectors, *options)
    return Answer(x, solved, nit, start_norms, residual_norms, METHOD, w)
