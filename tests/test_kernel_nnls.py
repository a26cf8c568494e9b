"""The compiled least-squares kernel, beside SciPy and a NumPy statement of its test of success."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from gave_xp._kernels.cpu.dense_nnls import DenseNNLS

RTOL = 1e-8
EPSILON = np.finfo(float).eps


def solve(L, c, x0=None, rtol=RTOL, atol=0.0, maxiter=10**6, single=False, **bounds):
    return DenseNNLS(L).solve(c, x0, rtol, atol, maxiter, single, **bounds)


def solve_many(L, c, x0=None, **bounds):
    return DenseNNLS(L).solve_many(c, x0, RTOL, 0.0, 10**6, False, **bounds)


def passes(L, c, x, lower=0.0, upper=np.inf, rtol=RTOL, slack=2.0, epsilon=EPSILON):
    """The test of success. `slack` allows for sums that are taken in another order."""
    r = L @ x - c
    g = L.T @ r
    violation = np.where((x <= lower) & (g > 0) | (x >= upper) & (g < 0), 0, abs(g)) / slack
    s = abs(L) @ abs(x) + abs(c)
    p = abs(L).T @ abs(r)
    rounding = 2 * epsilon + 16 * EPSILON
    is_small = violation <= rtol * np.linalg.norm(c) * np.linalg.norm(L, axis=0)
    is_small_locally = violation <= np.maximum(rtol * p, np.minimum(rounding * abs(L).T @ s, rtol**0.5 * p))
    is_fitted = abs(L).T @ (abs(r) > slack * rounding * s) == 0
    return (is_small & (is_small_locally | is_fitted)).all() and (lower <= x).all() and (x <= upper).all()


def fits_as_well(L, c, x, other):
    """Up to the rounding error of the residuals themselves."""
    rounding = 100 * EPSILON * np.linalg.norm(abs(L) @ abs(other) + abs(c))
    return np.linalg.norm(L @ x - c) <= (1 + 1e-7) * np.linalg.norm(L @ other - c) + rounding


def scipy_nnls(L, c):
    return scipy.optimize.nnls(L, c, maxiter=10**5)[0]


def blur(m, n, width):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))


def with_singular_values(rng, m, n, least):
    U, _, Vt = np.linalg.svd(rng.standard_normal((m, n)), full_matrices=False)
    return U * np.geomspace(1, least, len(Vt)) @ Vt


MATRICES = {
    "positive": lambda rng, m, n: rng.random((m, n)),
    "normal": lambda rng, m, n: rng.standard_normal((m, n)),
    "decays": lambda rng, m, n: np.exp(-np.linspace(0.001, 2, m)[:, None] / np.logspace(-2.5, 0.5, n)),
    "vandermonde": lambda rng, m, n: np.vander(np.linspace(0, 1, m), n),
    "wide blur": lambda rng, m, n: blur(m, n, 0.1),
    "narrow blur": lambda rng, m, n: blur(m, n, 1.5 / n),
    "repeated columns": lambda rng, m, n: rng.standard_normal((m, n))[:, rng.integers(0, n // 2 + 1, n)],
    "zero columns": lambda rng, m, n: rng.random((m, n)) * (rng.random(n) < 0.7),
    "units": lambda rng, m, n: rng.random((m, n)) * 10.0 ** rng.uniform(-30, 30, n),
    "graded": lambda rng, m, n: with_singular_values(rng, m, n, 1e-6),
    "sparse": lambda rng, m, n: rng.random((m, n)) * (rng.random((m, n)) < 0.1),
    "integers": lambda rng, m, n: rng.integers(-1, 2, (m, n)).astype(float),
}


def problem(rng, kind, m, n, noise):
    L = MATRICES[kind](rng, m, n)
    shares = rng.random(n) * (rng.random(n) < 0.3)
    c = L @ (shares / (np.linalg.norm(L, axis=0) + ~L.any(axis=0)))
    return L, c + noise * rng.standard_normal(m)
