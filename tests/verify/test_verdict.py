"""The test of success: no change that leaves an answer as it is may change what a solver returns, or its verdict.

The four changes are a constraint that is far from active, an independent block in other units, a change of the units
of rows and columns or a shift of x, and a start near the answer.
"""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from checks import host, quietly
from hypothesis import given
from hypothesis import strategies as st
from twins import Twins

import gave_xp as gx
from gave_xp._policy import lcp as policy

seeds = st.integers(0, 2**32)
ROUTES = {"default": gx.methods.Auto(), "array API": gx.methods.Auto(fused=False)}
routes = pytest.mark.parametrize("method", ROUTES.values(), ids=ROUTES)


class Planted(NamedTuple):
    M: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray  # the only solution
    unit: np.ndarray  # of each entry of x
    x0: np.ndarray | None = None


def planted(rng, degenerate):
    """A strongly monotone problem in small integers and halves, which every change below keeps exact enough."""
    n = int(rng.integers(2, 12))
    G, K = rng.integers(-2, 3, (2, n, n)) * (rng.random((2, n, n)) < 0.6)
    M = G @ G.T + K - K.T + np.eye(n)
    kinds = np.array([(0, np.inf), (-np.inf, 0.5), (-0.5, 1), (-np.inf, np.inf), (1, np.inf)])
    lower, upper = kinds[rng.integers(5, size=n) * rng.integers(2)].T
    t = rng.integers(-2, 3, n) / 2 if degenerate else rng.standard_normal(n)
    x = t.clip(lower, upper)
    return Planted(M, x - t - M @ x, lower, upper, x, np.ones(n))


def with_variables(p, M, q, x, unit):
    lower, upper = np.zeros(len(q)), np.full(len(q), np.inf)
    return Planted(M, *(np.r_[old, new] for old, new in zip(p[1:6], (q, lower, upper, x, unit), strict=True)))


def loose_constraint(p, rng, size):
    row = rng.standard_normal((1, len(p.q)))
    return with_variables(p, np.block([[p.M, row.T], [-row, 0]]), [size], [0], [1])


def loose_bounds(p, rng, size):
    return p._replace(lower=p.lower.clip(-size), upper=p.upper.clip(max=size))


def other_block(p, rng, size):
    size = size ** rng.choice([-1, 1])
    return with_variables(
        p, scipy.linalg.block_diag(p.M, [[2, 1], [1, 2]]), [-4 * size, size], [2 * size, 0], [size] * 2
    )


def other_units(p, rng, size):
    rows, columns = size ** rng.uniform(-0.5, 0.5, (2, len(p.q)))
    return Planted(rows[:, None] * p.M * columns, rows * p.q, *(part / columns for part in p[2:6]))


def shifted(p, rng, size):
    shift = np.round(rng.uniform(-1, 1, len(p.q)) * size**0.4)
    return Planted(p.M, p.q - p.M @ shift, p.lower + shift, p.upper + shift, p.x + shift, p.unit)


CHANGES = [loose_constraint, loose_bounds, other_block, other_units, shifted]
changes = pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)


def solve(xp, p, dtype=None, **options):
    arrays = {name: xp(getattr(p, name), dtype) for name in ("M", "q", "lower", "upper")}
    return quietly(gx.solve_lcp, **arrays, x0=None if p.x0 is None else xp(p.x0, dtype), **options)


@changes
@given(seed=seeds, degenerate=st.booleans(), warm=st.booleans(), fused=st.booleans())
def test_a_change_leaves_an_lcps_answer(xp, change, seed, degenerate, warm, fused):
    rng = np.random.default_rng(seed)
    p = change(planted(rng, degenerate), rng, 1e12 if xp.bits == 64 else 1e5)
    if warm:
        p = p._replace(x0=p.x + 1e-3 * p.unit * rng.standard_normal(len(p.q)))
    result = solve(xp, p, method=gx.methods.Auto(fused=fused))
    assert result.success
    np.testing.assert_allclose((host(result.x) - p.x) / p.unit, 0, atol=1e-8 if xp.bits == 64 else 2e-3)


