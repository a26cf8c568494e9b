"""The compiled Lemke's method: it takes what block pivoting leaves, and agrees with its definition."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import lcp_residual, quietly

import gave_xp as gx
from gave_xp.methods import _lemke as definition


def redundant_contacts(rng, members=()):
    J = rng.standard_normal((*members, 24, 6))
    return J @ J.mT, (J @ rng.standard_normal((*members, 6, 1)))[..., 0]


def friction(rng):
    """Stewart and Trinkle's step for six contacts on two bodies, each with a cone of four edges."""
    normals = rng.standard_normal((6, 12))
    edges = np.kron(np.eye(12), [[1], [-1]]) @ rng.standard_normal((12, 12))
    J = np.vstack([normals, edges])
    E = np.kron(np.eye(6), np.ones((4, 1)))
    M = np.block([[J @ J.T, np.vstack([np.zeros((6, 6)), E])], [0.5 * np.eye(6), -E.T, np.zeros((6, 6))]])
    return M, np.r_[J @ rng.standard_normal(12), np.zeros(6)]


def game(rng):
    A, B = 1 + rng.random((2, 15, 15))
    return np.block([[0 * A, A], [B, 0 * A]]), -np.ones(30)


def positive(rng, n=60):
    return rng.random((n, n)) + 0.01, rng.standard_normal(n)


@pytest.mark.parametrize("kind", [redundant_contacts, friction, game, positive])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_is_taken_where_block_pivoting_fails(kind, dtype):
    methods = []
    for seed in range(10):
        M, q = (part.astype(dtype) for part in kind(np.random.default_rng(seed)))
        result = gx.solve_lcp(M, q)
        assert result.success
        assert lcp_residual(M.astype(float), q, result.x) <= (1e-12 if dtype is np.float64 else 1e-5)
        methods.append(result.method)
    assert "lemke" in methods
    assert not any("newton" in method for method in methods)


def test_it_ends_where_the_definition_does():
    """No ties arise, so both follow one path. With lines that all add up to 1, they have one covering vector too."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        M, q = positive(rng, 30)
        for _ in range(50):
            M /= M.sum(axis=0)
            M /= M.sum(axis=1, keepdims=True)
        x = gx.solve_lcp(M, q, method="lemke").x
        np.testing.assert_allclose(x, definition._follow_path(M, q, 0, 1000), atol=1e-9)


def test_bounds_of_every_kind_against_a_linear_program():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        G = rng.standard_normal((4, 9))
        cost = rng.standard_normal(9)
        demand = G @ rng.random(9) / 2
        M = np.block([[np.zeros((9, 9)), -G.T], [G, np.zeros((4, 4))]])
        # Two equations, and an inequality of each sense.
        lower = np.r_[np.full(9, -0.3), -np.inf, -np.inf, 0, -np.inf]
        upper = np.r_[np.full(9, 0.7), np.inf, np.inf, np.inf, 0]
        result = gx.solve_lcp(M, np.r_[cost, -demand], lower=lower, upper=upper)
        senses = np.array([-1, 1])
        best = scipy.optimize.linprog(
            cost, senses[:, None] * G[2:], senses * demand[2:], G[:2], demand[:2], (-0.3, 0.7)
        )
        assert result.method.startswith("lemke")
        np.testing.assert_allclose(result.x[:9], best.x, atol=1e-10)


def test_a_batch_gives_each_member_its_own_answer():
    M, q = redundant_contacts(np.random.default_rng(0), (40,))
    result = gx.solve_lcp(M, q)
    assert result.method.startswith("lemke")
    assert lcp_residual(M, q, result.x).max() <= 1e-12
    np.testing.assert_allclose(result.w, gx.solve_lcp(M, q, method=gx.methods.Auto(fused=False)).w, atol=1e-6)


def test_a_large_positive_matrix_has_a_short_path():
    M, q = positive(np.random.default_rng(0), 700)
    result = gx.solve_lcp(M, q)
    assert result.method == "lemke"
    assert lcp_residual(M, q, result.x).max() <= 1e-12


def test_a_start_still_picks_among_solutions():
    for solution in ([0, 1], [1 / 3, 1 / 3], [1, 0]):
        result = gx.solve_lcp([[1, 2], [2, 1]], [-1, -1], x0=1.01 * np.array(solution))
        np.testing.assert_allclose(result.x, solution, atol=1e-14)


def test_pivots_count_towards_maxiter():
    result = quietly(gx.solve_lcp, *friction(np.random.default_rng(0)), maxiter=3)
    assert not result.success
    assert result.nit <= 3


def test_a_ray_is_no_answer():
    assert not quietly(gx.solve_lcp, np.array([[1.0, -1], [-1, 1]]), np.array([-1.0, -1]), method="lemke").success


def test_a_large_sparse_positive_matrix_gets_a_short_path_too():
    M, q = positive(np.random.default_rng(0), 700)
    assert gx.solve_lcp(scipy.sparse.csr_array(M), q).method == "lemke"
    defined = gx.solve_lcp(M, q, method=gx.methods.Auto(fused=False))
    assert defined.method.endswith("lemke")
    assert lcp_residual(M, q, defined.x) <= 1e-12


def test_a_loose_constraint_draws_no_singular_problem_out_to_it():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        G = rng.integers(-2, 3, (6, 3))
        side = rng.random(6)
        q = (side > 0.7) - G @ G.T @ (side < 0.4)
        row = rng.random((1, 6))
        rows, columns = 10 ** rng.uniform(-2, 2, (2, 7))
        M = rows[:, None] * np.block([[G @ G.T, row.T], [-row, 0]]) * columns
        x = gx.solve_lcp(M, rows * np.r_[q, 1e9]).x * columns
        assert abs(np.minimum(x[:6], G @ G.T @ x[:6] + q)).max() <= 1e-7
