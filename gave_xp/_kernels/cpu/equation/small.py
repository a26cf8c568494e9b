"""Newton's method for a dense Ax − B|x| = b that fits in the cache, in one compiled call.

A factorisation of the Jacobian A − B diag(sign x) is kept for as long as its chord steps are the cheaper way on.
Everything is in float64: at these orders float32 saves little, and it would double the time to compile.
"""

import functools
import math
from typing import Any

import numpy as np

from ...._types import Counts, HostArray, Mask, Numbers
from ..factorisations import lu
from ..intrinsics import LANES, compile_compactly, floats_at, load, magnitudes, spread, store, total, upto
from ..jit import claim, inner, is_last, kernel, pasted, proceed
from .quick_test import find_goal, find_lag, norm

_VECTORS = 4  # the step, the LU's scratch, its pivots and the Jacobian's signs
PIVOTS_ROW = 2  # among the vectors that follow the Jacobian
_PROGRESS = 0.5  # a residual counts as reduced once it is this share of an earlier one
_PATIENCE = 8  # factorisations without a smaller residual or fewer sign changes: by then it is cycling
_LAG_REDUCTION = 1e-4  # lagging rows have no common goal; this is about what they need at the default rtol

# Two more factorisations, which usually finish, cost about as much as 2 + n/5 chord steps.
_BASE_STEPS = 2.0
_STEPS_PER_ORDER = 0.2


