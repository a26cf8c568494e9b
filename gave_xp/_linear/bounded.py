"""Dense least squares with bounds, by SciPy's active-set methods. They work on L itself, and never square it."""

import numpy as np

from .._types import HostArray

_STEPS_PER_COLUMN = 30  # SciPy's default of 3 is too few for nearly dependent columns
# BVLS ends when a step gains less than this share of the cost. Any gain should count, but the share of a cost at
# rounding level must not underflow, or a step that gains nothing would be repeated until the limit.
_ANY_GAIN = 1e-100


def bounded_least_squares(L: HostArray, c: HostArray, lower: HostArray, upper: HostArray) -> HostArray:
    """The x between the bounds that minimises ‖Lx − c‖₂; NaN if the method reaches its limit of steps."""
    import scipy.linalg
    import scipy.optimize

    m, n = L.shape
    # Householder's QR is stable row by row if the heavy rows come first (Cox and Higham).
    order = np.argsort(-np.abs(L).max(axis=1), kind="stable")
    L = L[order]
    c = c[order]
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
