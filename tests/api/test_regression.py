"""NNLS and asymmetric ridge regression, against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import METHODS, host, quietly
from hypothesis import given
from hypothesis import strategies as st

import gave_xp as gx
from gave_xp._linear import Jacobian
from gave_xp._linear.bounded import bounded_least_squares
from gave_xp._linear.penalised import penalised_least_squares

seeds = st.integers(0, 2**32)


def data(m, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


def ridge_by_scipy(L, c, lam, mu):
    """With x = u − v it is an NNLS problem."""
    n = L.shape[1]
    penalties = np.diag(np.sqrt(2 * np.r_[np.broadcast_to(lam, n), np.broadcast_to(mu, n)]))
    parts = scipy.optimize.nnls(np.vstack([np.hstack([L, -L]), penalties]), np.r_[c, np.zeros(2 * n)])[0]
    return parts[:n] - parts[n:]


def assert_fits_as_well(L, c, result, slack=1e-7):
    x, size = host(result.x).astype(float), np.linalg.norm(c)
    assert x.min() >= 0
    assert result.residual_norm == pytest.approx(np.linalg.norm(L @ x - c), abs=slack * size)
    assert (
        np.linalg.norm(L @ x - c) <= np.linalg.norm(L @ scipy.optimize.nnls(L, c, maxiter=9999)[0] - c) + slack * size
    )


@given(seed=seeds, m=st.integers(1, 40), n=st.integers(1, 40))
def test_nnls_of_any_shape(xp, seed, m, n):
    L, c = data(m, n, seed)
    assert_fits_as_well(L, c, gx.nnls(xp(L), xp(c)), 100 * xp.rtol if xp.bits == 32 else 1e-7)


@pytest.mark.parametrize("kind", ["repeated columns", "zero rows and columns", "low rank", "Vandermonde", "blur"])
@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, scipy.sparse.csr_array])
def test_nnls_on_singular_and_ill_conditioned_matrices(kind, layout):
    (L, c), t = data(60, 20), np.linspace(0, 1, 60)
    L = {
        "repeated columns": np.hstack([L, L[:, :5], -L[:, 5:7]]),
        "zero rows and columns": L * (np.arange(20) % 4 > 0) * (t > 0.2)[:, None],
        "low rank": L[:, :4] @ L[:4],
        "Vandermonde": np.vander(t, 14),
        "blur": np.exp(-50 * (t[:, None] - t[::2]) ** 2),
    }[kind]
    for target in (c, L @ np.abs(c[: L.shape[1]]) + 1e-6 * c):
        assert_fits_as_well(L, target, gx.nnls(layout(L), target))


@given(seed=seeds, m=st.integers(1, 30), n=st.integers(1, 30), each=st.booleans())
def test_ridge_of_any_shape(xp, seed, m, n, each):
    L, c = data(m, n, seed)
    lam, mu = np.random.default_rng(seed).uniform(0.1, 5, (2, n) if each else 2)
    result = gx.asymmetric_ridge(xp(L), xp(c), xp(lam), xp(mu))
    np.testing.assert_allclose(host(result.x), ridge_by_scipy(L, c, lam, mu), atol=100 * xp.rtol)


@pytest.mark.parametrize(("lam", "mu"), [(0, 0), (0, 1e12), (1e-12, 3), (1e8, 1e-8)])
def test_ridge_with_extreme_penalties(lam, mu):
    L, c = data(30, 10)
    np.testing.assert_allclose(gx.asymmetric_ridge(L, c, lam, mu).x, ridge_by_scipy(L, c, lam, mu), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_well_conditioned_regression(method):
    L, c = data(200, 6)
    assert_fits_as_well(L, c, gx.nnls(L, c, method=method, rng=0))
    result = gx.asymmetric_ridge(L, c, 1, 9, method=method, rng=0)
    np.testing.assert_allclose(result.x, ridge_by_scipy(L, c, 1, 9), atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("of_L", "of_c"), [(1e20, 1e20), (1e-20, 1e-20), (1, 1e-20), (1e-10, 1e10)])
def test_units_do_not_matter(xp, dtype, of_L, of_c):
    (L, c), dtype = data(30, 10), dtype if xp.bits == 64 else "float32"
    x = host(gx.nnls(xp(L * of_L, dtype), xp(c * of_c, dtype)).x)
    np.testing.assert_allclose(x * (of_L / of_c), scipy.optimize.nnls(L, c)[0], atol=1e-4)
    assert x.dtype == dtype
    if xp.bits == 64:
        x = host(gx.asymmetric_ridge(xp(L * of_L, dtype), xp(c * of_c, dtype), of_L**2, 5 * of_L**2).x)
        np.testing.assert_allclose(x * (of_L / of_c), ridge_by_scipy(L, c, 1, 5), atol=1e-4)


def test_float32_columns_of_very_different_sizes(xp):
    (L, c), sizes = data(50, 12), np.logspace(0, 5, 12)
    result = gx.nnls(xp(L * sizes, "float32"), xp(c, "float32"))
    np.testing.assert_allclose(host(result.x) * sizes, scipy.optimize.nnls(L, c)[0], atol=1e-4)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (3, 2)])
def test_empty_and_zero_matrices(xp, shape):
    L, c = xp(np.zeros(shape)), xp(np.ones(shape[0]))
    for result in (gx.nnls(L, c), gx.asymmetric_ridge(L, c, 1, 2)):
        assert (result.success, host(result.x).tolist()) == (True, [0] * shape[1])
        assert result.residual_norm == pytest.approx(shape[0] ** 0.5)


def test_the_limit_returns_the_best_iterate_and_a_warm_start_needs_no_step(xp):
    L, c = data(50, 40)
    result = quietly(gx.nnls, xp(L), xp(c), maxiter=1)
    assert (result.status, result.x.shape) == (gx.Status.MAXITER, (40,))
    assert result.residual_norm == pytest.approx(np.linalg.norm(L @ host(result.x) - c), rel=1e-4)
    assert gx.nnls(xp(L), xp(c), x0=xp(scipy.optimize.nnls(L, c)[0])).nit == 0
    assert gx.asymmetric_ridge(xp(L), xp(c), 1, 2, x0=xp(ridge_by_scipy(L, c, 1, 2))).nit == 0


@pytest.mark.parametrize("count", [3, 700])
@pytest.mark.parametrize("shared", [True, False])
def test_batches(xp, count, shared):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((1 if shared else count, 50, 30)), rng.standard_normal((count, 50))
    lam = rng.uniform(0.1, 2, (count, 1))
    nonnegative, ridge = host(gx.nnls(xp(L), xp(c)).x), host(gx.asymmetric_ridge(xp(L), xp(c), xp(lam), 3).x)
    for k in (0, count // 2, count - 1):
        np.testing.assert_allclose(nonnegative[k], scipy.optimize.nnls(L[k % len(L)], c[k])[0], atol=100 * xp.rtol)
        np.testing.assert_allclose(ridge[k], ridge_by_scipy(L[k % len(L)], c[k], lam[k], 3), atol=100 * xp.rtol)


def test_a_large_sparse_regression_finds_a_planted_answer():
    L, _, _, t = gx.gallery.sparse(12_000, 3000, rng=0)
    np.testing.assert_allclose(gx.nnls(L, L @ t.clip(0)).x, t.clip(0), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"lam": -1}, "lam has negative"), ({"mu": np.nan}, "mu contains"), ({"mu": [1, 2, 3]}, "mu has shape"),
     ({"c": [1, 2]}, "c has shape"), ({"L": [1, 2, 3]}, "L has shape"), ({"L": np.full((3, 2), np.inf)}, "L contains")],
)  # fmt: skip
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        gx.asymmetric_ridge(**{"L": np.ones((3, 2)), "c": [1, 2, 3], "lam": 1, "mu": 2} | changes)


def test_an_exact_fit_between_bounds_ends_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    L = rng.random((40, 300))
    c = L @ rng.standard_normal(300).clip(0)
    lower = -rng.random(300) * (rng.random(300) < 0.5)
    upper = lower + 2 * rng.random(300) + 0.01
    runs = []
    bvls = scipy.optimize.lsq_linear
    monkeypatch.setattr(scipy.optimize, "lsq_linear", lambda *a, **k: runs.append(bvls(*a, **k)) or runs[-1])
    assert gx.nnls(L, c, lower=lower, upper=upper, method=gx.methods.Auto(fused=False)).success
    assert 0 < max(run.nit for run in runs) < 300


def test_a_ridge_whose_factors_would_fill_in_is_solved_by_products():
    rng = np.random.default_rng(0)
    L = scipy.sparse.random_array((1000, 4000), density=0.005, rng=rng, format="csr")
    c = rng.standard_normal(1000)
    result = gx.asymmetric_ridge(L, c, 1e-3, 10)
    assert result.method == "conjugate-gradients"
    gradient = L.T @ (L @ result.x - c) + 2 * np.where(result.x > 0, 1e-3, 10) * result.x
    assert abs(gradient).max() < 1e-8


def test_a_watched_fit_between_bounds_takes_the_compiled_steps(monkeypatch):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((30, 70)), rng.standard_normal(30)
    expected = scipy.optimize.lsq_linear(L, c, (0, 0.05), method="bvls").x
    monkeypatch.setattr(scipy.optimize, "lsq_linear", None)
    np.testing.assert_allclose(gx.nnls(L, c, upper=0.05, callback=id).x, expected, atol=1e-9)


@pytest.mark.parametrize(("lam", "mu"), [(1e-9, 1e-8), (1e-6, 1), (0, 1)])
def test_a_wide_ridge_with_small_penalties_starts_with_newton(lam, mu):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((40, 200)), rng.standard_normal(40)
    result = gx.asymmetric_ridge(L, c, lam, mu)
    assert result.method.startswith("newton")
    np.testing.assert_allclose(L @ result.x, c, atol=1e-5)


@pytest.mark.parametrize("shape", [(6, 15), (15, 6)], ids=str)
@pytest.mark.parametrize("lam", [0, 1e-3, 5])
def test_a_ridge_by_qr_has_no_gradient(shape, lam):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal(shape), rng.standard_normal(shape[0])
    x = penalised_least_squares(L, c, np.full(shape[1], lam), np.ones(shape[1]))
    np.testing.assert_allclose(L.T @ (L @ x - c) + 2 * np.where(x > 0, lam, 1) * x, 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_without_penalties_on_collinear_columns(seed):
    rng = np.random.default_rng(seed)
    L, c = rng.integers(-3, 4, (100, 20)) @ rng.integers(-3, 4, (20, 40)), rng.standard_normal(100)
    np.testing.assert_allclose(L @ gx.asymmetric_ridge(L, c, 0, 0).x, L @ np.linalg.lstsq(L, c, 1e-10)[0], atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_by_qr_with_penalties_far_apart(seed, monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", None)  # the slow way out
    rng = np.random.default_rng(seed)
    L = rng.standard_normal((200, 25)) @ rng.standard_normal((25, 50))
    c = L @ rng.standard_normal(50).clip(0)
    x = penalised_least_squares(L, c, np.full(50, 0.01), np.full(50, 1e4))
    np.testing.assert_allclose(L.T @ (L @ x - c) + 2 * np.where(x > 0, 0.01, 1e4) * x, 0, atol=1e-8)


def test_a_batch_of_which_only_some_members_are_compared_with_qr():
    rng = np.random.default_rng(0)
    L = (rng.standard_normal((400, 15)) @ rng.standard_normal((15, 30))).astype("f")
    c = (rng.standard_normal((12, 30)).clip(0) @ L.T + np.arange(12)[:, None] % 2 * rng.standard_normal(400)).astype(
        "f"
    )
    exact = gx.asymmetric_ridge(L.astype(float), c.astype(float), 0.01, 1e4).x
    np.testing.assert_allclose(gx.asymmetric_ridge(L, c, 0.01, 1e4).x @ L.T, exact @ L.T, atol=1e-2)


def test_a_wide_ridge_is_solved_through_its_rows(xp, monkeypatch):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((20, 120)), rng.standard_normal((2, 1, 20))
    lam = np.array([[0.01], [1], [100]])
    if xp.bits == 64:
        monkeypatch.setattr(Jacobian, "solve", None)
    result = gx.asymmetric_ridge(xp(L), xp(c), xp(lam), xp(10 * lam))
    x = host(result.x)
    gradient = (x @ L.T - c) @ L + 2 * np.where(x > 0, lam, 10 * lam) * x
    assert abs(gradient).max() <= (1e-11 if xp.bits == 64 else 1e-3)


def test_the_gram_matrix_of_a_long_blur_is_formed():
    offsets = np.arange(-16, 17)
    kernel = np.exp(-(offsets**2) / 8)
    L = scipy.sparse.diags_array(list(kernel), offsets=offsets, shape=(5000, 5000), format="csr")
    rng = np.random.default_rng(0)
    c = L @ (rng.random(5000) < 0.02) + 0.01 * rng.standard_normal(5000)
    result = gx.nnls(L, c)
    assert "projected-cg" not in result.method
    assert abs(np.minimum(result.x, L.T @ (L @ result.x - c))).max() <= 1e-9


@pytest.mark.parametrize("lam", [1e-4, 1e-8])
def test_a_wide_ridge_with_a_small_penalty_gets_its_signs_right(lam):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((100, 4000)), rng.standard_normal(100)
    x = gx.asymmetric_ridge(L, c, lam, 10 * lam).x
    # It is the solution if its own signs give it again, by the dual system, which is well conditioned.
    curvature = 2 * np.where(x > 0, lam, 10 * lam)
    again = L.T @ np.linalg.solve(L / curvature @ L.T + np.eye(100), c) / curvature
    np.testing.assert_allclose(x, again, atol=1e-12 * abs(x).max())


def test_a_breakdown_of_scipys_bounded_solve_gives_nan_and_no_error():
    lower, upper = np.array([-1e20, 0, -1e20]), np.full(3, 1e20)
    L = np.array([[1.0, 1, 0], [0, 1, 1]])
    x = bounded_least_squares(L, np.ones(2), lower, upper, guess=np.full(3, np.nan))
    assert np.isnan(x).all()
