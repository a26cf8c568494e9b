"""The certificates agree with the paper's formulas and with what the solver does, and are never false."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import gave_xp as gx
from gave_xp.gallery import paper
from gave_xp.methods import RIM
from gave_xp.theory import certify_unique, convergence_factor, error_bound, zeta_range

SKETCHES = ["partition", "uniform", "gaussian"]
seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def dominant(m, n, weight=0.3, seed=0):
    A, B, _, x = paper(m, n, 1.5, 2, rng=seed)
    return A, weight * B, A @ x - weight * B @ abs(x), x


def partition(A, size, seed):
    """The sketches of partition sampling and their probabilities."""
    order = np.random.default_rng(seed).permutation(len(A))
    sketches = [np.eye(len(A))[:, order[start : start + size]] for start in range(0, len(A), size)]
    weights = np.array([np.linalg.norm(A.T @ S, 2) ** 2 for S in sketches])
    return sketches, weights / weights.sum()


def factor_by_definition(A, B, sketches, probabilities, zeta):
    """The theorem letter by letter, with ε found by search."""
    H = sum(p * S @ S.T / np.linalg.norm(A.T @ S, 2) ** 2 for S, p in zip(sketches, probabilities, strict=True))
    least_lambda = min(np.linalg.cond(A.T @ S) ** -2 for S in sketches)
    c = d = 1.0
    if zeta != 1:
        epsilon = np.linspace(0, zeta / abs(1 - zeta), 400_001)[1:]
        sign = 1 if zeta < 1 else -1
        c = (2 - zeta) * (1 - (1 + sign * epsilon) * (1 - zeta))
        d = (2 - zeta) * (1 + (1 / epsilon + sign) * abs(1 - zeta))
    return np.min(1 - c * np.linalg.eigvalsh(A.T @ H @ A)[0] + d / least_lambda * np.linalg.eigvalsh(B.T @ H @ B)[-1])


@pytest.mark.parametrize("zeta", [0.1, 0.7, 1.0, 1.4, 1.95])
@pytest.mark.parametrize("weight", [0.3, 8])
@pytest.mark.parametrize("size", [1, 4, 7])
def test_the_factor_is_the_papers(zeta, weight, size):
    A, B, _, _ = dominant(30, 12, weight)
    expected = factor_by_definition(A, B, *partition(A, size, 5), zeta)
    assert convergence_factor(A, B, RIM(block_size=size, zeta=zeta), rng=5) == pytest.approx(expected, rel=1e-8)


def test_the_uniform_estimate_is_near_the_sum_over_all_sketches():
    A, B, _, _ = dominant(11, 6, 0.05)
    A *= np.linspace(1, 3, 11)[:, None]
    sketches = [np.eye(11)[:, rows] for rows in itertools.combinations(range(11), 2)]
    exact = factor_by_definition(A, B, sketches, np.full(55, 1 / 55), 1.0)
    assert 1 - convergence_factor(A, B, RIM("uniform", block_size=2), rng=0) == pytest.approx(1 - exact, rel=0.05)


def test_the_gaussian_estimate_is_near_a_plain_average():
    A, B, _, _ = dominant(14, 10, 1.0)
    sketches = np.random.default_rng(1).standard_normal((3000, 14, 6))
    H = np.mean([S @ S.T / np.linalg.norm(A.T @ S, 2) ** 2 for S in sketches], axis=0)
    gain = np.linalg.eigvalsh(A.T @ H @ A)[0] - np.linalg.eigvalsh(B.T @ H @ B)[-1]
    # The constant step leaves out Λ_min, which falls without limit as the sample grows.
    constant = convergence_factor(A, B, RIM("gaussian", "constant", block_size=6), rng=0)
    assert 1 - constant == pytest.approx(gain, rel=0.1)
    assert convergence_factor(A, B, RIM("gaussian", block_size=6), rng=0) > constant


@seeded
@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0.05, 1.95), st.floats(0, 2), st.booleans())
def test_the_exact_expectation_of_a_step_respects_the_factor(seed, size, zeta, weight, polyak):
    A, B, b, solution = dominant(13, 6, weight, seed)
    a = zeta / 2
    method = RIM(block_size=size, zeta=zeta) if polyak else RIM(step="constant", block_size=size, a=a)
    factor = convergence_factor(A, B, method, rng=seed)
    # The direction that A stretches least is where the bound is tightest.
    for error in (np.linalg.svd(A).Vh[-1], -solution / np.linalg.norm(solution)):
        x, expectation = solution + error, 0.0
        for S, probability in zip(*partition(A, size, seed), strict=True):
            s = S.T @ (A @ x - B @ abs(x) - b)
            g = A.T @ S @ s
            step = (2 - zeta) * (s @ s) / (g @ g) if polyak else a / np.linalg.norm(A.T @ S, 2) ** 2
            expectation += probability * np.sum((error - step * g) ** 2)
        assert expectation <= factor + 1e-12


@pytest.mark.parametrize(
    "method",
    [
        RIM(block_size=1),
        RIM(block_size=5, zeta=0.8),
        RIM(block_size=5, zeta=1.5),
        RIM(step="constant", block_size=12, a=0.7),
        RIM("uniform", block_size=4),
        RIM("gaussian", block_size=4),
    ],
)
def test_the_mean_observed_contraction_respects_the_factor(method):
    A, B, b, x = dominant(48, 16, 0.2)
    observed, promised = [], []
    for seed in range(12):
        with pytest.warns(gx.ConvergenceWarning):
            result = gx.solve(A, B, b, method=method, rtol=0, maxiter=96, rng=seed)
        observed.append(np.sum((result.x - x) ** 2) / np.sum(x**2))
        promised.append(convergence_factor(A, B, method, rng=seed) ** result.nit)
    assert np.mean(observed) <= np.mean(promised) < 0.5


def test_the_factor_describes_the_partition_that_the_solver_draws():
    A, B, b, _ = dominant(12, 8)
    for seed in range(5):
        with pytest.warns(gx.ConvergenceWarning):
            x = gx.solve(A, B, b, method=RIM(block_size=3), maxiter=1, rng=seed).x
        directions = [A.T @ S @ S.T @ b for S in partition(A, 3, seed)[0]]
        assert max(g @ x / np.linalg.norm(g) for g in directions) == pytest.approx(np.linalg.norm(x))


def test_the_factor_is_below_one_just_in_the_range_of_zeta():
    A, B, _, _ = dominant(40, 20)
    low, high = zeta_range(A, B, RIM(block_size=4, zeta=0.01), rng=0)
    assert 0 < low < 1 < high == 2
    for zeta in (low / 10, low - 1e-6, low + 1e-6, 1, 1.999):
        assert (convergence_factor(A, B, RIM(block_size=4, zeta=zeta), rng=0) < 1) == (zeta > low)
    assert zeta_range(A, 0 * B, RIM(block_size=4), rng=0) == (0, 2)
    assert zeta_range(A, 8 * B, RIM(block_size=4), rng=0) is None


@pytest.mark.parametrize("sketch", SKETCHES)
def test_nothing_is_certified_without_full_column_rank(sketch):
    tall = dominant(20, 6)[0]
    repeated = np.column_stack([tall, tall @ np.arange(6) / 7])
    for A in (repeated, tall.T, np.zeros((4, 4))):
        assert convergence_factor(A, 0 * A, RIM(sketch, block_size=2), rng=0) == math.inf
        assert zeta_range(A, 0 * A, RIM(sketch, block_size=2), rng=0) is None
        assert not certify_unique(A, 0 * A)
        assert error_bound(A, 0 * A, np.zeros(len(A)), np.zeros(A.shape[1])) == math.inf


@pytest.mark.parametrize("sketch", SKETCHES)
def test_blocks_taller_than_wide_leave_only_the_constant_step_certified(sketch):
    A, B, _, _ = dominant(40, 5)
    assert convergence_factor(A, B, RIM(sketch, block_size=6), rng=0) == math.inf
    assert convergence_factor(A, B, RIM(sketch, "constant", block_size=6), rng=0) < 1


@pytest.mark.parametrize("multiple", [0.0, 0.3])
def test_dependent_rows_in_a_block_void_the_factor(multiple):
    A, B, _, _ = dominant(20, 8)
    first, second = np.random.default_rng(0).permutation(20)[:2]
    A[second] = multiple * A[first]
    assert convergence_factor(A, B, RIM(block_size=2), rng=0) == math.inf


@pytest.mark.parametrize("sketch", ["partition", "uniform"])
def test_zero_blocks_are_left_out(sketch):
    A, B = np.vstack([2 * np.eye(3), np.zeros((1, 3))]), np.vstack([np.eye(3), np.full(3, 9.0)])
    chance = 1 / 3 if sketch == "partition" else 1 / 4
    assert convergence_factor(A, B, RIM(sketch, block_size=1), rng=0) == pytest.approx(1 - chance * 3 / 4)


def everything(A, B, b, x, sketch="partition"):
    method = RIM(sketch, block_size=3)
    factor, (low, _) = convergence_factor(A, B, method, rng=0), zeta_range(A, B, method, rng=0)
    return factor, low, float(certify_unique(A, B)), error_bound(A, B, b, x)


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize("unit", [1e-200, 1e-20, 1e20, 1e200])
def test_units_do_not_matter(sketch, unit):
    A, B, b, x = dominant(20, 10, 0.1)
    expected = everything(A, B, b, x + 1, sketch)
    assert everything(unit * A, unit * B, unit * b, x + 1, sketch) == pytest.approx(expected)


def test_every_form_of_input_gives_the_same_answers():
    A, _, b, x = dominant(10, 10)
    B = 0.25 * np.eye(10)
    expected = pytest.approx(everything(A, B, b, x))
    assert everything(A, 0.25, b[:, None], x) == expected
    assert everything(A.tolist(), [0.25] * 10, b.tolist(), x.tolist()) == expected
    assert everything(scipy.sparse.coo_matrix(A), scipy.sparse.csc_array(B, dtype=np.float32), b, x) == expected
    assert convergence_factor([[2]], 1, "rabk-ps") == pytest.approx(0.25)


def test_tensors_give_the_same_answers():
    torch = pytest.importorskip("torch")
    problem = dominant(12, 10)
    tensors = [torch.tensor(array, requires_grad=True) for array in problem]
    assert everything(*tensors) == everything(*problem)
    assert everything(tensors[0].to_sparse(), *tensors[1:]) == pytest.approx(everything(*problem))


@seeded
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(0, 8), st.floats(0, 1.99), st.integers(-8, 3))
def test_the_error_bound_holds_and_is_the_formula(seed, n, extra_rows, weight, exponent):
    A, B, b, solution = dominant(n + extra_rows, n, weight, seed)
    x = solution + 10.0**exponent * np.random.default_rng(seed).standard_normal(n)
    bound = error_bound(A, B, b, x)
    assert certify_unique(A, B)
    assert np.linalg.norm(x - solution) <= bound + 1e-12  # b is rounded, which moves the solution a little
    formula = np.linalg.norm(A @ x - B @ abs(x) - b) / (2 - np.linalg.norm(B, 2))
    assert bound == pytest.approx(formula, rel=1e-3)


def test_the_error_bound_holds_when_the_computed_residual_is_zero():
    x = 1 / 3
    assert 4 * x - abs(x) - 1 == 0
    assert abs(Fraction(x) - Fraction(1, 3)) <= error_bound([[4]], 1, [1], [x]) < 1e-14


def test_a_tie_is_never_certified_through_rounding():
    for seed in range(100):
        A, B, b, x = paper(4, 4, 1, 1, rng=seed)
        assert not certify_unique(A / 2, B)
        assert error_bound(A / 2, B, b, x) == math.inf
        assert convergence_factor(A / 2, B, "rabk-ps", rng=0) >= 1
        assert certify_unique(A / 2, B * (1 - 1e-12))


def test_a_large_sparse_square_problem_is_bounded_by_diagonal_dominance():
    M, _, x = gx.gallery.obstacle(300)
    A = M + 3 * scipy.sparse.eye_array(len(x))
    error = np.full(len(x), 1e-3)
    assert np.linalg.norm(error) <= error_bound(A, 1, A @ x - abs(x), x + error) <= 2.1 * np.linalg.norm(error)
    assert not certify_unique(A, 3.001)
    with pytest.raises(ValueError, match="A must be dense"):
        convergence_factor(A, 1, "rabk-ps")


def test_a_large_sparse_tall_problem_is_bounded_through_its_gram_matrix():
    A = scipy.sparse.vstack([scipy.sparse.diags_array(np.linspace(1, 2, 200))] * 900)
    B = scipy.sparse.eye_array(*A.shape)
    assert certify_unique(1e200 * A, 29.999e200 * B)
    assert not certify_unique(A, 30 * B)


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ((np.ones((2, 2, 2)), 1, [1, 1], [1, 1]), ValueError, "A"),
        ((np.ones((0, 0)), 1, [], []), ValueError, "A"),
        ((1j * np.eye(2), 1, [1, 1], [1, 1]), TypeError, "A"),
        ((np.ones((3, 2)), 1, [1, 1, 1], [1, 1]), ValueError, "B"),
        ((np.eye(2), scipy.sparse.coo_array([1, 1]), [1, 1], [1, 1]), ValueError, "B"),
        ((np.eye(2), np.nan, [1, 1], [1, 1]), ValueError, "B"),
        ((np.eye(2), 0.5, [1, 1, 1], [1, 1]), ValueError, "b"),
        ((np.eye(2), 0.5, [1, 1], [1, np.inf]), ValueError, "x"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, name):
    with pytest.raises(error, match=f"^{name} "):
        error_bound(*arguments)


@pytest.mark.parametrize("method", ["auto", "newton", "accelerated", "no-such-method", RIM(direction="jacobian")])
@pytest.mark.parametrize("function", [convergence_factor, zeta_range])
def test_methods_outside_the_theorem_are_refused(function, method):
    with pytest.raises(ValueError, match="method"):
        function(np.eye(2), 0.5, method)


def test_the_constant_step_has_no_range_of_zeta():
    with pytest.raises(ValueError, match="has no zeta"):
        zeta_range(np.eye(2), 0.5, "rabk")


def with_spectral_radius(n, radius, seed):
    """A problem in wild units, on which the singular values prove nothing."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((2, n, n))
    B *= radius / abs(np.linalg.eigvals(abs(np.linalg.solve(A, B)))).max()
    rows, columns = 2.0 ** rng.integers(-30, 30, (2, n))
    return rows[:, None] * A * columns, rows[:, None] * B * columns, rng.standard_normal(n) / columns


