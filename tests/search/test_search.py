"""The exact search: lists of all solutions against brute force, and the method "enumerate"."""

import dataclasses
import itertools

import brute_force
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from checks import easy, host, lcp_residual, quietly, residual

import gave_xp as gx
from gave_xp._search import Matrices
from gave_xp.methods import Enumerate

PROOF = "has no solution"


def knapsack(n, odd=0):
    """|x| = 1 and aᵀx = d. All sums have one parity, so with `odd` there is no solution."""
    rng = np.random.default_rng(n)
    a = rng.integers(1, 1000, n)
    A = np.vstack([np.zeros((n, n)), a])
    B = np.vstack([-np.eye(n), np.zeros(n)])
    return A, B, np.append(np.ones(n), a @ rng.choice([-1, 1], n) + odd)


def triangular(n, width, seed):
    """A permuted P-matrix along whose blocks an error doubles again and again."""
    rng = np.random.default_rng(seed)
    M = np.eye(n) - np.tril(np.ones((n, n)), -1)
    for first in range(0, n, width):
        G = rng.standard_normal((width, width))
        M[first : first + width, first : first + width] = np.eye(width) + G - G.T
    t = rng.uniform(-1, 1, n)
    q = np.maximum(-t, 0) - M @ np.maximum(t, 0)
    order = rng.permutation(n)
    return M[order][:, order], q[order]


def small_integers(rng, *shape):
    return rng.integers(-2, 3, shape) * (rng.random(shape) < rng.choice([0.4, 0.7, 1]))


def assert_lists(found, expected, has_continuum=False):
    x = host(found.x)
    assert found.complete is not has_continuum, found.message
    assert ("not all isolated" in found.message) is has_continuum
    assert len(np.unique(x.round(9), axis=0)) == len(x)
    if has_continuum:
        assert len(x) > 1
        return
    assert len(x) == len(expected)
    for solution in expected:
        assert abs(x - solution).max(axis=1).min() <= 1e-7 * abs(solution).max()


def by_orthants(A, B, b):
    signs = np.array(list(itertools.product((-1, 1), repeat=len(b))))
    x = np.linalg.solve(A - B * signs[:, None, :], b)
    return x[(x * signs > 0).all(axis=1)]


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_equations_against_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    m = max(1, n + rng.choice([-1, 0, 0, 0, 1, 4]))
    A, B = small_integers(rng, 2, m, n)
    x = small_integers(rng, n)
    b = A @ x - B @ abs(x) if seed % 3 else small_integers(rng, m)
    expected, has_continuum = brute_force.of_equation(A, B, b)
    found = gx.all_solutions(A, B, b)
    assert_lists(found, expected, has_continuum)
    np.testing.assert_allclose(found.x @ A.T - abs(found.x) @ B.T - b, 0, atol=1e-10)
    result = quietly(gx.solve, A, B, b, method="enumerate")
    assert result.success == (len(expected) > 0) == (PROOF not in result.message)


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_lcps_against_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    M = small_integers(rng, n, n)
    if seed % 4 == 0:
        M = np.tril(M)
    q = small_integers(rng, n)
    expected, has_continuum = brute_force.of_lcp(M, q)
    assert_lists(gx.all_lcp_solutions(M, q), expected, has_continuum)
    result = quietly(gx.solve_lcp, M, q, method="enumerate")
    assert result.success == (len(expected) > 0) == (PROOF not in result.message)


