"""Prepared solvers: the answers of the one-call functions, with the work on the matrices done once."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import easy, host, lcp_residual, quietly, residual

import gave_xp as gx
from gave_xp._backends import NumPyBackend


def case(kind, n=12):
    """The class, the function, the matrices and three right-hand sides."""
    rng = np.random.default_rng(n)
    if kind == "equation":
        A, B, _, _ = easy(n, n)
        return gx.Solver, gx.solve, (A, B), rng.standard_normal((3, n))
    G = rng.standard_normal((2 * n, n))
    if kind == "lcp":
        return gx.LCPSolver, gx.solve_lcp, (G.T @ G / n,), rng.standard_normal((3, n))
    return gx.NNLSSolver, gx.nnls, (G,), rng.standard_normal((3, 2 * n))


kinds = pytest.mark.parametrize("kind", ["equation", "lcp", "nnls"])


@kinds
@pytest.mark.parametrize("fused", [True, False])
def test_it_gives_the_answers_of_the_function(xp, kind, fused):
    Solver, function, matrices, vectors = case(kind)
    matrices = [xp(M) for M in matrices]
    method = gx.methods.Auto(fused=fused)
    solver = Solver(*matrices, method=method)
    first = solver.solve(xp(vectors[0]))
    np.testing.assert_array_equal(host(first.x), host(function(*matrices, xp(vectors[0]), method=method).x))
    for v in (vectors[1], vectors, vectors[:, None], vectors[2]):
        result, expected = solver.solve(xp(v)), function(*matrices, xp(v))
        assert type(result) is type(expected)
        np.testing.assert_allclose(host(result.x), host(expected.x), atol=100 * xp.rtol)


@kinds
def test_a_batch_of_matrices(xp, kind):
    Solver, function, matrices, vectors = case(kind)
    matrices = [xp(np.stack([M, 2 * M, 3 * M])) for M in matrices]
    solver = Solver(*matrices)
    for v in (vectors[0], vectors, np.stack([vectors] * 2)):
        np.testing.assert_allclose(host(solver.solve(xp(v)).x), host(function(*matrices, xp(v)).x), atol=100 * xp.rtol)


@kinds
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])
def test_a_copy_is_safe_from_later_changes(kind, layout):
    Solver, function, matrices, vectors = case(kind)
    expected = function(*matrices, vectors[0]).x
    matrices = [layout(M) for M in matrices]
    solver = Solver(*matrices)
    for M in matrices:
        M *= 3
    np.testing.assert_allclose(solver.solve(vectors[0]).x, expected, atol=1e-7)


@kinds
def test_options_of_a_solve_replace_the_solvers_own(kind):
    Solver, _, matrices, vectors = case(kind)
    solver = Solver(*matrices, method="newton", maxiter=0)
    assert quietly(solver.solve, vectors[0]).status is gx.Status.MAXITER
    assert solver.solve(vectors[0], maxiter=None).method == "newton"
    assert not quietly(solver.solve, vectors[0]).success
    assert solver.solve(vectors[0], maxiter=None, dtype="float32").x.dtype == np.float32


@pytest.mark.parametrize("kind", ["lcp", "nnls"])
def test_bounds_of_a_solve_replace_the_solvers_own(kind):
    Solver, function, (M,), vectors = case(kind)
    lower = np.full(12, -0.1)
    solver = Solver(M, lower=lower, upper=0.2)
    lower[:] = 5
    for bounds in ({}, {"lower": 0}, {"upper": np.inf}, {}):
        expected = function(M, vectors[0], **{"lower": -0.1, "upper": 0.2} | bounds).x
        np.testing.assert_allclose(solver.solve(vectors[0], **bounds).x, expected, atol=1e-10)


@kinds
def test_a_solve_never_starts_from_an_earlier_answer(kind):
    Solver, _, matrices, vectors = case(kind)
    solver = Solver(*matrices)
    first, again = solver.solve(vectors[0]), solver.solve(vectors[0])
    assert again.nit > 0
    assert again.history[0] == first.history[0]


@kinds
@pytest.mark.parametrize("method", ["auto", "picard"])
def test_threads_share_one_and_workers_get_one(kind, method):
    Solver, function, matrices, vectors = case(kind, 40)
    solver = Solver(*matrices, method=method)
    with ThreadPoolExecutor(4) as pool:
        answers = [result.x for result in pool.map(solver.solve, np.tile(vectors, (16, 1)))]
    expected = function(*matrices, vectors).x
    np.testing.assert_allclose(answers, np.tile(expected, (16, 1)), atol=1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(solver)).solve(vectors).x, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["picard", gx.methods.Auto(fused=False)], ids=["picard", "auto"])
def test_a_factorisation_is_made_once(method, monkeypatch):
    A, B, b, _ = gx.gallery.paper(300, 300, 1e3, rng=0)
    factored, factor = [], NumPyBackend.factor
    monkeypatch.setattr(NumPyBackend, "factor", lambda self, M: factored.append(M.shape) or factor(self, M))
    solver = gx.Solver(A, B, method=method)
    for shift in range(12):
        assert residual(A, B, b + shift, solver.solve(b + shift).x) <= 1e-8
    # From the third solve on, the compiled twin takes over, with an inverse of its own.
    assert factored.count((1, 300, 300)) == (2 if method == "picard" else 1)


def test_a_matrix_that_comes_back_is_factorised_rather_than_swept():
    A, B, b, _ = easy(500, 500)
    solver = gx.Solver(A, B)
    methods = [solver.solve(b).method for _ in range(20)]
    assert (methods[0], methods[-1]) == ("accelerated", "picard")


def test_time_steps_on_a_mesh():
    M, _, _ = gx.gallery.obstacle(45)
    M = scipy.sparse.eye_array(45**2) + M / M.diagonal().max() * 8
    payoff = np.maximum(1 - np.add.outer(*[np.linspace(0, 2, 45)] * 2), 0).ravel()
    solver, value = gx.LCPSolver(M, lower=payoff), payoff
    for _ in range(5):
        result = solver.solve(-value, x0=value)
        assert lcp_residual(M, -value, result.x, payoff) <= 1e-8
        value = result.x
    assert result.method == "psor"


@kinds
def test_bad_input_is_named_when_it_is_given(kind):
    Solver, _, (M, *rest), vectors = case(kind)
    with pytest.raises(ValueError, match="contains NaN"):
        Solver(M * np.nan, *rest)
    with pytest.raises(ValueError, match="has shape"):
        Solver(M[0], *rest)
    with pytest.raises(TypeError, match=f"{Solver.__name__}\\(\\) got an unexpected keyword argument 'tol'"):
        Solver(M, *rest, tol=1)
    with pytest.raises(TypeError, match=f"{Solver.__name__}.solve\\(\\) got an unexpected"):
        Solver(M, *rest).solve(vectors[0], tol=1)
    with pytest.raises(ValueError, match="has shape"):
        Solver(M, *rest).solve(vectors[0, 1:])


@pytest.mark.parametrize("function", [gx.solve, gx.solve_lcp, gx.nnls, gx.asymmetric_ridge])
def test_an_unknown_keyword_names_the_function(function):
    arguments = {gx.solve: (1, [1]), gx.asymmetric_ridge: ([1], 1, 1)}.get(function, ([1],))
    with pytest.raises(TypeError, match=f"^{function.__name__}\\(\\) got an unexpected keyword argument 'tol'"):
        function([[2]], *arguments, tol=1)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("shape", [(30, 8), (8, 20)], ids=["tall", "wide"])
def test_bounded_least_squares_agrees_with_scipy(xp, shape, fused):
    rng = np.random.default_rng(0)
    kinds = np.array([(0, np.inf), (-np.inf, 0.05), (-0.1, 0.1), (0.25, 0.5), (-np.inf, np.inf)])
    for scale in (0, 1, 10):
        L, c = rng.standard_normal(shape), scale * rng.standard_normal(shape[0])
        lower, upper = kinds[rng.integers(4 + (shape[0] > shape[1]), size=shape[1])].T
        method = gx.methods.Auto(fused=fused)
        x = host(gx.nnls(xp(L), xp(c), lower=xp(lower), upper=xp(upper), method=method).x)
        best = scipy.optimize.lsq_linear(L, c, (lower, upper), method="bvls", tol=1e-14).x
        assert ((lower.astype(x.dtype) <= x) & (x <= upper.astype(x.dtype))).all()
        np.testing.assert_allclose(L @ x, L @ best, atol=1e3 * xp.rtol * max(1, scale))
