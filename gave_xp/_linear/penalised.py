"""Dense least squares with a penalty for each sign. It works on L itself, and never squares it."""

import numpy as np

from .._types import HostArray
from .bounded import bounded_block
from .light_rows import NOISE, block_by_block, heaviest_first

_FULL_STEPS = 6  # Newton's method finds the signs in a handful, or cycles
_SIGN_STEPS = 200  # with a line search it needs a few dozen, where λ and μ are far apart


def penalised_least_squares(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray:
    """The x that minimises ‖Lx − c‖²/2 plus λx² for each positive entry and μx² for each negative one."""
    return block_by_block(_penalised, L, c, lam, mu)


def _penalised(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray:
    n = L.shape[1]
    has_full_rank = lam.all() and mu.all()
    if has_full_rank and (x := _by_signs(L, c, lam, mu)) is not None:
        return x
    # With x = u − v for u, v ≥ 0, each penalty is one more row. That always ends, but takes a step for each column.
    penalties = np.diag(np.sqrt(2 * np.concatenate([lam, mu])))
    split = np.vstack([np.hstack([L, -L]), penalties])
    parts = bounded_block(split, np.pad(c, (0, 2 * n)), np.zeros(2 * n), np.full(2 * n, np.inf))
    return parts[:n] - parts[n:]


def _by_signs(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray | None:
    """Newton's method, with a QR factorisation for each guess at the signs; None if they do not settle."""
    is_positive = lam <= mu
    x = np.zeros(L.shape[1])
    for count in range(_SIGN_STEPS):
        target = _tikhonov(L, c, np.sqrt(2 * np.where(is_positive, lam, mu)))
        is_wrong = (lam != mu) & (np.where(is_positive, -target, target) > NOISE * abs(target).max())
        if not is_wrong.any():
            return target
        x = target if count < _FULL_STEPS else _least_between(L, c, lam, mu, x, target)
        is_positive = x > 0
    return None


def _least_between(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray, x: HostArray, y: HostArray) -> HostArray:
    """The point from x to y with the least objective. Steps to such points cannot cycle."""
    import scipy.optimize

    d = y - x
    r = L @ x - c
    Ld = L @ d

    def slope(length: float) -> float:
        point = x + length * d
        return Ld @ (r + length * Ld) + 2 * (np.where(point > 0, lam, mu) * point) @ d

    return x + scipy.optimize.brentq(slope, 0, 1, disp=False) * d if slope(0) < 0 < slope(1) else y


def _tikhonov(L: HostArray, c: HostArray, weights: HostArray) -> HostArray:
    """The x that minimises ‖Lx − c‖² + ‖weights · x‖², for positive weights."""
    import scipy.linalg

    m, n = L.shape
    if m >= n:
        stacked, target = heaviest_first(np.vstack([L, np.diag(weights)]), np.pad(c, (0, n)))
        rotated, R, pivots = scipy.linalg.qr_multiply(stacked, target, pivoting=True)
        x = np.empty(n)
        x[pivots] = scipy.linalg.solve_triangular(R, rotated, check_finite=False)
        return x
    # (weights · x, c − Lx) is the shortest solution of m equations, whose QR has only m columns.
    transposed, order = heaviest_first(np.vstack([L.T / weights[:, None], np.eye(m)]), np.arange(n + m))
    Q, R, pivots = scipy.linalg.qr(transposed, mode="economic", pivoting=True, check_finite=False)
    shortest = np.empty(n + m)
    shortest[order] = Q @ scipy.linalg.solve_triangular(R, c[pivots], trans="T", check_finite=False)
    return shortest[:n] / weights
