"""Dense least squares with bounds or penalties, by active-set methods. They work on L itself, and never square it."""

import numpy as np

from .._types import HostArray

_STEPS_PER_COLUMN = 30  # SciPy's default of 3 is too few for nearly dependent columns
# BVLS ends when a step gains less than this share of the cost. Any gain should count, but the share of a cost at
# rounding level must not underflow, or a step that gains nothing would be repeated until the limit.
_ANY_GAIN = 1e-100
_SIGN_STEPS = 25  # Newton's method finds the signs in a handful, or cycles
_NOISE = 16 * np.finfo(float).eps  # an entry under this share of the largest has no sign


def bounded_least_squares(L: HostArray, c: HostArray, lower: HostArray, upper: HostArray) -> HostArray:
    """The x between the bounds that minimises ‖Lx − c‖₂; NaN if the method reaches its limit of steps."""
    import scipy.linalg
    import scipy.optimize

    m, n = L.shape
    L, c = _heaviest_first(L, c)
    if m > n:  # one blocked QR is far quicker than the method's own, column by column
        R = scipy.linalg.qr(np.column_stack([L, c]), mode="r", check_finite=False)[0]
        L = R[:n, :n]
        c = R[:n, n]

    if np.isfinite(lower).all() and np.isinf(upper).all():
        try:
            return lower + scipy.optimize.nnls(L, c - L @ lower, maxiter=_STEPS_PER_COLUMN * n)[0]
        except RuntimeError:
            return np.full(n, np.nan)

    x = lower.copy()
    is_movable = lower < upper  # SciPy refuses equal bounds
    if is_movable.any():
        left = c - L[:, ~is_movable] @ lower[~is_movable]
        bounds = (lower[is_movable], upper[is_movable])
        limits = {"tol": _ANY_GAIN, "max_iter": _STEPS_PER_COLUMN * n}
        x[is_movable] = scipy.optimize.lsq_linear(L[:, is_movable], left, bounds, method="bvls", **limits).x
    return x.clip(lower, upper)


def penalised_least_squares(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray:
    """The x that minimises ‖Lx − c‖²/2 plus λx² for each positive entry and μx² for each negative one."""
    n = L.shape[1]
    x = _by_signs(L, c, lam, mu)
    if x is not None:
        return x
    # With x = u − v for u, v ≥ 0, each penalty is one more row. That always ends, but takes a step for each column.
    penalties = np.diag(np.sqrt(2 * np.concatenate([lam, mu])))
    split = np.vstack([np.hstack([L, -L]), penalties])
    parts = bounded_least_squares(split, np.pad(c, (0, 2 * n)), np.zeros(2 * n), np.full(2 * n, np.inf))
    return parts[:n] - parts[n:]


def _by_signs(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray | None:
    """Newton's method, with a QR factorisation for each guess at the signs; None if they do not settle."""
    is_positive = np.broadcast_to(lam <= mu, L.shape[1])
    for _ in range(_SIGN_STEPS):
        x = _tikhonov(L, c, np.sqrt(2 * np.where(is_positive, lam, mu)))
        is_wrong = np.where(is_positive, -x, x) > _NOISE * abs(x).max()
        if not is_wrong.any():
            return x
        is_positive = is_positive ^ is_wrong
    return None


def _tikhonov(L: HostArray, c: HostArray, weights: HostArray) -> HostArray:
    """The x that minimises ‖Lx − c‖² + ‖weights · x‖²."""
    import scipy.linalg

    m, n = L.shape
    if m >= n or not weights.all():
        stacked, target = _heaviest_first(np.vstack([L, np.diag(weights)]), np.pad(c, (0, n)))
        return scipy.linalg.lstsq(stacked, target, check_finite=False, lapack_driver="gelsy")[0]
    # (weights · x, c − Lx) is the shortest solution of m equations, whose QR has only m columns.
    transposed, order = _heaviest_first(np.vstack([L.T / weights[:, None], np.eye(m)]), np.arange(n + m))
    Q, R, pivots = scipy.linalg.qr(transposed, mode="economic", pivoting=True, check_finite=False)
    shortest = np.empty(n + m)
    shortest[order] = Q @ scipy.linalg.solve_triangular(R, c[pivots], trans="T", check_finite=False)
    return shortest[:n] / weights


def _heaviest_first(L: HostArray, c: HostArray) -> tuple[HostArray, HostArray]:
    """Householder's QR is stable row by row in this order (Cox and Higham)."""
    order = np.argsort(-np.abs(L).max(axis=1), kind="stable")
    return L[order], c[order]
