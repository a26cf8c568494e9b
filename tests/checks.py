"""Residuals and small problems for the tests, computed in NumPy apart from the library."""

import warnings

import numpy as np

import gave_xp as gx
from gave_xp._backends import to_numpy as host
from gave_xp.methods._registry import presets

# These need a convex or a dominant problem.
_OTHERS = ("lawson-hanson", "conjugate-gradients", "projected-gradient", "projected-cg", "jacobi", "newton-cg")
_SPARSE_ONLY = ("condensation",)
_VARIANTS = ("rim-srht", "rim-countsketch")  # the tests of the sketches cover them, and the Jacobian direction
LCP_METHODS = [
    name for name in presets() if " " not in name and not name.startswith(_OTHERS + _SPARSE_ONLY + _VARIANTS)
]
METHODS = [name for name in LCP_METHODS if name not in ("psor", "multigrid", "lemke", "interior-point")]  # any equation


def wide(array):
    return array.astype(np.longdouble) if hasattr(array, "tocsr") else host(array).astype(np.longdouble)


def times(matrix, x):
    return (wide(matrix) @ x.T).T if hasattr(matrix, "tocsr") else np.einsum("...ij,...j->...i", wide(matrix), x)


def norm(vectors):
    return np.sqrt(np.sum(vectors**2, axis=-1))


def residual(A, B, b, x):
    """‖Ax − B|x| − b‖ / ‖b‖, in extended precision."""
    x, b = wide(x), wide(b)
    kinked = times(B, abs(x)) if getattr(B, "ndim", 0) > 1 else wide(B) * abs(x)
    return norm(times(A, x) - kinked - b) / norm(b)


def lcp_residual(M, q, x, lower=0.0, upper=np.inf):
    """‖x − clip(x − w)‖∞ / ‖q‖∞."""
    x, q = wide(x), wide(q)
    natural = np.clip(times(M, x) + q, x - wide(upper), x - wide(lower))
    return abs(natural).max(axis=-1) / abs(q).max(axis=-1)


def quietly(solver, *arguments, **keywords):
    """Call a solver that may fail, and check that it warns exactly when it does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver(*arguments, **keywords)
    assert [warning.category for warning in caught] == [gx.ConvergenceWarning] * (not host(result.success).all())
    assert np.isfinite(host(result.x)).all()
    return result


def easy(m, n, seed=0):
    """A problem that every method solves."""
    A, B, _, x = gx.gallery.paper(m, n, rng=seed)
    return A, B / 2, A @ x - B @ abs(x) / 2, x


def stacked(problems):
    return [np.stack(parts) for parts in zip(*problems, strict=True)]
