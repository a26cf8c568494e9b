"""Dense least squares with bounds, min ‖Lx − c‖₂ over lower ≤ x ≤ upper, solved and verified in compiled loops.

A tall L goes to block principal pivoting on LᵀL. What that refuses or cannot verify, and every wide L, goes to
Lawson and Hanson's method, which starts from the point that pivoting reached.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._types import HostArray
from ..answer import Answer
from . import nnls_lawson_hanson as lawson_hanson
from . import nnls_pivoting as pivoting
from .nnls_rounds import FIELDS, INVALID, SOLVED, STATE

_MAX_ITERATIONS = 2**53


@functools.lru_cache(maxsize=16)
def _plan(m, n):
    bounds = np.repeat([0.0, np.inf], n)
    return bounds, pivoting.prepared_size(n), pivoting.work_size(m, n, 1), lawson_hanson.work_size(m, n, 1)


class DenseNNLS:
    def __init__(self, L):
        self._L = L
        self._gram = None

    def solve(self, c, x0, rtol, atol, maxiter, single):
        m, n = self._L.shape
        bounds, a, b, d = _plan(m, n)
        record = np.zeros(n + FIELDS)
        if x0 is not None:
            record[:n] = x0
        L = self._L.ravel()
        c = c.ravel()
        method = "pivoting"
        if m >= n:
            pivoting.solve(L, c, bounds, record, np.empty(a), np.empty(b), False, m, n, 0, 1, 1, m, rtol, atol, maxiter, single)
        if record[n] < SOLVED:
            method = "lawson-hanson"
            lawson_hanson.solve(L, c, bounds, record, np.empty(n), np.empty(d), False, m, n, 0, 1, 1, m, rtol, atol, maxiter, single)
        state, nit, start, res, opt, _ = record[n:].tolist()
        return Answer(record[:n], state == SOLVED, int(nit), start, res, method, opt)
