"""Sparse LCPs in which few unknowns have bounds: a truss against a floor."""

import concurrent.futures

import numpy as np
import pytest
import scipy.sparse as sp
from checks import host, lcp_residual, quietly
from meshes import mesh, truss

import gave_xp as gx
from gave_xp._kernels.cpu.factorisations.ldl import SparseLDL
from gave_xp._linear import fill


def planted(K, floor, two_sided=False):
    """q, lower, upper and the solution, which touches in several runs."""
    n = K.shape[0]
    x = np.sin(np.arange(n) / 50)
    wave = np.sin(np.linspace(0, 14, floor.size))
    w, lower, upper = np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf)
    w[floor] = np.maximum(wave - 0.5, 0)
    lower[floor] = x[floor] - np.maximum(0.5 - wave, 0)
    if two_sided:
        w[floor] += np.minimum(wave + 0.5, 0)
        upper[floor] = x[floor] + np.maximum(wave + 0.5, 0)
        lower[floor[3]] = upper[floor[3]] = x[floor[3]]
    return w - K @ x, lower, upper, x


def variant(kind):
    K, floor = truss(40, 16, held="nowhere" if kind == "floating" else "top")
    n = K.shape[0]
    if kind == "floating":
        K = K + sp.diags_array(1.0 * (np.arange(n) == 0))  # so that it cannot slide
    if kind == "unsymmetric":
        K = K + 0.1 * (sp.triu(K) - sp.tril(K))
    if kind == "in uneven units":
        K = sp.diags_array(np.random.default_rng(0).lognormal(size=n)) @ K
    return sp.csr_array(K), floor


@pytest.fixture
def calls(monkeypatch):
    """The number of right-hand sides in each forward substitution, and None for each factorisation."""
    seen, factor, forward = [], SparseLDL.factor, SparseLDL.forward
    monkeypatch.setattr(SparseLDL, "factor", lambda self, added: seen.append(None) or factor(self, added))
    monkeypatch.setattr(SparseLDL, "forward", lambda self, r: seen.append(r.shape[1]) or forward(self, r))
    return seen


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("kind", ["held", "floating", "unsymmetric", "in uneven units"])
@pytest.mark.parametrize("fused", [True, False])
def test_it_finds_a_planted_solution(kind, two_sided, fused):
    K, floor = variant(kind)
    q, lower, upper, x = planted(K, floor, two_sided)
    result = gx.solve_lcp(K, q, lower=lower, upper=upper, method=gx.methods.Auto(fused=fused))
    assert (result.method, result.nit <= 3) == ("condensation", True)
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    np.testing.assert_array_equal(result.x == lower, x == lower)


@pytest.mark.parametrize("most_bits", [32, 64])
def test_a_batch_on_any_backend(xp, most_bits):
    dtype = f"float{min(most_bits, xp.bits)}"
    K, floor = variant("held")
    q, lower, upper, _ = planted(K, floor, two_sided=True)
    q, lower = q * np.linspace(-1, 2, 35)[:, None], lower - np.linspace(0, 1, 35)[:, None]
    result = gx.solve_lcp(K.astype(dtype), xp(q, dtype), lower=xp(lower, dtype), upper=xp(upper, dtype))
    assert result.method.removesuffix(" (host)") == "condensation"
    assert lcp_residual(K, q, host(result.x), lower, upper).max() < (1e-5 if dtype == "float32" else 1e-12)


def test_few_constraints_with_multipliers():
    K, floor = variant("held")
    q, lower, _, x = planted(K, floor)
    n = K.shape[0]
    G = sp.vstack([sp.eye_array(n, format="csr")[floor], np.ones((1, n)) / n])  # the last is an equality
    M = sp.block_array([[K, -G.T], [G, None]])
    bounds = np.r_[np.full(n, -np.inf), np.zeros(floor.size), -np.inf]
    result = gx.solve_lcp(M, np.r_[q, -lower[floor], -x.mean()], lower=bounds)
    assert result.method == "condensation"
    np.testing.assert_allclose(result.x[:n], x, atol=1e-9)


def on_floor(length, height, held, weight, level):
    K, floor = truss(length, height, held)
    lower = np.full(K.shape[0], -np.inf)
    lower[floor] = level(np.linspace(0, 1, floor.size))
    return K, weight * (np.arange(K.shape[0]) % 2), lower


