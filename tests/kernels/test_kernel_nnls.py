"""The compiled least-squares kernel, beside SciPy and a NumPy statement of its test of success."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from twins import Twins

import gave_xp as gx
from gave_xp._kernels.cpu.nnls.dense import LawsonHanson
from gave_xp._policy import regression as policy

RTOL = 1e-8
EPSILON = np.finfo(float).eps


def solve(L, c, x0=None, rtol=RTOL, atol=0.0, maxiter=10**6, single=False, lower=0.0, upper=np.inf):
    return Twins(policy, L).solve(c, lower, upper, x0, rtol, atol, maxiter, single)


def solve_many(L, c, x0=None, lower=0.0, upper=np.inf):
    return Twins(policy, L).solve_many(c, lower, upper, x0, RTOL, 0.0, 10**6, False)


def passes(L, c, x, lower=0.0, upper=np.inf, rtol=RTOL, slack=2.0, epsilon=EPSILON):
    """The test of success. `slack` allows for sums that are taken in another order."""
    r = L @ x - c
    g = L.T @ r
    violation = np.where((x <= lower) & (g > 0) | (x >= upper) & (g < 0), 0, abs(g)) / slack
    s = abs(L) @ abs(x) + abs(c)
    p = abs(L).T @ abs(r)
    rounding = 4 * epsilon + 16 * EPSILON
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


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("noise", [0, 1e-7, 1e-2])
def test_reaches_scipys_residual(kind, noise):
    for seed, (m, n) in enumerate([(1, 1), (5, 3), (3, 9), (30, 8), (40, 40), (32, 60), (40, 300), (1500, 50)]):
        L, c = problem(np.random.default_rng(seed), kind, m, n, noise)
        answer = solve(L, c)
        reference = scipy_nnls(L, c)
        assert answer.x.min() >= 0
        assert fits_as_well(L, c, answer.x, reference)
        if answer.solved:
            assert passes(L, c, answer.x)
        else:
            assert gx.nnls(L, c, x0=answer.x, maxiter=0).success or not passes(L, c, reference, slack=1)


@pytest.mark.parametrize(
    ("kind", "m", "n", "method"),
    [
        ("positive", 30, 8, "pivoting"),
        ("units", 200, 40, "pivoting"),
        ("zero columns", 50, 20, "pivoting"),
        ("positive", 700, 450, "pivoting"),
        ("positive", 20, 60, "lawson-hanson"),
        ("positive", 30, 900, "lawson-hanson"),
        ("vandermonde", 60, 14, "lawson-hanson"),
        ("wide blur", 2000, 60, "lawson-hanson"),
    ],
)
def test_route_and_figures(kind, m, n, method):
    L, c = problem(np.random.default_rng(0), kind, m, n, 0.01)
    answer = solve(L, c)
    assert answer.solved is True
    assert answer.method == method
    assert answer.nit > 0
    assert answer.start_norm == pytest.approx(np.linalg.norm(c))
    assert answer.residual_norm == pytest.approx(np.linalg.norm(L @ answer.x - c))
    assert fits_as_well(L, c, answer.x, scipy_nnls(L, c))

    again = solve(L, c, answer.x)
    assert again.solved
    assert again.nit == 0
    assert again.x is not answer.x
    np.testing.assert_array_equal(again.x, answer.x)


def test_wide_dictionary_of_decays():
    L = MATRICES["decays"](None, 200, 2500)
    c = L[:, [700, 1600]] @ [10, 20] + 0.01 * np.random.default_rng(0).standard_normal(200)
    answer = solve(L, c)
    assert answer.solved
    assert fits_as_well(L, c, answer.x, scipy_nnls(L, c))


@pytest.mark.parametrize("shape", [(30, 20), (20, 50), (20, 200)])
def test_dependent_columns_of_either_sign_do_not_inflate_x(shape):
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((shape[0], 4))
    L = basis @ rng.standard_normal((4, shape[1]))
    c = rng.standard_normal(shape[0])
    answer = solve(L, c)
    assert answer.solved
    assert answer.x.max() < 100
    assert answer.residual_norm == pytest.approx(np.linalg.lstsq(basis, c)[1][0] ** 0.5)


@pytest.mark.parametrize(("kind", "m", "n"), [("positive", 20, 6), ("positive", 6, 20), ("graded", 900, 30)])
@pytest.mark.parametrize("scales_matrix", [False, True])
def test_independent_blocks_keep_their_own_accuracy(kind, m, n, scales_matrix):
    rng = np.random.default_rng(0)
    large, c_large = problem(rng, kind, m, n, 1.0)
    small, c_small = problem(rng, kind, m, n, 1.0)
    L = scipy.linalg.block_diag(large * 1e12**scales_matrix, small)
    answer = solve(L, np.r_[1e12 * c_large, c_small])
    assert answer.solved
    assert fits_as_well(small, c_small, answer.x[n:], scipy_nnls(small, c_small))


def test_heavy_row_and_a_warm_start():
    shares = np.array([0.1, 0.1, 0.8])
    L = np.vstack([np.random.default_rng(0).random((50, 3)), np.full(3, 1e6)])
    answer = solve(L, L @ shares, shares[::-1])
    assert answer.solved
    np.testing.assert_allclose(answer.x, shares, rtol=1e-12)


@pytest.mark.parametrize("weight", [1e3, 1e8, 1e12])
@pytest.mark.parametrize(("m", "n"), [(50, 10), (15, 40), (4000, 30)])
@pytest.mark.parametrize("heavy_from", [0, 3])
@pytest.mark.parametrize("is_reused", [False, True])
def test_heavy_row_comes_last(weight, m, n, heavy_from, is_reused):
    """The row makes some shares sum to one. The reference eliminates that constraint exactly."""
    rng = np.random.default_rng(0)
    light = rng.random((m, n))
    c = 1.1 * light @ rng.dirichlet(np.full(n, 0.3)) + 0.1 * rng.standard_normal(m)
    summed = 1.0 * (np.arange(n) >= heavy_from)
    solver = Twins(policy, np.vstack([light, weight * summed]))
    for _ in range(1 + is_reused):
        x = solver.solve(np.r_[c, weight], 0.0, np.inf, None, RTOL, 0.0, 10**6, False).x

    largest = np.argmax(x * summed)
    others = np.arange(n) != largest
    reduced = (light - np.outer(light[:, largest], summed))[:, others]
    np.testing.assert_allclose(x[others], scipy_nnls(reduced, c - light[:, largest]), atol=1e-11 + m / weight**2)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30), (12, 200)])
@pytest.mark.parametrize("scale", [-1, 1e-3, 1, 1e6, 1e25])
def test_any_start_leads_to_the_answer(shape, scale):
    rng = np.random.default_rng(1)
    L, c = problem(rng, "positive", *shape, 1.0)
    answer = solve(L, c, scale * rng.random(shape[1]))
    assert answer.solved
    assert fits_as_well(L, c, answer.x, scipy_nnls(L, c))


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_limits_and_tolerances(shape):
    L, c = problem(np.random.default_rng(2), "normal", *shape, 0.5)
    assert solve(L, c, maxiter=1).nit == 1
    assert solve(L, c, maxiter=10**30).solved
    start = solve(L, c, atol=1e3)
    assert start.nit == 0
    assert start.extra == pytest.approx((L.T @ c / np.linalg.norm(L, axis=0)).max() / np.linalg.norm(c))

    zero = solve(L, 0 * c)
    assert zero.solved
    assert zero.nit == zero.extra == 0


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_single_precision_is_verified_after_rounding(shape):
    L, c = problem(np.random.default_rng(3), "positive", *shape, 0.1)
    answer = solve(L, c, rtol=1e-5, single=True, upper=float(np.float32(0.1)))
    assert answer.solved
    np.testing.assert_array_equal(answer.x, answer.x.astype(np.float32))
    assert passes(L, c, answer.x, upper=float(np.float32(0.1)), rtol=1e-5, epsilon=np.finfo(np.float32).eps)
    assert not solve(L, c, rtol=1e-12, single=True).solved


@pytest.mark.parametrize("shape", [(30, 8), (8, 30), (8, 200)])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e200])
def test_unusable_data_are_refused(shape, bad):
    rng = np.random.default_rng(4)
    L = rng.random(shape)
    c = -rng.random(shape[0])  # so the answer, zero, touches nothing

    def spoiled(array):
        array = array.copy()
        array.flat[-1] = bad
        return array

    answers = [
        solve(spoiled(L), c),
        solve(spoiled(L), 0 * c),
        solve(L, spoiled(c)),
        solve(L, c, abs(spoiled(np.zeros(shape[1])))),
        solve(L, c, lower=abs(bad)),
        solve(L, c, lower=1.0, upper=0.0),
        solve(1e-200 * L, -c),
        solve(L, -1e-200 * c),
    ]
    for answer in answers:
        assert not answer.solved
        assert np.isnan(answer.x[0])


@pytest.mark.parametrize("kind", ["positive", "normal", "wide blur", "repeated columns", "zero columns"])
@pytest.mark.parametrize("shape", [(30, 8), (40, 40), (10, 25), (20, 150), (2000, 35)])
def test_bounds(kind, shape):
    rng = np.random.default_rng(5)
    L, c = problem(rng, kind, *shape, 1.0)
    n = shape[1]
    lower = rng.choice([-np.inf, -0.2, 0.0, 0.05], n, p=[0.05, 0.35, 0.3, 0.3])
    upper = rng.choice([np.inf, 0.06, 0.3], n)
    answer = solve(L, c, lower=lower, upper=upper)
    reference = scipy.optimize.lsq_linear(L, c, (lower, upper), method="bvls", tol=1e-14).x
    assert answer.solved
    assert passes(L, c, answer.x, lower, upper)
    assert fits_as_well(L, c, answer.x, np.clip(reference, lower, upper))

    lower[::3] = upper[::3] = 0.01
    fixed = solve(L, c, answer.x, lower=lower, upper=upper)
    assert fixed.solved
    assert passes(L, c, fixed.x, lower, upper)


@pytest.mark.parametrize(
    ("kind", "m", "n", "groups", "per_matrix"),
    [
        ("narrow blur", 200, 15, 1, 700),
        ("wide blur", 100, 30, 1, 200),
        ("positive", 12, 30, 1, 700),
        ("positive", 12, 300, 2, 40),
        ("positive", 20, 6, 900, 1),
        ("graded", 20, 6, 300, 3),
        ("normal", 600, 20, 3, 130),
    ],
)
def test_batches(kind, m, n, groups, per_matrix, monkeypatch):
    rng = np.random.default_rng(6)
    L = np.array([MATRICES[kind](rng, m, n) for _ in range(groups)])
    L[1::2] = rng.random(L[1::2].shape)
    members = groups * per_matrix
    c = rng.standard_normal((members, m)) + 1
    c[7, -1] = np.nan
    c[8] = 0
    upper = np.where(np.arange(members)[:, None] % 2, 0.5, np.full(n, np.inf))
    answer = solve_many(L, c, upper=upper)
    np.testing.assert_array_equal(np.flatnonzero(~answer.solved), [7])
    assert np.isnan(answer.x[7, 0])
    assert answer.nit[8] == 0
    for k in range(9, members, 7):
        assert passes(L[k // per_matrix], c[k], answer.x[k], upper=upper[k])
        assert answer.residual_norm[k] == pytest.approx(np.linalg.norm(L[k // per_matrix] @ answer.x[k] - c[k]))
    assert not solve_many(L, c, answer.x, upper=upper).nit.any()

    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    np.testing.assert_array_equal(solve_many(L, c, upper=upper).x, answer.x)


def test_a_bad_matrix_spoils_only_its_own_members():
    rng = np.random.default_rng(7)
    L = rng.random((3, 10, 4))
    L[1, 2, 3] = np.inf
    np.testing.assert_array_equal(solve_many(L, rng.random((6, 10))).solved, [1, 1, 0, 0, 1, 1])


@pytest.mark.parametrize(("kind", "m", "n"), [("positive", 40, 9), ("positive", 9, 40), ("wide blur", 2000, 40)])
def test_one_object_serves_many_solves_in_any_memory_order(kind, m, n):
    rng = np.random.default_rng(8)
    L = MATRICES[kind](rng, m, n)
    columns = rng.random((m, 3))
    solver = Twins(policy, np.asfortranarray(L))
    for c in columns.T:
        c.flags.writeable = False
        assert fits_as_well(L, c, solver.solve(c, 0.0, np.inf, None, RTOL, 0.0, 1000, False).x, solve(L, c.copy()).x)


@pytest.mark.parametrize(
    ("kind", "m", "n", "is_reused", "is_reduced"),
    [("wide blur", 2000, 40, False, False), ("wide blur", 2000, 40, True, True), ("graded", 600, 120, False, True)],
)
def test_a_tall_matrix_is_made_triangular_when_that_pays(kind, m, n, is_reused, is_reduced):
    L, c = problem(np.random.default_rng(9), kind, m, n, 1e-6)
    solver = LawsonHanson(L)
    for _ in range(1 + is_reused):
        answer = solver.solve(c, 0.0, np.inf, None, RTOL, 0.0, 10**6, False)
    assert (solver._runs._reduction is not None) == is_reduced
    assert answer.solved
    assert fits_as_well(L, c, answer.x, scipy_nnls(L, c))


@pytest.mark.parametrize(("m", "n"), [(0, 3), (3, 0)])
def test_empty_problems_are_left_alone(m, n, capfd):
    assert gx.nnls(np.ones((m, n)), np.ones(m)).success
    assert gx.nnls(np.ones((m, n)), np.ones((2, m))).success.all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("kind", "m", "n"), [("positive", 200, 40), ("positive", 30, 200), ("wide blur", 2000, 40)])
def test_threads_share_one_object(kind, m, n):
    rng = np.random.default_rng(10)
    L = MATRICES[kind](rng, m, n)
    vectors = rng.random((24, m))

    def solve_all(mapping):
        solver = Twins(policy, L)
        return list(mapping(lambda c: solver.solve(c, 0.0, np.inf, None, RTOL, 0.0, 1000, False).x, vectors))

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(solve_all(pool.map) @ L.T, solve_all(map) @ L.T, atol=1e-9)
