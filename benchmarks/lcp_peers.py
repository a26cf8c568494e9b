"""Other ways to solve complementarity problems. The first line of a docstring names the peer.

Most return x alone, since the quickest take so few microseconds that building an `Answer` would show.
"""

import functools

import array_api_compat
import numba
import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from . import checks
from .checks import RTOL
from .harness import Answer, optional

# These limits only keep a peer that cycles or diverges from running for ever.
MOST_PIVOTS = 100
MOST_SWEEPS = 100_000
MOST_CHECKS = 1000

DAQP_INFINITY = 1e30
DAQP_TOLERANCE = 1e-10  # its default lets a bound be broken by more than the check allows

SPLITTING_STEP = 0.7  # near the best for a matrix whose eigenvalues are of order 1
STEPS_PER_CHECK = 10  # a check costs as much as a step

POLICY_TIE = 1e-13  # keeps rounding from flipping a node back and forth


def lemke(M, q):
    """QuantEcon's `lcp_lemke`."""
    return optional("quantecon.optimize").lcp_lemke(M, q).z


def lemke_on_any_matrix(M, q):
    """QuantEcon's `lcp_lemke`."""
    if scipy.sparse.issparse(M):
        M = M.toarray(order="C")
    result = optional("quantecon.optimize").lcp_lemke(M, q)
    return Answer(result.z, result.success)


@functools.cache
def _orthant(n):
    """x ≥ 0 as DAQP takes it: a matrix of no general constraints, the upper bounds and the lower ones."""
    return np.zeros((0, n)), np.full(n, DAQP_INFINITY), np.zeros(n)


def daqp(M, q):
    """DAQP."""
    constraints, upper, lower = _orthant(len(q))
    return optional("daqp").solve(M, q, constraints, upper, lower, primal_tol=DAQP_TOLERANCE)[0]


def daqp_loop(M, q):
    """DAQP in a loop."""
    return list(map(daqp, M, q))


def block_pivoting(M, q):
    """Block pivoting on Cholesky.

    Every variable that breaks its condition changes sides at once. Only the lower triangle of M is read.
    """
    is_free = q < 0
    for _ in range(MOST_PIVOTS):
        x = np.zeros(len(q))
        free = is_free.nonzero()[0]
        if free.size:
            block = M.take(free, axis=0).take(free, axis=1)
            x[free] = lapack.dposv(block.T, -q[free], overwrite_a=True)[1]
        w = blas.dsymv(1.0, M.T, x, 1.0, q)
        is_broken = np.where(is_free, x, w) < 0
        if not is_broken.any():
            break
        is_free ^= is_broken
    return x


def block_pivoting_loop(M, q):
    """Block pivoting on Cholesky, in a loop."""
    return list(map(block_pivoting, M, q))


def peaceman_rachford(M, q):
    """Peaceman–Rachford on one inverse.

    It reflects in turn through the orthant, which is |·|, and through the resolvent of Mx + q, for all q at once.
    """
    check = checks.lcp(M, q)
    twice_resolvent = 2 * np.linalg.inv(np.eye(len(M)) + SPLITTING_STEP * M).T
    shift = SPLITTING_STEP * q
    u = np.zeros_like(q)
    for _ in range(MOST_CHECKS):
        for _ in range(STEPS_PER_CHECK):
            reflected = np.abs(u)
            u = (reflected - shift) @ twice_resolvent - reflected
        x = np.maximum(u, 0)
        if check(x).all():
            break
    return x


def policy_iteration(M, payoff, steps):
    """Policy iteration on `dgtsv`.

    M is tridiagonal. Each time step starts from the last one's policy, which is the set of nodes that hold the option.
    """
    below, middle, above = (M.diagonal(offset) for offset in (-1, 0, 1))
    holds = payoff == 0
    values = [payoff]
    for _ in range(steps):
        previous = values[-1]
        for _ in range(payoff.size):
            # Where the option is exercised, the equation is value = payoff.
            diagonal = np.where(holds, middle, 1.0)
            right = np.where(holds, previous, payoff)
            value = lapack.dgtsv(below * holds[1:], diagonal, above * holds[:-1], right)[3]
            should_hold = value - payoff >= M @ value - previous - POLICY_TIE
            if (should_hold == holds).all():
                break
            holds = should_hold
        values.append(value)
    return values[1:]


@numba.njit(fastmath=True)
def _relax(data, indices, indptr, diagonal, q, lower, omega, allowed, x):
    """Sweep in place, until a whole sweep meets no natural residual above `allowed`."""
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for row in range(x.size):
            w = q[row]
            for entry in range(indptr[row], indptr[row + 1]):
                w += data[entry] * x[indices[entry]]
            natural_residual = min(x[row] - lower[row], w)
            largest = max(largest, abs(natural_residual))
            x[row] = max(x[row] - omega * w / diagonal[row], lower[row])
        if largest <= allowed:
            return True
    return False


def _sor_from(start, M, diagonal, q, lower, omega):
    check = checks.lcp(M, q, lower)
    allowed = RTOL * np.abs(q).max()
    x = start.copy()
    # A sweep sees each residual before the later rows have moved, so its verdict needs confirming.
    for _ in range(MOST_CHECKS):
        converged = _relax(M.data, M.indices, M.indptr, diagonal, q, lower, omega, allowed, x)
        if not converged or check(x):
            break
    return x


def projected_sor(M, q, lower, omega):
    """Projected SOR in Numba."""
    return _sor_from(lower, M, M.diagonal(), q, lower, omega)


def projected_sor_in_time(M, payoff, steps, omega):
    """Projected SOR in Numba.

    Each time step starts from the last one's values.
    """
    diagonal = M.diagonal()
    values = [payoff]
    for _ in range(steps):
        previous = values[-1]
        values.append(_sor_from(previous, M, diagonal, -previous, payoff, omega))
    return values[1:]


def polonsky_keer(product, q, steps_per_check=1, restarting_steps=MOST_SWEEPS):
    """Polonsky–Keer.

    Conjugate gradients on the points in contact, for NumPy or torch. During the first `restarting_steps`, the
    direction is forgotten whenever a point comes into contact. Only a check reads a value.
    """
    xp = array_api_compat.array_namespace(q)
    allowed = RTOL * float(abs(q).max())
    x = 0.1 * xp.astype(q < 0, q.dtype)
    direction = xp.zeros_like(q)
    last_squares = np.inf  # which restarts the directions
    for step in range(MOST_SWEEPS):
        w = product(x) + q
        if step % steps_per_check == 0 and abs(xp.minimum(x, w)).max() <= allowed:
            break
        in_contact = (x > 0) | (w < 0)
        gap = w * in_contact
        squares = gap @ gap
        direction = (gap + squares / last_squares * direction) * in_contact
        last_squares = squares
        if step < restarting_steps:
            last_squares = xp.where((in_contact & (x == 0)).any(), np.inf, squares)
        length = (gap @ direction) / (direction @ product(direction))
        x = (x - length * direction).clip(min=0)
    return x
