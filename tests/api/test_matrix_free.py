"""Operators that give products and show no entries."""

import collections
import functools
import itertools
import tracemalloc
import types

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import easy, host, lcp_residual, quietly, residual
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gave_xp as gx


class Products:
    """As a user would write one, in any library."""

    def __init__(self, matrix, transposes=True):
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.matvec = lambda x: matrix @ x
        if transposes:
            self.rmatvec = lambda r: matrix.T @ r


def stencil(n, below, middle, above):
    return scipy.sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n), format="csr", dtype=float)


def without_transpose(matrix):
    return LinearOperator(matrix.shape, matvec=lambda x: matrix @ x, dtype=float)


FORMS = {"SciPy": aslinearoperator, "SciPy, no rmatvec": without_transpose, "class": Products,
         "class, no rmatvec": lambda matrix: Products(matrix, transposes=False)}  # fmt: skip
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
sizes = pytest.mark.parametrize("n", [30, 1500])


@forms
@sizes
def test_equations(form, n):
    A, B, x = stencil(n, -1, 5, -2), stencil(n, 0.3, 0.5, 0), np.random.default_rng(0).standard_normal((2, n))
    b = (A @ x.T - B @ abs(x.T)).T
    for pair in ((form(A), form(B)), (A, form(B)), (form(A), B)):
        np.testing.assert_allclose(gx.solve(*pair, b).x, x, atol=1e-6)
    np.testing.assert_allclose(gx.Solver(form(A), 1).solve(A @ x[0] - abs(x[0])).x, x[0], atol=1e-6)


@forms
@sizes
@pytest.mark.parametrize("above", [-1, -0.3], ids=["symmetric", "unsymmetric"])
def test_lcps(form, n, above):
    M, t = 1e5 * stencil(n, -1, 2.1, above), np.random.default_rng(0).standard_normal(n)
    for upper in (np.inf, 1):
        x = t.clip(0, upper)
        q = 1e5 * (x - t) - M @ x
        result = gx.solve_lcp(form(M), q, upper=upper)
        assert lcp_residual(M, q, result.x, upper=upper) <= 1e-8
        np.testing.assert_allclose(result.x, x, atol=1e-6)


def test_eigenvalues_around_zero_and_no_transpose():
    A, B, b, x = easy(450, 450)
    np.testing.assert_allclose(gx.solve(without_transpose(A), B, np.stack([b, 2 * b])).x, [x, 2 * x], atol=1e-6)


def test_a_deconvolution_keeps_to_the_faces_near_its_solution():
    rng, pulse = np.random.default_rng(0), np.exp(-((np.arange(-15, 16) / 3) ** 2))
    L = scipy.sparse.diags_array(pulse, offsets=range(-15, 16), shape=(1200, 1200), format="csr")
    c = L @ (rng.random(1200) < 0.02) + 0.01 * rng.standard_normal(1200)
    result = gx.nnls(Products(L), c)
    assert result.method.endswith("projected-cg")
    assert result.residual_norm == pytest.approx(scipy.optimize.nnls(L.toarray(), c)[1], rel=1e-9)


def test_a_loose_constraint_excuses_no_row_of_an_operator():
    M = aslinearoperator(np.array([[1.0, 0, 1, 0], [0, 1, 1, 1], [-1, -1, 0, 0], [0, -1, 0, 0]]))
    result = gx.solve_lcp(M, [-1, -2, 1, 1e9], lower=[-np.inf, -np.inf, 0, 0])
    np.testing.assert_allclose(result.x, [0, 1, 1, 0], atol=1e-7)


@sizes
@pytest.mark.parametrize("noise", [0, 0.1])
def test_regressions(n, noise):
    rng = np.random.default_rng(0)
    L = scipy.sparse.vstack([stencil(n, 0.5, 1, 0.4), stencil(n, 0, 0.3, -0.3)], format="csr")
    c = L @ rng.standard_normal(n).clip(0) + noise * rng.standard_normal(2 * n)
    np.testing.assert_allclose(gx.nnls(aslinearoperator(L), c).x, gx.nnls(L, c).x, atol=1e-5)
    np.testing.assert_allclose(
        gx.asymmetric_ridge(Products(L), c, 0.1, 3).x, gx.asymmetric_ridge(L, c, 0.1, 3).x, atol=1e-5
    )


@pytest.mark.parametrize("shape", [(900, 300), (300, 900)], ids=["tall", "wide"])
def test_equations_that_are_not_square(shape):
    A, B, b, _ = easy(*shape)
    assert residual(A, B, b, gx.solve(Products(A), Products(B), b).x) <= 1e-8
    with pytest.raises(ValueError, match="A has no rmatvec"):
        gx.solve(without_transpose(A), B, b)


@pytest.mark.parametrize("n", [20, 450])
def test_an_operator_on_the_backends_own_arrays(xp, n):
    A, _, _, x = easy(n, n)
    M, operator = A @ A.T, Products(xp(A))
    np.testing.assert_allclose(host(gx.solve(operator, 0.5, xp(A @ x - abs(x) / 2)).x), x, atol=1e3 * xp.rtol)
    np.testing.assert_allclose(host(gx.nnls(operator, xp(A @ abs(x))).x), abs(x), atol=1e3 * xp.rtol)
    result = gx.solve_lcp(Products(xp(M), transposes=False), xp(x.clip(0) - x - M @ x.clip(0)))
    np.testing.assert_allclose(host(result.x), x.clip(0), atol=1e3 * xp.rtol)
    assert type(result.x) is type(xp(x))


