"""Complementarity problems, against planted answers, SciPy and textbook cases."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import LCP_METHODS, host, lcp_residual, quietly
from hypothesis import given
from hypothesis import strategies as st

import gave_xp as gx
from gave_xp.methods._interior import InteriorPoint

seeds = st.integers(0, 2**32)


def planted(n, seed=0, rank=None, skew=0.3, lower=0.0, upper=np.inf):
    """A monotone problem and a solution, which is the only one unless the `rank` is low."""
    rng = np.random.default_rng(seed)
    G, K, t = rng.standard_normal((n, rank or 2 * n)), rng.standard_normal((n, n)), rng.standard_normal(n)
    M, z = (G @ G.T + skew * (K - K.T)) / (2 * n), np.clip(t, lower, upper)
    return M, z - t - M @ z, z


def solved(xp, M, q, **options):
    bounds = {name: options[name] for name in ("lower", "upper") if name in options}
    result = gx.solve_lcp(xp(M), xp(q), **options | {name: xp(bound) for name, bound in bounds.items()})
    x = host(result.x)
    assert np.all(lcp_residual(xp(M), xp(q), x, **bounds) <= xp.rtol)
    np.testing.assert_allclose(host(result.w), np.einsum("...ij,...j", M, x) + q, atol=xp.rtol * np.abs(q).max())
    assert (x >= np.asarray(bounds.get("lower", 0), x.dtype)).all()
    return x


@pytest.mark.parametrize(
    ("M", "q", "x"),
    [([[2]], [-7], [3.5]), ([[3, -1], [-1, 3]], [-2, -2], [1, 1]), (np.eye(4) + 1, [-5] * 4, [1] * 4),
     ([[1, 0, 0], [2, 1, 0], [2, 2, 1]], [-1, -1, -1], [1, 0, 0])],
    ids=["one unknown", "a tie", "four ties", "Murty"],
)  # fmt: skip
def test_textbook_cases(xp, M, q, x):
    np.testing.assert_allclose(solved(xp, M, q), x, atol=1e-5)


@pytest.mark.parametrize("q", [[0, 0], [0, 3], [1e-30, 1e30]])
def test_a_nonnegative_q_gives_zero_at_once(xp, q):
    result = gx.solve_lcp(xp([[-1, 2], [5, 0]]), xp(q))
    assert (result.success, result.nit, host(result.x).tolist()) == (True, 0, [0, 0])


@pytest.mark.parametrize(("M", "q"), [([[0]], [-1]), ([[-1]], [-1e-20]), ([[1, -1], [-1, 1]], [-1, 0.5])])
def test_no_solution(M, q):
    result = quietly(gx.solve_lcp, M, q)
    assert not result.success
    assert result.x.shape == result.w.shape == (len(q),)
    assert result.residual_norm == pytest.approx(lcp_residual(M, q, result.x) * np.abs(q).max())


@pytest.mark.parametrize("method", LCP_METHODS)
def test_every_method_takes_a_well_conditioned_lcp(xp, method):
    M, q, z = planted(8)
    np.testing.assert_allclose(solved(xp, M + np.eye(8), q - z, method=method, rng=0), z, atol=100 * xp.rtol)


@given(seed=seeds, n=st.integers(1, 40))
def test_bounds_of_every_kind(xp, seed, n):
    kinds = np.array([(0, np.inf), (-np.inf, 0.25), (-0.5, 0.5), (-np.inf, np.inf), (0.75, 0.75), (1, np.inf)])
    lower, upper = kinds[np.random.default_rng(seed).integers(6, size=n)].T
    M, q, z = planted(n, seed, lower=lower, upper=upper)
    np.testing.assert_allclose(solved(xp, M, q, lower=lower, upper=upper), z, atol=1e3 * xp.rtol)


@given(seed=seeds, n=st.integers(2, 80))
def test_singular_matrices(seed, n):
    M, q, _ = planted(n, seed, rank=n // 2, skew=0)
    assert lcp_residual(M, q, gx.solve_lcp(M, q).x) <= 1e-8


@given(seed=seeds)
def test_small_degenerate_indefinite_problems_with_a_planted_solution(seed):
    rng = np.random.default_rng(seed)
    M, t = rng.integers(-3, 4, (5, 5)), rng.integers(-2, 3, 5)
    q = np.maximum(-t, 0) - M @ np.maximum(t, 0)
    result = gx.solve_lcp(M, q)
    assert np.abs(np.minimum(result.x, M @ result.x + q)).max() <= 1e-8 * np.abs(q).max()


@pytest.mark.parametrize("seed", range(4))
def test_bimatrix_games(xp, seed):
    P, Q = np.random.default_rng(seed).uniform(1, 2, (2, 6, 6))
    solved(xp, np.block([[0 * P, P], [Q.T, 0 * P]]), -np.ones(12))


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_program_with_free_multipliers(seed):
    rng = np.random.default_rng(seed)
    E, cost = rng.standard_normal((8, 20)), rng.random(20)
    rhs, lower = E @ rng.random(20), np.r_[np.zeros(20), np.full(8, -np.inf)]
    result = gx.solve_lcp(np.block([[np.zeros((20, 20)), -E.T], [E, np.zeros((8, 8))]]), np.r_[cost, -rhs], lower=lower)
    assert cost @ result.x[:20] == pytest.approx(scipy.optimize.linprog(cost, A_eq=E, b_eq=rhs).fun, rel=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("of_M", "of_q"), [(1e20, 1e20), (1e-20, 1e-20), (1, 1e-20), (1e-10, 1e10)])
def test_units_do_not_matter(xp, dtype, of_M, of_q):
    M, q, z = planted(12)
    dtype = dtype if xp.bits == 64 else "float32"
    result = gx.solve_lcp(xp(M * of_M, dtype), xp(q * of_q, dtype))
    np.testing.assert_allclose(host(result.x) * (of_M / of_q), z, atol=1e-3)
    assert host(result.x).dtype == host(result.w).dtype == dtype


def test_variables_in_different_units(xp):
    (M, q, z), d = planted(12), np.logspace(-2.5, 2.5, 12)
    result = gx.solve_lcp(xp(M * d * d[:, None], "float32"), xp(q * d, "float32"))
    np.testing.assert_allclose(host(result.x) * d, z, atol=1e-3)


def test_the_limit_gives_a_feasible_point_and_its_true_residual(xp):
    M, q, _ = planted(40)
    result = quietly(gx.solve_lcp, xp(M), xp(q), maxiter=1)
    assert (result.status, result.x.shape) == (gx.Status.MAXITER, (40,))
    assert host(result.x).min() >= 0
    assert result.residual_norm == pytest.approx(lcp_residual(M, q, result.x) * np.abs(q).max(), rel=1e-4)


def test_a_warm_start_is_in_the_callers_variables(xp):
    M, q, z = planted(30)
    assert gx.solve_lcp(xp(M), xp(q), x0=xp(z)).nit == 0
    assert gx.solve_lcp(xp(M), xp(q * 1.001), x0=xp(z)).nit == 1


@pytest.mark.parametrize("batch", [(), (0,), (2,)])
def test_an_empty_problem(xp, batch):
    result = gx.solve_lcp(xp(np.zeros((0, 0))), xp(np.zeros((*batch, 0))))
    assert result.x.shape == result.w.shape == (*batch, 0)
    assert host(result.success).all()


@pytest.mark.parametrize("layout", [np.asfortranarray, scipy.sparse.csc_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("n", [20, 300])
def test_storage_does_not_matter(layout, n):
    M, q, z = planted(n)
    np.testing.assert_allclose(gx.solve_lcp(layout(M), q).x, z, atol=1e-6)


def test_a_sparse_matrix_with_an_empty_diagonal():
    rng, n = np.random.default_rng(0), 400
    K, t = scipy.sparse.random_array((n, n), density=0.01, rng=rng), rng.standard_normal(n)
    M = (K - K.T + scipy.sparse.diags_array(1.0 * (np.arange(n) % 3 > 0))).tocsr()
    q = np.maximum(-t, 0) - M @ np.maximum(t, 0)
    assert lcp_residual(M, q, gx.solve_lcp(M, q).x) <= 1e-8


@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_gives_each_members_own_answer(xp, shared):
    M, q, _ = map(np.stack, zip(*(planted(9, seed) for seed in range(6)), strict=True))
    M, q = M[0] if shared else M.reshape(2, 3, 9, 9), (q * np.logspace(-9, 9, 6)[:, None]).reshape(2, 3, 9)
    together = host(gx.solve_lcp(xp(M), xp(q)).x)
    for at in itertools.product(range(2), range(3)):
        alone = solved(xp, M if shared else M[at], q[at])
        np.testing.assert_allclose(together[at], alone, atol=100 * xp.rtol * alone.max())


def test_a_member_without_a_solution_fails_alone():
    result = quietly(gx.solve_lcp, [[[2.0]], [[0.0]]], [-7.0])
    assert (result.success.tolist(), result.x[0, 0]) == ([True, False], 3.5)


@pytest.mark.parametrize("size", [15, 50])
def test_the_obstacle_problem_needs_few_factorisations(size):
    M, q, lower = gx.gallery.obstacle(size)
    result = gx.solve_lcp(M, q, lower=lower)
    assert lcp_residual(M, q, result.x, lower) <= 1e-8
    assert sum(check.method == "newton" for check in result.history) <= 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"M": np.ones((2, 3))}, "square"), ({"q": [1, 2, 3]}, r"q has shape \(3,\)"), ({"q": [np.nan, 1]}, "q contains"),
     ({"M": [[np.inf, 0], [0, 1]]}, "M contains"), ({"lower": 2, "upper": 1}, "lower is greater"),
     ({"lower": np.inf}, "lower contains"), ({"upper": [1, np.nan]}, "upper contains"), ({"x0": [1] * 3}, "x0 has"),
     ({"upper": 1, "method": "map"}, "needs the bounds 0 and infinity")],
)  # fmt: skip
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        gx.solve_lcp(**{"M": np.eye(2) + 1, "q": [-1, -1]} | changes)


@pytest.mark.parametrize("seed", range(3))
def test_degenerate_badly_scaled_programs(xp, seed):
    rng = np.random.default_rng(seed)
    E = rng.standard_normal((20, 40)) * (rng.random((20, 40)) < 0.15) * 10 ** rng.uniform(-1, 1, (20, 40))
    E, G = np.vstack([E, E[:3]]), rng.standard_normal((40, 3))
    M, lower = np.block([[G @ G.T, -E.T], [E, np.zeros((23, 23))]]), np.r_[np.zeros(50), np.full(13, -np.inf)]
    upper = np.r_[0, np.full(9, 2.0), np.full(53, np.inf)]
    t = rng.standard_normal(63) * (rng.random(63) < 0.8)
    z = t.clip(lower, upper)
    solved(xp, M, z - t - M @ z, lower=lower, upper=upper, method=InteriorPoint())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("bound", [1e3, 1e5, 1e8, 1e11])
def test_a_large_bound_excuses_no_other_row(dtype, bound):
    M, q = np.array([[1, 0, 0], [0, 2, 1], [0, 1, 3]], dtype), np.array([0, -1, 1], dtype)
    for x0 in (None, [bound, 0.51, 0]):
        np.testing.assert_allclose(gx.solve_lcp(M, q, lower=[bound, 0, 0], x0=x0).x, [bound, 0.5, 0], rtol=1e-5)


@pytest.mark.parametrize("size", [0, 1e-30])
def test_bounds_alone_can_drive_a_problem(xp, size):
    M, lower = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1), np.r_[-np.ones(4), 5.0, -np.ones(4)]
    result = gx.solve_lcp(xp(M), xp(np.full(9, size)), lower=xp(lower))
    np.testing.assert_allclose(host(result.x), 5 - abs(np.arange(-4, 5)), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_indefinite_quadratic_in_a_box_is_descended(seed):
    rng = np.random.default_rng(seed)
    G, q = rng.standard_normal((200, 200)), rng.standard_normal(200)
    x = gx.solve_lcp(G + G.T, q, lower=-1, upper=1).x
    np.testing.assert_allclose(x, np.clip(x - (G + G.T) @ x - q, -1, 1), atol=1e-7)


@pytest.mark.parametrize("power_of_columns", [0, 1])
def test_a_mesh_in_uneven_units_is_still_relaxed(power_of_columns):
    M, q, lower = gx.gallery.obstacle(60)
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 3600)
    columns = units**power_of_columns
    result = gx.solve_lcp(M * units[:, None] * columns, q * units, lower=lower / columns)
    assert result.method.startswith("psor")
    np.testing.assert_allclose(result.x * columns, gx.solve_lcp(M, q, lower=lower).x, atol=1e-5)
