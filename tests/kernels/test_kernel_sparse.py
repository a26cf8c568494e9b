"""The host engines for large sparse problems, against SciPy and against planted solutions."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from meshes import canonical, markov, mesh, nine_point, planted_lcp, rough_medium, shuffled, violation
from scipy.sparse.csgraph import connected_components

from gave_xp._kernels.cpu.relaxation.gauss_seidel import EquationSweeps
from gave_xp._kernels.cpu.relaxation.sor import ProjectedSOR
from gave_xp._kernels.cpu.survey import components, survey


def relax(M, q, lower, upper, goal=1e-10):
    """The first answer that is claimed to meet the goal, and the sweeps that it took."""
    solver = ProjectedSOR(M, M.diagonal())
    total = 0
    for x, sweeps, estimate, _ in solver.iterate(q, lower, upper, np.zeros(len(q)), goal):
        total += sweeps
        assert total < 5000
        if estimate <= 1:
            return x, total
    raise AssertionError("diverged")


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("density", [0, 0.01, 0.03, 0.3])
def test_survey_and_components_agree_with_dense_arithmetic(density, index_type):
    rng = np.random.default_rng(1)
    M = canonical(sp.random_array((60, 60), density=density, rng=rng), index_type)
    M.data -= 0.5
    M.data[::4] = 0
    dense = M.toarray()
    facts = survey(M)
    np.testing.assert_array_equal(facts.diagonal, dense.diagonal())
    np.testing.assert_allclose(facts.row_sums, abs(dense).sum(axis=1))
    np.testing.assert_array_equal(facts.row_max_abs, abs(dense).max(axis=1))
    np.testing.assert_array_equal(facts.column_max_abs, abs(dense).max(axis=0))

    count, labels = components(M)
    expected_count, expected = connected_components(sp.csr_array(dense), connection="weak")
    assert count == expected_count == labels.max() + 1
    np.testing.assert_array_equal(labels[:, None] == labels, expected[:, None] == expected)


# Each limit is far below the count of plain Gauss–Seidel, so it shows that ω, the order or extrapolation did its work.
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(
    ("M", "limit"),
    [
        (mesh(40), 250),
        (mesh(12, 3), 80),
        (mesh(100, 1), 500),
        (nine_point(40), 250),
        (rough_medium(40), 300),
        (mesh(40, wind=0.3), 150),
        (mesh(40, wind=20), 25),
        (mesh(40, wind=-20), 25),
        (canonical(markov(500), np.int64), 80),
    ],
)
def test_projected_sor_finds_the_planted_solution_quickly(M, limit, two_sided):
    q, lower, upper, planted = planted_lcp(M, two_sided)
    x, sweeps = relax(M, q, lower, upper)
    assert violation(M, q, lower, upper, x).max() <= 2e-10
    np.testing.assert_allclose(x, planted, atol=1e-7)
    assert sweeps <= limit


def test_shuffling_a_mesh_does_not_slow_projected_sor():
    M = mesh(40)
    problem = M, *planted_lcp(M)[:3]
    assert relax(*shuffled(*problem))[1] <= 1.2 * relax(*problem)[1]


def test_projected_sor_takes_a_new_goal_for_each_row_and_leaves_its_inputs_alone():
    M = mesh(10)
    q, lower, upper, _ = planted_lcp(M)
    start = np.ones(200)[::2]
    run = ProjectedSOR(M, M.diagonal()).iterate(q, lower, upper, start, 1e-3)
    rough = next(report for report in run if report.estimate <= 1).x
    kept = rough.copy()
    goal = np.geomspace(1e-12, 1e-9, 100)
    report = run.send(goal)
    while report.estimate > 1:
        report = next(run)
    assert (violation(M, q, lower, upper, report.x) <= 2 * goal).all()
    assert next(run).estimate < report.estimate
    assert (start == 1).all()
    np.testing.assert_array_equal(rough, kept)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_sweeps_do_not_depend_on_units(scale):
    M = mesh(20)
    q, lower, upper, planted = planted_lcp(M)
    x, sweeps = relax(M, scale * q, scale * lower, upper, goal=scale * 1e-10)
    np.testing.assert_allclose(x / scale, planted, atol=1e-7)
    assert sweeps <= 1.2 * relax(M, q, lower, upper)[1]


def test_projected_sor_retreats_when_a_few_unsymmetric_rows_make_it_unstable():
    M = canonical(sp.block_diag([mesh(30), [[1, 0.9], [-0.9, 1]]]))
    q, lower, upper, planted = planted_lcp(M)
    np.testing.assert_allclose(relax(M, q, lower, upper)[0], planted, atol=1e-7)


@pytest.mark.parametrize("q", [[-1.0, -1.0], [np.nan, 1.0]])
def test_sweeps_end_on_divergence(q):
    M = canonical([[1, -3], [-3, 1]])
    q = np.array(q)
    zero = np.zeros(2)
    for run in (
        ProjectedSOR(M, M.diagonal()).iterate(q, zero, None, zero, 1e-8),
        EquationSweeps(M, M.diagonal(), 0.5).iterate(q, zero, 1e-8),
    ):
        assert list(itertools.islice(run, 20))[-1].estimate == np.inf


@pytest.mark.parametrize("A", [mesh(15, wind=0.5), markov(200), mesh(1)])
def test_equation_sweeps_are_gauss_seidel_and_reach_the_solution(A):
    rng = np.random.default_rng(2)
    n = A.shape[0]
    A = canonical(sp.diags_array(rng.choice([-1.0, 1.0], n)) @ (A + 2 * sp.eye_array(n)))
    B = rng.uniform(-1, 1, n)
    planted = rng.standard_normal(n)
    b = A @ planted - B * abs(planted)
    solver = EquationSweeps(A, A.diagonal(), B)

    report = next(solver.iterate(b, np.zeros(n), 1e-1))
    dense = A.toarray()
    x = np.zeros(n)
    for _, i in itertools.product(range(report.sweeps), range(n)):
        t = b[i] - dense[i] @ x + dense[i, i] * x[i]
        x[i] = t / (dense[i, i] - B[i])
        if x[i] < 0:
            x[i] = t / (dense[i, i] + B[i])
    np.testing.assert_allclose(report.x, x, atol=1e-13)

    x = next(report for report in solver.iterate(b, np.zeros(n), 1e-10) if report.estimate <= 1).x
    assert np.linalg.norm(A @ x - B * abs(x) - b) <= 2e-10
