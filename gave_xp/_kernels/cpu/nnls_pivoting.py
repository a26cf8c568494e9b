"""Block principal pivoting on the Gram matrix G = LᵀL, for a tall L that is well conditioned.

Júdice and Pires, "A block principal pivoting algorithm for large-scale strictly monotone linear complementarity
problems" (1994). Each run solves for a correction d to the present x, whose gradient g was measured on L itself.
"""

from typing import Any

import numpy as np

from . import cholesky
from .addresses import floats_at, indices_at, row
from .cholesky import padded
from .jit import inner, kernel
from .nnls_blas import absolute_dot, dot, lapack_factor, lapack_solve, upper_gram
from .nnls_rounds import (
    C_NORM, FIELDS, NEGLIGIBLE, NIT, OPEN, SOLVED, STATE, STUCK, bounds_offset, clip, review, review_size, safe_norm,
)  # fmt: skip
from .nnls_verdict import EPSILON

LAPACK_ORDER = 200  # above this order LAPACK factorises more quickly

# Limits on ‖G⁻¹‖ with L's columns scaled to length 1. A run loses about that factor of accuracy, so beyond the
# first a second run follows, and beyond the second refinement is too slow to rely on.
_REFINE_ABOVE = 1e5
_REFUSE_ABOVE = 1e9

_RUNS = 3  # one to find the free set, and two to refine
_BLOCK_TRIES = 3  # Júdice and Pires's allowance of exchanges that do not lower the count of wrong variables
_MAX_EXCHANGES = 30  # most problems take under 10; single exchanges can take very many, and Lawson–Hanson does not
_NOISE = 4 * EPSILON  # a gradient under this share of its terms has no sign

_AT_LOWER, _FREE, _AT_UPPER = -1.0, 0.0, 1.0


@inner
def prepared_size(n: int) -> int:
    """For G, its factor, the column norms and the estimate of ‖G⁻¹‖."""
    return 2 * padded(n) ** 2 + n + 1


@inner
def work_size(m: int, n: int, block: int) -> int:
    return review_size(m, n, block) + padded(n) * (padded(n) + 5)


@inner
def _solve_on_subset(G: Any, subset: Any, order: int, R: Any, is_factorised: bool, rhs: Any) -> bool:
    """Solve with a principal submatrix of G, whose factor is or will be in R. False if it is not positive definite."""
    if not is_factorised:
        for a in range(order):
            source = row(G, subset[a])
            b = np.uint64(a & -8)  # whole lines, so that the factorisation meets no stale subnormal numbers
            while b < np.uint64(order):
                R[a, b] = source[subset[b]]
                b += np.uint64(1)
        if order > LAPACK_ORDER:
            lapack_factor(R, order)
            for a in range(order):
                if not R[a, a] > 0:
                    return False
        elif not cholesky.factor(R, order):
            return False
    if order > LAPACK_ORDER:
        lapack_solve(R, order, rhs)
    else:
        cholesky.solve(R, order, rhs)
    return True


@inner
def _prepare(L: Any, G: Any, norms: Any, factor: Any, subset: Any, probe: Any) -> float:
    """Form G, the column norms and G's factor. Return an estimate of the scaled ‖G⁻¹‖, or NaN if there is none."""
    m, n = L.shape
    upper_gram(L, G)
    for j in range(n):
        norms[j] = safe_norm(G[j, j], floats_at(L, 0, (m * n,)), j, n, m)
        if not norms[j] >= 0:
            return np.nan
        if norms[j] == 0:
            G[j, j] = 1.0  # its gradient is always zero, so the variable stays where it is
        for i in range(j):
            G[j, i] = G[i, j]
        for i in range(n, padded(n)):
            G[j, i] = 0.0
        subset[j] = j
        # The pivots can miss a small eigenvalue, as in a blur. A solve with scattered numbers in [−1, 1) does not.
        probe[j] = norms[j] * (((j + 1) * (j + 1) * 40503 & 65535) / 32768 - 1)
    if not _solve_on_subset(G, subset, n, factor, False, probe):
        return np.nan
    squares = 0.0
    for j in range(n):
        squares += (probe[j] * norms[j]) * (probe[j] * norms[j])
    return np.sqrt(squares)


