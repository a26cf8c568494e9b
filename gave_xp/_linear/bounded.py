"""Dense least squares with bounds or penalties, by active-set methods. They work on L itself, and never square it."""

from collections.abc import Callable

import numpy as np

from .._types import HostArray, Mask

_STEPS_PER_COLUMN = 30  # SciPy's default of 3 is too few for nearly dependent columns
# BVLS ends when a step gains less than this share of the cost. Any gain should count, but the share of a cost at
# rounding level must not underflow, or a step that gains nothing would be repeated until the limit.
_ANY_GAIN = 1e-100
_CORRECTIONS_PER_COLUMN = 3  # more only crawl along directions that L hardly sees
_LEAST_GAIN = 1e-10  # of the misfit: well above what two solves differ by
_FULL_STEPS = 6  # Newton's method finds the signs in a handful, or cycles
_SIGN_STEPS = 200  # with a line search it needs a few dozen, where λ and μ are far apart
_NOISE = 16 * np.finfo(float).eps  # a number under this share of its terms, or of the largest, has no sign


def bounded_least_squares(
    L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, guess: HostArray | None = None
) -> HostArray:
    """The x between the bounds that minimises ‖Lx − c‖₂; NaN if the method reaches its limit of steps.

    A `guess` is another active-set method's answer, which takes the place of BVLS's.
    """
    by_column = (lower, upper) if guess is None else (lower, upper, guess)
    return _block_by_block(_bounded, L, c, *by_column)


