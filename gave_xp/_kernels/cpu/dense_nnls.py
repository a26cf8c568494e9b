"""Dense least squares with bounds, min ‖Lx − c‖₂ over lower ≤ x ≤ upper, solved and verified in compiled loops."""

import functools
import itertools
import math
import threading
from typing import Any

import numpy as np

from ..._types import HostArray
from ..answer import Answer
from . import nnls_route as route
from .nnls_records import C_NORM, INVALID, IS_HANDED_OVER, NIT, OPTIMALITY, RESIDUAL_NORM, SOLVED, START_NORM, STATE, X
from .threads import share, thread_limit

_METHODS = ("pivoting", "lawson-hanson")

# A batch is solved a piece at a time. A piece's arrays should stay in the second-level cache from step to step,
# but it needs enough members for products of matrices to pay.
_PIECE_ENTRIES = 2**16
_FEWEST_MEMBERS = 32
_MOST_ENTRIES = 2**23

# OpenBLAS keeps a product of at most this many multiplications on the calling thread.
_SERIAL_PRODUCT = 2**18
_FEWEST_ROWS = 8  # of L, in such a product


class DenseNNLS:
    """Solves for one matrix L (m, n), or for a stack (g, m, n). It keeps what it derives from a single matrix.

    An answer that is not solved holds the best x found, or NaN in x[0] if the data are unusable.
    """

    def __init__(self, L: HostArray) -> None:
        self._L = L
        self._kept: route.Prepared | None = None

    def solve(
        self, c: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool,
        lower: Any = 0.0, upper: Any = math.inf,
    ) -> Answer:  # fmt: skip
        """Solve for one c. Each bound is a number or a vector."""
        matrix = self._kept
        if matrix is None:
            matrix = self._kept = route.Prepared(self._L, 1)
        n = matrix.n
        records = np.zeros((1, X + 4 * n + 2 * matrix.m))
        record = records[0]
        _fill(record, matrix.m, n, c, x0, lower, upper, single)
        matrix.solve(records, matrix.m, matrix.is_large, rtol, atol, maxiter, single)

        state, nit, start_norm, residual_norm, optimality, is_handed_over = record[: IS_HANDED_OVER + 1].tolist()
        x = record[X : X + n].copy()
        if state == INVALID:
            x[:1] = np.nan
        method = _METHODS[is_handed_over != 0 or not matrix.suits_pivoting]
        return Answer(x, state == SOLVED, int(nit), start_norm, residual_norm, method, optimality)


def _fill(fields: HostArray, m: int, n: int, c: Any, x0: Any, lower: Any, upper: Any, single: bool) -> None:
    """Write the data into zeroed records. The members, if several, lie along the last axis of every array."""
    if x0 is not None:
        fields[X : X + n] = x0
    if not isinstance(lower, float) or lower != 0:
        fields[X + 2 * n : X + 3 * n] = lower
    fields[X + 3 * n : X + 4 * n] = upper
    fields[X + 4 * n : X + 4 * n + m] = c