@functools.cache
def work_shape(n: int) -> tuple[int, int]:
    """Rows for the Jacobian and the vectors. An odd number of lines keeps columns apart in the cache."""
    width = (-(-n // LANES) | 1) * LANES
    return n + _VECTORS, width


@inner
def _residual(A: HostArray, B: HostArray, b: HostArray, x: HostArray, r: HostArray) -> None:
    compile_compactly()
    n = len(x)
    whole = n & -LANES
    for i in upto(len(b)):
        of_A = spread(0, x)
        of_B = spread(0, x)
        for j in upto(0, whole, LANES):
            of_A = of_A + load(A, (i, j), x) * load(x, j, x)
            if B.ndim == 2:
                of_B = of_B + load(B, (i, j), x) * magnitudes(load(x, j, x))
        entry = total(of_A - of_B)
        for k in upto(whole, n):
            entry += A[i, k] * x[k]
            if B.ndim == 2:
                entry -= B[i, k] * abs(x[k])
        if B.ndim == 1:
            entry -= B[i] * abs(x[i])
        r[i] = entry
    for i in upto(len(b)):  # apart, so that reordering the sum cannot lose b among large terms that cancel
        r[i] -= b[i]


@inner
def _fill_jacobian(A: HostArray, B: HostArray, signs: HostArray, W: HostArray) -> None:
    compile_compactly()
    for j in upto(len(A)):
        for i in upto(len(A)):
            W[j, i] = A[i, j]
            if B.ndim == 2:
                W[j, i] -= B[i, j] * signs[j]
        if B.ndim == 1:
            W[j, j] -= B[j] * signs[j]


@inner
def _fill_gram(A: HostArray, B: HostArray, signs: HostArray, W: HostArray, row: HostArray) -> None:
    """JᵀJ, as a sum over the rows of the Jacobian J. This costs more than its LU, so Cholesky would gain little."""
    compile_compactly()
    m, n = A.shape
    for j in upto(n):
        for k in upto(W.shape[1]):
            W[j, k] = 0.0
    for i in upto(m):
        for j in upto(n):
            row[j] = A[i, j] - B[i, j] * signs[j]
        for top in upto(0, n, LANES):
            entries = load(row, top, W)
            for j in upto(n):
                store(W, (j, top), load(W, (j, top), W) + entries * spread(row[j], W))


@inner
def _transposed_product(A: HostArray, B: HostArray, signs: HostArray, r: HostArray, out: HostArray) -> None:
    """Jᵀr, for the normal equations."""
    compile_compactly()
    m, n = A.shape
    for j in upto(n):
        out[j] = 0.0
    for i in upto(m):
        for j in upto(n):
            out[j] += (A[i, j] - B[i, j] * signs[j]) * r[i]


@inner
def _sign(value: float) -> int:
    return (value > 0) - (value < 0)


@kernel
def solve_one(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, rtol: float, atol: float, maxiter: int, single: bool,
    W: HostArray, r: HostArray, tall: bool | None, holds_A: bool,
) -> tuple[bool, int, float, float, bool]:  # fmt: skip
    """Iterate on x in place. W has the `work_shape`, and r has the length of b.

    Returns solved, nit, the first and last ‖r‖, and whether a Jacobian other than A was factorised.
    `tall` is None for a square problem, which spares compiling the rest. `holds_A` says that W has A's factors.
    """
    compile_compactly()
    n = len(x)
    step = W[n]
    scratch = W[n + 1]
    pivots = W[n + PIVOTS_ROW]
    signs = W[n + 3]
    b_norm = norm(b)
    goal = find_goal(b_norm, rtol, atol)
    start_norm = math.nan
    previous = math.inf
    best = math.inf
    fewest_flips = n
    nit = 0
    setbacks = 0
    exact = False  # whether the last step was a true Newton step
    newton = False
    while True:
        if single:
            for j in upto(n):
                x[j] = np.float32(x[j])
        _residual(A, B, b, x, r)
        r_norm = norm(r)
        if nit == 0:
            start_norm = r_norm

        # What is left to reduce: first the norm, then the rows that lag.
        passes = r_norm <= goal
        error = r_norm
        target = goal
        has_b = True
        if passes:
            error, has_b = find_lag(A, B, b, x, r, b_norm, rtol, atol)
            target = _LAG_REDUCTION * error
        if not (error < math.inf and goal >= 0):
            break
        if error == 0 or nit >= maxiter:
            return passes, nit, start_norm, r_norm, newton

        flips = 0
        for j in upto(n):
            flips += _sign(x[j]) != signs[j]
        rate = error / previous
        if rate > _PROGRESS and exact and (flips == 0 or not has_b):
            # Only rounding is left, or else there is no solution with these signs.
            return passes, nit, start_norm, r_norm, newton
        if error < _PROGRESS * best:
            best = error
            setbacks = 0
        if nit > 0 and flips < fewest_flips:  # the signs can settle long before the residual falls
            fewest_flips = flips
            setbacks = 0

        if nit == 0:
            fresh = flips > 0 or not holds_A
        else:
            affordable = _BASE_STEPS + _STEPS_PER_ORDER * n
            fresh = flips > 0 and error * rate**affordable > target
        exact = fresh or flips == 0
        if fresh:
            for j in upto(n):
                signs[j] = _sign(x[j])
                newton |= x[j] != 0
            setbacks += 1
            if setbacks > _PATIENCE:
                break
            if tall is None:
                _fill_jacobian(A, B, signs, W)
            else:
                _fill_gram(A, B, signs, W, scratch)
            if not lu.factor(W, pivots, n, 0.0):  # a floor would depend on the units; a poor pivot shows in r
                break

        if tall is None:
            for j in upto(n):
                step[j] = r[j]
        else:
            _transposed_product(A, B, signs, r, step)
        lu.solve(W, pivots, n, step, scratch)
        for j in upto(n):
            x[j] -= step[j]
        previous = error
        nit += 1
    return False, nit, start_norm, r_norm, newton


_solve_member = pasted(solve_one)


@kernel
def solve_batch(
    board: Any, chunks: int, first: int, count: int, A: HostArray, B: HostArray, b: HostArray, x: HostArray,
    rtol: float, atol: float, maxiter: int, single: bool, work: HostArray, residuals: HostArray, tall: bool | None,
    solved: Mask, nit: Counts, start_norm: Numbers, r_norm: Numbers,
) -> None:  # fmt: skip
    """Solve `count` members from `first` on."""
    compile_compactly()
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        r = floats_at(residuals[chunk], 0, (b.shape[1],))
        held = -1  # the matrix of A whose factors are in the chunk's work
        for k in upto(first + chunk * count // chunks, first + (chunk + 1) * count // chunks):
            matrix = k * len(A) // len(b)
            solved[k], nit[k], start_norm[k], r_norm[k], has_refactorised = _solve_member(
                A[matrix], B[k * len(B) // len(b)], b[k], x[k], rtol, atol, maxiter, single,
                work[chunk], r, tall, matrix == held,
            )  # fmt: skip
            held = matrix if solved[k] and nit[k] > 0 and not has_refactorised else -1
        if is_last(board, chunks):
            proceed(board, chunks, False)
