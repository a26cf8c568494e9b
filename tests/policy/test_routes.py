"""Which method and which kernel each kind of problem takes, and that the array-API code gives the same answer."""

import functools
import pickle
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse
from checks import easy, host, lcp_residual, quietly
from meshes import truss

import gave_xp as gx
from gave_xp._kernels import choose, fallback
from gave_xp._kernels.cpu import compressed_copy, steppers, twins

REFERENCE = gx.methods.Auto(fused=False)
rng = np.random.default_rng


def definite(n, members=(), matrices=(), skew=0.0):
    G = rng(0).standard_normal((*matrices, n, 2 * n))
    return G @ G.mT / n + skew * (G[..., :n] - G[..., :n].mT) / n**0.5, rng(1).standard_normal((*members, n))


def mesh(k, shift=0.0, drift=0.0):
    T = scipy.sparse.diags_array([-1 - drift, 2 + shift, -1 + drift], offsets=[-1, 0, 1], shape=(k, k))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(T, T))


def membrane(k, shuffled=False):
    s = np.sin(3 * np.pi * np.arange(1, k + 1) / (k + 1))
    M = mesh(k)
    q = M @ (np.outer(s, s).ravel() - 0.8) + 1 / k**2
    order = rng(0).permutation(k * k) if shuffled else np.arange(k * k)
    return M[order][:, order], q[order]


def chain(n):
    moves = rng(0).dirichlet(np.ones(5), n).ravel(), (np.repeat(np.arange(n), 5), rng(1).integers(0, n, 5 * n))
    return scipy.sparse.eye_array(n) - 0.95 * scipy.sparse.csr_array(moves, shape=(n, n)), rng(2).standard_normal(n)


def band(n):
    M = scipy.sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return M, np.sin(np.arange(n) / 20)


def fits(m, n, members=()):
    return rng(0).standard_normal((m, n)), rng(1).standard_normal((*members, m))


def with_spectrum(values):
    U, V = np.linalg.qr(rng(0).standard_normal((2, len(values), len(values))))[0]
    return U * values @ V, U, np.ones(len(values))


def many_equations(count, n):
    return 9 * np.eye(n) + rng(0).standard_normal((count, n, n)), 1, rng(1).standard_normal(n)


