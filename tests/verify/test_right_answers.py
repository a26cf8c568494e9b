"""A right answer is not refused, and a problem is called unsolvable only if it is so by more than rounding."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from checks import host, lcp_residual, quietly, residual

import gave_xp as gx

routes = pytest.mark.parametrize("method", ["auto", gx.methods.Auto(fused=False)], ids=["compiled", "array API"])


@routes
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_row_of_zeros_whose_limit_is_rounding(method, unit):
    """The last constraint reads 0 ≤ −ε."""
    G, h = [[1, 0, 1], [0, 0, 0]], unit * np.array([2, -np.finfo(float).eps])
    result = gx.solve_qp(np.eye(3), -unit * np.array([3, 1, 1]), G, h, method=method)
    np.testing.assert_allclose(result.x / unit, [2, 1, 0], atol=1e-8)


@routes
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_row_of_zeros_whose_limit_is_more(method, unit):
    G, h = [[1, 0, 1], [0, 0, 0]], unit * np.array([2, -1e-3])
    result = quietly(gx.solve_qp, np.eye(3), -unit * np.array([3, 1, 1]), G, h, method=method)
    assert (result.success, result.unsolvable) == (False, True)


@routes
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e10])
def test_multipliers_far_larger_than_the_data(method, weight):
    """A level falls from 2 by at most 1/4 a step, and costs `weight` at each. So it falls as fast as it may."""
    steps = 12
    A = np.c_[np.eye(steps) - np.eye(steps, k=-1), -np.eye(steps)]
    P = np.diag(np.repeat([weight, 1.0], steps))
    ub = np.repeat([np.inf, 0.25], steps)
    result = gx.solve_qp(P, None, A=A, b=2 * np.eye(steps)[0], lb=-ub, ub=ub, method=method)
    np.testing.assert_allclose(result.x[:steps], (2 - np.arange(1, steps + 1) / 4).clip(0), atol=1e-3)
    assert abs(result.y).max() > weight


@routes
def test_constraints_along_which_the_solution_decays(method):
    """Each entry is at least a third of the one before it, and all but the first would rather be 0."""
    n = 90
    G = np.eye(n - 1, n) / 3 - np.eye(n - 1, n, k=1)
    result = gx.solve_qp(np.eye(n), np.r_[-9, np.ones(n - 1)], G, 0, lb=0, method=method)
    np.testing.assert_allclose(result.x, (9 - 1 / 2) / (9 / 8) * 3.0 ** -np.arange(n), atol=1e-7)


@pytest.mark.parametrize("ratio", [1e2, 1e4, 1e6])
def test_a_point_at_rounding_level_never_casts_doubt_on_the_problem(ratio):
    """In float32, a heavy beam rests on a light one, and that on the floor, each on three points."""
    supports = np.array([[1, -1], [1, 0], [1, 1]])
    J = np.kron([[1, 0], [-1, 1]], supports)
    M = J / np.array([1, 1 / 3, ratio, ratio / 3]) @ J.T
    result = quietly(gx.solve_lcp, M.astype(np.float32), (J @ [-1, 0, -1, 0]).astype(np.float32))
    assert result.success or "rounding" in result.message
    assert "no solution" not in result.message
    assert not result.unsolvable


def friction(contacts, coefficient, rng):
    """Anitescu and Potra's step for redundant contacts in a plane. M is copositive, and there is always a solution."""
    bodies = contacts // 2
    normals, tangents = np.zeros((2, contacts, bodies, 3))
    for k in range(contacts):
        pair = [k // 2, (k // 2 + 1 + k % 2 * 4) % bodies]
        angle = rng.uniform(0, np.pi)
        normals[k, pair, :2] = np.outer([1, -1], [np.cos(angle), np.sin(angle)])
        tangents[k, pair] = np.c_[np.outer([1, -1], [-np.sin(angle), np.cos(angle)]), [1, 1]]
    J = np.concatenate([normals, tangents, -tangents]).reshape(3 * contacts, -1)
    slip, cone = np.kron([[0], [1], [1]], np.eye(contacts)), np.kron([[coefficient, -1, -1]], np.eye(contacts))
    M = np.block([[J @ J.T, slip], [cone, np.zeros((contacts, contacts))]])
    return M, np.r_[J @ rng.standard_normal(3 * bodies), np.zeros(contacts)]


@pytest.mark.parametrize(("contacts", "coefficient"), [(12, 0.3), (12, 1.0), (40, 0.8), (140, 0.5)])
def test_friction(contacts, coefficient):
    M, q = friction(contacts, coefficient, np.random.default_rng(contacts))
    assert lcp_residual(M, q, gx.solve_lcp(M, q).x) <= 1e-8


@pytest.mark.parametrize("shape", [(30, 30), (45, 30), (90, 30)])
@pytest.mark.parametrize("condition", [1e3, 1e8])
def test_a_contraction_with_an_ill_conditioned_matrix(shape, condition):
    """‖A⁺B‖ = 0.98, so there is one solution."""
    rng = np.random.default_rng(0)
    U, _, V = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    A = U * np.geomspace(condition, 1, 30) @ V
    B = 0.98 * A @ scipy.linalg.polar(rng.standard_normal((30, 30)))[0]
    x = rng.standard_normal(30)
    b = A @ x - B @ abs(x)
    assert residual(A, B, b, gx.solve(A, B, b, rng=0).x) <= 1e-8


# Proofs that there is no solution


def test_only_members_without_a_solution_are_unsolvable(xp):
    """The rows add up to 0 ≥ −(q₁ + q₂)."""
    result = quietly(gx.solve_lcp, xp([[1, -1], [-1, 1]]), xp([[-1, 2], [-2, 1], [-1, 1]]))
    assert host(result.success).tolist() == [True, False, True]
    assert host(result.unsolvable).tolist() == [False, True, False]
    assert host(result.status)[1] == gx.Status.STALLED


def test_an_equation_is_proved_unsolvable():
    result = quietly(gx.solve, np.eye(3) / 2, 1, [-1, 1, -1])
    assert result.unsolvable is True
    assert "no solution" in result.message


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("gap", [1e-16, 4e-16, 1e-15])
def test_a_gap_that_rounding_could_close_proves_nothing(n, gap):
    D = np.diff(np.eye(n), axis=0)
    q = -D.T @ D @ np.cos(np.arange(n))
    assert not quietly(gx.solve_lcp, D.T @ D, q - gap * abs(q), rtol=0).unsolvable


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"time_limit": 0}, {"method": "newton"}], ids=str)
def test_a_failure_alone_proves_nothing(limit):
    result = quietly(gx.solve_lcp, [[1, -1], [-1, 1]], [-2, 1], **limit)
    assert (result.success, result.unsolvable) == (False, False)


def test_limits_of_1e20_excuse_no_row_of_an_infeasible_program():
    """The optimality system of a random program in uneven units. The point has huge multipliers, and misses a row."""
    data = np.load(Path(__file__).with_name("loose_and_infeasible.npz"))
    M, q, lower, upper, x = (data[name] for name in ("M", "q", "lower", "upper", "x"))
    assert abs(x - np.clip(x - M @ x - q, lower, upper)).max() > 0.01
    with pytest.warns(gx.ConvergenceWarning):
        assert not gx.solve_lcp(M, q, lower=lower, upper=upper, x0=x, maxiter=0).success
