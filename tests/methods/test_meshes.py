"""Multigrid, and the methods for sparse equations, against planted solutions."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from checks import host, quietly
from meshes import markov, mesh, nine_point, planted_lcp, rough_medium, shuffled, with_boundary_rows, with_scaled_rows

import gave_xp as gx

MESHES = {
    "plane": lambda: mesh(60),
    "solid": lambda: mesh(14, 3),
    "line": lambda: mesh(2000, 1),
    "nine points": lambda: nine_point(60),
    "rough": lambda: rough_medium(60),
    "breeze": lambda: mesh(60, wind=0.05),
    "wind": lambda: mesh(60, wind=1),
    "gale": lambda: mesh(60, wind=-20),
    "boundary rows": lambda: with_boundary_rows(60),
    "scaled rows": lambda: with_scaled_rows(mesh(60)),
}


def placed(xp, M):
    """Sparse where the library has that."""
    return xp(M.toarray()) if xp.name == "strict" else M


def planted_equation(A, B, members=()):
    n = A.shape[0]
    x = np.sin(np.linspace(0, 9, n) + np.arange(np.prod(members)).reshape(*members, 1)) + 0.1 * np.cos(np.arange(n) / 7)
    return (A @ x.T - (B @ abs(x.T) if sp.issparse(B) else B * abs(x.T))).T, x


@pytest.mark.parametrize("variant", ["one-sided", "two-sided", "shuffled"])
@pytest.mark.parametrize("name", MESHES)
def test_multigrid_finds_the_planted_solution_in_a_few_rounds(name, variant):
    M = MESHES[name]()
    problem = M, *planted_lcp(M, two_sided=variant == "two-sided")
    M, q, lower, upper, x = shuffled(*problem) if variant == "shuffled" else problem
    result = gx.solve_lcp(M, q, lower=lower, upper=np.inf if upper is None else upper, method="multigrid", rtol=1e-10)
    np.testing.assert_allclose(result.x, x, atol=1e-5)
    assert result.nit <= 12


@pytest.mark.parametrize("k", [30, 200])
def test_multigrid_needs_no_more_rounds_on_a_finer_mesh(k):
    axis = np.linspace(-1, 1, k)
    dome = 0.5 - 2 * np.add.outer(axis**2, axis**2).ravel()
    assert gx.solve_lcp(mesh(k), np.full(k * k, k**-2.0), lower=dome, method="multigrid").nit <= 6


@pytest.mark.parametrize("method", ["multigrid", "jacobi"])
def test_a_batch_with_bounds_of_its_own_is_solved_from_any_start(xp, method):
    M = with_boundary_rows(12)
    t = np.sin(np.linspace(0, 9, 144) + np.arange(3)[:, None])
    upper = np.array([[0.5], [0.8], [np.inf]])
    x = t.clip(-0.7, upper)
    solver = gx.LCPSolver(placed(xp, M), lower=-0.7, upper=xp(upper + 0 * t), method=method)
    for start in (None, xp(100 * t[::-1])):
        np.testing.assert_allclose(host(solver.solve(xp(x - t - x @ M.T), x0=start).x), x, atol=300 * xp.rtol)


def test_multigrid_takes_a_stack_of_matrices(xp):
    stack = np.stack([mesh(8).toarray(), rough_medium(8).toarray()])
    t = np.sin(np.linspace(0, 9, 64))
    result = gx.solve_lcp(xp(stack), xp(t.clip(0) - t - stack @ t.clip(0)), method="multigrid")
    np.testing.assert_allclose(host(result.x), [t.clip(0)] * 2, atol=300 * xp.rtol)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("sign", [1, -1])
def test_multigrid_solves_a_wetting_problem(name, sign):
    T = MESHES[name]()
    A, B = sign * (T + sp.eye_array(T.shape[0]) / 200), -sign / 200  # max(x, 0)/100 + Tx
    b, x = planted_equation(A, B)
    result = gx.solve(A, B, b, method="multigrid", rtol=1e-11)
    np.testing.assert_allclose(result.x, x, atol=1e-5)
    assert result.nit <= 12


@pytest.mark.parametrize("method", ["multigrid", "newton-cg", "jacobi", "psor"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_batch_of_equations_with_a_diagonal_second_matrix(xp, method, sign):
    A, B = sign * (mesh(10) + sp.eye_array(100)), sp.diags_array(np.random.default_rng(0).uniform(-0.9, 0.9, 100))
    b, x = planted_equation(A, B, (3,))
    b[1] = x[1] = 0
    result = gx.solve(placed(xp, A), xp(B.diagonal()), xp(b), method=method)
    np.testing.assert_allclose(host(result.x), x, atol=100 * xp.rtol)


def horizontal_lcp(k):
    """Mz − Nw = b, with a pattern in B that A lacks."""
    M = mesh(k, wind=0.5) + 2 * sp.eye_array(k * k)
    N = 3 * sp.eye_array(k * k) - sp.eye_array(k * k, k=2 * k + 1)
    return sp.csr_array(M + N), sp.csr_array(N - M)


@pytest.mark.parametrize("method", ["psor", gx.methods.PSOR(fused=False), "jacobi"])
def test_relaxation_takes_any_sparse_second_matrix(xp, method):
    A, B = horizontal_lcp(10)
    b, x = planted_equation(A, B, (2,))
    result = gx.solve(placed(xp, A), placed(xp, B), xp(b), method=method)
    np.testing.assert_allclose(host(result.x), x, atol=100 * xp.rtol)
    assert host(result.nit).max() <= 100


def test_compiled_sweeps_are_gauss_seidel_with_a_sparse_second_matrix():
    A, B = horizontal_lcp(6)
    b, _ = planted_equation(A, B)
    result = quietly(gx.solve, A, B, b, method="psor", maxiter=4)
    A, B, x = A.toarray(), B.toarray(), np.zeros(36)
    for _, i in itertools.product(range(4), range(36)):
        x[i] = 0
        t = b[i] - A[i] @ x + B[i] @ abs(x)
        x[i] = t / (A[i, i] - B[i, i] * np.sign(t))
    np.testing.assert_allclose(result.x, x, atol=1e-13)


@pytest.mark.parametrize("method", ["multigrid", "newton-cg", "jacobi", "psor"])
def test_a_diagonal_that_the_second_matrix_outweighs_is_refused(method):
    with pytest.raises(ValueError, match=f"method '{method}' needs"):
        gx.solve(mesh(5), 5, np.ones(25), method=method)


def test_the_default_leaves_out_multigrid_where_coarse_levels_fill_in():
    M = markov(3000, discount=0.99999)
    assert "multigrid" not in quietly(gx.solve_lcp, M, *planted_lcp(M)[:1], maxiter=400).method


WITHOUT_PYAMG = """
import sys, numpy as np, scipy.sparse as sp, gave_xp as gx
sys.modules["pyamg"] = None
M = sp.kronsum(*2 * [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))], format="csr")
q = np.sin(np.arange(3600) / 300)
assert gx.solve_lcp(M, q, method=gx.methods.PSOR(fused=False)).success
for result in (gx.solve_lcp(M, q), gx.solve(M + sp.eye_array(3600) / 200, -1 / 200, q)):
    assert result.success and "multigrid" not in result.method
