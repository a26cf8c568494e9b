"""Whatever a solve calls a success, the full test passes too, and so does a check in extended precision.

A solve most often ends on a quick test: the compiled one, or with ``fused=False`` the array-API one. ``maxiter=0`` asks
the full test alone. The problems are those on which rounding could hide a violation.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from checks import quietly, residual, times

import gave_xp as gx

SEEDS = range(12)
UNFUSED = gx.methods.Auto(fused=False)
routes = pytest.mark.parametrize("method", ["auto", UNFUSED], ids=["compiled", "array API"])
types = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def rechecked(solver, *problem, x0=None, method, **bounds):
    """The result of a solve. If it is a success, both routes have confirmed that without a step."""
    result = quietly(solver, *problem, x0=x0, method=method, **bounds)
    for judge in ("auto", UNFUSED) if result.success else ():
        assert solver(*problem, x0=result.x, maxiter=0, method=judge, **bounds).success
    return result


def free_chain(rng):
    """Springs in a row, with nothing to hold them: M·1 = 0. Its q has the solutions x + t·1."""
    n = rng.integers(2, 7)
    stretches = rng.integers(1, 4, (n - 1, 1)) * np.diff(np.eye(n), axis=0)
    M = stretches.T @ stretches
    x = rng.permutation(n).astype(float)
    return M, -M @ x, x


@routes
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("net_force", [0, 1e-3])
def test_a_huge_start_along_the_null_space_of_an_lcp(method, store, net_force):
    """With a net force there is no solution. Another block, in other units, must not hide that."""
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        M, q, x = free_chain(rng)
        q -= net_force * abs(q).max()
        other = rng.choice([-1e12, 1e12, -1e-12])
        x0 = np.r_[x + 10.0 ** (5 + seed) + rng.choice([0, 4]) * rng.random(len(x)), max(0, -other)]
        whole = store(scipy.linalg.block_diag(M, 1))
        result = rechecked(gx.solve_lcp, whole, np.r_[q, other], x0=x0, method=method)
        assert result.success == (not net_force), seed
        if result.success:
            w = times(M, result.x[:-1]) + q
            assert abs(np.minimum(result.x[:-1], w)).max() <= 1e-7 * abs(q).max(), seed


@routes
@types
def test_an_lcp_in_other_units(method, dtype):
    decades = 6 if dtype is np.float64 else 2
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        G = rng.integers(-2, 3, (7, 7))
        M = G @ G.T + G - G.T + 2 * np.eye(7)
        t = rng.integers(-2, 3, 7)  # a zero makes its row degenerate
        x = t.clip(0, 1)
        rows, columns = 10 ** rng.uniform(-decades, decades, (2, 7))
        M, q, upper = (
            part.astype(dtype) for part in (rows[:, None] * M * columns, rows * (x - t - M @ x), 1 / columns)
        )
        result = rechecked(gx.solve_lcp, M, q, upper=upper, method=method)
        assert result.success, seed
        np.testing.assert_allclose(result.x * columns, x, atol=1e-8 if dtype is np.float64 else 1e-3)


@routes
@types
@pytest.mark.parametrize("start", ["none", "huge"])
def test_a_fit_with_opposite_columns_in_other_units(method, dtype, start):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        L = rng.standard_normal(rng.integers(2, 10, 2)).astype(dtype)
        c = (rng.standard_normal(len(L)) if seed % 2 else L @ rng.random(L.shape[1])).astype(dtype)
        best = scipy.optimize.lsq_linear(
            L.astype(float), c.astype(float), ([-np.inf] + [0] * (L.shape[1] - 1), np.inf), "bvls", tol=1e-14
        ).x
        fit = L @ best
        x0 = np.r_[best.clip(0), max(0, -best[0])]
        x0[[0, -1]] += 10.0 ** (3 + seed) * np.array([1, 1 + rng.choice([0, 1e-7])])
        units = 2.0 ** rng.integers(-12, 13, len(x0))
        L = (np.c_[L, -L[:, 0]] * units).astype(dtype)
        result = rechecked(gx.nnls, L, c, x0=(x0 / units).astype(dtype) if start == "huge" else None, method=method)
        assert result.success, seed
        assert abs(times(L, result.x) - fit).max() <= (1e-3 if dtype is np.float64 else 3e-2) * abs(c).max(), seed


@routes
def test_a_fit_with_a_heavy_row(method):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        L, c = rng.random((12, 4)), rng.random(12)
        weight = 10.0 ** (2 + seed // 2)
        result = rechecked(gx.nnls, np.r_[L, np.full((1, 4), weight)], np.r_[c, weight], method=method)
        assert result.success, seed
        gradient = L.T @ (L @ result.x - c)  # the heavy row adds the same to each entry
        assert gradient[result.x > 0].max() - gradient.min() <= 1e-3, seed


@routes
def test_a_huge_start_along_the_null_space_of_an_equation(method):
    for seed in SEEDS:
        A, q, x = free_chain(np.random.default_rng(seed))
        b = 1e-3 * (seed % 2) - q
        result = rechecked(gx.solve, A, 0, b, x0=x + 10.0 ** (6 + seed), method=method)
        assert not result.success or residual(A, 0, b, result.x) <= 1e-8, seed
        assert not (result.success and seed % 2), seed
