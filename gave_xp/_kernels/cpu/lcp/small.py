"""Block principal pivoting on a dense M that fits in cache: one compiled call solves and applies the quick test.

Of the arguments `symmetric` and `general`, one is True and the other None. Numba drops a branch only when it tests an
argument that is None, and so a first call compiles either Cholesky or LU, not both.
"""

import functools
from typing import Any

import numpy as np

from ...._types import HostArray, Indices
from ..factorisations import cholesky, lu
from ..intrinsics import LANES, compile_compactly, floats_at, indices_at, smaller, span, upto
from ..jit import claim, inner, is_last, kernel, pasted, proceed
from .dense_steps import evaluate, guess_by_sweeps
from .endings import HOPELESS, SOLVED, UNSETTLED, UNVERIFIED, Outcome
from .pivots import BLOCK_TRIES, MAX_GROWTH, NEARLY_SOLVED, REFINEMENTS, exchange, survey, tidy
from .quick_test import quick_test
from .table import Q, W, X, load_entry

# The rows of the array `work`: five vectors, then the factors.
_RHS, _SCRATCH, _ROW_SCALES, _FREE, _PIVOTS, _FACTORS = range(6)

# A sweep costs n² and a factorisation n³, so a larger problem takes more sweeps, and waits longer for them to calm.
_FEWEST_SWEEPS = 3
_ORDER_PER_SWEEP = 8
_ORDER_PER_CALM_SWEEP = 64

# Up to this order a step of refinement costs next to nothing, and gives textbook problems their round answers.
_ALWAYS_REFINED = 6

# Steps in a row without a record. Murty's rule may need many, which only the smallest problems can afford.
_FEWEST_STALLS = 16
_STALL_WORK = 2**19
_STEP_OVERHEAD = 2**11  # in the units of that, which are entries of M


@functools.cache
def work_shape(n: int) -> tuple[int, int]:
    """Rows are an odd number of cache lines long, or a column would fall into a few of the cache's sets."""
    width = cholesky.padded(n) | LANES
    return _FACTORS + width, width


@inner
def _gather_upper(M: HostArray, free: Indices, order: int, R: HostArray) -> None:
    for i in upto(order):
        row = free[i]
        for j in upto(i & -LANES, order):  # whole cache lines, so that none holds stale subnormals
            R[i, j] = M[row, free[j]]


@inner
def _gather_scaled(M: HostArray, free: Indices, order: int, columns: HostArray, row_scales: HostArray) -> None:
    """Partial pivoting is indifferent to the columns' units but not to the rows', so those are equilibrated."""
    for i in upto(order):
        row = free[i]
        size = 0.0
        for j in upto(order):
            size += abs(M[row, free[j]])
        scale = 1 / size
        row_scales[i] = scale
        for j in upto(order):
            columns[j, i] = scale * M[row, free[j]]


@inner
def _right_side(M: HostArray, table: HostArray, free: Indices, order: int) -> None:
    """Fill in w on the free rows, while the free entries of x are zero. Most often all of x is."""
    n = len(M)
    is_zero = True
    for j in upto(n):
        is_zero &= table[X, j] == 0
    for i in upto(order):
        row = free[i]
        total = 0.0
        if not is_zero:
            for j in upto(n):
                total += M[row, j] * table[X, j]
        table[W, row] = total + table[Q, row]