@pytest.mark.parametrize("kind", ["equation", "lcp", "nnls"])
def test_a_large_operator_needs_a_few_dozen_vectors(kind):
    n = 300_000
    A, x = stencil(n, -1, 6, -2), np.sin(np.arange(n))
    solver, arguments, expected = {
        "equation": (gx.solve, (without_transpose(A), 1, A @ x - abs(x)), x),
        "lcp": (gx.solve_lcp, (without_transpose(A), x.clip(0) - x - A @ x.clip(0)), x.clip(0)),
        "nnls": (gx.nnls, (Products(A), A @ abs(x)), abs(x)),
    }[kind]
    tracemalloc.start()
    result = solver(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert peak <= 48 * x.nbytes


@pytest.mark.parametrize("method", ["newton", "picard", "smoothing-newton", "map", "rimgs-ps", "pivoting"])
def test_named_methods_that_need_only_products(method):
    A, B, b, x = easy(30, 30)
    np.testing.assert_allclose(gx.solve(Products(A), Products(B), b, method=method, rng=0).x, x, atol=1e-6)


@pytest.mark.parametrize("method", ["rabk-ps", "rimus", "accelerated", "sla", "psor", "multigrid"])
def test_a_method_that_needs_rows_says_so(method):
    with pytest.raises(ValueError, match=f"method '{method}' needs the rows"):
        gx.solve_lcp(Products(np.eye(3)), -np.ones(3), method=method)


@forms
def test_no_solution_is_no_success(form):
    assert not quietly(gx.solve, form(np.eye(3) / 2), 1, np.ones(3)).success
    assert not quietly(gx.solve_lcp, form(-np.eye(3)), -np.ones(3)).success


@pytest.mark.parametrize(
    ("matvec", "error", "message"),
    [(lambda x: x[1:], ValueError, r"A.matvec returned shape \(2,\); expected a real vector of shape \(3,\)"),
     (lambda x: x * np.nan, ValueError, "A.matvec returned NaN"), (lambda x: None, TypeError, "returned NoneType"),
     (lambda x: x * 1j, TypeError, "returned complex")],
)  # fmt: skip
def test_a_bad_product_is_named(matvec, error, message):
    operator = Products(np.eye(3))
    operator.matvec = matvec
    with pytest.raises(error, match=message):
        gx.solve(operator, 0.5, np.ones(3))


@pytest.mark.parametrize("solver", [lambda A, b: gx.solve(A, 0.5, b), gx.solve_lcp, gx.nnls])
@pytest.mark.parametrize("sound_products", [0, 6])
def test_a_nan_is_named_on_every_device(xp, solver, sound_products):
    matrix, calls = xp(stencil(450, -1, 3, -1).toarray()), itertools.count()
    operator = Products(matrix)
    operator.matvec = lambda x: (matrix @ x) * (1.0 if next(calls) < sound_products else np.nan)
    with pytest.raises(ValueError, match=r"\.matvec returned NaN"):
        solver(operator, xp(np.cos(np.arange(450))))


@pytest.mark.parametrize("n", [20, 450])
def test_an_operator_may_write_into_its_argument_and_reuse_its_output(xp, n):
    A, _, _, x = easy(n, n)
    x, matrix, operator, image = np.stack([abs(x), 1 + x * x]), xp(A), Products(xp(A)), xp(x) * 0

    def product(matrix, vector):
        vector *= 2
        image[:] = matrix @ vector / 2
        return image

    operator.matvec, operator.rmatvec = (functools.partial(product, M) for M in (matrix, matrix.T))
    np.testing.assert_allclose(host(gx.solve(operator, 0.5, xp(x @ A.T - x / 2)).x), x, atol=1e3 * xp.rtol)
    np.testing.assert_allclose(host(gx.nnls(operator, xp(x @ A.T)).x), x, atol=1e3 * xp.rtol)


@pytest.mark.parametrize("form", ["class", "SciPy", "SciPy, scaled", "SciPy, none", "SciPy, none, scaled"])
def test_a_batch_goes_to_an_operators_own_matmat(form):
    L, shapes = stencil(500, 0.5, 2, 0.4), collections.Counter()

    def counted(matrix, ndim):
        def product(x):
            assert x.ndim == ndim
            shapes[ndim] += 1
            return matrix @ x

        return product

    methods = {"matvec": counted(L, 1), "rmatvec": counted(L.T, 1)}
    if "none" not in form:
        methods |= {"matmat": counted(L, 2), "rmatmat": counted(L.T, 2)}
    operator = (types.SimpleNamespace if form == "class" else LinearOperator)(shape=L.shape, dtype=L.dtype, **methods)
    x = np.random.default_rng(0).standard_normal((30, 500)).clip(0)
    np.testing.assert_allclose(gx.nnls(1.0 * operator if "scaled" in form else operator, x @ L.T).x, x, atol=1e-6)
    assert shapes[2] == 0 if "none" in form else shapes[1] < 10 * shapes[2]


def test_a_prepared_solver_needs_no_working_transpose():
    operator = Products(3 * np.eye(3))
    operator.rmatvec = lambda r: 1 / 0
    np.testing.assert_allclose(gx.Solver(operator, 1).solve([2, 2, 2]).x, 1)


def test_other_bad_operators():
    with pytest.raises(ValueError, match="wrong shape"):
        gx.solve_lcp(LinearOperator((3, 3), matvec=lambda x: x[1:], dtype=float), -np.ones(3))
    with pytest.raises(ValueError, match="L has no rmatvec"):
        gx.nnls(without_transpose(np.eye(3)), np.ones(3))
    with pytest.raises(TypeError, match="M is complex"):
        gx.solve_lcp(aslinearoperator(1j * np.eye(3)), np.ones(3))
    del (operator := Products(np.eye(3))).dtype
    with pytest.raises(TypeError, match="A has a matvec but no dtype"):
        gx.solve(operator, 1, np.ones(3))
