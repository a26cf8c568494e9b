"""The host engines for large sparse problems, against SciPy and against planted solutions."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gave_xp._kernels.cpu.relaxation.gauss_seidel import EquationSweeps
from gave_xp._kernels.cpu.relaxation.sor import ProjectedSOR
from gave_xp._kernels.cpu.survey import components, survey
from gave_xp._linear.multigrid import Hierarchy


def canonical(matrix, index_type=np.int32):
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(index_type)
    matrix.indptr = matrix.indptr.astype(index_type)
    return matrix


def mesh(k, dimensions=2, wind=0.0):
    """Diffusion, with upwind convection along every axis."""
    bands = [-1 - max(wind, 0), 2 + abs(wind), -1 - max(-wind, 0)]
    line = sp.diags_array(bands, offsets=[-1, 0, 1], shape=(k, k), dtype=float)
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, line, format="csr")
    return canonical(matrix)


def nine_point(k):
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))
    return canonical(9 * sp.eye_array(k * k) - sp.kron(line, line))


def rough_medium(k):
    difference = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(k + 1, k))
    gradient = sp.vstack([sp.kron(sp.eye_array(k), difference), sp.kron(difference, sp.eye_array(k))])
    conductivity = np.random.default_rng(0).lognormal(size=gradient.shape[0])
    return canonical(gradient.T @ sp.diags_array(conductivity) @ gradient)


def markov(n, discount=0.99):
    rng = np.random.default_rng(0)
    where = np.repeat(np.arange(n), 6), rng.integers(0, n, 6 * n)
    moves = sp.csr_array((rng.dirichlet(np.ones(6), n).ravel(), where), shape=(n, n))
    return canonical(sp.eye_array(n) - discount * moves)


def planted_lcp(M, two_sided=False):
    """q, lower, upper and the solution. Runs of rows are at a bound, so that large regions are free."""
    n = M.shape[0]
    wave = np.sin(np.linspace(0, 9, n)) + 0.1 * np.cos(np.arange(n) / 7)
    lower = np.full(n, -0.9)
    lower[wave > 0] = -np.inf
    upper = None
    if two_sided:
        upper = np.full(n, 0.8)
        lower[n // 3] = upper[n // 3] = 0.25
    x = np.clip(wave, lower, upper)
    return 0.01 * (x - wave) - M @ x, lower, upper, x


def shuffled(M, *vectors):
    order = np.random.default_rng(0).permutation(M.shape[0])
    return canonical(M[order][:, order]), *(each if each is None else each[order] for each in vectors)


def violation(M, q, lower, upper, x):
    return abs(x - np.clip(x - (M @ x + q), lower, upper))


def relax(M, q, lower, upper, goal=1e-10, solver=None, **options):
    """The first answer that is claimed to meet the goal, and the sweeps that it took."""
    solver = solver or ProjectedSOR(M, M.diagonal())
    total = 0
    for x, sweeps, estimate, _ in solver.iterate(q, lower, upper, np.zeros(len(q)), goal, **options):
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


def test_projected_sor_remembers_omega_only_when_told():
    M = mesh(40)
    problem = M, *planted_lcp(M)[:3]
    solver = ProjectedSOR(M, M.diagonal())
    first, cold = relax(*problem, solver=solver, remember=True)
    assert relax(*problem, solver=solver, remember=True)[1] != cold
    np.testing.assert_array_equal(relax(*problem, solver=solver)[0], first)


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


def with_boundary_rows(k):
    """A mesh in physical units, whose first line of nodes is held by identity rows."""
    is_held = np.arange(k * k) < k
    return canonical(sp.diags_array(k * k * 1.0 * ~is_held) @ mesh(k) + sp.diags_array(1.0 * is_held))


def with_scaled_rows(M):
    return canonical(sp.diags_array(np.random.default_rng(0).lognormal(size=M.shape[0])) @ M)


def cycle_to_goal(M, q, lower, upper, start=None, hierarchy=None):
    """The first iterate within the goal, and its number."""
    hierarchy = hierarchy or Hierarchy(M)
    assert hierarchy.is_useful
    for count, x in enumerate(itertools.islice(hierarchy.iterate(q, lower, upper, start), 60), 1):
        if violation(M, q, lower, upper, x).max() <= 1e-10 * abs(q).max():
            return x, count
    raise AssertionError("no convergence")


@pytest.mark.parametrize("variant", ["one-sided", "two-sided", "shuffled"])
@pytest.mark.parametrize(
    "M",
    [
        mesh(60),
        canonical(mesh(14, 3), np.int64),
        mesh(2000, 1),
        nine_point(60),
        rough_medium(60),
        mesh(60, wind=0.05),
        mesh(60, wind=1),
        mesh(60, wind=-20),
        with_boundary_rows(60),
        with_scaled_rows(mesh(60)),
    ],
)
def test_multigrid_finds_the_planted_solution_in_a_few_iterations(M, variant):
    problem = M, *planted_lcp(M, two_sided=variant == "two-sided")
    if variant == "shuffled":
        problem = shuffled(*problem)
    x, count = cycle_to_goal(*problem[:4])
    np.testing.assert_allclose(x, problem[4], atol=1e-6)
    assert count <= 25


@pytest.mark.parametrize("k", [30, 200])
def test_multigrid_needs_no_more_iterations_on_a_finer_mesh(k):
    M = mesh(k)
    axis = np.linspace(-1, 1, k)
    dome = 0.5 - 2 * np.add.outer(axis**2, axis**2).ravel()
    assert cycle_to_goal(M, np.full(k * k, k**-2.0), dome, None)[1] <= 14


def test_multigrid_lowers_the_energy_from_any_start_and_keeps_nothing_between_solves():
    M = rough_medium(30)
    q, lower, upper, planted = planted_lcp(M, two_sided=True)
    start = np.random.default_rng(0).standard_normal(900)
    for array in (q, lower, upper, start, M.data, M.indices, M.indptr):
        array.flags.writeable = False
    hierarchy = Hierarchy(M)
    iterates = list(itertools.islice(hierarchy.iterate(q, lower, upper, start), 40))
    energies = [x @ (M @ x / 2 + q) for x in iterates]
    assert np.diff(energies).max() <= 1e-12
    np.testing.assert_allclose(iterates[-1], planted, atol=1e-8)
    np.testing.assert_array_equal(next(hierarchy.iterate(q, lower, upper, start)), iterates[0])


def test_multigrid_withdraws_corrections_that_do_harm():
    # Scaled columns defeat the interpolation, but the sweeps alone converge.
    scales = np.random.default_rng(0).lognormal(sigma=2, size=400)
    M = canonical(with_scaled_rows(mesh(20, wind=2)) @ sp.diags_array(scales))
    q, lower, upper, planted = planted_lcp(M)
    *_, x = itertools.islice(Hierarchy(M).iterate(q, lower, upper, None), 200)
    np.testing.assert_allclose(x, planted, atol=1e-6)


@pytest.mark.parametrize("M", [markov(3000), canonical(sp.eye_array(50)), canonical(abs(mesh(20))), mesh(1)])
def test_a_hierarchy_says_when_it_is_useless(M):
    assert not Hierarchy(M).is_useful
