"""Decide whether an answer is right, with no help from the solver. Each function returns a test of x.

Given a batch, a test returns one truth value for each member.
"""

import numpy as np

RTOL = 1e-8
_SLACK = 1.01  # the solver sums in another order, so its residual differs in the last digits
FIT_RTOL = 1e-7  # of ‖c‖₂, by which a least-squares fit may be worse than the reference


def matvec(M, x):
    """M x along the last axis of x, for a number, a matrix or a stack of matrices."""
    if np.isscalar(M):
        return M * x
    if M.ndim == 2:
        return (M @ x.T).T
    return (M @ x[..., None])[..., 0]


def gave(A, B, b, rtol=RTOL):
    """‖Ax − B|x| − b‖₂ ≤ rtol ‖b‖₂."""
    allowed = _SLACK * rtol * np.linalg.norm(b, axis=-1)
    return lambda x: np.linalg.norm(matvec(A, x) - matvec(B, np.abs(x)) - b, axis=-1) <= allowed


def lcp(M, q, lower=0.0, upper=np.inf, rtol=RTOL):
    """‖x − clip(x − w, lower, upper)‖∞ ≤ rtol ‖q‖∞ for w = Mx + q, in a form where a huge x cannot swallow w."""
    allowed = _SLACK * rtol * np.abs(q).max(axis=-1)

    def check(x):
        natural_residual = np.clip(matvec(M, x) + q, x - upper, x - lower)
        return np.abs(natural_residual).max(axis=-1) <= allowed

    return check


def time_steps(M, payoff):
    """Each row solves the LCP of an implicit step from the row before it, and the first from the payoff."""

    def check(values):
        previous = np.vstack([payoff, values[:-1]])
        return lcp(M, -previous, payoff)(values)

    return check


def close_to(references, rtols):
    """Each array of a tuple is within its own share of its reference's norm."""

    def check(arrays):
        triples = zip(arrays, references, rtols, strict=True)
        return all(np.linalg.norm(array - exact) <= rtol * np.linalg.norm(exact) for array, exact, rtol in triples)

    return check


def projected_gradient(x, gradient, lower, upper):
    """The size of each entry of the gradient, or zero where a bound stops x from going downhill."""
    return np.maximum(gradient * (x > lower), -gradient * (x < upper))


def fits_as_well(L, c, reference, rtol=FIT_RTOL):
    """x ≥ 0, and ‖Lx − c‖₂ is no larger than the reference point's, to rtol ‖c‖₂."""

    def misfit(x):
        return np.linalg.norm(matvec(L, x) - c, axis=-1)

    allowed = misfit(reference) + rtol * np.linalg.norm(c, axis=-1)
    return lambda x: (x >= 0).all(axis=-1) & (misfit(x) <= allowed)


def fits_within(L, c, lower, upper, reference):
    """The same for x between bounds."""
    allowed = np.linalg.norm(L @ reference - c) + FIT_RTOL * np.linalg.norm(c)
    return lambda x: ((lower <= x) & (x <= upper)).all() and np.linalg.norm(L @ x - c) <= allowed
