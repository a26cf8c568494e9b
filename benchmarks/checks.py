"""Decide whether an answer is right, with no help from the solver. Each function returns a test of x.

Given a batch, a test returns one truth value for each member.
"""

import numpy as np

RTOL = 1e-8
_ALLOWED = 1.01 * RTOL  # the solver sums in another order, so its residual differs in the last digits
FIT_RTOL = 1e-7  # of ‖c‖₂, by which a least-squares fit may be worse than the reference


def matvec(M, x):
    """M x along the last axis of x, for a number, a matrix or a stack of matrices."""
    if np.isscalar(M):
        return M * x
    if M.ndim == 2:
        return (M @ x.T).T
    return (M @ x[..., None])[..., 0]


def gave(A, B, b):
    """‖Ax − B|x| − b‖₂ ≤ RTOL ‖b‖₂."""
    allowed = _ALLOWED * np.linalg.norm(b, axis=-1)
    return lambda x: np.linalg.norm(matvec(A, x) - matvec(B, np.abs(x)) - b, axis=-1) <= allowed


def lcp(M, q, lower=0.0, upper=np.inf):
    """‖x − clip(x − w, lower, upper)‖∞ ≤ RTOL ‖q‖∞ for w = Mx + q, in a form where a huge x cannot swallow w."""
    allowed = _ALLOWED * np.abs(q).max(axis=-1)

    def check(x):
        natural_residual = np.clip(matvec(M, x) + q, x - upper, x - lower)
        return np.abs(natural_residual).max(axis=-1) <= allowed

    return check


def fits_as_well(L, c, reference):
    """x ≥ 0, and ‖Lx − c‖₂ is no larger than the reference point's, to FIT_RTOL ‖c‖₂."""

    def misfit(x):
        return np.linalg.norm(matvec(L, x) - c, axis=-1)

    allowed = misfit(reference) + FIT_RTOL * np.linalg.norm(c, axis=-1)
    return lambda x: (x >= 0).all(axis=-1) & (misfit(x) <= allowed)


def fits_within(L, c, lower, upper, reference):
    """The same for x between bounds."""
    allowed = np.linalg.norm(L @ reference - c) + FIT_RTOL * np.linalg.norm(c)
    return lambda x: ((lower <= x) & (x <= upper)).all() and np.linalg.norm(L @ x - c) <= allowed