@changes
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(seed=seeds, degenerate=st.booleans())
def test_a_wrong_start_is_judged_wrong(change, dtype, seed, degenerate):
    rng = np.random.default_rng(seed)
    base = planted(rng, degenerate)
    p = change(base, rng, 1e10 if dtype == "float64" else 1e5)
    miss = np.zeros(len(p.q))
    miss[rng.integers(len(base.q))] = 0.05 if dtype == "float32" else 1e-3
    starts = p.x + np.array([miss, -miss]) * p.unit
    for method in ROUTES.values():
        for x0 in (starts, *starts):
            result = solve(np.asarray, p._replace(x0=x0), dtype, maxiter=0, method=method)
            is_wrong = (abs(result.x - p.x) / p.unit).max(axis=-1) > miss.max() / 2
            assert not np.any(result.success & is_wrong)


@changes
@pytest.mark.parametrize("method", ["pivoting", "newton", "smoothing-newton"])
def test_a_named_method_is_held_to_the_same_test(change, method):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        p = change(planted(rng, seed % 2), rng, 1e12)
        result = solve(np.asarray, p, method=method)
        assert result.success
        np.testing.assert_allclose((result.x - p.x) / p.unit, 0, atol=1e-3)


@routes
@pytest.mark.parametrize("loose", [1, 1e9])
def test_the_nearest_point_beside_a_loose_constraint(method, loose):
    M = [[1, 0, 1, 0], [0, 1, 1, 1], [-1, -1, 0, 0], [0, -1, 0, 0]]
    result = gx.solve_lcp(M, [-1, -2, 1, 1 + loose], lower=[-np.inf, -np.inf, 0, 0], method=method)
    np.testing.assert_allclose(result.x, [0, 1, 1, 0], atol=1e-14)


@routes
def test_an_ill_conditioned_problem_gets_all_its_digits(method):
    D = np.diff(np.eye(100), axis=0)
    M = 1e8 * D.T @ D + np.eye(100)
    for x0 in (None, np.full(100, 1.09)):
        result = gx.solve_lcp(M, -np.linspace(0, 2.2, 100), lower=1, x0=x0, method=method)
        np.testing.assert_allclose(result.x, 1.1, atol=1e-4)


@routes
def test_a_violation_within_atol_always_passes(method):
    options = {"x0": [0.501, 0], "maxiter": 0, "method": method}
    M, q = np.array([[2.0, 1], [1, 2]]), np.array([-1, 1e9])
    assert quietly(gx.solve_lcp, M, q, atol=3e-3, **options).success
    assert not quietly(gx.solve_lcp, M, q, atol=1e-3, **options).success


@given(seed=seeds, dtype=st.sampled_from(["float32", "float64"]))
def test_the_kernels_pass_no_point_that_the_definition_refuses(seed, dtype):
    rng = np.random.default_rng(seed)
    p = planted(rng, seed % 2)
    sizes = np.finfo(dtype).eps * np.geomspace(0.1, 1e3, 60)[:, None]
    p = p._replace(x0=p.x * (1 + sizes * rng.standard_normal((60, len(p.q)))))
    answer = Twins(policy, p.M[None].astype(dtype)).solve_many(
        *(part.astype(dtype).astype(float) for part in (np.tile(p.q, (60, 1)), p.lower, p.upper, p.x0)),
        *(1e-8 if dtype == "float64" else 1e-5, 0.0, 1, dtype == "float32"),
    )
    defined = solve(np.asarray, p._replace(x0=np.nan_to_num(answer.x)), dtype, maxiter=0, method=ROUTES["array API"])
    assert not (answer.solved & ~defined.success).any()


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("k", [12, 70])
def test_a_mesh_beside_one_in_other_units(k, size):
    M, q, lower = gx.gallery.obstacle(k)
    alone = gx.solve_lcp(M, q, lower=lower, method="newton").x
    both = gx.solve_lcp(scipy.sparse.block_diag([M, M]), np.r_[q, size * q], lower=np.r_[lower, size * lower]).x
    np.testing.assert_allclose(both / np.repeat([1, size], k * k), np.tile(alone, 2), atol=1e-5 * abs(alone).max())


