"""How a compiled LCP solve can end, and the `Answer` that reports it."""

from typing import TypeAlias

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from .table import W, X

# From `HOPELESS` on, x is of no use to the caller.
SOLVED = 0
UNVERIFIED = 1  # x fails the test, but is worth starting from
HOPELESS = 2
UNSETTLED = 3  # the active set was still changing at a limit on the steps

Outcome: TypeAlias = tuple[int, int, float, float]  # the ending, nit, and the first and last residual norms


def answer(table: HostArray, outcome: Outcome) -> Answer:
    """x and w are views of the table's first two rows."""
    ending, nit, start_norm, residual_norm = outcome
    if ending >= HOPELESS:
        table[X, 0] = np.nan
    # This is `Answer(...)` without its Python frame, which is a tenth of the time of a small solve.
    fields = (table[X], ending == SOLVED, nit, start_norm, residual_norm, table[W])
    return tuple.__new__(Answer, fields)
