"""Optimality systems and other monotone problems, against planted answers, HiGHS and value iteration."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
from checks import host, lcp_residual, quietly

import gave_xp as gx
from gave_xp import _tuning as tuning
from gave_xp._kernels.cpu.factorisations import ldl
from gave_xp._kernels.cpu.minimum_degree import count_fill
from gave_xp._linear import symmetric_form
from gave_xp._linear.fill import forecast
from gave_xp.methods._interior import InteriorPoint

PROOF = "The problem has no solution"
DRIVER = gx.methods.Auto(fused=False)  # a small problem would otherwise go to the compiled solvers


@pytest.fixture
def no_lu(monkeypatch):
    monkeypatch.setattr("gave_xp._linear.superlu.factor", None)


def saddle(H, G):
    return sp.block_array([[H, -G.T], [G, None]], format="csr")


def program(seed, curvature, n=300, m=120):
    """A degenerate program with dependent rows and bounds of every kind, and a solution of it."""
    rng = np.random.default_rng(seed)
    G = sp.random_array((m, n), density=0.02, rng=rng, data_sampler=rng.standard_normal, format="csr")
    G = sp.vstack([G, G[:10] + G[10:20]])
    root = sp.random_array((n // 3, n), density=0.01, rng=rng)
    M = saddle(curvature * root.T @ root, G)
    kinds = np.array([(0, np.inf), (-np.inf, 0), (0, 1), (-np.inf, np.inf), (0.5, 0.5)])
    lower, upper = kinds[np.r_[rng.choice([0, 0, 0, 1, 2, 4], n), rng.choice([0, 3], m + 10)]].T
    t = rng.standard_normal(M.shape[0]) * (rng.random(M.shape[0]) < 0.8)
    z = t.clip(lower, upper)
    return M, z - t - M @ z, lower, upper, z


def transport(towns, supply):
    rng = np.random.default_rng(0)
    ones = np.ones((1, towns))
    G = sp.vstack([-sp.kron(sp.eye_array(towns), ones), sp.kron(ones, sp.eye_array(towns))])
    demand = rng.integers(100, 30_000, towns) * 1.0
    return G, rng.random(towns**2), np.r_[supply * rng.permutation(demand), -demand]


def chain(n, ends=2.0):
    return sp.diags_array([-np.ones(n - 1), np.r_[ends, np.full(n - 2, 2), ends], -np.ones(n - 1)], offsets=[-1, 0, 1])


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("no_lu")
def test_a_degenerate_program_goes_straight_to_the_interior_point_method(seed, curvature):
    M, q, lower, upper, z = program(seed, curvature)
    result = gx.solve_lcp(M, q, lower=lower, upper=upper)
    assert result.method == "interior-point"
    assert result.nit < 40
    assert lcp_residual(M, q, result.x, lower, upper) <= 1e-8
    np.testing.assert_allclose((M + M.T) @ result.x, (M + M.T) @ z, atol=1e-6)  # which all solutions share


@pytest.mark.usefixtures("no_lu")
def test_neither_order_nor_units_hide_an_optimality_system():
    M, q, lower, upper, _ = program(0, 1)
    rng = np.random.default_rng(0)
    order = rng.permutation(q.size)
    rows, columns = 10 ** rng.uniform(-3, 3, (2, q.size))
    scaled = (sp.diags_array(rows) @ M @ sp.diags_array(columns))[order][:, order]
    result = gx.solve_lcp(scaled, (rows * q)[order], lower=(lower / columns)[order], upper=(upper / columns)[order])
    assert result.method == "interior-point"
    assert lcp_residual(M, q, result.x[np.argsort(order)] * columns, lower, upper) <= 1e-8


@pytest.mark.parametrize("M", [[[1, 1], [0, 1]], [[-1, 1], [1, 1]], [[1, 2, 1], [1, 1, 1], [1, 1, 1]]])
def test_matrices_without_a_symmetric_form(M):
    assert symmetric_form(sp.csr_array(np.array(M, float))) is None


def test_a_linear_program_ends_on_its_vertex(xp):
    G, cost, limits = transport(13, supply=1.2)
    cost = cost * limits.max()  # so that float32 can hold both
    M = saddle(None, G)
    result = gx.solve_lcp(M if xp.name == "numpy" else xp(M.toarray()), xp(np.r_[cost, limits]))
    plan = scipy.optimize.linprog(cost, -G, limits).x
    np.testing.assert_allclose(host(result.x)[: cost.size], plan, atol=1e3 * xp.rtol * plan.max())


def test_a_solution_far_larger_than_the_data():
    """The nearest convex sequence to a concave one is a straight line, held by huge multipliers."""
    n = 1500
    t = np.linspace(0, 1, n)
    G = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    order = np.r_[np.full(n, -np.inf), np.zeros(n - 2)]
    result = gx.solve_lcp(saddle(sp.eye_array(n), G), np.r_[-np.sqrt(t), np.zeros(n - 2)], lower=order)
    assert result.nit < 50
    np.testing.assert_allclose(result.x[:n], np.polyval(np.polyfit(t, np.sqrt(t), 1), t), atol=1e-6)


def test_a_loose_constraint_costs_no_steps():
    G, cost, limits = transport(20, supply=1.2)
    M = saddle(None, G)
    q = np.r_[cost, limits]
    row = sp.csr_array(-1.0 * (np.arange(q.size) < 3)[None])
    plain = gx.solve_lcp(M, q, method=DRIVER)
    loose = gx.solve_lcp(saddle(M, row), np.r_[q, 1e18], method=DRIVER)
    assert loose.nit <= plain.nit + 3
    np.testing.assert_allclose(loose.x[: cost.size], plain.x[: cost.size], atol=1e-6)


def test_a_system_without_bounds_takes_one_step():
    M, _, _, _, z = program(0, 1)
    M = M + sp.diags_array(1.0 * (np.arange(z.size) < 300))
    result = gx.solve_lcp(M, -M @ z, lower=-np.inf)
    assert result.nit == 1
    np.testing.assert_allclose(result.x[:300], z[:300], atol=1e-10)


def test_one_ordering_serves_batches_and_later_solves(monkeypatch):
    orderings = []
    original = ldl.analyse
    monkeypatch.setattr(ldl, "analyse", lambda *args: orderings.append(1) or original(*args))
    G, cost, limits = transport(15, supply=1.2)
    M = saddle(None, G)
    q = np.array([np.r_[cost**power, limits] for power in (1, 2, 3)])
    solver = gx.LCPSolver(M, callback=id)
    together = solver.solve(q).x
    assert solver.solve(q[0] * 1.001, x0=together[0]).nit <= 2
    assert len(orderings) == 1
    with ThreadPoolExecutor(3) as pool:
        for x, result in zip(together, pool.map(solver.solve, q), strict=True):
            np.testing.assert_array_equal(result.x, x)


def test_a_sparse_monotone_matrix_without_a_symmetric_form():
    rng = np.random.default_rng(0)
    K, root = (sp.random_array((200, 200), density=0.01, rng=rng) for _ in range(2))
    M = (K - K.T + root @ root.T).tocsr()
    t = rng.standard_normal(200)
    q = np.maximum(-t, 0) - M @ np.maximum(t, 0)
    assert lcp_residual(M, q, gx.solve_lcp(M, q, method=InteriorPoint()).x) <= 1e-8


# Matrices that fill in


@pytest.mark.parametrize("form", ["slack", "linear program"])
@pytest.mark.usefixtures("no_lu")
def test_a_decision_problem_on_a_random_graph_is_not_factorised(monkeypatch, form):
    monkeypatch.setattr(ldl.SparseLDL, "factor", None)
    n = 2000
    rng = np.random.default_rng(0)
    places = [(np.repeat(np.arange(n), 5), rng.integers(n, size=5 * n)) for _ in range(2)]
    moves = [0.9 * sp.csr_array((rng.dirichlet(np.ones(5), n).ravel(), each), shape=(n, n)) for each in places]
    rewards = rng.random((2, n))
    values = np.zeros(n)
    for _ in range(300):
        values = np.maximum(rewards[0] + moves[0] @ values, rewards[1] + moves[1] @ values)

    first, second = (sp.eye_array(n) - P for P in moves)
    if form == "slack":
        M = sp.block_array([[first, -sp.eye_array(n)], [second, None]], format="csr")
        q = -rewards.ravel()
    else:
        M = saddle(None, sp.vstack([first, second]))
        q = np.r_[np.ones(n), -rewards.ravel()]
    result = gx.solve_lcp(M, q, lower=np.where(np.arange(q.size) < n, -np.inf, 0))
    np.testing.assert_allclose(result.x[:n], values, rtol=1e-7)


def test_an_iteration_that_fails_gives_way_to_the_factors(monkeypatch):
    monkeypatch.setattr("gave_xp._tuning.krylov_steps", lambda *_, **__: 8)
    M, q, lower, upper, _ = program(0, 1)
    assert gx.solve_lcp(M, q, lower=lower, upper=upper).method == "interior-point"
    mesh = sp.kronsum(chain(40), chain(40), format="csr")
    result = gx.solve_lcp(mesh, -mesh @ np.ones(1600), lower=-np.inf, method="newton")
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.parametrize(
    "matrix",
    [
        sp.kronsum(chain(50), chain(50)),
        sp.kronsum(sp.kronsum(chain(10), chain(10)), chain(10)),
        sp.random_array((600, 600), density=0.006, rng=np.random.default_rng(0)),
        saddle(None, transport(30, 1)[0]),
        saddle(chain(500), sp.csr_array(np.ones((3, 500)))),
    ],
    ids=["plane", "cube", "random", "transport", "dense rows"],
)
def test_the_fill_is_near_superlus_and_the_factors_solve(matrix, monkeypatch):
    n = matrix.shape[0]
    graph = sp.csr_array(abs(matrix) + abs(matrix.T) + 1e4 * sp.eye_array(n))
    entries, _, _ = count_fill(graph, np.inf)
    assert entries == pytest.approx(sp.linalg.splu(graph.tocsc(), "MMD_AT_PLUS_A", relax=1).L.nnz, rel=0.25)

    monkeypatch.setattr(ldl, "_UPDATES_PER_CALL", 1e3)
    rng = np.random.default_rng(0)
    signs, added, r = rng.choice([-1.0, 1], n), rng.random(n), rng.random(n)
    M = sp.csr_array(sp.diags_array(signs) @ graph)
    d = ldl.SparseLDL(M, signs).factor(added)(r)
    np.testing.assert_allclose(M @ d + added * d, r, atol=1e-12)


def test_a_tree_has_wide_fronts_but_no_fill():
    n = 40_000
    children = np.arange(1, n)
    tree = sp.csr_array((np.ones(n - 1), (children, (children - 1) // 4)), shape=(n, n))
    assert forecast(tree).entries <= 2 * n


# Problems without a solution


def test_demand_beyond_supply_is_proved_infeasible():
    G, cost, limits = transport(20, supply=0.99)
    result = quietly(gx.solve_lcp, saddle(None, G), np.r_[cost, limits])
    assert (result.status, result.method) == (gx.Status.STALLED, "interior-point")
    assert PROOF in result.message
    assert result.nit < 30


@pytest.mark.parametrize("seed", range(3))
def test_a_row_that_contradicts_others_is_found(seed):
    M, q, lower, upper, _ = program(seed, 1)
    weights = np.zeros(q.size)
    weights[-8:] = np.random.default_rng(seed).random(8)
    row = sp.csr_array(-(weights @ M)[None])
    result = quietly(
        gx.solve_lcp, saddle(M, row), np.r_[q, -weights @ q - 0.1], lower=np.r_[lower, 0], upper=np.r_[upper, np.inf]
    )
    assert PROOF in result.message


def test_each_member_of_a_batch_has_its_own_proof(xp):
    if xp.bits < 64:
        pytest.skip("the device has no float64")
    M = chain(12, ends=1).toarray()  # its columns add up to zero, so the sum of q must not be negative
    q = np.sin(np.arange(12.0))
    result = quietly(gx.solve_lcp, xp(M, "float64"), xp(q - q.mean() + np.array([[0.1], [-0.1]]), "float64"))
    assert host(result.success).tolist() == [True, False]
    assert PROOF in result.message


@pytest.mark.parametrize("leak", [1e-6, 1e-9, 1e-12])
def test_a_nearly_infeasible_problem_is_not_called_infeasible(leak):
    M = chain(12, ends=1).toarray() + leak * np.eye(12)
    result = quietly(gx.solve_lcp, M, -np.linspace(1, 2, 12), method=InteriorPoint())
    assert PROOF not in result.message


def degenerate_program(seed, n=200, m=60):
    """min pᵀx with Gx ≤ h, whose optimal face is unbounded; and one optimal x."""
    rng = np.random.default_rng(seed)
    G = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 3 / n)
    x = rng.integers(0, 4, n)
    slack = rng.integers(0, 3, m)
    p = (x == 0) * rng.integers(0, 3, n) - G.T @ ((slack == 0) * rng.integers(0, 3, m))
    M = scipy.sparse.block_array([[None, scipy.sparse.csr_array(G.T)], [scipy.sparse.csr_array(-G), None]], dtype=float)
    return M, np.r_[p, G @ x + slack], np.r_[np.where((x > 0) & (rng.random(n) < 0.3), -np.inf, 0), np.zeros(m)], x


@pytest.mark.parametrize("seed", range(8))
def test_bounds_of_1e20_stand_for_none(seed):
    M, q, lower, x = degenerate_program(seed)
    result = gx.solve_lcp(M, q, lower=lower.clip(-1e20), upper=1e20)
    assert q[:200] @ result.x[:200] == pytest.approx(q[:200] @ x, abs=1e-6)


def test_a_far_bound_that_is_active_is_still_met():
    M, q, lower, _ = degenerate_program(0)
    M = scipy.sparse.block_diag([M, np.zeros((1, 1))], format="lil")
    M[0, 260] = 1e-12
    M[260, 0] = -1e-12
    result = gx.solve_lcp(M, np.r_[q, -1], lower=np.r_[lower, 0], upper=np.r_[np.full(260, np.inf), 1e11])
    assert result.x[260] == 1e11


def test_bounds_of_1e20_leave_the_proof_that_there_is_no_solution():
    rng = np.random.default_rng(0)
    G, h = rng.standard_normal((40, 40)), rng.random(40)
    G[1], h[1] = -G[0], -h[0] - 1
    M = np.block([[np.eye(40), G.T], [-G, np.zeros((40, 40))]])
    bounds = {"lower": np.repeat([-1e20, 0], 40), "upper": np.repeat([1e20, np.inf], 40)}
    with pytest.warns(gx.ConvergenceWarning, match="The problem has no solution"):
        gx.solve_lcp(M, np.r_[rng.random(40), h], **bounds)


@pytest.mark.parametrize("k", [100, 150, 200, 250])
def test_a_loose_bound_on_the_fill_sends_no_plane_mesh_to_krylov_steps(k):
    T = sp.diags_array([-2.5, 2, 0.5], offsets=[-1, 0, 1], shape=(k, k))
    M = sp.csr_array(sp.kronsum(T, T))
    assert tuning.krylov_steps(2 * forecast(M).flops, M.nnz, can_factor=True) == 0


def test_an_iteration_gives_way_to_the_factors_if_the_hessian_is_far_from_its_diagonal(monkeypatch):
    monkeypatch.setattr("gave_xp._tuning.krylov_steps", lambda *_, **__: 10_000)
    n = 600
    rng = np.random.default_rng(0)
    root = sp.csr_array((np.ones(3 * n), (np.repeat(np.arange(n), 3), rng.integers(n, size=3 * n))), shape=(n, n))
    A = root[: n // 4] + sp.eye_array(n // 4, n)
    result = gx.solve_qp(root.T * np.arange(n) @ root, None, A=A, b=A.sum(axis=1), lb=0.1, ub=10, method=DRIVER)
    assert (result.method, result.nit < 25) == ("interior-point", True)
