"""The whole-solve kernel for dense equations, checked against planted solutions and NumPy's residuals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from twins import Twins

import gave_xp as gx
from gave_xp._kernels.cpu import threads
from gave_xp._policy import equation as policy

SHAPES = [(1, 1), (13, 13), (70, 70), (230, 230), (40, 11), (260, 90)]
ROUTES = [(14, 14), (220, 220), (40, 12), (260, 90)]  # small and large, square and tall


def with_spectrum(rng, m, values):
    U = np.linalg.qr(rng.standard_normal((m, len(values))))[0]
    V = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return (U * values) @ V.T


def problem(m, n, kappa=4.0, coupling=1.0, seed=0):
    rng = np.random.default_rng(seed)
    A = with_spectrum(rng, m, np.geomspace(2, 2 * kappa, n))
    B = with_spectrum(rng, m, np.linspace(0.5, 1, n)) * coupling
    x = rng.standard_normal(n)
    return A, B, A @ x - B @ abs(x), x


def solve(A, B, b, x0=None, rtol=1e-8, atol=0.0, maxiter=1000, single=False):
    return Twins(policy, A, B).solve(b, x0, rtol, atol, maxiter, single)


def residual(A, B, b, x):
    return np.linalg.norm(A @ x - B @ abs(x) - b)


def assert_solves(answer, A, B, b, rtol=1e-8):
    assert answer.solved
    assert residual(A, B, b, answer.x) <= 1.001 * rtol * np.linalg.norm(b)
    assert answer.residual_norm == pytest.approx(residual(A, B, b, answer.x), abs=1e-13 * np.linalg.norm(b))


def assert_gives_up(answer):
    assert not answer.solved
    assert np.isnan(answer.x[0])
    assert answer.nit < 60


def two_blocks(first, second):
    return np.block([[first, np.zeros_like(second)], [np.zeros_like(first), second]])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("kappa", "coupling"), [(4, 1), (1.5, 1.9), (1e3, 1), (1e6, 1)])
def test_finds_the_planted_solution(shape, kappa, coupling):
    A, B, b, planted = problem(*shape, kappa, coupling)
    answer = solve(A, B, b, rtol=1e-12)
    assert_solves(answer, A, B, b, 1e-12)
    assert answer.start_norm == pytest.approx(np.linalg.norm(b))
    np.testing.assert_allclose(answer.x, planted, atol=1e-10 * kappa)


@pytest.mark.parametrize("n", [9, 210])
def test_takes_a_number_or_a_diagonal_for_B(n):
    A, _, b, _ = problem(n, n)
    diagonal = np.linspace(-1.9, 1.9, n)
    assert_solves(solve(A, diagonal, b), A, np.diag(diagonal), b)
    assert_solves(solve(A, 1.5, b), A, 1.5 * np.eye(n), b)
    assert solve(A, 0.0, b).nit == 1


@pytest.mark.parametrize("n", [9, 70])
def test_refactorises_where_picard_diverges(n):
    rng = np.random.default_rng(1)
    M = with_spectrum(rng, n, np.geomspace(0.2, 30, n))
    A = M @ M.T + np.eye(n)
    B = np.eye(n) - M @ M.T
    b = rng.standard_normal(n)
    answer = solve(A, B, b)
    assert_solves(answer, A, B, b)
    assert answer.method == "newton"


@pytest.mark.parametrize("shape", ROUTES)
def test_any_layout_is_read_and_left_alone(shape):
    A, B, b, planted = problem(*shape)
    for arrange in (np.asfortranarray, threads.frozen, lambda M: np.repeat(M, 2, axis=-1)[..., ::2]):
        originals = A, B, b, planted + 0.5
        given = [arrange(array.copy()) for array in originals]
        assert_solves(solve(*given), A, B, b)
        assert all(map(np.array_equal, given, originals))


@pytest.mark.parametrize("shape", ROUTES)
def test_starts_limits_and_single_precision(shape):
    A, B, b, planted = problem(*shape)
    answer = solve(A, B, b, planted, maxiter=10**30)
    assert (answer.solved, answer.nit) == (True, 0)
    assert answer.x is not planted
    assert solve(A, B, b, atol=2 * np.linalg.norm(b)).nit == 0
    answer = solve(A, B, b, maxiter=1)
    assert (answer.solved, answer.nit) == (False, 1)
    assert_gives_up(solve(A, B, b, rtol=0.0, maxiter=10**30))

    answer = solve(A, B, b, rtol=1e-5, single=True)
    assert_solves(answer, A, B, b, 1e-5)
    assert np.array_equal(answer.x, answer.x.astype(np.float32))
    assert_gives_up(solve(A, B, b, rtol=1e-10, single=True))


@pytest.mark.parametrize("shape", [(7, 7), (40, 40), (110, 110), (20, 6), (130, 45)])
@pytest.mark.parametrize("scaled", ["b", "rows", "columns"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_independent_blocks_in_other_units_both_come_out_right(shape, scaled, unit):
    A1, B1, b1, x1 = problem(*shape, coupling=0.01)
    A2, B2, b2, x2 = problem(*shape, kappa=1.5, coupling=1.9, seed=1)
    matrix_unit = 1 if scaled == "b" else unit
    b_unit = 1 if scaled == "columns" else unit
    A = two_blocks(A1, A2 * matrix_unit)
    B = two_blocks(B1, B2 * matrix_unit)
    b = np.concatenate([b1, b2 * b_unit])
    kept = Twins(policy, A, B, earlier_solves=99)
    answers = [solve(A, B, b)] + [kept.solve(b, None, 1e-8, 0.0, 1000, False) for _ in range(34)]
    for answer in answers:
        assert_solves(answer, A, B, b)
        first, second = np.split(answer.x, 2)
        np.testing.assert_allclose(first, x1, atol=2e-3)
        np.testing.assert_allclose(second * matrix_unit / b_unit, x2, atol=2e-3)


@pytest.mark.parametrize("n", [12, 220])
def test_rows_of_rounding_noise_cost_little(n):
    A, B, _, planted = problem(n, n, coupling=0.5)
    planted[: n // 3] = 0
    A[: n // 3, n // 3 :] = 0
    B[: n // 3, n // 3 :] = 0
    A += 8 * np.eye(n)
    b = A @ planted - B @ abs(planted)
    answer = solve(A, B, b, planted + 1e-17)
    assert (answer.solved, answer.nit) == (True, 0)
    assert_solves(solve(A, B, b), A, B, b)


@pytest.mark.parametrize("shape", ROUTES)
def test_gives_up_on_bad_numbers(shape):
    *data, planted = problem(*shape)
    for bad in (np.nan, np.inf):
        for which in range(4):
            given = [array.copy() for array in (*data, planted)]
            given[which].flat[-1] = bad
            assert_gives_up(solve(*given))
            if which < 3:
                assert_gives_up(solve(*given[:3]))
                assert_gives_up(solve(*given[:3], atol=1e50))
    A, B, b = data
    for size in (0, 1e-200, 1e200):
        assert_gives_up(solve(A, B, b * size))
    assert_gives_up(solve(0 * A, B, b))


@pytest.mark.parametrize("shape", ROUTES)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_beyond_float32(shape, unit):
    A, B, b, _ = problem(*shape)
    assert_solves(solve(A * unit, B * unit, b), A * unit, B * unit, b)
    assert_solves(solve(A, B, b * unit), A, B, b * unit)


@pytest.mark.parametrize("n", [3, 70])
def test_gives_up_without_a_solution(n):
    assert_gives_up(solve(np.eye(n), 2.0, np.ones(n)))  # Newton's method cycles
    assert_gives_up(solve(np.eye(n), np.eye(n), np.ones(n), np.full(n, 1e20)))  # large terms cancel
    A, B, b, _ = problem(2 * n, n)
    assert_gives_up(solve(A, B, b + 0.01))


@pytest.mark.parametrize("shape", [(30, 30), (221, 221), (260, 90)])
@pytest.mark.parametrize("order", "CF")
def test_a_kept_object_agrees(shape, order):
    A, B, _, x = problem(*shape, kappa=30)
    kept = Twins(policy, np.asarray(A, order=order), np.asarray(B, order=order), earlier_solves=99)
    rng = np.random.default_rng(2)
    for _ in range(40):
        planted = x + 0.1 * rng.standard_normal(len(x))
        b = A @ planted - B @ abs(planted)
        answer = kept.solve(b, x, 1e-8, 0.0, 1000, False)
        assert_solves(answer, A, B, b)
        assert answer.start_norm == pytest.approx(residual(A, B, b, x))
        x = answer.x
    assert answer.method == "picard" or len(x) < 24
    assert_gives_up(kept.solve(b * np.nan, x, 1e-8, 0.0, 1000, False))
    assert not kept.solve(b, None, 1e-8, 0.0, 1, False).solved


def test_threads_may_share_a_kept_object():
    A, B, b, _ = problem(221, 221)
    kept = Twins(policy, A, B, earlier_solves=99)
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda k: kept.solve(k * b, None, 1e-8, 0.0, 1000, False), range(1, 25)))
    for k, answer in enumerate(answers, 1):
        assert_solves(answer, A, B, k * b)


@pytest.mark.parametrize(("shape", "members"), [((7, 7), 1002), ((50, 50), 36), ((210, 210), 6)])
@pytest.mark.parametrize("groups", [(3, 3), (1, 3), (3, 1)])
def test_batches(shape, members, groups, monkeypatch):
    problems = [problem(*shape, seed=seed) for seed in range(3)]
    A = np.array([p[0] for p in problems[: groups[0]]])
    B = np.array([p[1] for p in problems[: groups[1]]])
    A[-1] = 3 * np.eye(shape[0])[::-1]  # needs pivoting
    b = np.random.default_rng(3).standard_normal((members, shape[0]))
    b[1, 0] = np.nan
    answer = Twins(policy, A, B).solve_many(b, None, 1e-8, 0.0, 1000, False)
    assert np.flatnonzero(~answer.solved).tolist() == [1]
    assert np.isnan(answer.x[1, 0])
    for k in np.flatnonzero(answer.solved):
        own = A[k * len(A) // members], B[k * len(B) // members], b[k]
        assert residual(*own, answer.x[k]) <= 1.001e-8 * np.linalg.norm(b[k])
    np.testing.assert_allclose(answer.start_norm, np.linalg.norm(b, axis=1))
    assert not Twins(policy, A, B).solve_many(b, answer.x, 1e-8, 0.0, 1000, False).nit.any()
    assert Twins(policy, A, B).solve_many(b, None, 1e-8, 0.0, 1, False).nit.max() == 1

    monkeypatch.setattr(threads, "thread_limit", lambda: 1)
    alone = Twins(policy, A, B).solve_many(b, None, 1e-8, 0.0, 1000, False)
    assert np.array_equal(alone.x, answer.x, equal_nan=True)


@pytest.mark.parametrize("is_singular", [False, True])
def test_a_few_hundred_unknowns_take_newtons_method_on_pivoted_factors(is_singular):
    A, B, _, x = gx.gallery.paper(230, 230, rng=0)
    if is_singular:
        A[:, 0] = B[:, 0] = 0
    result = gx.solve(A, B, A @ x - B @ abs(x))
    assert is_singular or (result.method == "newton" and result.nit <= 25)
    np.testing.assert_allclose(result.x[1:], x[1:], atol=1e-6)