# Regressions


@pytest.mark.parametrize("method", ["auto", "psor", "multigrid"])
@pytest.mark.parametrize("missing_bound", [-np.inf, -1e12])
@pytest.mark.parametrize("share", [0.002, 0.9])
def test_a_shifted_mesh_with_unbounded_nodes(method, missing_bound, share):
    rng = np.random.default_rng(0)
    M = gx.gallery.obstacle(30)[0] / 31**2
    x, slack, force, shift = rng.random((4, 900))
    shift = 1e6 * (1 + shift)
    is_held = rng.random(900) < 0.1
    lower = np.where(rng.random(900) < share, missing_bound, x - slack)
    lower = np.where(is_held, x, lower)
    result = gx.solve_lcp(M, is_held * force - M @ (x + shift), lower=lower + shift, method=method)
    assert result.success
    np.testing.assert_allclose(result.x - shift, x, atol=1e-4)  # rounding times κ; rtol would allow 0.1


def test_a_loose_bound_beside_a_loose_row_that_rests_on_a_negative_one():
    rng = np.random.default_rng(0)
    M = gx.gallery.obstacle(60)[0] / 61**2
    x = rng.random(3600)
    lower = x - rng.random(3600)
    w = np.zeros(3600)
    x[0] = lower[0] = -0.5
    w[0] = 1e9
    lower[1] = -1e20
    np.testing.assert_allclose(gx.solve_lcp(M, w - M @ x, lower=lower, method="psor").x, x, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_sparse_matrix_whose_units_hide_its_diagonal(seed):
    rng = np.random.default_rng(seed)
    links = rng.standard_normal((250, 250)) * (rng.random((250, 250)) < 0.012)
    M = links + np.diag(1.1 * abs(links).sum(axis=1) + 0.1 - links.diagonal())
    t = rng.standard_normal(250)
    x = t.clip(0)
    rows, columns = 10 ** rng.uniform(-12, 12, (2, 250))
    result = gx.solve_lcp(scipy.sparse.csr_array(rows[:, None] * M * columns), rows * (x - t - M @ x))
    np.testing.assert_allclose(result.x * columns, x, atol=1e-5)


@routes
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("other_q", "unit"), [(-1, 1e-12), (1e12, 1)], ids=["other units", "loose"])
@pytest.mark.parametrize("seed", range(6))
def test_a_singular_block_without_a_solution_is_not_excused_by_another(method, layout, other_q, unit, seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed
    differences = np.diff(np.eye(n), axis=0) * rng.random((n - 1, 1))
    M = scipy.linalg.block_diag(1, differences.T @ differences)  # the block's rows sum to 0, and its q to less
    assert not quietly(gx.solve_lcp, layout(M), np.r_[other_q, -unit * rng.random(n)], method=method).success


def fit(rng, exact):
    """L, c and the only solution. A gradient that the bounds account for is planted too."""
    n = int(rng.integers(1, 8))
    L, t = rng.standard_normal((3 * n + 2, n)), rng.integers(-2, 3, n) * rng.random(n)
    if exact:
        return L, L @ t.clip(0), t.clip(0)
    noise = scipy.linalg.null_space(L.T) @ rng.standard_normal(2 * n + 2)
    return L, L @ t.clip(0) - np.linalg.pinv(L.T) @ (-t).clip(0) + noise, t.clip(0)


@given(seed=seeds, exact=st.booleans(), warm=st.booleans(), fused=st.booleans())
def test_blocks_columns_and_starts_leave_the_answer_of_nnls(xp, seed, exact, warm, fused):
    rng = np.random.default_rng(seed)
    size = 1e12 if xp.bits == 64 else 1e5
    (L, c, x), (other_L, other_c, other_x) = fit(rng, exact), fit(rng, False)
    columns = size ** rng.uniform(-0.5, 0.5, len(x) + len(other_x))
    unit = np.r_[np.ones(len(x)), np.full(len(other_x), size)] / columns
    x = np.r_[x, other_x]
    x0 = xp((x + 1e-2 * rng.random(len(x))) * unit) if warm else None
    L, c = scipy.linalg.block_diag(L, other_L) * columns, np.r_[c, size * other_c]
    result = gx.nnls(xp(L), xp(c), x0=x0, method=gx.methods.Auto(fused=fused))
    np.testing.assert_allclose(host(result.x) / unit, x, atol=1e-9 if xp.bits == 64 else 1e-3)


@given(seed=seeds, warm=st.booleans())
def test_blocks_columns_and_starts_leave_the_answer_of_ridge(xp, seed, warm):
    rng = np.random.default_rng(seed)
    size = 1e12 if xp.bits == 64 else 1e5
    L, x, (lam, mu) = rng.standard_normal((9, 5)), rng.standard_normal(5), rng.uniform(0.1, 3, (2, 5))
    c = L @ x + np.linalg.pinv(L.T) @ (2 * np.where(x > 0, lam, mu) * x)
    columns = size ** rng.uniform(-0.5, 0.5, 10)
    unit = np.repeat([1, size], 5) / columns
    x0 = xp((np.tile(x, 2) + 1e-2) * unit) if warm else None
    arrays = (
        scipy.linalg.block_diag(L, L) * columns,
        np.r_[c, size * c],
        *(np.tile(p, 2) * columns**2 for p in (lam, mu)),
    )
    result = gx.asymmetric_ridge(*map(xp, arrays), x0=x0)
    np.testing.assert_allclose(host(result.x) / unit, np.tile(x, 2), atol=1e-9 if xp.bits == 64 else 1e-3)


@routes
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])
def test_a_heavy_row_hides_no_other(method, weight, layout):
    rng = np.random.default_rng(0)
    E, c = rng.random((40, 4)), rng.random(40)
    # The shares add up to one, so the last can be eliminated; none of this seed's is zero.
    others = np.linalg.lstsq(E[:, :3] - E[:, 3:], c - E[:, 3])[0]
    x = np.r_[others, 1 - others.sum()]
    L, c = layout(np.vstack([E, np.full(4, weight)])), np.r_[c, weight]
    wrong = x + np.array([0.02, -0.02, 0, 0])
    assert not quietly(gx.nnls, L, c, x0=wrong, maxiter=0, method=method).success
    assert not quietly(gx.asymmetric_ridge, L, c, 0, 1, x0=wrong, maxiter=0, method=method).success
    for x0 in (None, wrong):
        np.testing.assert_allclose(gx.nnls(L, c, x0=x0, method=method).x, x, atol=1e-5)
        np.testing.assert_allclose(gx.asymmetric_ridge(L, c, 0, 1, x0=x0, method=method).x, x, atol=1e-5)


