"""The default method on the families that defeat plain sweeps."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import easy, host, quietly, residual

import gave_xp as gx
from gave_xp import gallery
from gave_xp._backends import Backend
from gave_xp._operators import Sparse

FAMILIES = {
    "mangasarian": (gallery.mangasarian, 100),
    **{f"paper {m}": (gallery.paper, m, 100, 1e6) for m in (50, 100, 200)},
    **{f"badly scaled {m}": (gallery.badly_scaled, m, 100) for m in (50, 100, 200)},
    **{f"gaussian {m}": (gallery.gaussian, m, 100) for m in (50, 135, 160, 200, 500)},
}


@pytest.mark.parametrize("family", FAMILIES)
def test_families(xp, family):
    build, *sizes = FAMILIES[family]
    for seed in range(4 if xp.name == "numpy" else 1):
        A, B, b = map(xp, build(*sizes, rng=seed)[:3])
        assert residual(A, B, b, gx.solve(A, B, b, rng=seed).x) <= xp.rtol


@pytest.mark.parametrize("problem", [(gallery.badly_scaled, 900, 450), (gallery.paper, 450, 450, 11)])
def test_large_problems_leave_sweeps_that_are_too_slow(problem):
    A, B, b, _ = problem[0](*problem[1:], rng=0)
    result = gx.solve(A, B, b, rng=0)
    assert result.method.startswith("accelerated -> ")
    assert residual(A, B, b, result.x) <= 1e-8


def test_it_gives_up_on_square_gaussian_problems():
    result = quietly(gx.solve, *gallery.gaussian(100, 100, rng=0)[:3], rng=0)
    assert result.status is gx.Status.STALLED
    assert "Every method that suits it was tried" in result.message
    assert result.nit < 2000


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("noise", [1e-3, 0.3])
def test_noisy_tall_data_ends_at_a_least_squares_point(xp, method, noise):
    A, B, b, planted = easy(90, 15)
    b = b + noise * np.random.default_rng(0).standard_normal(90)
    result = quietly(gx.solve, xp(A), xp(B), xp(b), method=method, rng=0)
    reference = scipy.optimize.least_squares(lambda x: A @ x - B @ abs(x) - b, planted)
    assert (result.success, result.status) == (False, gx.Status.LEAST_SQUARES)
    assert result.residual_norm <= np.linalg.norm(reference.fun) * (1 + 1e-4)
    np.testing.assert_allclose(host(result.x), reference.x, atol=1e-2)


def test_a_hard_sparse_problem_is_never_made_dense(monkeypatch):
    monkeypatch.setattr(Sparse, "dense", None)
    n, x = 5000, np.random.default_rng(0).standard_normal(5000)
    A = scipy.sparse.diags_array([-1e4, 2e4 + 1.5, -1e4], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    result = gx.solve(A, 1, A @ x - abs(x), rng=0)
    assert "newton" in result.method
    np.testing.assert_allclose(result.x, x, atol=1e-3)


def test_a_factorisation_that_cannot_fit_is_not_begun(monkeypatch):
    A = np.random.default_rng(0).standard_normal((1050, 1050))
    monkeypatch.setattr(Backend, "free_memory", lambda self: 2e7)
    monkeypatch.setattr("gave_xp._linear.dense.pseudo_inverse", None)
    monkeypatch.setattr("gave_xp._linear.krylov._rounds", lambda n: range(1))  # only so that the test is quick
    result = quietly(gx.solve, A, A.T.copy(), np.ones(1050), rng=0)
    assert "A factorisation would not fit in memory" in result.message


@pytest.mark.parametrize("method", ["auto", "picard", "newton"])
@pytest.mark.parametrize(("dtype", "digits"), [("float32", 4), ("float64", 9)])
@pytest.mark.parametrize("shape", [(160, 40), (40, 160)], ids=["tall", "wide"])
def test_a_condition_number_that_a_gram_matrix_cannot_hold(xp, shape, dtype, digits, method):
    if xp.bits < int(dtype[-2:]):
        pytest.skip("the device has no float64")
    rng, n = np.random.default_rng(0), shape[1]
    U, _, Vt = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    A, x = U * np.logspace(0, -digits, 40) @ Vt, rng.standard_normal(n)
    B = A @ rng.standard_normal((n, n)) * (0.15 / n**0.5)
    A, B, b = (xp(array, dtype) for array in (A, B, A @ x - B @ abs(x)))
    assert residual(A, B, b, gx.solve(A, B, b, method=method, rng=0).x) <= (1e-5 if dtype == "float32" else 1e-8)


def advice_for(solve, *data, **bounds):
    """What "auto" would say, had it failed on this problem."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gx._policy, "route", lambda *_: lambda problem: iter(()))
        return quietly(solve, *data, callback=id, **bounds).message


CHAIN = 2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
SKEW = 5 * (np.eye(200, k=2) - np.eye(200, k=-2))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("M", "reason"),
    [
        (CHAIN * np.logspace(-3, 3, 200), "diagonally dominant"),
        (CHAIN + SKEW, "positive definite"),
        (CHAIN - 0.01 * np.eye(200), "may have no solution"),
    ],
    ids=["dominant", "definite", "indefinite"],
)
def test_the_advice_on_an_lcp_is_true(layout, M, reason):
    assert reason in advice_for(gx.solve_lcp, layout(M), -np.ones(200))


def test_the_advice_on_other_solvable_problems(xp):
    ones = xp(np.ones(200))
    assert "bounds are finite" in advice_for(gx.solve_lcp, xp(-CHAIN), xp(np.sin(np.arange(200))), upper=1)
    assert "It has a solution" in advice_for(gx.nnls, xp(CHAIN), ones)
    assert "It has a solution" in advice_for(gx.solve, xp(-CHAIN - np.eye(200)), 0.9, ones)
    assert "may have no solution" in advice_for(gx.solve, xp(-CHAIN - np.eye(200)), 1.1, ones)