@pytest.mark.parametrize("seed", range(8))
def test_generic_equations_in_any_units_against_all_orthants(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((2, 10, 10))
    if seed % 2:
        A[:6, 6:] = B[:6, 6:] = A[:3, 3:] = B[:3, 3:] = 0
    x = rng.standard_normal(10)
    b = A @ x - B @ abs(x)
    rows, columns = 10.0 ** rng.uniform(-4, 4, (2, 10))
    found = gx.all_solutions(rows[:, None] * A * columns, rows[:, None] * B * columns, rows * b)
    assert_lists(dataclasses.replace(found, x=found.x * columns), by_orthants(A, B, b))


@pytest.mark.parametrize("m", [11, 14, 17, 18])
def test_spare_equations_lose_no_solution(m):
    rng = np.random.default_rng(m)
    A, B = rng.standard_normal((2, m, 9))
    x, y = rng.standard_normal((2, 9)) * (np.arange(9) != 2)
    A -= np.outer(A @ (x - y) - B @ (abs(x) - abs(y)), x - y) / np.sum((x - y) ** 2)  # so that both give one b
    b = A @ x - B @ abs(x)
    assert_lists(gx.all_solutions(A, B, b), [x, y])
    assert_lists(gx.all_solutions(A, B, b + 1e-3), [])


def test_spare_equations_shorten_the_search():
    A, B, b, _ = gx.gallery.gaussian(40, 24, rng=0)
    assert PROOF in quietly(gx.solve, A, B, b + 0.1, method=Enumerate(effort=0.5)).message


def box_lcp_is_solvable(M, q, lower, upper):
    """By a linear program for each choice of a lower bound, neither, or an upper bound."""
    n = len(q)
    for sides in itertools.product((-1, 0, 1), repeat=n):
        sides = np.array(sides)
        low = np.where(sides > 0, upper, lower)
        high = np.where(sides < 0, lower, upper)
        if (low == np.inf).any() or (high == -np.inf).any():
            continue
        w_bounds = np.column_stack([np.where(sides > 0, -np.inf, 0), np.where(sides < 0, np.inf, 0)])
        bounds = np.vstack([np.column_stack([low, high]), w_bounds])
        if scipy.optimize.linprog(np.zeros(2 * n), A_eq=np.hstack([M, -np.eye(n)]), b_eq=-q, bounds=bounds).success:
            return True
    return False


@pytest.mark.parametrize("seed", range(20))
def test_bounds_of_every_kind_against_linear_programs(seed):
    rng = np.random.default_rng(seed)
    kinds = np.array([(0, np.inf), (-np.inf, 1), (-1, 2), (-np.inf, np.inf), (1, 1), (1, np.inf)])
    lower, upper = kinds[rng.integers(6, size=3)].T
    M = small_integers(rng, 3, 3)
    q = small_integers(rng, 3)
    result = quietly(gx.solve_lcp, M, q, lower=lower, upper=upper, method="enumerate")
    assert result.success == box_lcp_is_solvable(M, q, lower, upper) == (PROOF not in result.message)


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_solution_in_a_box_is_never_excluded(seed):
    rng = np.random.default_rng(seed)
    kinds = np.array([(0, np.inf), (-np.inf, 0.3), (-0.5, 0.7), (-np.inf, np.inf), (0.2, 0.2), (-1e9, np.inf)])
    lower, upper = kinds[rng.integers(6, size=12)].T
    M = rng.standard_normal((12, 12))
    t = rng.standard_normal(12)
    z = t.clip(lower, upper)
    result = gx.solve_lcp(M, z - t - M @ z, lower=lower, upper=upper, method="enumerate")
    assert lcp_residual(M, z - t - M @ z, result.x, lower, upper) <= 1e-8


def test_the_list_is_in_the_callers_library_and_order(xp):
    found = gx.all_lcp_solutions(xp([[1, 2], [2, 1]]), xp([-3, -3]))
    like = xp([0])
    assert (type(found.x), found.x.dtype, found.x.device) == (type(like), like.dtype, like.device)
    np.testing.assert_allclose(host(found.x), [[0, 3], [1, 1], [3, 0]], atol=1e-6)
    assert found.complete is True
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.complete = False


def test_a_knapsack_on_every_backend(xp):
    A, B, b = knapsack(12)
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=12)))
    np.testing.assert_allclose(host(gx.all_solutions(xp(A), xp(B), xp(b)).x), signs[signs @ A[-1] == b[-1]], atol=1e-5)
    assert residual(A, B, b, gx.solve(xp(A), xp(B), xp(b), method="enumerate").x) <= xp.rtol


def test_solutions_that_are_close_stay_apart():
    found = gx.all_solutions([[0, 0], [1, 2]], -1, [1e-13, 3])
    np.testing.assert_allclose(found.x, [[-1e-13, 1], [1e-13, 1]])


def test_a_huge_solution_is_not_taken_for_none():
    found = gx.all_lcp_solutions([[1, -1], [-1, 1 + 2**-52]], [-1, -1])
    assert len(found.x) or not found.complete


def test_a_continuum_that_rounding_has_broken_is_not_called_complete():
    L = np.random.default_rng(0).random((4, 2))
    M = L @ L.T
    found = gx.all_lcp_solutions(M, -M @ np.ones(4))
    assert len(found.x)
    assert not found.complete
    assert "continuum" in found.message


def test_a_later_block_can_cut_a_continuum_down_to_a_point():
    # Any x₀ ≥ 0 solves the first row, but |x₁| = −x₀ only if it is 0.
    assert_lists(gx.all_solutions([[1, 0], [1, 0]], [[1, 0], [0, -1]], [0, 0]), np.zeros((1, 2)))


def test_a_large_problem_with_one_solution_needs_no_search():
    G = np.random.default_rng(0).standard_normal((80, 80))
    t = np.resize([1.0, 0, -2], 80)
    M = G @ G.T + G - G.T
    assert_lists(gx.all_lcp_solutions(M, np.maximum(-t, 0) - M @ np.maximum(t, 0)), [np.maximum(t, 0)])
    for shape in ((60, 60), (70, 50)):
        *problem, planted = easy(*shape)
        assert_lists(gx.all_solutions(*problem), [planted])
    *problem, planted = gx.gallery.gaussian(120, 50, rng=0)
    assert_lists(gx.all_solutions(*problem), [planted])