# Equations


@routes
@pytest.mark.parametrize("small", ["b", "rows"])
@pytest.mark.parametrize(("n", "layout"), [(5, np.array), (260, np.array), (400, scipy.sparse.csr_array)])
def test_an_equations_block_in_small_units_is_solved(method, small, n, layout):
    rng = np.random.default_rng(0)
    A = 12 * np.eye(n) + rng.standard_normal((n, n)) * (rng.random((n, n)) < 3 / n)
    x = rng.standard_normal(n)
    b = A @ x - abs(x)
    row_unit = 1e-12 if small == "rows" else 1
    A, B = layout(scipy.linalg.block_diag(A, row_unit * A)), np.repeat([1, row_unit], n)
    unit = np.repeat([1, 1e-12 / row_unit], n)
    for x0 in (None, np.r_[x, np.zeros(n)]):
        result = gx.solve(A, B, np.r_[b, 1e-12 * b], x0=x0, method=method, rng=0)
        np.testing.assert_allclose(result.x / unit, np.tile(x, 2), atol=1e-4)


def test_a_tolerance_that_rounding_puts_out_of_reach_is_named_at_once():
    n = 100_000
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1.0) ** 2
    u = np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    result = quietly(gx.solve, A, -1, 4 * np.pi**2 * u + abs(u))
    assert "as far as rounding allows" in result.message
    assert result.method.endswith("newton")
    assert len(result.history) < 20
    np.testing.assert_allclose(result.x, u, atol=1e-6)