def penalised_least_squares(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray:
    """The x that minimises ‖Lx − c‖²/2 plus λx² for each positive entry and μx² for each negative one."""
    return _block_by_block(_penalised, L, c, lam, mu)


def _block_by_block(solve: Callable[..., HostArray], L: HostArray, c: HostArray, *by_column: HostArray) -> HostArray:
    """Reflections would leak the rounding of one independent block into the light rows of another."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    m, n = L.shape
    by_column = tuple(np.broadcast_to(vector, n) for vector in by_column)
    if L.all(axis=0).any():  # a full column ties all rows together
        return solve(L, c, *by_column)
    pattern = scipy.sparse.csr_array(L != 0)
    _, labels = connected_components(scipy.sparse.block_array([[None, pattern], [pattern.T, None]]))
    x = np.empty(n)
    for label in np.unique(labels[m:]):
        rows = np.flatnonzero(labels[:m] == label)
        if rows.size == 0:  # a column of zeros, for which any row will do
            rows = np.arange(1)
        columns = np.flatnonzero(labels[m:] == label)
        x[columns] = solve(L[np.ix_(rows, columns)], c[rows], *(vector[columns] for vector in by_column))
    return x


def _heaviest_first(L: HostArray, c: HostArray) -> tuple[HostArray, HostArray]:
    """Householder's QR is stable row by row in this order (Cox and Higham)."""
    order = np.argsort(-np.abs(L).max(axis=1), kind="stable")
    return L[order], c[order]


# Bounds


def _bounded(
    L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, guess: HostArray | None = None
) -> HostArray:
    import scipy.linalg
    import scipy.optimize

    m, n = L.shape
    L, c = _heaviest_first(L, c)
    if m > n:  # one blocked QR is far quicker than the method's own, column by column
        R = scipy.linalg.qr(np.column_stack([L, c]), mode="r", check_finite=False)[0]
        L = R[:n, :n]
        c = R[:n, n]
    if np.isfinite(lower).all() and np.isinf(upper).all():
        return lower + _nonnegative(L, c - L @ lower)

    x = lower.copy()
    is_movable = lower < upper  # SciPy refuses equal bounds
    if is_movable.any():
        c = c - L[:, ~is_movable] @ lower[~is_movable]
        L = L[:, is_movable]
        bounds = (lower[is_movable], upper[is_movable])
        if guess is None:
            guess = scipy.optimize.lsq_linear(L, c, bounds, "bvls", _ANY_GAIN, max_iter=_STEPS_PER_COLUMN * n).x
        else:
            guess = guess[is_movable]
        x[is_movable] = _corrected(L, c, *bounds, guess.clip(*bounds))
    return x


def _nonnegative(L: HostArray, c: HostArray) -> HostArray:
    import scipy.optimize

    try:
        return scipy.optimize.nnls(L, c, maxiter=_STEPS_PER_COLUMN * L.shape[1])[0]
    except RuntimeError:
        return np.full(L.shape[1], np.nan)


def _corrected(L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, x: HostArray) -> HostArray:
    """BVLS's x, taken on to the least residual: it picks columns by a gradient that a heavy row turns into noise.

    NNLS does not. So each step keeps only the bounds that x rests on, and goes towards that problem's answer as far
    as the others allow. An entry that blocks a step is held until one is taken in full, or the steps would zigzag.
    """
    is_held = np.zeros(len(x), bool)
    for _ in range(_CORRECTIONS_PER_COLUMN * len(x)):
        step = _step_off_bounds(L * ~is_held, c - L @ x, x == lower, x == upper)
        ahead = np.where(step > 0, upper, lower)
        reach = np.divide(ahead - x, step, out=np.full(len(x), np.inf), where=step != 0)
        is_worthwhile = _misfit(L, c, x + step) < (1 - _LEAST_GAIN) * _misfit(L, c, x)
        if is_worthwhile and reach.min() < 1:
            blocks = reach == reach.min()
            x = np.where(blocks, ahead, x + reach.min() * step).clip(lower, upper)
            is_held |= blocks
            continue
        if is_worthwhile:
            x = (x + step).clip(lower, upper)
        if not is_held.any():
            break
        is_held[:] = False
    return x


def _misfit(L: HostArray, c: HostArray, x: HostArray) -> float:
    """‖Lx − c‖₂ without the rounding of each row, which in a heavy one may outweigh all the others."""
    rounding = _NOISE * (abs(L) @ abs(x) + abs(c))
    return float(np.linalg.norm((abs(L @ x - c) - rounding).clip(min=0)))


def _step_off_bounds(L: HostArray, r: HostArray, at_lower: Mask, at_upper: Mask) -> HostArray:
    """The d that minimises ‖Ld − r‖₂ and crosses none of these bounds."""
    n = L.shape[1]
    rises_and_falls = _nonnegative(np.hstack([L * ~at_upper, -L * ~at_lower]), r)
    return rises_and_falls[:n] - rises_and_falls[n:]


# Penalties


def _penalised(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray:
    n = L.shape[1]
    has_full_rank = lam.all() and mu.all()
    if has_full_rank and (x := _by_signs(L, c, lam, mu)) is not None:
        return x
    # With x = u − v for u, v ≥ 0, each penalty is one more row. That always ends, but takes a step for each column.
    penalties = np.diag(np.sqrt(2 * np.concatenate([lam, mu])))
    split = np.vstack([np.hstack([L, -L]), penalties])
    parts = _bounded(split, np.pad(c, (0, 2 * n)), np.zeros(2 * n), np.full(2 * n, np.inf))
    return parts[:n] - parts[n:]


def _by_signs(L: HostArray, c: HostArray, lam: HostArray, mu: HostArray) -> HostArray | None:
    """Newton's method, with a QR factorisation for each guess at the signs; None if they do not settle."""
    is_positive = lam <= mu
    x = np.zeros(L.shape[1])
    for count in range(_SIGN_STEPS):
        target = _tikhonov(L, c, np.sqrt(2 * np.where(is_positive, lam, mu)))
        is_wrong = (lam != mu) & (np.where(is_positive, -target, target) > _NOISE * abs(target).max())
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
        stacked, target = _heaviest_first(np.vstack([L, np.diag(weights)]), np.pad(c, (0, n)))
        rotated, R, pivots = scipy.linalg.qr_multiply(stacked, target, pivoting=True)
        x = np.empty(n)
        x[pivots] = scipy.linalg.solve_triangular(R, rotated, check_finite=False)
        return x
    # (weights · x, c − Lx) is the shortest solution of m equations, whose QR has only m columns.
    transposed, order = _heaviest_first(np.vstack([L.T / weights[:, None], np.eye(m)]), np.arange(n + m))
    Q, R, pivots = scipy.linalg.qr(transposed, mode="economic", pivoting=True, check_finite=False)
    shortest = np.empty(n + m)
    shortest[order] = Q @ scipy.linalg.solve_triangular(R, c[pivots], trans="T", check_finite=False)
    return shortest[:n] / weights
