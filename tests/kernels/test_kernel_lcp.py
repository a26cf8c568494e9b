"""The compiled whole-solve kernels for the box LCP, against planted answers and a test written in NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.spatial
from twins import Twins

from gave_xp._kernels.cpu.lcp import bands, dense
from gave_xp._kernels.cpu.lcp import large as lcp_large
from gave_xp._policy import lcp as policy

EPS = np.finfo(float).eps
RTOL = 1e-8


def solve(M, q, lower=0.0, upper=np.inf, x0=None, rtol=RTOL, maxiter=10**30, single=False):
    solver = Twins(policy, M)
    return solver.solve(q, lower, upper, x0, rtol, 0.0, maxiter, single)


def assert_at_rounding_level(M, q, lower, upper, x, eps=EPS):
    w = M @ x + q
    excused = ((x == lower) & (w > 0)) | ((x == upper) & (w < 0))
    assert ((lower <= x) & (x <= upper)).all()
    assert (excused | (abs(w) <= (4 * eps + 20 * EPS) * (abs(q) + abs(M) @ abs(x)))).all()


def stencil(weights, n):
    reach = len(weights) // 2
    return sp.diags_array(np.array(weights, float), offsets=range(-reach, reach + 1), shape=(n, n), format="csr")


def definite(rng, n):
    G = rng.standard_normal((n, 2 * n))
    return G @ G.T / n


def monotone(rng, n):
    S = rng.standard_normal((n, n)) / n**0.5
    return definite(rng, n) + S - S.T


def banded(rng, n, below, above):
    M = np.triu(np.tril(rng.uniform(-1, 1, (n, n)), above), -below)
    return sp.csr_array(M + (1.1 + below + above) * np.eye(n))


MATRICES = {
    "cholesky": lambda rng: definite(rng, 37),
    "lu": lambda rng: monotone(rng, 37),
    "large cholesky": lambda rng: definite(rng, dense.LARGEST_CHOLESKY + 1),
    "large lu": lambda rng: monotone(rng, dense.LARGEST_LU + 1),
    "tridiagonal": lambda rng: banded(rng, 160, 1, 1),
    "band lu": lambda rng: banded(rng, 160, 3, 1),
    "band cholesky": lambda rng: stencil([1, -2, 7, -2, 1], 160),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=MATRICES)
def M(request, rng):
    return MATRICES[request.param](rng)


def planted(rng, M, degenerate=False):
    """q, bounds of every kind, and the answer."""
    n = M.shape[0]
    x = rng.standard_normal(n)
    kind = rng.integers(0, 5, n)  # at the lower bound, at the upper, between them, unbounded, fixed
    lower = x - np.choose(kind, [0, np.inf, 1, np.inf, 0])
    upper = x + np.choose(kind, [2, 0, 1, np.inf, 0])
    w = np.choose(kind, [1, -1, 0, 0, rng.standard_normal(n)]) * rng.uniform(0.2, 1, n)
    if degenerate:
        w *= rng.random(n) < 0.5
    return w - M @ x, lower, upper, x


def test_finds_the_planted_answer(rng, M):
    q, lower, upper, x = planted(rng, M)
    answer = solve(M, q, lower, upper)
    start = np.clip(0, lower, upper)
    assert answer.solved
    assert answer.method == "pivoting"
    assert np.array_equal(answer.x == lower, x == lower)
    assert np.array_equal(answer.x == upper, x == upper)
    assert abs(answer.x - x).max() < 1e-12
    assert abs(answer.extra - (M @ x + q)).max() < 1e-12
    assert answer.residual_norm < 1e-12
    assert answer.start_norm == pytest.approx(abs(start - np.clip(start - M @ start - q, lower, upper)).max())
    assert_at_rounding_level(M, q, lower, upper, answer.x)


def test_degenerate_problems_do_not_cycle(rng, M):
    q, lower, upper, x = planted(rng, M, degenerate=True)
    answer = solve(M, q, lower, upper)
    assert answer.solved
    assert answer.nit < 15
    assert abs(answer.x - x).max() < 1e-12


def test_warm_starts(rng, M):
    q, lower, upper, _ = planted(rng, M)
    x = solve(M, q, lower, upper).x
    again = solve(M, q, lower, upper, x)
    assert (again.solved, again.nit) == (True, 0)
    assert not np.shares_memory(again.x, x)
    nearby = solve(M, q * (1 + 1e-3 * rng.uniform(-1, 1, len(q))), lower, upper, x)
    assert (nearby.solved, nearby.nit) == (True, 1)


def test_units_do_not_matter(rng, M):
    q, lower, upper, x = planted(rng, M)
    rows, columns = 10 ** rng.uniform(-8, 8, (2, len(q)))
    scaled = sp.diags_array(rows) @ M @ sp.diags_array(columns)
    scaled = scaled.tocsr() if sp.issparse(M) else scaled
    answer = solve(scaled, rows * q, lower / columns, upper / columns)
    assert answer.solved
    assert abs(answer.x * columns - x).max() < 1e-11


def test_single_precision_is_rounded_before_it_is_verified(rng, M):
    q = rng.standard_normal(M.shape[0])
    answer = solve(M, q, rtol=1e-5, single=True)
    assert answer.solved
    assert np.array_equal(answer.x, answer.x.astype(np.float32))
    assert abs(answer.extra - (M @ answer.x + q)).max() < 1e-12
    assert_at_rounding_level(M, q, 0, np.inf, answer.x, np.finfo(np.float32).eps)


def test_a_settled_answer_that_fails_the_test_is_handed_on(rng, M):
    q, lower, upper, x = planted(rng, M)
    answer = solve(M, q, lower, upper, rtol=0.0)
    assert not answer.solved
    assert abs(answer.x - x).max() < 1e-12


@pytest.mark.parametrize("maxiter", [1, 2])
def test_maxiter(rng, M, maxiter):
    q, lower, upper, _ = planted(rng, M)
    answer = solve(M, q, lower, upper, maxiter=maxiter)
    assert answer.nit <= maxiter
    assert ((lower <= answer.x) & (answer.x <= upper)).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["M", "q", "lower", "x0"])
@pytest.mark.parametrize("others", [1.0, -1.0])
def test_bad_numbers_are_refused_even_where_the_answer_ignores_them(M, where, bad, others):
    n = M.shape[0]
    data = {"M": M, "q": np.full(n, others), "lower": np.zeros(n), "upper": np.full(n, np.inf), "x0": np.zeros(n)}
    data["q"][-2:] = 1e3
    data[where][(n - 1, n - 2) if where == "M" else n - 1] = bad
    answer = solve(**data)
    assert not answer.solved
    assert np.isnan(answer.x[0])


def test_crossed_bounds_are_refused(M):
    assert not solve(M, np.ones(M.shape[0]), 1.0, 0.0).solved


def test_a_problem_without_a_solution_is_given_up(M):
    answer = solve(-abs(M), -np.ones(M.shape[0]))
    assert not answer.solved
    assert np.isnan(answer.x[0])
    assert answer.nit < 300


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_a_singular_matrix_gives_no_huge_answer(rng, storage):
    for _ in range(50):
        difference = np.diff(np.eye(6), axis=0) * rng.random((5, 1))
        answer = solve(storage(difference.T @ difference), -rng.random(6))
        assert not answer.solved
        assert np.isnan(answer.x[0])


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("n", range(1, 11))
def test_the_smallest_orders(rng, storage, n):
    for M in definite(rng, n), monotone(rng, n):
        q, lower, upper, x = planted(rng, M)
        answer = solve(storage(M), q, lower, upper)
        assert answer.solved
        assert np.allclose(answer.x, x, rtol=0, atol=1e-10)


def test_threads_share_a_solver_and_leave_its_inputs_alone(rng, M):
    q, lower, upper, _ = planted(rng, M)
    expected = solve(M, q, lower, upper).x
    strided = np.repeat(q, 2)[::2]
    strided.flags.writeable = False
    solver = Twins(policy, M if sp.issparse(M) else np.asfortranarray(M))
    with ThreadPoolExecutor(3) as pool:
        answers = pool.map(lambda _: solver.solve(strided, lower, upper, None, RTOL, 0.0, 99, False), range(6))
    assert all(np.array_equal(answer.x, expected) for answer in answers)


@pytest.mark.parametrize(("share", "passes"), [(0.8, True), (1.2, False)])
@pytest.mark.parametrize(
    ("rtol", "atol", "single", "limit"),
    [(1e-8, 0.0, False, 40 * EPS), (1e-5, 0.0, True, 2.0**-20), (0.0, 0.1, False, 0.1)],
)
def test_a_start_at_the_limits_of_the_quick_test(rtol, atol, single, limit, share, passes):
    q = np.array([-1 - share * limit, 3])
    answer = Twins(policy, np.eye(2)).solve(q, 0.0, np.inf, np.array([1.0, 0]), rtol, atol, 9, single)
    assert (answer.nit == 0) == passes


# Dense matrices


@pytest.mark.parametrize("n", [30, dense.LARGEST_CHOLESKY + 1])
def test_a_matrix_that_only_looks_symmetric(rng, n):
    M = definite(rng, n)
    M[2:-1, 2:-1] = monotone(rng, n - 3) + np.eye(n - 3)
    q, lower, upper, x = planted(rng, M)
    assert abs(solve(M, q, lower, upper).x - x).max() < 1e-10


def test_murtys_rule_breaks_a_cycle():
    """Exchanging every misplaced index goes round three active sets on this P-matrix."""
    M = np.array([[1.0, 0, 2], [2, 1, 0], [0, 2, 1]])
    for x0 in np.eye(3):
        answer = solve(M, -np.ones(3), x0=x0)
        assert answer.solved
        assert np.allclose(answer.x, 1 / 3)


@pytest.mark.parametrize("n", [150, 600])
def test_an_ill_conditioned_degenerate_problem_is_solved_or_handed_on(rng, n):
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    M = U * np.logspace(0, -8, n) @ U.T
    kind = rng.integers(0, 3, n)
    x = (kind == 0) * rng.random(n)
    assert abs(solve(M, (kind == 1) * rng.random(n) - M @ x).x - x).max() < 1e-6


def test_sweeps_spare_factorisations(rng):
    assert solve(definite(rng, 200), rng.standard_normal(200)).nit <= 2


def test_factors_are_reused_when_few_indices_change(rng, monkeypatch):
    made = []
    factors = lcp_large._Factors
    monkeypatch.setattr(lcp_large, "_Factors", lambda *args: made.append(1) or factors(*args))
    S = rng.standard_normal((500, 500)) / 500**0.5
    answer = solve(0.5 * np.eye(500) + S - S.T, rng.standard_normal(500))
    assert answer.solved
    assert len(made) < answer.nit


def test_a_batch_agrees_with_its_members(rng, monkeypatch):
    n = 24
    M = np.array([kind(rng, n) for kind in 10 * (definite, monotone)])
    q = rng.standard_normal((100, n))
    q[7, 3] = np.nan
    lower = -rng.random((100, n))
    upper = rng.random(n)
    batch = Twins(policy, M).solve_many(q, lower, upper, None, RTOL, 0.0, 99, False)
    assert np.flatnonzero(~batch.solved).tolist() == [7]
    assert np.isnan(batch.x[7, 0])
    for k in np.flatnonzero(batch.solved):
        alone = solve(M[k // 5], q[k], lower[k], upper)
        assert np.allclose(batch.x[k], alone.x, rtol=0, atol=1e-12)
        assert np.allclose(batch.extra[k], alone.extra, rtol=0, atol=1e-12)
        assert batch.start_norm[k] == pytest.approx(alone.start_norm)

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    serial = Twins(policy, M).solve_many(q, lower, upper, None, RTOL, 0.0, 99, False)
    assert np.array_equal(serial.x, batch.x, equal_nan=True)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_batch_solved_one_by_one(rng, is_dense):
    n = dense._LARGEST_SHARED + 1
    M = stencil([-1, 3, -1], n)
    solver = Twins(policy, M.toarray()[None]) if is_dense else Twins(policy, M)
    q = rng.standard_normal((3, n))
    batch = solver.solve_many(q, 0.0, np.ones(n), np.zeros((3, n)), RTOL, 0.0, 99, False)
    assert batch.solved.all()
    for k in range(3):
        assert_at_rounding_level(M, q[k], 0, 1, batch.x[k])


# Banded matrices


def test_bandwidths(rng):
    M = banded(rng, 20, 3, 5)
    diagonals, below = bands.of_csr(M, 9)
    assert (len(diagonals), below) == (9, 3)
    np.testing.assert_array_equal(diagonals[4, :-1], M.diagonal(1))
    assert bands.of_csr(M, 8) is None


def test_duplicates_are_summed():
    M = sp.csr_array(([1.0, 1, 1, 1, 1], [0, 0, 2, 1, 2], [0, 3, 4, 5]), shape=(3, 3))
    q = np.array([-5.0, -1, -1])
    assert solve(M, q).x == pytest.approx([2, 1, 1])


def test_a_tridiagonal_matrix_that_needs_row_exchanges():
    M = stencil([-1, 0, 1], 6)
    x = np.arange(1.0, 7)
    assert solve(M, -M @ x, -np.inf).x == pytest.approx(x)


def test_a_string_over_a_parabola_takes_two_passes():
    n = 100_000
    t = np.arange(1, n + 1) / (n + 1)
    parabola = 0.2 - 3 * (t - 0.5) ** 2
    contact = (0.55 / 3.5) ** 0.5
    s = np.minimum(t, 1 - t)
    exact = np.where(s < contact, s * s / 2 + (3 - 7 * contact) * s, parabola)
    answer = solve(stencil([-1, 2, -1], n), np.full(n, (n + 1.0) ** -2), parabola)
    assert answer.nit <= 3
    assert abs(answer.x - exact).max() < 1e-7


@pytest.mark.parametrize("gap", [np.inf, 0.1])
@pytest.mark.parametrize(
    ("weights", "most_solves"),
    [([-1, 2, -1], 8), ([-1.01, 2, -0.99], 8), ([1, -4, 6, -4, 1], 60), ([-0.2, -1.1, 2.4, -1, -0.1], 60)],
)
def test_several_contact_regions_from_a_cold_start(weights, most_solves, gap):
    n = 1500
    M = stencil(weights, n)
    t = np.arange(1, n + 1) / (n + 1)
    lower = 0.3 * np.sin(9 * np.pi * t) * np.sin(np.pi * t) - 0.02
    q = np.full(n, 1e-9)
    answer = solve(M, q, lower, lower + gap, rtol=1e-4)
    assert answer.solved
    assert answer.nit <= most_solves
    assert_at_rounding_level(M, q, lower, lower + gap, answer.x)


@pytest.mark.parametrize("direction", [1, -1])
def test_each_time_step_of_an_option_takes_one_pass(direction):
    M = stencil([-25, 51.001, -25], 400)
    payoff = np.maximum(1 - np.exp(direction * np.linspace(-1.5, 1.5, 400)), 0)
    solver = Twins(policy, M)
    value = payoff
    for step in range(10):
        answer = solver.solve(-value, payoff, np.inf, value, RTOL, 0.0, 99, False)
        assert answer.solved
        assert answer.nit == 1 or step == 0
        assert_at_rounding_level(M, -value, payoff, np.inf, answer.x)
        value = answer.x


@pytest.mark.parametrize("n", [5, 60, 500])
def test_a_load_that_is_noise_beside_its_neighbours_is_no_obstacle(rng, n):
    M = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    q = -rng.random(n)
    q[1:3] = 1e-18
    answer = solve(M, q)
    assert answer.solved
    np.testing.assert_allclose(answer.x, np.linalg.solve(M, -q))


@pytest.mark.parametrize("single", [False, True])
def test_a_solution_may_decay_until_it_underflows(single):
    """As an option's price does far from the strike, over short time steps."""
    M = stencil([-0.25, 1.5, -0.25], 1000)
    x = np.eye(1, 1000)[0]
    for _ in range(3):
        answer = solve(M, -x, x0=x, rtol=1e-5, single=single)
        exact = scipy.linalg.solve_banded((1, 1), np.full((3, 1000), [[-0.25], [1.5], [-0.25]]), x)
        x = answer.x
        assert answer.solved
        assert x[-1] == 0
        np.testing.assert_allclose(x, exact, rtol=1e-6, atol=1e-44)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csr_array.toarray])
def test_an_obstacle_without_a_load(layout):
    """The string is the least concave function above the obstacle."""
    heights = np.sin(np.linspace(0, 8, 60))
    answer = solve(layout(stencil([-1, 2, -1], 60)), np.zeros(60), lower=heights)
    points = np.c_[np.arange(-1, 61), np.r_[0, heights, 0]]
    corners = np.sort(scipy.spatial.ConvexHull(points).vertices)
    hull = points[corners][points[corners, 1] >= 0]
    assert answer.solved
    np.testing.assert_allclose(answer.x, np.interp(np.arange(60), *hull.T), atol=1e-12)