def test_max_solutions():
    problem = np.zeros((3, 3)), -1, np.ones(3)
    some = gx.all_solutions(*problem, max_solutions=5)
    assert (len(some.x), some.complete, "max_solutions" in some.message) == (5, False, True)
    assert gx.all_solutions(*problem, max_solutions=8).complete
    # It ends the search too, which here would take years.
    A = 0.01 * np.random.default_rng(0).standard_normal((50, 50))
    assert len(gx.all_solutions(A, -1, np.ones(50), max_solutions=1).x) == 1


def test_limits_end_a_hopeless_search_without_a_claim():
    problem = knapsack(45, odd=1)
    found = gx.all_solutions(*problem, time_limit=0.05)
    assert (found.x.shape, found.complete, "time_limit" in found.message) == ((0, 45), False, True)
    assert quietly(gx.solve, *problem, method="enumerate", time_limit=0.05).status is gx.Status.TIME_LIMIT
    assert PROOF not in quietly(gx.solve, *problem, method=Enumerate(effort=0.01)).message
    assert "too large" in gx.all_solutions(*knapsack(300, odd=1)).message


@pytest.mark.parametrize(("m", "n", "count"), [(0, 0, 1), (2, 0, 0)])
def test_empty_dimensions(m, n, count):
    found = gx.all_solutions(np.zeros((m, n)), np.zeros((m, n)), np.ones(m))
    assert (found.x.shape, found.complete) == ((count, n), True)


@pytest.mark.parametrize(
    ("M", "q", "options", "error", "words"),
    [
        (np.ones((3, 2, 2)), [1, 1], {}, ValueError, "one problem"),
        (np.eye(2), np.ones((3, 2)), {}, ValueError, "one problem"),
        (scipy.sparse.linalg.aslinearoperator(np.eye(2)), [1, 1], {}, ValueError, "matrix-free"),
        (np.full((2, 2), np.nan), [1, 1], {}, ValueError, "NaN"),
        (np.eye(2), [1, 1], {"max_solutions": 0}, ValueError, "max_solutions"),
        (np.eye(2), [1, 1], {"max_solutions": 1.5}, TypeError, "max_solutions"),
        (np.eye(2), [1, 1], {"time_limit": -1}, ValueError, "time_limit"),
    ],
)
def test_bad_arguments_are_named(M, q, options, error, words):
    with pytest.raises(error, match=words):
        gx.all_lcp_solutions(M, q, **options)
    with pytest.raises(error, match=words):
        gx.all_solutions(M, 1, q, **options)


def test_a_permuted_block_triangular_matrix_is_split_into_its_blocks():
    M = scipy.sparse.csr_array(triangular(60, 3, seed=0)[0])
    rows = np.random.default_rng(0).permutation(60)
    assert Matrices(M[rows], 0 * M, is_equation=True).split.widths.tolist() == [3] * 20


@pytest.mark.parametrize("method", ["enumerate", gx.methods.Auto(fused=False)], ids=["enumerate", "auto"])
@pytest.mark.parametrize(("n", "width"), [(100, 1), (300, 1), (120, 4)])
def test_triangular_problems(method, n, width):
    for seed in range(2):
        M, q = triangular(n, width, seed)
        assert lcp_residual(M, q, gx.solve_lcp(M, q, method=method).x) <= 1e-8


def test_independent_hard_blocks():
    parts = [knapsack(n) for n in [6, 7, 8] * 5]
    A, B = (scipy.sparse.block_diag([part[k] for part in parts], format="csr") for k in (0, 1))
    b = np.concatenate([part[2] for part in parts])
    assert residual(A, B, b, gx.solve(A, B, b, method="enumerate").x) <= 1e-8
    b[-1] += 1
    assert_lists(gx.all_solutions(A, B, b), [])


def test_the_default_ends_in_a_search():
    assert gx.solve(*knapsack(12)).method.endswith("enumerate")
    tall = quietly(gx.solve, *knapsack(8, odd=1))
    assert (tall.status, PROOF in tall.message) == (gx.Status.LEAST_SQUARES, True)
    square = quietly(gx.solve, np.eye(3) / 2 + 0.1, 1, np.ones(3))
    assert (square.status, PROOF in square.message) == (gx.Status.STALLED, True)


def test_a_tolerance_that_admits_the_noise_is_met():
    A, B, b = knapsack(8)
    assert gx.solve(A, B, b + 1e-4 * np.cos(np.arange(9)), method="enumerate", rtol=1e-3).success