# The solver, its arguments, and the method that it reports on the host.
KINDS = {
    "small equation": (gx.solve, lambda: easy(12, 12)[:3], "newton"),
    "many small equations": (gx.solve, lambda: many_equations(50, 6), "newton"),
    "large equation": (gx.solve, lambda: easy(900, 450)[:3], "accelerated"),
    "large float32 equation": (
        gx.solve, lambda: [part.astype("f") for part in easy(2000, 700)[:3]], "accelerated",
    ),
    "ill-conditioned equation": (
        gx.solve, lambda: gx.gallery.paper(450, 450, 1e3, rng=0)[:3], "picard",
    ),
    "ill-conditioned in a few directions": (
        gx.solve, lambda: with_spectrum(np.r_[np.geomspace(2, 1e4, 60), np.full(390, 1e4)]), "accelerated -> picard",
    ),
    "well-conditioned, with a small B": (
        gx.solve, lambda: (with_spectrum(np.linspace(100, 200, 450))[0], 1, np.ones(450)), "accelerated",
    ),
    "many right-hand sides": (gx.solve, lambda: (*easy(150, 150)[:2], np.eye(150)), "picard"),
    "sparse equation": (gx.solve, lambda: gx.gallery.sparse(8000, 2000, rng=0)[:3], "accelerated"),
    "small equation on a mesh": (gx.solve, lambda: (mesh(20, 1), mesh(20) / 5, np.sin(np.arange(400))), "newton"),
    "equation on a mesh": (gx.solve, lambda: (mesh(60, 2, 0.5), 1, np.sin(np.arange(3600))), "psor"),
    "small LCP": (gx.solve_lcp, lambda: definite(10), "pivoting"),
    "small unsymmetric LCP": (gx.solve_lcp, lambda: definite(10, skew=0.5), "pivoting"),
    "many small LCPs": (gx.solve_lcp, lambda: definite(8, (50,), (50,)), "pivoting"),
    "one M and many q": (gx.solve_lcp, lambda: definite(130, (32,), skew=0.5), "peaceman-rachford"),
    "banded LCP": (gx.solve_lcp, lambda: band(400), "pivoting"),
    "banded LCP held dense": (gx.solve_lcp, lambda: (band(400)[0].toarray(), band(400)[1]), "pivoting"),
    "small sparse LCP": (gx.solve_lcp, lambda: membrane(20), "pivoting"),
    "Markov chain": (gx.solve_lcp, lambda: chain(1500), "psor"),
    "obstacle": (gx.solve_lcp, lambda: membrane(170), "psor -> multigrid"),
    "obstacle, shuffled": (gx.solve_lcp, lambda: membrane(170, shuffled=True), "psor -> multigrid"),
    "elastic contact": (
        functools.partial(gx.solve_lcp, lower=np.where(np.arange(1280) % 32 == 1, -1, -np.inf)),
        lambda: (truss(40, 16)[0], np.linspace(0, 0.05, 1280)), "condensation",
    ),
    "singular LCP": (gx.solve_lcp, lambda: (np.kron(np.eye(3), [[0.0, 1], [-1, 0]]), np.tile([-1, 1], 3)), "lemke"),
    "tall NNLS": (gx.nnls, lambda: fits(30, 8), "pivoting"),
    "wide NNLS": (gx.nnls, lambda: (abs(fits(8, 30)[0]), fits(8, 30)[1]), "lawson-hanson"),
    "many fits": (gx.nnls, lambda: fits(30, 8, (50,)), "pivoting"),
}  # fmt: skip
# About twice what the slowest kind takes by each route.
MOST_STEPS = {
    "newton": 30, "accelerated": 200_000, "picard": 40, "accelerated -> picard": 400, "psor": 200, "pivoting": 12,
    "peaceman-rachford": 150, "psor -> multigrid": 150, "lawson-hanson": 20, "lemke": 60, "condensation": 2,
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_the_route_and_its_agreement_with_the_definition(kind):
    solver, build, method = KINDS[kind]
    arguments = build()
    result = solver(*arguments, rng=0)
    assert result.method == method
    assert np.max(result.nit) <= MOST_STEPS[method]
    defined = solver(*arguments, method=REFERENCE, rng=0)
    tolerance = 1e-3 if result.x.dtype == np.float32 else 2e-5
    np.testing.assert_allclose(result.x, defined.x, atol=tolerance * abs(defined.x).max())


@pytest.mark.parametrize("kind", [kind for kind, (_, _, method) in KINDS.items() if "->" not in method])
def test_the_method_that_is_reported_can_be_named(kind):
    solver, build, method = KINDS[kind]
    arguments = build()
    default, named = (solver(*arguments, method=name, rng=0) for name in ("auto", method))
    assert named.method == method
    if method in ("newton", "pivoting", "lawson-hanson", "lemke") and kind != "small equation on a mesh":
        np.testing.assert_array_equal(named.x, default.x)  # so it took the same twin


def test_fused_false_does_not_import_numba():
    program = """if True:
        import sys, numpy as np, gave_xp as gx
        method = gx.methods.Auto(fused=False)
        M, q, lower = gx.gallery.obstacle(60)
        assert gx.solve_lcp(M, q, lower=lower, method=method).success
        assert gx.solve(*gx.gallery.sparse(8000, 2000, rng=0)[:3], method=method).success
        assert gx.solve(*gx.gallery.paper(600, 300, rng=0)[:3], method=method).success
        assert gx.solve(9 * np.eye(30) + np.ones((700, 30, 30)), 1, np.ones(30), method=method).success.all()
        assert gx.solve_lcp([[0, 1], [-1, 0]], [-1, 1], method=method).success
        assert gx.nnls(np.random.default_rng(0).random((5, 9)), np.ones(5), upper=0.1, method=method).success
        assert "numba" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("kind", ["small equation", "small LCP", "banded LCP", "tall NNLS"])
@pytest.mark.parametrize(
    "options",
    [{"dtype": "float64"}, {"dtype": np.float64, "backend": "numpy", "device": "cpu"}, {"method": gx.methods.Auto()},
     {"rtol": 1e-8, "atol": 0, "maxiter": 1000, "rng": 1, "time_limit": 60}],
    ids=str,
)  # fmt: skip
def test_an_option_that_restates_a_default_changes_nothing(kind, options, monkeypatch):
    solver, build, _ = KINDS[kind]
    plain = solver(*build())
    monkeypatch.setattr(gx._api.prepared.Prepared, "_solve_in_general", None)
    np.testing.assert_array_equal(solver(*build(), **options).x, plain.x)


@pytest.mark.parametrize("kind", ["small equation", "small LCP", "many small LCPs", "tall NNLS"])
def test_every_host_backend_takes_the_same_steps(xp, kind):
    solver, build, method = KINDS[kind]
    for dtype in ("float32", "float64")[: xp.bits // 32]:
        result = solver(*(xp(part, dtype) for part in build()))
        assert host(result.success).all()
        if xp.is_host:
            on_numpy = solver(*(np.asarray(part, dtype) for part in build()))
            assert (result.method, host(result.nit).tolist()) == (method, np.asarray(on_numpy.nit).tolist())


def test_many_small_jacobians_are_solved_in_one_call(monkeypatch):
    arguments, calls, original = many_equations(600, 30), [], twins.solve_small_systems
    monkeypatch.setattr(twins, "solve_small_systems", lambda *parts: calls.append(1) or original(*parts))
    compiled = gx.solve(*arguments, method="newton", callback=id)
    assert calls
    monkeypatch.setattr(fallback, "is_switched_off", True)
    np.testing.assert_allclose(compiled.x, gx.solve(*arguments, method="newton").x, atol=1e-12)


def test_the_compiled_study_of_a_matrix_agrees_with_the_definition(monkeypatch):
    matrix = scipy.sparse.block_diag([mesh(50, drift=0.3), 1e9 * chain(500)[0]], format="csr")
    M = gx._operators.Sparse(gx._backends.NumPyBackend(64), matrix)

    def study():
        return [*choose.survey(M), *choose.line_maxima(M), *choose.components(matrix)]

    with monkeypatch.context() as patch:
        patch.setattr(gx._operators.Sparse, "line_maxima", None)
        patch.setattr(gx._operators.Sparse, "diagonal", None)
        patch.setattr("scipy.sparse.csgraph.connected_components", None)
        compiled = study()
    monkeypatch.setattr(fallback, "is_switched_off", True)
    for found, defined in zip(compiled, study(), strict=True):
        np.testing.assert_allclose(found, defined, rtol=1e-14)


def test_a_banded_jacobian_goes_to_lapack(monkeypatch):
    A, x = band(3000)[0] * 1e4, np.sin(np.arange(3000))
    monkeypatch.setattr("scipy.sparse.linalg.splu", None)
    np.testing.assert_allclose(gx.solve(A, 1, A @ x - abs(x), method="newton").x, x, atol=1e-6)


@pytest.mark.parametrize("method", ["psor", "multigrid", "pivoting", "peaceman-rachford"])
@pytest.mark.parametrize("drift", [0, 0.6])
def test_the_specialists_by_name_on_a_mesh_between_two_bounds(method, drift):
    M, t = mesh(25, drift=drift), np.sin(np.arange(625) / 40) * [[1], [2]]
    x = t.clip(0, 0.7)
    result = gx.solve_lcp(M, x - t - x @ M.T, upper=0.7, method=method)
    assert result.method == method
    np.testing.assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("fused", [True, False])
def test_relaxation_finds_its_own_factor_and_keeps_to_maxiter(fused):
    M, q = mesh(40), -np.ones(1600)
    method = gx.methods.PSOR(fused=fused)
    assert gx.solve_lcp(M, q, method=method).nit < 600  # Gauss–Seidel needs over 3,000 sweeps
    for arguments, solver in (((M, q), gx.solve_lcp), ((M, 1e-3, q), gx.solve)):
        assert [quietly(solver, *arguments, method=method, maxiter=limit).nit for limit in (1, 13)] == [1, 13]


def test_pivoting_ends_where_exchanging_whole_blocks_cycles():
    M, q = np.array([[1, 2, 0], [0, 1, 2], [2, 0, 1]]), -np.ones(3)  # a P-matrix
    result = gx.solve_lcp(M, q, x0=[5, 0, 0], method="pivoting")
    np.testing.assert_allclose(result.x, 1 / 3)


@pytest.mark.parametrize(
    ("solver", "arguments", "method"),
    [(gx.solve, easy(6, 3)[:3], "psor"), (gx.solve, (np.eye(2), 2, [1, 1]), "psor"),
     (gx.solve, (np.eye(2), 1.5, [1, 1]), "multigrid"), (gx.solve_lcp, ([[0, 1], [-1, 0]], [-1, 1]), "psor"),
     (gx.solve_lcp, ([[0, 1], [-1, 0]], [-1, 1]), "multigrid")],
)  # fmt: skip
def test_a_specialist_refuses_what_it_cannot_take(solver, arguments, method):
    with pytest.raises(ValueError, match=f"method '{method}' needs"):
        solver(*arguments, method=method)


# When a kernel cannot be built


@pytest.mark.parametrize("kind", ["small LCP", "large equation", "Markov chain"])
def test_a_numba_that_cannot_be_imported_costs_speed_alone(kind, monkeypatch):
    solver, build, _ = KINDS[kind]
    expected = solver(*build()).x
    monkeypatch.setattr(fallback, "is_switched_off", False)
    monkeypatch.setattr(choose, "_compiled", choose._compiled.__wrapped__)
    monkeypatch.setattr(choose, "twin", choose.twin.__wrapped__)
    for name, module in list(sys.modules.items()):
        if name.startswith("gave_xp._kernels.cpu.") and module not in (compressed_copy, steppers, twins, twins.threads):
            monkeypatch.delitem(sys.modules, name)
            monkeypatch.delattr(name, raising=False) if name.count(".") == 3 else None
    monkeypatch.setitem(sys.modules, "numba.extending", None)
    with pytest.warns(RuntimeWarning, match="could not build its compiled loops") as caught:
        results = [solver(*build()) for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_allclose([result.x for result in results], [expected] * 2, atol=1e-6)


def test_a_callers_own_error_switches_nothing_off():
    numba = pytest.importorskip("numba")
    with pytest.raises(numba.TypingError):
        gx.solve_lcp(*definite(5), callback=numba.njit(lambda state: state))
    assert not fallback.is_switched_off


# The time limit


@pytest.fixture
def clock(monkeypatch):
    """Each look at the clock takes a second."""
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: float(next(ticks)))


@pytest.mark.parametrize("method", ["auto", "rabk-ps", "picard"])
def test_the_time_limit_ends_a_solve_with_its_best_iterate(xp, method, clock):
    A, B, b, _ = easy(40, 20)
    result = quietly(gx.solve, xp(A), xp(B), xp(b), method=method, rtol=0, time_limit=3.5, callback=id, rng=0)
    assert result.status is gx.Status.TIME_LIMIT
    assert "time_limit" in result.message
    assert len(result.history) <= 4
    assert result.residual_norm < np.linalg.norm(b)


def test_no_time_gives_the_start():
    result = quietly(gx.solve_lcp, *definite(10), time_limit=0)
    assert (result.status, result.nit) == (gx.Status.TIME_LIMIT, 0)
    assert gx.solve_lcp(np.eye(2), [1, 1], time_limit=0).success


def test_auto_begins_no_factorisation_that_would_overrun(monkeypatch):
    M, q = definite(520)
    monkeypatch.setattr(gx._tuning, "HOST", gx._tuning.HOST._replace(flops=1e3))
    result = gx.solve_lcp(M, q, time_limit=60)
    assert result.method == "projected-cg"
    assert lcp_residual(M, q, result.x) <= 1e-8


def test_auto_spends_spare_time_on_restarts(clock):
    problem = gx.gallery.gaussian(100, 100, rng=0)[:3]
    usual = quietly(gx.solve, *problem, rng=0)
    longer = quietly(gx.solve, *problem, rng=0, time_limit=3 * len(usual.history))
    assert (usual.status, longer.status) == (gx.Status.STALLED, gx.Status.TIME_LIMIT)
    assert longer.nit > usual.nit


@pytest.mark.parametrize("limit", [-1, np.nan, "1", True])
def test_a_bad_time_limit(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit must be a number of seconds"):
        gx.nnls([[1]], [1], time_limit=limit)


def test_arrays_from_a_pickle_go_straight_to_the_kernel(monkeypatch):
    M, q = pickle.loads(pickle.dumps(definite(10)))
    monkeypatch.setattr(gx._api.prepared.Prepared, "_solve_in_general", None)
    assert lcp_residual(M, q, gx.solve_lcp(M, q).x) <= 1e-8


def test_a_callback_sees_picards_steps_on_a_large_equation():
    A, B, b, _ = gx.gallery.paper(450, 450, 1e3, rng=0)

    def stop_when_near(state):
        if state.residual_norm < 1e-7 * np.linalg.norm(b):
            raise StopIteration

    assert quietly(gx.solve, A, B, b, rtol=0, callback=stop_when_near).method == "picard"
