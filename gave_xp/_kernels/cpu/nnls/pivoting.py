"""Block principal pivoting on the Gram matrix G = LᵀL, for a tall L that is well conditioned.

Júdice and Pires, "A block principal pivoting algorithm for large-scale strictly monotone linear complementarity
problems" (1994). Each run solves for a correction d to the present x, whose gradient g was measured on L itself.
"""

import numpy as np

from ...._types import HostArray
from ..factorisations import cholesky
from ..factorisations.cholesky import padded
from ..intrinsics import LANES, floats_at, indices_at, span
from ..jit import kernel, pasted
from ..scalars import EPSILON
from .blas import absolute_dot, dot, lapack_factor, lapack_solve, upper_gram
from .records import (
    C_NORM,
    HAS_GIVEN_UP,
    MOVED,
    NEEDS_REFINING,
    NEGLIGIBLE,
    NIT,
    OPEN,
    RESIDUAL_NORM,
    SAVED,
    STATE,
    WORK_PER_CALL,
    safe_norm,
    vectors_of,
)

LAPACK_ORDER = 416  # up to about here the in-cache factorisation is as quick as LAPACK, and waits for no thread

# A run loses about a factor ‖G⁻¹‖ of accuracy, if L's columns have length 1. Beyond the first limit, which leaves x
# about nine digits, a second run follows. Beyond the second, refinement is too slow to rely on.
_REFINE_ABOVE = 1e7
_REFUSE_ABOVE = 1e9

_BLOCK_TRIES = 3  # Júdice and Pires's allowance of exchanges that do not lower the count of wrong variables
_MAX_SOLVES = 30  # most problems take under 10; single exchanges can take very many, and Lawson–Hanson does not
_NOISE = 4 * EPSILON  # a gradient under this share of its terms has no sign

_AT_LOWER, _FREE, _AT_UPPER = -1.0, 0.0, 1.0


def prepared_size(n: int) -> int:
    """For the column norms, the estimate of ‖G⁻¹‖, a spare vector, G and its factor."""
    return 2 * padded(n) * (padded(n) + 1) + 8


def work_size(n: int) -> int:
    return SAVED + padded(n) * (padded(n) + 5)


@pasted
def _factor(R: HostArray, order: int, large: bool | None) -> bool:
    if large is not None and order > LAPACK_ORDER:
        return lapack_factor(R, order)
    return cholesky.factor(R, order)


@pasted
def _solve(R: HostArray, order: int, rhs: HostArray, large: bool | None) -> None:
    if large is not None and order > LAPACK_ORDER:
        lapack_solve(R, order, rhs)
    else:
        cholesky.solve(R, order, rhs)


@kernel
def prepare(matrices: HostArray, prepared: HostArray, m: int, n: int, large: bool | None) -> bool:
    """Form each group's column norms, G and factor, and estimate ‖G⁻¹‖. Return whether any group suits pivoting.

    `large` is None unless n exceeds LAPACK_ORDER. Numba then compiles no call to LAPACK.
    """
    width = padded(n)
    is_any_suited = False
    for group in span(len(prepared)):
        norms = prepared[group]
        probe = floats_at(norms, width + 8, (width,))
        G = floats_at(probe, width, (width, width))
        R = floats_at(G, width * width, (width, width))
        L = floats_at(matrices, group * m * n, (m, n))
        upper_gram(L, G)
        for j in span(n):
            norms[j] = safe_norm(G[j, j], floats_at(L, j, (m * n - j,)), n, m)
            if norms[j] == 0:
                G[j, j] = 1.0  # its gradient is always zero, so the variable stays where it is
            for i in span(j):
                G[j, i] = G[i, j]
            for i in span(n, width):
                G[j, i] = 0.0
            for i in span(n):
                R[j, i] = G[j, i]
            # The pivots can miss a small eigenvalue, as in a blur. A solve with numbers
            # that a quadratic hash scatters over [−1, 1) does not.
            probe[j] = norms[j] * (((j + 1) * (j + 1) * 40503 & 65535) / 32768 - 1)

        squares = np.inf
        if _factor(R, n, large):
            _solve(R, n, probe, large)
            squares = 0.0
            for j in span(n):
                squares += (probe[j] * norms[j]) * (probe[j] * norms[j])
        norms[width] = np.sqrt(squares)
        is_any_suited |= norms[width] <= _REFUSE_ABOVE
    return is_any_suited


@pasted
def _choose_sides(
    norms: HostArray, lower: HostArray, upper: HostArray, x: HostArray, g: HostArray, negligible: float,
    side: HostArray,
) -> None:  # fmt: skip
    """A start with variables between their bounds names the first free set. Otherwise the gradient does."""
    is_cold = True
    for j in span(len(x)):
        is_cold &= (x[j] == lower[j]) | (x[j] == upper[j])
    for j in span(len(x)):
        chosen = _AT_LOWER
        room = x[j] - lower[j]
        if upper[j] - x[j] < room:
            chosen = _AT_UPPER
            room = upper[j] - x[j]
        is_pulled = is_cold & (chosen * g[j] > 0) & (lower[j] < upper[j])
        side[j] = _FREE if is_pulled | (room * norms[j] > negligible) | (norms[j] == 0) else chosen