@pytest.mark.parametrize(("shape", "seed"), [((20, 20), 16), ((60, 30), 23), ((30, 90), 37)], ids=str)
@routes
def test_a_heavy_row_hides_no_other_between_two_bounds(method, shape, seed):
    rng = np.random.default_rng(seed)
    L = rng.standard_normal(shape)
    c = 2 * L @ rng.standard_normal(shape[1])
    x = scipy.optimize.lsq_linear(L, c, (0, 1), method="bvls", tol=1e-14).x
    result = gx.nnls(np.vstack([L, np.full(shape[1], 1e9)]), np.r_[c, 1e9 * x.sum()], upper=1, method=method)
    np.testing.assert_allclose(result.x, x, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_ridge_with_a_heavy_row_beside_another_block(seed):
    rng = np.random.default_rng(seed)
    L, c = rng.standard_normal((30, 10)), rng.standard_normal(30)
    x = np.linalg.solve(L.T @ L + 2 * np.eye(10), L.T @ c)
    whole = scipy.linalg.block_diag(np.vstack([L, np.full(10, 1e9)]), rng.standard_normal((5, 3)))
    result = gx.asymmetric_ridge(whole, np.r_[c, 1e9 * x.sum(), 1e6 * rng.standard_normal(5)], 1, 1)
    np.testing.assert_allclose(result.x[:10], x, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("digits", [0, 6])
def test_a_heavy_row_that_ties_a_penalised_unknown_to_a_free_one(seed, digits):
    rng = np.random.default_rng(seed)
    U, _, Vt = np.linalg.svd(rng.standard_normal((10, 30)), full_matrices=False)
    L = np.vstack([U * np.logspace(0, -digits, 10) @ Vt, 1e5 * (np.eye(30)[0] - np.eye(30)[1])])
    c = L @ -rng.random(30)  # so the least objective is 0
    x = gx.asymmetric_ridge(L, c, 1, 0, x0=rng.standard_normal(30)).x
    assert max(abs(L @ x - c).max(), x.max()) < 1e-3


@pytest.mark.parametrize("solver", [gx.nnls, lambda L, c: gx.asymmetric_ridge(L, c, 0.1, 1)], ids=["nnls", "ridge"])
def test_a_hidden_gradient_fails_where_there_is_no_room_for_qr(solver, monkeypatch):
    monkeypatch.setattr(gx._tuning, "LAWSON_HANSON_ENTRIES", 0)
    monkeypatch.setattr("gave_xp._verify.face._MOST_PLACES", 0)
    rng = np.random.default_rng(0)
    L = scipy.sparse.random_array((800, 200), density=0.04, rng=rng, data_sampler=rng.standard_normal)
    c = rng.standard_normal(800)
    x = solver(L, c).x
    heavy = 1e9 * (np.arange(200) < 20)
    result = quietly(solver, scipy.sparse.vstack([L, heavy[None]]), np.r_[c, heavy @ x])
    assert not result.success or abs(result.x - x).max() < 1e-4
