"""A second look at a point that failed the compiled test, perhaps only in rows whose q is noise.

Contact problems have many such rows. Their x is set by their neighbours, whose loads then give the scale.
"""

import math

import numpy as np

from ...._types import HostArray
from ..scalars import ROUNDING, SINGLE_ROUNDING
from .steps import judge
from .table import DIAGONAL, Q, T, W

_HOPS = 12  # a row that is further from every load is left to the driver


def passes_but_for_noise(M: HostArray, table: HostArray, rtol: float, atol: float, single: bool) -> bool:
    """Whether x passes once qᵢ is taken for 0 in each row that a neighbour's load dwarfs."""
    rounding = (SINGLE_ROUNDING if single else ROUNDING) * table[T]
    least_load = rounding / math.sqrt(rtol) if rtol else np.inf
    loads = abs(table[Q])
    is_noise = loads < least_load
    is_answered = ~is_noise & (abs(table[W]) <= rounding)  # a row that rests on its bound passes nothing on

    rows = np.flatnonzero(is_noise)
    diagonal = abs(table[DIAGONAL])
    influence = abs(M[rows]) / np.where(diagonal > 0, diagonal, np.inf)
    loads *= is_answered
    for _ in range(_HOPS):
        loads[rows] = (influence * loads).max(axis=1)
        if (loads >= least_load)[rows].all():
            break

    cleaned = table.copy()
    cleaned[Q, is_noise & (loads >= least_load)] = 0.0
    return judge(cleaned, rtol, atol, single)[0]
