"""Newton's method for a dense Ax − B|x| = b that fits in the cache, in one compiled call.

A factorisation of the Jacobian A − B diag(sign x) is kept for as long as its chord steps are the cheaper way on.
Everything is in float64: at these orders float32 saves little, and it would double the time to compile.
"""

import math
from typing import Any

import numpy as np

from ..._types import Counts, HostArray, Mask, Numbers
from . import lu
from .equation_check import find_goal, find_lag, norm
from .intrinsics import load, spread, store
from .jit import claim, inner, is_last, kernel, proceed
from .threads import LINE

_LANES = LINE // 8
_VECTORS = 4  # the step, the LU's scratch, its pivots and the Jacobian's signs
_PROGRESS = 0.5  # a residual counts as reduced once it is this share of an earlier one
_PATIENCE = 8  # factorisations without progress: Newton's residual is not monotone, but by then it is cycling
_LAG_REDUCTION = 1e-4  # lagging rows have no common goal; this is about what they need at the default rtol

# Two more factorisations, which usually finish, cost about as much as 2 + n/5 chord steps.
_BASE_STEPS = 2.0
_STEPS_PER_ORDER = 0.2


def work_shape(m: int, n: int) -> tuple[int, int]:
    """Rows for the Jacobian, the vectors and the residual. An odd number of lines keeps columns apart in the cache."""
    width = (-(-n // _LANES) | 1) * _LANES
    return n + _VECTORS - (-m // width), width


@inner
def _residual(A: HostArray, B: HostArray, b: HostArray, x: HostArray, r: HostArray) -> None:
    for i in range(len(b)):
        total = 0.0
        for j in range(len(x)):
            total += A[i, j] * x[j]
            if B.ndim == 2:
                total -= B[i, j] * abs(x[j])
        if B.ndim == 1:
            total -= B[i] * abs(x[i])
        r[i] = total
    for i in range(len(b)):  # apart, so that reordering the sum cannot lose b among large terms that cancel
        r[i] -= b[i]


@inner
def _fill_jacobian(A: HostArray, B: HostArray, signs: HostArray, W: HostArray) -> None:
    for j in range(len(A)):
        for i in range(len(A)):
            W[j, i] = A[i, j]
            if B.ndim == 2:
                W[j, i] -= B[i, j] * signs[j]
        if B.ndim == 1:
            W[j, j] -= B[j] * signs[j]


@inner
def _fill_gram(A: HostArray, B: HostArray, signs: HostArray, W: HostArray, row: HostArray) -> None:
    """JᵀJ, as a sum over the rows of the Jacobian J."""
    m, n = A.shape
    for j in range(n):
        for k in range(W.shape[1]):
            W[j, k] = 0.0
    for i in range(m):
        for j in range(n):
            row[j] = A[i, j] - B[i, j] * signs[j]
        for top in range(0, n, _LANES):
            entries = load(row, top, W)
            for j in range(n):
                store(W, (j, top), load(W, (j, top), W) + entries * spread(row[j], W))


@inner
def _factorise(A: HostArray, B: HostArray, W: HostArray, tall: bool | None) -> bool:
    n = A.shape[1]
    if tall is None:
        _fill_jacobian(A, B, W[n + 3], W)
    else:
        _fill_gram(A, B, W[n + 3], W, W[n])
    return lu.factor(W, W[n + 2], n, 0.0)  # a floor would depend on the units; a poor pivot shows in the residual


@inner
def _fill_rhs(A: HostArray, B: HostArray, signs: HostArray, r: HostArray, rhs: HostArray, tall: bool | None) -> None:
    """r itself, or Jᵀr for the normal equations."""
    m, n = A.shape
    if tall is None:
        for j in range(n):
            rhs[j] = r[j]
    else:
        for j in range(n):
            rhs[j] = 0.0
        for i in range(m):
            for j in range(n):
                rhs[j] += (A[i, j] - B[i, j] * signs[j]) * r[i]


@inner
def _sign(value: float) -> int:
    return (value > 0) - (value < 0)


@inner
def _iterate(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, rtol: float, atol: float, maxiter: int, single: bool,
    W: HostArray, r: HostArray, tall: bool | None, holds_A: bool,
) -> tuple[bool, int, float, float, bool]:  # fmt: skip
    """Returns solved, nit, the first and last ‖r‖, and whether a Jacobian other than A was factorised.

    `tall` is None for a square problem, which spares compiling the rest. `holds_A` says that W has A's factors.
    """
    n = len(x)
    step = W[n]
    signs = W[n + 3]
    b_norm = norm(b)
    goal = find_goal(b_norm, rtol, atol)
    start_norm = math.nan
    previous = math.inf
    best = math.inf
    nit = 0
    setbacks = 0
    fresh = False  # whether the last step was a true Newton step
    newton = False
    while True:
        if single:
            for j in range(n):
                x[j] = np.float32(x[j])
        _residual(A, B, b, x, r)
        r_norm = norm(r)
        if nit == 0:
            start_norm = r_norm

        # What is left to reduce: first the norm, then the rows that lag.
        passes = r_norm <= goal
        error = r_norm
        target = goal
        loaded = True
        if passes:
            error, loaded = find_lag(A, B, b, x, r, b_norm, rtol, atol)
            target = _LAG_REDUCTION * error
        if not (error < math.inf and goal >= 0):
            break
        if error == 0 or nit >= maxiter:
            return passes, nit, start_norm, r_norm, newton

        flips = 0
        for j in range(n):
            flips += _sign(x[j]) != signs[j]
        rate = error / previous
        if rate > _PROGRESS and (flips == 0 or (fresh and not loaded)):
            # Only rounding is left, or else there is no solution with these signs.
            return passes, nit, start_norm, r_norm, newton
        if error < _PROGRESS * best:
            best = error
            setbacks = 0

        if nit == 0:
            fresh = flips > 0 or not holds_A
        else:
            fresh = flips > 0 and error * rate ** (_BASE_STEPS + _STEPS_PER_ORDER * n) > target
        if fresh:
            for j in range(n):
                signs[j] = _sign(x[j])
                newton |= x[j] != 0
            setbacks += 1
            if setbacks > _PATIENCE or not _factorise(A, B, W, tall):
                break

        _fill_rhs(A, B, signs, r, step, tall)
        lu.solve(W, W[n + 2], n, step, W[n + 1])
        for j in range(n):
            x[j] -= step[j]
        previous = error
        nit += 1
    return False, nit, start_norm, r_norm, newton


@kernel
def solve_one(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, rtol: float, atol: float, maxiter: int, single: bool,
    W: HostArray, tall: bool | None,
) -> tuple[bool, int, float, float, bool]:  # fmt: skip
    """Iterate on x in place. W is zero, and has the `work_shape`."""
    r = W[len(x) + _VECTORS :].reshape(-1)[: len(b)]
    return _iterate(A, B, b, x, rtol, atol, maxiter, single, W, r, tall, False)


@kernel
def solve_members(
    board: Any, chunks: int, start: int, stop: int, A: HostArray, B: HostArray, b: HostArray, x: HostArray,
    rtol: float, atol: float, maxiter: int, single: bool, work: HostArray, residuals: HostArray, tall: bool | None,
    solved: Mask, nit: Counts, start_norm: Numbers, residual_norm: Numbers, newton: Mask,
) -> None:  # fmt: skip
    """The same for the members `start` to `stop` of a batch. Each chunk has its own `work` and `residuals`."""
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        r = residuals[chunk, : b.shape[1]]
        held = -1  # the matrices whose A is factorised in the chunk's work
        for k in range(start + chunk * (stop - start) // chunks, start + (chunk + 1) * (stop - start) // chunks):
            group = k * max(len(A), len(B)) // len(b)
            solved[k], nit[k], start_norm[k], residual_norm[k], newton[k] = _iterate(
                A[k * len(A) // len(b)], B[k * len(B) // len(b)], b[k], x[k], rtol, atol, maxiter, single,
                work[chunk], r, tall, group == held,
            )  # fmt: skip
            held = -1
            if solved[k] and nit[k] > 0 and not newton[k]:
                held = group
        if is_last(board, chunks):
            proceed(board, chunks, False)