@pytest.mark.parametrize("seed", range(10))
def test_the_spectral_radius_certifies_just_below_one(seed):
    assert certify_unique(*with_spectral_radius(8, 1 - 1e-6, seed)[:2])
    assert not certify_unique(*with_spectral_radius(8, 1 + 1e-12, seed)[:2])


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_by_the_spectral_radius_holds_and_is_the_formula(seed):
    A, B, solution = with_spectral_radius(6, 0.8, seed)
    b = A @ solution - B @ abs(solution)
    x = solution * np.random.default_rng(seed).uniform(-1, 2, 6)
    bound = error_bound(A, B, b, x)
    inverse = np.linalg.inv(A / abs(A).max(axis=1, keepdims=True)) / abs(A).max(axis=1)
    powers = [np.linalg.matrix_power(abs(inverse @ B), k) for k in range(100)]
    assert np.linalg.norm(x - solution) <= bound
    assert bound == pytest.approx(np.linalg.norm(sum(powers) @ abs(inverse @ (A @ x - B @ abs(x) - b))), rel=1e-4)


def test_a_radius_of_zero_certifies_a_large_B_and_one_of_exactly_one_does_not():
    assert certify_unique(np.eye(60), np.tril(np.full((60, 60), 3.0), -1))
    assert not certify_unique(3 * np.eye(3), np.ones((3, 3)))
    assert not certify_unique(np.ones((2, 2)), 0)


def test_a_large_sparse_problem_is_certified_by_its_rows_alone():
    n = 6000
    rows = scipy.sparse.diags_array(np.logspace(-3, 3, n))
    A = rows @ scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    x = np.cos(np.arange(n))
    assert 1e-3 * math.sqrt(n) <= error_bound(A, rows, A @ x - rows @ abs(x), x + 1e-3) <= 4e-3 * math.sqrt(n)
    assert not certify_unique(A, 2.001 * rows)