@pasted
def _exchange(
    G: HostArray, lower: HostArray, upper: HostArray, x: HostArray, g: HostArray, d: HostArray, terms: HostArray,
    side: HostArray, is_block: bool,
) -> int:  # fmt: skip
    """Count the wrong variables, and exchange them all, or else only the last: Murty's rule, which ends any cycle."""
    wrong = 0
    for back in span(len(x)):
        j = len(x) - 1 - back
        was = side[j]
        now = was
        if was != _FREE:
            pull = was * (g[j] + dot(G[j], d))
            if (pull > 0) & (lower[j] < upper[j]) and pull > _NOISE * absolute_dot(G[j], terms):
                now = _FREE
        else:
            now = _AT_LOWER * (x[j] + d[j] < lower[j]) + _AT_UPPER * (x[j] + d[j] > upper[j])
        if is_block | (wrong == 0):
            side[j] = now
        wrong += now != was
    return wrong


@kernel
def run(
    prepared: HostArray, records: HostArray, work: HostArray, m: int, n: int, is_first: bool, maxiter: int,
    is_resumed: bool, large: bool | None,
) -> bool:  # fmt: skip
    """For each open member, exchange variables until none is wrong, and move x there. False if it has paused."""
    saved = indices_at(work, 0, (SAVED,))
    work = floats_at(work, SAVED, (len(work) - SAVED,))
    work_left = WORK_PER_CALL * 8  # a factorisation runs several times as fast as a pass through memory
    width = padded(n)
    count = len(records) // len(prepared)
    d = floats_at(work, 0, (width,))
    terms = floats_at(work, width, (width,))  # |x| + |d|
    rhs = floats_at(work, 2 * width, (width,))
    side = floats_at(work, 3 * width, (n,))
    free = indices_at(work, 4 * width, (n,))
    for j in span(n, width):
        d[j] = terms[j] = 0.0

    for k in span(saved[0] if is_resumed else 0, len(records)):
        record = records[k]
        norms = prepared[k // count]
        inverse_norm = norms[width]
        if not is_resumed and ((record[STATE] != OPEN) | (record[NIT] >= maxiter) | (record[HAS_GIVEN_UP] != 0)):
            continue
        record[HAS_GIVEN_UP] = 1.0  # unless the run ends well
        if not inverse_norm <= _REFUSE_ABOVE:
            continue
        G = floats_at(norms, 2 * width + 8, (width, width))
        x, g, lower, upper, _, _ = vectors_of(record, m, n)
        solves, fewest_wrong, tries = 0, n + 1, 0
        if is_resumed:
            solves, fewest_wrong, tries = saved[1], saved[2], saved[3]
            is_resumed = False
        else:
            _choose_sides(norms, lower, upper, x, g, 0.0 if is_first else NEGLIGIBLE * record[C_NORM], side)

        for solve in span(solves, _MAX_SOLVES):
            if work_left < 0:
                saved[0], saved[1], saved[2], saved[3] = k, solve, fewest_wrong, tries
                return False
            order = 0
            is_shifted = False
            for j in span(n):
                free[order] = j
                order += side[j] == _FREE
                bound = lower[j] if side[j] == _AT_LOWER else upper[j]
                d[j] = 0.0 if side[j] == _FREE else bound - x[j]
                is_shifted |= d[j] != 0
            for a in span(order):
                rhs[a] = -g[free[a]]
                if is_shifted:
                    rhs[a] -= dot(G[free[a]], d)

            R = floats_at(G, width * width, (width, width))
            if order < n:
                R = floats_at(work, 5 * width, (padded(order), padded(order)))
                for a in span(order):
                    source = G[free[a]]
                    for b in span(a & -LANES, order):  # whole cache lines, so that none holds stale subnormals
                        R[a, b] = source[free[b]]
                if not _factor(R, order, large):
                    break
            _solve(R, order, rhs, large)
            record[NIT] += 1
            work_left -= order * order * order // 6 + 8 * n * n
            for a in span(order):
                d[free[a]] = rhs[a]
            for j in span(n):
                terms[j] = abs(x[j]) + abs(d[j])

            wrong = _exchange(G, lower, upper, x, g, d, terms, side, tries < _BLOCK_TRIES)
            if (wrong == 0) | (record[NIT] >= maxiter):
                record[HAS_GIVEN_UP] = 0.0
                break
            tries += 1
            if wrong < fewest_wrong:
                fewest_wrong = wrong
                tries = 0

        for j in span(n):
            bound = lower[j] if side[j] == _AT_LOWER else upper[j]
            x[j] = x[j] + d[j] if side[j] == _FREE else bound
        is_inaccurate = inverse_norm * record[RESIDUAL_NORM] > _REFINE_ABOVE * record[C_NORM]
        record[NEEDS_REFINING] = is_first & is_inaccurate & (record[NIT] < maxiter)
        record[STATE] = MOVED
    return True