@inner
def _run(
    G: Any, whole_factor: Any, norms: Any, lower: Any, upper: Any, x: Any, g: Any, negligible: float, budget: int,
    work: Any,
) -> tuple[bool, int]:  # fmt: skip
    """Exchange variables until none is wrong, and move x there. Return whether that happened, and the solves made."""
    n = len(x)
    width = padded(n)
    d = floats_at(work, 0, (width,))
    terms = floats_at(work, width, (width,))  # |x| + |d|
    rhs = floats_at(work, 2 * width, (width,))
    side = floats_at(work, 3 * width, (n,))
    free = indices_at(work, 4 * width, (n,))

    # A start with variables between their bounds names the first free set. Otherwise the gradient does.
    is_cold = True
    for j in range(width):
        d[j] = 0.0
        terms[j] = 0.0
        if j < n and lower[j] < x[j] < upper[j]:
            is_cold = False
    for j in range(n):
        side[j] = _FREE
        if (x[j] - lower[j]) * norms[j] <= negligible and x[j] - lower[j] <= upper[j] - x[j]:
            side[j] = _AT_LOWER
        elif (upper[j] - x[j]) * norms[j] <= negligible:
            side[j] = _AT_UPPER
        if norms[j] == 0 or (is_cold and side[j] * g[j] > 0 and lower[j] < upper[j]):
            side[j] = _FREE

    fewest_wrong = n + 1
    tries = 0
    solves = 0
    is_done = False
    while solves < budget and not is_done:
        order = 0
        is_shifted = False
        for j in range(n):
            free[order] = j
            order += side[j] == _FREE
            d[j] = 0.0
            if side[j] == _AT_LOWER:
                d[j] = lower[j] - x[j]
            elif side[j] == _AT_UPPER:
                d[j] = upper[j] - x[j]
            is_shifted |= d[j] != 0
        for a in range(order):
            rhs[a] = -g[free[a]]
            if is_shifted:
                rhs[a] -= dot(row(G, free[a]), d)
        R = whole_factor
        if order < n:
            R = floats_at(work, 5 * width, (padded(order), padded(order)))
        if not _solve_on_subset(G, free, order, R, order == n, rhs):
            return False, solves
        solves += 1
        for a in range(order):
            d[free[a]] = rhs[a]
        for j in range(n):
            terms[j] = abs(x[j]) + abs(d[j])

        # Going down, so that Murty's rule, which ends any cycle, can stop at the last wrong variable.
        wrong = 0
        for back in range(n):
            j = n - 1 - back
            was = side[j]
            now = was
            if was != _FREE:
                pull = was * (g[j] + dot(row(G, j), d))
                if pull > 0 and lower[j] < upper[j] and pull > _NOISE * absolute_dot(row(G, j), terms):
                    now = _FREE
            elif x[j] + d[j] < lower[j]:
                now = _AT_LOWER
            elif x[j] + d[j] > upper[j]:
                now = _AT_UPPER
            if now != was:
                wrong += 1
                if tries < _BLOCK_TRIES or wrong == 1:
                    side[j] = now
        is_done = wrong == 0
        tries += 1
        if wrong < fewest_wrong:
            fewest_wrong = wrong
            tries = 0

    for j in range(n):
        if side[j] == _AT_LOWER:
            x[j] = lower[j]
        elif side[j] == _AT_UPPER:
            x[j] = upper[j]
        else:
            x[j] = clip(x[j] + d[j], lower[j], upper[j])
    return is_done, solves


@kernel
def solve(
    matrices: Any, c: Any, bounds: Any, flat_records: Any, prepared: Any, work: Any, is_prepared: bool,
    m: int, n: int, first: int, last: int, block: int, panel: int,
    rtol: float, atol: float, maxiter: int, single: bool,
) -> None:  # fmt: skip
    """Solve members `first` to `last`, and leave alone those whose matrix does not suit. All arrays are flat."""
    members = len(c) // m
    per_matrix = members // (len(matrices) // (m * n))
    records = floats_at(flat_records, 0, (members, n + FIELDS))
    width = padded(n)
    G = floats_at(prepared, 0, (width, width))
    factor = floats_at(prepared, width * width, (width, width))
    norms = floats_at(prepared, 2 * width * width, (n,))
    inverse_norm = floats_at(prepared, 2 * width * width + n, (1,))
    own_work = floats_at(work, review_size(m, n, block), (width,))

    while first < last:
        group = first // per_matrix
        count = min(min(block, last - first), (group + 1) * per_matrix - first)
        L = floats_at(matrices, group * m * n, (m, n))
        if not is_prepared:
            inverse_norm[0] = _prepare(L, G, norms, factor, indices_at(own_work, width, (n,)), own_work)

        runs = 0
        while inverse_norm[0] <= _REFUSE_ABOVE:
            is_any_open = review(L, norms, c, bounds, records, work, first, count, panel, rtol, atol, single)
            must_refine = runs == 1 and inverse_norm[0] > _REFINE_ABOVE and not single
            if runs == _RUNS or not (is_any_open or must_refine):
                break
            for k in range(count):
                record = row(records, first + k)
                budget = min(maxiter - int(record[n + NIT]), _MAX_EXCHANGES)
                if must_refine and record[n + STATE] == SOLVED and record[n + NIT] > 0 and budget > 0:
                    record[n + STATE] = OPEN
                if record[n + STATE] != OPEN or budget <= 0:
                    continue
                lower = floats_at(bounds, bounds_offset(bounds, first + k, n), (n,))
                upper = floats_at(lower, n, (n,))
                x = floats_at(record, 0, (n,))
                g = floats_at(work, k * n, (n,))
                negligible = NEGLIGIBLE * record[n + C_NORM] * (runs > 0)
                is_done, solves = _run(G, factor, norms, lower, upper, x, g, negligible, budget, own_work)
                record[n + NIT] += solves
                if not is_done:
                    record[n + STATE] = STUCK
            runs += 1
        first += count
        is_prepared = first < (group + 1) * per_matrix
