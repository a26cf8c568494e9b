"""Picard's iteration on an explicit inverse, for a dense Ax − B|x| = b that is solved for many b in turn.

Between two float64 residuals, a step is one product with the float32 coupling A⁺B: it turns the last change of |x|
into the next change of x.
"""

import math
from typing import Any

import numpy as np

from .... import _clock
from .... import _tuning as tuning
from ...._backends import NumPyBackend
from ...._types import HostArray
from ...answer import Answer
from ..intrinsics import larger, load, spread, store, upto
from ..jit import inner, kernel
from ..threads import LINE, aligned_rows
from .dense import as_matrices
from .quick_test import find_goal, find_lag, norm

_GROUP = 4  # columns that are added to a sum at once
_REACH = 1e-5  # how far to reduce a residual before taking it again; float32 goes little further
_MARGIN = 0.5  # of the goal, since between residuals the norm is only estimated
_SLOWEST = 0.8  # at a worse rate than this, Newton's method is quicker
_PROGRESS = 0.1  # an inverse that leaves more of a residual than this is too coarse


class KeptInverse:
    """The twin of Picard's method. It holds copies of the matrices by columns, padded with zeros."""

    def __init__(self, A: HostArray, B: HostArray | float) -> None:
        self.A, self.B = as_matrices(A, B)
        self._copies: tuple[HostArray, ...] | None = None  # empty if they are of no use

    def _build(self) -> tuple[HostArray, ...]:
        A = self.A
        m, n = A.shape
        B = np.diag(self.B) if self.B.ndim == 1 else self.B
        host: Any = NumPyBackend(64)
        with np.errstate(all="ignore"):
            by_columns = host.solve(A[None], np.eye(n)[None]) if m == n else host.factor_gram(A[None])(A[None])
            inverse = _padded_columns(by_columns[0].T, np.float32)
            coupling = _padded_columns(host.matmul(B.T[None], by_columns)[0].T, np.float32)
        sides = aligned_rows(2 * _whole_groups(n), m, np.float64)
        lengths = np.empty(n)
        is_finite = _fill_sides(A, B, sides, lengths) and np.isfinite(inverse).all() and np.isfinite(coupling).all()
        return (sides, inverse, coupling, lengths) if is_finite else ()

    def solve(
        self, b: HostArray, x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Answer | None:
        m, n = self.A.shape
        if self._copies is None and _clock.current().fits(tuning.host_seconds(5 * m * n * n)):
            self._copies = self._build()
        if not self._copies:
            return None
        sides, inverse, _, _ = self._copies
        x = np.zeros(n) if x0 is None else x0.copy()
        r = np.empty(sides.shape[1])
        work = np.zeros((2, max(len(inverse), inverse.shape[1])), np.float32)
        outcome = _iterate(
            self.A, self.B, *self._copies, np.ascontiguousarray(b), x, rtol, atol, maxiter, single, r, work
        )
        if not outcome[0]:
            x[0] = math.nan
        return Answer(x, *outcome)


def _whole_groups(count: int) -> int:
    return -(-count // _GROUP) * _GROUP


def _padded_columns(M: HostArray, dtype: type) -> HostArray:
    m, n = M.shape
    columns = aligned_rows(_whole_groups(n), m, dtype)
    columns[:n, :m] = M.T
    return columns


@kernel
def _fill_sides(A: HostArray, B: HostArray, sides: HostArray, lengths: HostArray) -> bool:
    """Interleave the columns of A − B and A + B, and find the lengths of B's. False if an entry is not finite.

    Column j of the first serves where xⱼ ≥ 0, and of the second elsewhere, so a residual reads half as much.
    """
    m, n = A.shape
    magnitudes = 0.0
    for j in upto(n):
        squares = 0.0
        for i in upto(m):
            sides[2 * j, i] = A[i, j] - B[i, j]
            sides[2 * j + 1, i] = A[i, j] + B[i, j]
            squares += B[i, j] * B[i, j]
            magnitudes += abs(A[i, j]) + abs(B[i, j])
        lengths[j] = math.sqrt(squares)
    return magnitudes < math.inf


@inner
def _add_columns(columns: HostArray, which: tuple[int, ...], weights: tuple[float, ...], out: HostArray) -> None:
    for top in upto(0, columns.shape[1], LINE // out.itemsize):
        entries = load(out, top, out)
        for k in upto(_GROUP):
            entries = entries + spread(weights[k], out) * load(columns, (which[k], top), out)
        store(out, top, entries)


@inner
def _multiply(columns: HostArray, v: HostArray, out: HostArray) -> None:
    for i in upto(columns.shape[1]):
        out[i] = 0
    for j in upto(0, len(columns), _GROUP):
        _add_columns(columns, (j, j + 1, j + 2, j + 3), (v[j], v[j + 1], v[j + 2], v[j + 3]), out)


@inner
def _entry(x: HostArray, j: int) -> float:
    if j < len(x):
        return x[j]
    return 0.0


@inner
def _residual(sides: HostArray, b: HostArray, x: HostArray, r: HostArray) -> None:
    for i in upto(len(r)):
        r[i] = 0
    for j in upto(0, len(x), _GROUP):
        v = x[j], _entry(x, j + 1), _entry(x, j + 2), _entry(x, j + 3)
        which = 2 * j + (v[0] < 0), 2 * j + 2 + (v[1] < 0), 2 * j + 4 + (v[2] < 0), 2 * j + 6 + (v[3] < 0)
        _add_columns(sides, which, v, r)
    for i in upto(len(b)):
        r[i] -= b[i]


@inner
def _advance(x: HostArray, step: HostArray, unit: float, lengths: HostArray, change: HostArray) -> float:
    """Add the step, and note the change of |x|, both in that unit. The residual is now B times it: guess its norm."""
    squares = 0.0
    for j in upto(len(x)):
        moved = x[j] + unit * step[j]
        growth = (abs(moved) - abs(x[j])) / unit
        x[j] = moved
        change[j] = growth
        squares += (lengths[j] * growth) ** 2
    return unit * math.sqrt(squares)


@kernel
def _iterate(
    A: HostArray, B: HostArray, sides: HostArray, inverse: HostArray, coupling: HostArray, lengths: HostArray,
    b: HostArray, x: HostArray, rtol: float, atol: float, maxiter: int, single: bool, r: HostArray, work: HostArray,
) -> tuple[bool, int, float, float]:  # fmt: skip
    """Returns solved, nit, and the first and last ‖r‖. It gives up at the first sign of slowness."""
    step = work[0]
    change = work[1]
    b_norm = norm(b)
    goal = find_goal(b_norm, rtol, atol)
    start_norm = math.nan
    previous = math.inf
    nit = 0
    while True:
        if single:
            for j in upto(len(x)):
                x[j] = np.float32(x[j])
        _residual(sides, b, x, r)
        r_norm = norm(r[: len(b)])
        if nit == 0:
            start_norm = r_norm
        error = r_norm
        if r_norm <= goal:
            error, _ = find_lag(A, B, b, x, r, b_norm, rtol, atol)
            if error == 0:
                return True, nit, start_norm, r_norm
        if not (error < _PROGRESS * previous and goal >= 0 and nit < maxiter):
            return False, nit, start_norm, r_norm
        previous = error

        enough = _REACH * r_norm
        if r_norm > goal:
            enough = larger(enough, _MARGIN * goal)
        for i in upto(len(b)):
            change[i] = -r[i] / r_norm  # within the range of float32
        _multiply(inverse, change, step)
        estimate = _advance(x, step, r_norm, lengths, change)
        nit += 1
        while estimate > enough and nit < maxiter:
            before = estimate
            _multiply(coupling, change, step)
            estimate = _advance(x, step, r_norm, lengths, change)
            nit += 1
            if estimate > _SLOWEST * before:
                return False, nit, start_norm, r_norm
