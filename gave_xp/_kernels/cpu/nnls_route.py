"""The order in which the least-squares methods run.

A tall L goes to block principal pivoting on LᵀL. What that refuses or cannot verify, and every wide L, goes to
Lawson and Hanson's method, from the point that pivoting reached. Each run is verified on the caller's data, and a
further run starts from the true residual, which makes it a step of iterative refinement.
"""

import functools

import numpy as np

from ..._types import HostArray
from . import nnls_lawson_hanson as lawson_hanson
from . import nnls_pivoting as pivoting
from .nnls_records import DOUBTFUL, OPEN
from .nnls_verdict import review, settle_doubts

_RUNS = (True, False, False)  # whether each is the first: one finds the active set, and two may refine


class Prepared:
    def __init__(self, L: HostArray, groups: int) -> None:
        m, n = L.shape[-2:]
        self.m = m
        self.n = n
        self.matrices = L.ravel()
        self.is_large = False
        self.suits_pivoting = False
        if m >= n:
            self.large = n > pivoting.LAPACK_ORDER or None
            self.prepared = np.empty((groups, pivoting.prepared_size(n)))
            self.suits_pivoting = pivoting.prepare(self.matrices, self.prepared, m, n, self.large)
        else:
            self.prepared = np.empty((groups, n))
            lawson_hanson.prepare(self.matrices, self.prepared, m, n)

    def solve(self, records, panel, reduce, rtol, atol, maxiter, single):
        m = self.m
        n = self.n
        if not self._is_any_open(records, panel, rtol, atol, single):
            return
        if self.suits_pivoting:
            work = np.empty(pivoting.work_size(n))
            for is_first in _RUNS:
                pivoting.run(self.prepared, records, work, n, is_first, maxiter, self.large)
                if not self._is_any_open(records, panel, rtol, atol, single):
                    return
        work = np.empty(lawson_hanson.work_size(m, n))
        wide = n > lawson_hanson.ALL_COLUMNS or None
        for is_first in _RUNS:
            lawson_hanson.run(self.matrices, self.prepared, records, work, m, n, is_first, maxiter, wide)
            if not self._is_any_open(records, panel, rtol, atol, single):
                return

    def _is_any_open(self, records, panel, rtol, atol, single):
        least = review(self.matrices, self.prepared, records, self.m, self.n, panel, rtol, atol, single)
        if least == DOUBTFUL:
            sums = np.empty((3, self.n))
            least = settle_doubts(self.matrices, self.prepared, records, sums, self.m, self.n, rtol, atol, single)
        return least == OPEN
