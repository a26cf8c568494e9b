"""Dense least squares with bounds, by active-set methods. They work on L itself, and never square it."""

import numpy as np

from .._types import HostArray, Mask
from .light_rows import NOISE, block_by_block, heaviest_first

_STEPS_PER_COLUMN = 30  # SciPy's default of 3 is too few for nearly dependent columns
# BVLS ends when a step gains less than this share of the cost. Any gain should count, but the share of a cost at
# rounding level must not underflow, or a step that gains nothing would be repeated until the limit.
_ANY_GAIN = 1e-100
_CORRECTIONS_PER_COLUMN = 3  # more only crawl along directions that L hardly sees
_LEAST_GAIN = 1e-10  # of the misfit: well above what two solves differ by


def bounded_least_squares(
    L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, guess: HostArray | None = None
) -> HostArray:
    """The x between the bounds that minimises ‖Lx − c‖₂; NaN if the method reaches its limit of steps.

    A `guess` is another active-set method's answer, which takes the place of BVLS's.
    """
    by_column = (lower, upper) if guess is None else (lower, upper, guess)
    return block_by_block(bounded_block, L, c, *by_column)


def bounded_block(
    L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, guess: HostArray | None = None
) -> HostArray:
    """The same without looking for independent blocks."""
    import scipy.linalg
    import scipy.optimize

    m, n = L.shape
    L, c = heaviest_first(L, c)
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
    except (RuntimeError, ValueError):  # its limit of steps, or data that an earlier breakdown left not finite
        return np.full(L.shape[1], np.nan)


def _corrected(L: HostArray, c: HostArray, lower: HostArray, upper: HostArray, x: HostArray) -> HostArray:
    """BVLS's x, taken on to the least residual: it picks columns by a gradient that a heavy row turns into noise.

    NNLS does not. So each step keeps only the bounds that x rests on, and goes towards that problem's answer as far
    as the others allow. An entry that blocks a step is held until one is taken in full, or the steps would zigzag.
    """
    is_held = np.zeros(len(x), bool)
    for _ in range(_CORRECTIONS_PER_COLUMN * len(x)):
        step = _step_off_bounds(L * ~is_held, c - L @ x, x == lower, x == upper)
        if np.isnan(step).any():
            break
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
    rounding = NOISE * (abs(L) @ abs(x) + abs(c))
    return float(np.linalg.norm((abs(L @ x - c) - rounding).clip(min=0)))


def _step_off_bounds(L: HostArray, r: HostArray, at_lower: Mask, at_upper: Mask) -> HostArray:
    """The d that minimises ‖Ld − r‖₂ and crosses none of these bounds."""
    n = L.shape[1]
    rises_and_falls = _nonnegative(np.hstack([L * ~at_upper, -L * ~at_lower]), r)
    return rises_and_falls[:n] - rises_and_falls[n:]