@kernel
def solve_one(
    M: HostArray, table: HostArray, work: HostArray, rtol: float, atol: float, maxiter: int, single: bool,
    symmetric: bool | None, general: bool | None,
) -> Outcome:  # fmt: skip
    """Solve from the table's x. This is the compiled twin of `steps.pivot`."""
    compile_compactly()
    n = len(M)
    rhs = work[_RHS]
    scratch = work[_SCRATCH]
    free = indices_at(work[_FREE], 0, (n,))
    pivots = work[_PIVOTS]
    factors = floats_at(work[_FACTORS], 0, (len(work) - _FACTORS, len(rhs)))

    evaluate(M, table)
    passed, start_norm, start_size = quick_test(M, -1, table, rtol, atol, single, False)
    if passed:
        return SOLVED, 0, start_norm, start_norm
    if not start_size < np.inf:
        return HOPELESS, 0, start_norm, start_norm
    most_sweeps = smaller(_FEWEST_SWEEPS + n // _ORDER_PER_SWEEP, maxiter - 1)  # not in `nit`, but limited with it
    guess_by_sweeps(M, table, rhs, scratch, most_sweeps, 1 + n // _ORDER_PER_CALM_SWEEP, symmetric)

    nit = 0
    fewest = n + 1
    stalls = 0
    first = 0
    most_stalls = _FEWEST_STALLS + _STALL_WORK // (n * n + _STEP_OVERHEAD)
    while True:
        order = exchange(table, first, free)
        nit += 1
        if symmetric is not None:
            _gather_upper(M, free, order, factors)
            if not cholesky.factor(factors, order):
                return HOPELESS, nit, start_norm, np.nan
        if general is not None:
            _gather_scaled(M, free, order, factors, work[_ROW_SCALES])
            if not lu.factor(factors, pivots, order, 0.0):
                return HOPELESS, nit, start_norm, np.nan

        _right_side(M, table, free, order)
        for refinement in upto(REFINEMENTS + 1):
            for i in upto(order):
                rhs[i] = table[W, free[i]]
            if symmetric is not None:
                cholesky.solve(factors, order, rhs)
            if general is not None:
                for i in upto(order):
                    rhs[i] *= work[_ROW_SCALES, i]
                lu.solve(factors, pivots, order, rhs, scratch)
            for i in upto(order):
                table[X, free[i]] -= rhs[i]

            evaluate(M, table)
            misplaced, last, is_inaccurate = survey(table)
            if symmetric is not None and is_inaccurate:
                return HOPELESS, nit, start_norm, np.nan
            if misplaced > 0 and nit < maxiter and stalls < most_stalls:
                break
            if tidy(table, refinement < REFINEMENTS, single):
                evaluate(M, table)
            passed, norm, size = quick_test(M, -1, table, rtol, atol, single, True)
            if not size < MAX_GROWTH * start_size:
                return HOPELESS, nit, start_norm, norm
            if passed and (refinement > 0 or misplaced > 0 or n > _ALWAYS_REFINED):
                return SOLVED, nit, start_norm, norm
            if misplaced > 0 and nit < maxiter and norm > NEARLY_SOLVED * start_norm:
                return UNSETTLED, nit, start_norm, norm
            if misplaced > 0 or refinement == REFINEMENTS:
                return UNVERIFIED, nit, start_norm, norm

        stalls += 1
        if misplaced < fewest:
            fewest = misplaced
            stalls = 0
        first = 0 if stalls <= BLOCK_TRIES else last


_solve_member = pasted(solve_one)


@kernel
def solve_batch(
    board: Any, chunks: int, first: int, count: int, tables: HostArray, work: HostArray, M: HostArray,
    q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray, x: HostArray, w: HostArray, outcomes: HostArray,
    rtol: float, atol: float, maxiter: int, single: bool, symmetric: bool | None, general: bool | None,
) -> None:  # fmt: skip
    """Solve `count` members from `first` on. The bounds and x0 have a row for every member, or one for all."""
    compile_compactly()
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        table = tables[chunk]
        for k in span(first + chunk * count // chunks, first + (chunk + 1) * count // chunks):
            own_lower = lower[k * (len(lower) > 1)]
            own_upper = upper[k * (len(upper) > 1)]
            own_x0 = x0[k * (len(x0) > 1)]
            for i in upto(q.shape[1]):
                load_entry(table, i, q[k, i], own_lower[i], own_upper[i], own_x0[i], single)
            matrix = M[k * len(M) // len(q)]
            outcome = _solve_member(matrix, table, work[chunk], rtol, atol, maxiter, single, symmetric, general)
            outcomes[0, k], outcomes[1, k], outcomes[2, k], outcomes[3, k] = outcome
            for i in upto(q.shape[1]):
                x[k, i] = table[X, i]
                w[k, i] = table[W, i]
        if is_last(board, chunks):
            proceed(board, chunks, False)
