"""Decide whether an answer is right, with no help from the solver. Each function returns a test of x."""

import numpy as np

RTOL = 1e-8
_ALLOWED = 1.01 * RTOL  # the solver sums in another order, so its residual differs in the last digits


def times(M, x):
    """M x along the last axis of x, for a number, a matrix or a stack of matrices."""
    if np.isscalar(M):
        return M * x
    return (M @ x.T).T if M.ndim == 2 else (M @ x[..., None])[..., 0]


def gave(A, B, b):
    """‖Ax − B|x| − b‖₂ ≤ RTOL ‖b‖₂."""
    allowed = _ALLOWED * np.linalg.norm(b, axis=-1)
    return lambda x: np.linalg.norm(times(A, x) - times(B, np.abs(x)) - b, axis=-1) <= allowed


def lcp(M, q, lower=0.0, upper=np.inf):
    """‖x − clip(x − w, lower, upper)‖∞ ≤ RTOL ‖q‖∞ for w = Mx + q, in a form where a huge x cannot swallow w."""
    return lambda x: np.abs(np.clip(M @ x + q, x - upper, x - lower)).max() <= _ALLOWED * np.abs(q).max()


def nnls(L, c):
    """x ≥ 0, and each entry of the gradient over its column's length is within RTOL ‖c‖₂ of optimal."""

    def check(x):
        slope = (x @ L.T - c) @ L / np.linalg.norm(L, axis=0)
        fault = np.where(x > 0, np.abs(slope), -slope).max(axis=-1)
        return (x >= 0).all(axis=-1) & (fault <= _ALLOWED * np.linalg.norm(c, axis=-1))

    return check


def fits_as_well(L, c, reference):
    """x ≥ 0, and ‖Lx − c‖₂ is no larger than the reference point's, to 1e-7 ‖c‖₂."""
    allowed = np.linalg.norm(L @ reference - c) + 1e-7 * np.linalg.norm(c)
    return lambda x: (x >= 0).all() & (np.linalg.norm(L @ x - c) <= allowed)