gx.solve_lcp(M, q, method="multigrid")
"""


def test_without_pyamg_the_default_takes_another_route_and_multigrid_says_what_it_needs():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PYAMG], capture_output=True, text=True)
    assert "RuntimeError: method 'multigrid' needs PyAMG" in done.stderr


def band(n, *diagonals, first):
    return sp.diags_array(diagonals, offsets=range(first, first + len(diagonals)), shape=(n, n), dtype=float)


ROUTES = {
    "horizontal LCP": (lambda: horizontal_lcp(50), "psor"),
    "aquifer": (lambda: (rough_medium(70) + sp.eye_array(4900) / 200, -1 / 200), "psor -> multigrid"),
    "aquifer, eye": (
        lambda: (mesh(70) + sp.eye_array(4900) / 200, -sp.eye_array(4900) / 200),
        "psor -> multigrid",
    ),
    "tridiagonal": (lambda: (band(3000, 1, -2, 1, first=-1), 1e-7), "newton"),
    "zero pivots": (lambda: (band(3000, 1, 0, -1, first=-1), 1e-6), "newton"),
    "tridiagonal B": (lambda: (band(3000, -1, 5, -2, first=-1), band(3000, 1, 0.5, first=0)), "newton"),
    "beam": (lambda: (band(3000, 1, -4, 6.01, -4, 1, first=-2), -0.005), "newton"),
    "lopsided band": (lambda: (band(3000, -2, -6, 4, 6, 2, first=-2), band(3000, 0.1, 0, 0, 0.1, first=0)), "newton"),
}


@pytest.mark.parametrize("name", ROUTES)
def test_the_default_route_of_a_sparse_equation(name):
    build, route = ROUTES[name]
    A, B = build()
    b, x = planted_equation(A, B)
    result = gx.solve(A, B, b)
    np.testing.assert_allclose(result.x, x, atol=1e-4)
    assert result.method == route
    assert result.nit <= 50
