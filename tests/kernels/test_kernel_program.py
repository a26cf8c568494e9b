"""The compiled solvers of programs, against planted answers, the definitions and the full test of success."""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import quietly

import gave_xp as gx
from gave_xp._backends import NumPyBackend
from gave_xp._kernels.cpu.program.form import form_of
from gave_xp._kernels.cpu.program.interior import SparseInterior
from gave_xp._operators import Sparse
from gave_xp._problems.equilibration import equilibrate

DEFINITION = gx.methods.Auto(fused=False)


def system(seed, n=40, m=50, curvature=1.0, density=0.1, decades=0.0):
    """A degenerate optimality system with bounds of every kind, in uneven units; and a solution of it."""
    rng = np.random.default_rng(seed)
    C, root = (rng.standard_normal((rows, n)) * (rng.random((rows, n)) < density) for rows in (m, n // 2))
    C[-1] = C[0] + C[1]
    M = np.block([[root.T @ root + curvature * np.eye(n), C.T], [-C, np.zeros((m, m))]])
    kinds = np.array([(0, np.inf), (-np.inf, 0), (-np.inf, np.inf), (-1, 1), (0.5, 0.5)])
    lower, upper = kinds[np.r_[rng.choice([0, 2, 2, 3, 4], n), rng.choice([0, 0, 0, 0, 1, 2], m)]].T
    t = np.r_[rng.standard_normal(n), rng.standard_normal(m) - 1] * (rng.random(n + m) < 0.9)
    z = t.clip(lower, upper)
    units = 10 ** rng.uniform(-decades, decades, n + m)
    return M * np.outer(units, units), (z - t - M @ z) * units, lower / units, upper / units, z / units


@pytest.mark.parametrize("decades", [0, 1, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_twin_finds_the_units_of_the_equilibration(seed, decades):
    M = sp.csr_array(system(seed, decades=decades)[0])
    form = form_of(M)
    rows, columns = equilibrate(Sparse(NumPyBackend(64), M))
    assert form.has_own_units
    assert abs(np.log2(np.array([rows, columns]) / form.scale)).max() <= 1


@pytest.mark.parametrize("M", [[[1, 1], [1, 0]], [[1, 1], [-2, 0]], [[1, 1], [0, 0]], [[-1, 1], [-1, 0]]])
def test_other_matrices_have_no_form(M):
    assert form_of(np.array(M, float)) is None


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_the_twin_takes_the_steps_of_the_definition(seed, curvature):
    M, q, lower, upper, z = system(seed, 100, 80, curvature, density=0.03)
    M = sp.csr_array(M)
    twin, definition = (gx.solve_lcp(M, q, lower=lower, upper=upper, method=method) for method in ("auto", DEFINITION))
    assert (twin.method, len(twin.history)) == ("interior-point", 2)
    assert twin.nit <= definition.nit + 2
    np.testing.assert_allclose((M + M.T) @ twin.x, (M + M.T) @ z, atol=1e-9)  # which all solutions share
    np.testing.assert_allclose(twin.w, M @ twin.x + q, atol=1e-12)


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_quick_test_for_programs_implies_the_full_one(seed, decades):
    M, q, lower, upper, z = system(seed, curvature=0, decades=decades)
    twin = SparseInterior(M)
    rng = np.random.default_rng(seed)
    is_free = (lower < z) & (z < upper)
    null = np.zeros(z.size)
    null[is_free] = np.linalg.svd(M[:, is_free])[2][-1]
    points = [z * (1 + size * is_free * rng.standard_normal(z.size)) for size in np.logspace(-16, -6, 11)]
    points += [z + size * null for size in np.logspace(0, 16, 5)]
    passed = [x for x in points if twin.solve(q, lower, upper, x, 1e-8, 0.0, 0, False).solved]
    assert 3 <= len(passed) < len(points)
    assert gx.solve_lcp(M, q, lower=lower, upper=upper, x0=np.array(passed), maxiter=0).success.all()


def test_the_twin_keeps_to_maxiter():
    M, q, lower, upper, _ = system(0)
    for maxiter in (1, 5):
        result = quietly(gx.solve_lcp, sp.csr_array(M), q, lower=lower, upper=upper, maxiter=maxiter)
        assert result.status == gx.Status.MAXITER
        assert result.nit <= maxiter


@pytest.mark.parametrize("seed", range(6))
def test_a_dense_definite_program_is_solved_by_pivoting_on_its_multipliers(seed):
    M, q, lower, upper, z = system(seed, 30, 20, density=1)
    solver = gx.LCPSolver(M, lower=lower, upper=upper)
    result = solver.solve(q)
    assert (result.method, len(result.history)) == ("pivoting", 2)
    np.testing.assert_allclose(result.x[:30], z[:30], atol=1e-10)
    np.testing.assert_allclose(result.w, M @ result.x + q, atol=1e-10)
    assert solver.solve(q, x0=result.x).nit == 0


@pytest.mark.parametrize("shares_matrix", [False, True])
def test_a_batch_is_solved_as_its_members_are(shares_matrix):
    rng = np.random.default_rng(0)
    R, G = rng.standard_normal((20, 6, 6)), rng.standard_normal((20, 15, 6))
    P, q, h = R @ R.mT + np.eye(6), 3 * rng.standard_normal((20, 6)), rng.random((20, 15))
    if shares_matrix:
        P, G = P[0], G[0]
    else:
        P[3] = 0  # which the pivoting leaves to others
    result = gx.solve_qp(P, q, G, h, lb=-1, ub=1)
    assert result.method.startswith("pivoting")
    np.testing.assert_allclose(result.x, gx.solve_qp(P, q, G, h, lb=-1, ub=1, method=DEFINITION).x, atol=1e-9)