def test_a_body_that_can_slide_rests_on_its_contacts_or_is_proved_to_fly_off():
    K, q, lower = on_floor(40, 16, "nowhere", 1e-4, lambda s: -((s - 0.4) ** 2))
    result = gx.solve_lcp(K, q, lower=lower)
    assert result.method == "condensation"
    assert lcp_residual(K, q, result.x, lower) < 1e-8
    assert result.w.sum() == pytest.approx(q.sum())
    assert quietly(gx.solve_lcp, K, -q, lower=lower).unsolvable


@pytest.mark.parametrize(("length", "method"), [(200, "condensation"), (600, "interior-point")])
def test_a_slender_beam_sags_onto_a_floor(length, method):
    K, q, lower = on_floor(length, 10, "left", 1e-5, lambda s: -1)
    result = gx.solve_lcp(K, q, lower=lower)
    assert (result.method, result.nit <= 40) == (method, True)
    assert lcp_residual(K, q, result.x, lower) < 1e-8


def test_a_prepared_solver_keeps_its_factors_and_columns(calls):
    K, floor = variant("held")
    q, lower, _, x = planted(K, floor)
    solver = gx.LCPSolver(K, lower=lower)
    first = solver.solve(q)
    assert calls.count(None) == 1
    calls.clear()
    np.testing.assert_array_equal(solver.solve(q).x, first.x)
    assert calls == [1, 1]
    calls.clear()
    assert solver.solve(1.001 * q, x0=first.x).success
    assert calls == [1, 1]

    fewer = np.where(x == lower, lower, -1e20)
    np.testing.assert_allclose(solver.solve(q, lower=fewer).x, x, atol=1e-9)
    assert None not in calls


def solid(k):
    """Three unknowns on each node of a cube. As in elasticity, two of them meet only along some diagonals."""
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))
    slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(k, k)) / 3
    blocks = [[[slope if a != b and axis in (a, b) else mass for axis in range(3)] for b in range(3)] for a in range(3)]
    return sp.block_array([[sp.kron(x, sp.kron(y, z, "csr"), "csr") for x, y, z in row] for row in blocks]).tocsr()


def test_a_solid_is_factorised_only_once_iterations_have_cost_as_much(monkeypatch):
    monkeypatch.setattr(gx._tuning, "DESCENT_FLOPS_PER_ENTRY", 5)  # so that a small one will do
    K = solid(9)
    q, lower, _, x = planted(K, np.arange(81))
    solver = gx.LCPSolver(K, lower=lower)
    results = [solver.solve(q) for _ in range(4)]
    assert results[0].method.startswith("projected-cg")
    assert results[-1].method == "condensation"
    np.testing.assert_allclose([result.x for result in results], [x] * 4, atol=1e-6)


def test_an_order_by_nodes_saves_fill_where_entries_cancel():
    K = solid(14)
    plain = fill.forecast(K)
    better = fill.by_nodes(K, plain)
    assert better.flops < plain.flops / 1.5
    np.testing.assert_array_equal(np.sort(better.order), np.arange(K.shape[0]))


def test_threads_share_a_prepared_solver():
    K, floor = variant("held")
    q, lower, _, _ = planted(K, floor)
    loads = q * np.linspace(0.5, 2, 24)[:, None]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        results = list(pool.map(gx.LCPSolver(K, lower=lower).solve, loads))
    assert {result.method for result in results} == {"condensation"}
    assert lcp_residual(K, loads, np.array([result.x for result in results]), lower).max() < 1e-12


def test_sweeps_keep_a_matrix_that_suits_them(calls):
    K = mesh(40) + sp.eye_array(1600)
    q, lower, _, _ = planted(K, np.arange(40))
    assert gx.solve_lcp(K, q, lower=lower).method == "psor"
    assert not calls


def test_no_factorisation_is_begun_that_would_overrun(calls, monkeypatch):
    K, floor = variant("held")
    q, lower, _, _ = planted(K, floor)
    monkeypatch.setattr(gx._tuning, "SUPERLU_FLOPS", 1.0)
    result = quietly(gx.solve_lcp, K, q, lower=lower, method="condensation", time_limit=60)
    assert (result.status, calls) == (gx.Status.TIME_LIMIT, [])


def test_it_refuses_a_dense_matrix():
    with pytest.raises(ValueError, match="'condensation' needs one sparse matrix"):
        gx.solve_lcp(np.eye(2), [1, -1], method="condensation")
