"""Solves under JAX's transformations, against eager solves and against dense algebra on the active set."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import gave_xp as gx

jax = pytest.importorskip("jax")
jnp = jax.numpy
KINDS = ["gave", "diagonal", "tall", "lcp", "nnls", "ridge", "qp"]


@pytest.fixture(autouse=True)
def in_float64():
    jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of these tests' time
    with jax.enable_x64(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


def close(found, expected, tolerance=1e-7):
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=tolerance), found, expected)


def boxed(x, bounds, M, q, lower, upper):
    """The solution of an LCP that has the active set of x."""
    at_lower, at_upper = (x == bound for bound in bounds)
    is_free = ~(at_lower | at_upper)
    rows = jnp.where(is_free[:, None], M, np.eye(len(x)))
    return jnp.linalg.solve(rows, jnp.where(is_free, -q, jnp.where(at_lower, lower, upper)))


def problem(kind, n=3):
    """A function that solves it, the same in JAX's own algebra near the solution, and the arguments."""
    normal = np.random.default_rng(1).standard_normal
    M, L, bounds = normal((n, n)) + 4 * np.eye(n), normal((2 * n, n)), (np.full(n, -0.1), np.full(n, 0.15))
    solver, arguments = {
        "gave": (gx.solve, (M, normal((n, n)) / 2, normal(n))),
        "diagonal": (gx.solve, (M, np.array(0.7), normal(n))),
        "tall": (gx.solve, tuple(gx.gallery.paper(2 * n, n, rng=0)[:3])),
        "lcp": (lambda M, q, a, b, **more: gx.solve_lcp(M, q, lower=a, upper=b, **more), (M, normal(n), *bounds)),
        "nnls": (lambda L, c, a, b, **more: gx.nnls(L, c, lower=a, upper=b, **more), (L, normal(2 * n), *bounds)),
        "ridge": (gx.asymmetric_ridge, (L, normal(2 * n), np.array(0.3), np.full(n, 2.0))),
        "qp": (
            lambda L, *rest, **more: gx.solve_qp(L.mT @ L, *rest, **more),
            (L, normal(n), np.array([[1.0] * n, [-1.0] * n]), np.array([-2.0, 3])),
        ),
    }[kind]
    x = solver(*arguments).x

    def function(*values):
        result = solver(*values, rtol=1e-12)
        extra = {"lcp": "w", "qp": "z"}.get(kind)
        if kind == "nnls":
            return jnp.append(result.x, result.residual_norm)
        return jnp.concat([result.x, getattr(result, extra)]) if extra else result.x

    def reference(first, second, *rest):
        if kind == "lcp":
            z = boxed(x, bounds, first, second, *rest)
            return jnp.concat([z, first @ z + second])
        if kind == "nnls":
            z = boxed(x, bounds, first.T @ first, -first.T @ second, *rest)
            return jnp.append(z, jnp.linalg.norm(first @ z - second))
        if kind == "ridge":
            return jnp.linalg.solve(first.T @ first + 2 * jnp.diag(jnp.where(x > 0, *rest)), first.T @ second)
        if kind == "qp":  # its first constraint is active
            G, h = rest[0][:1], rest[1][:1]
            system = jnp.block([[first.T @ first, G.T], [G, jnp.zeros((1, 1))]])
            return jnp.append(jnp.linalg.solve(system, jnp.concat([-second, h])), 0)
        J = first - (second * np.eye(n) if kind == "diagonal" else second) * np.sign(x)
        return jnp.linalg.solve(J.T @ J, J.T @ rest[0])

    return function, reference, arguments


@pytest.mark.parametrize("kind", KINDS)
def test_values_and_jacobians_in_both_modes(kind):
    function, reference, arguments = problem(kind)
    every = tuple(range(len(arguments)))
    found = jax.jit(lambda *a: (function(*a), jax.jacrev(function, every)(*a), jax.jacfwd(function, every)(*a)))
    value, jacobians = jax.jit(lambda *a: (reference(*a), jax.jacfwd(reference, every)(*a)))(*arguments)
    close(found(*arguments), (value, jacobians, jacobians))


@pytest.mark.parametrize("kind", ["diagonal", "lcp"])
def test_second_derivatives_in_two_arguments(kind):
    *functions, arguments = problem(kind)

    def mixed(f):
        gradient = jax.grad(lambda *a: jnp.sin(f(*a)).sum(), 1)
        return jax.jit(lambda *a: (jax.jacfwd(gradient)(*a), jax.jacrev(gradient)(*a)))(*arguments)

    close(*map(mixed, functions))


@pytest.mark.parametrize(("kind", "k"), [("diagonal", 1), ("lcp", 0), ("nnls", 1), ("ridge", 2), ("qp", 3)])
def test_gradients_under_vmap(kind, k):
    function, reference, arguments = problem(kind)
    stacked = np.stack([arguments[k] * factor for factor in (1, 1.001, 0.999)])  # as many as there are unknowns

    def mapped(f):
        gradient = jax.value_and_grad(lambda value: jnp.sin(f(*arguments[:k], value, *arguments[k + 1 :])).sum())
        return jax.jit(jax.vmap(gradient))(stacked)

    close(mapped(function), mapped(reference))


def test_nested_vmap_is_one_solve_with_every_field():
    normal = np.random.default_rng(0).standard_normal
    M, q, upper, shapes = normal((2, 3, 3)) + 4 * np.eye(3), normal((4, 5, 3)), np.array([0.1, 0.2, 0.3]), set()

    def fields(M, q, upper):
        result = gx.solve_lcp(M, q, upper=upper, x0=0 * q, callback=lambda state: shapes.add(state.x.shape))
        assert repr(result)
        return {name: value for name, value in vars(result).items() if name not in ("message", "method", "history")}

    mapped = jax.vmap(jax.vmap(jax.vmap(fields, (None, None, 0)), (0, None, None)), (None, 1, None))
    found = jax.block_until_ready(jax.jit(mapped)(M, q, upper))
    assert shapes == {(5, 2, 3, 4, 3)}
    close(found, fields(M[:, None, None], q.transpose(1, 0, 2)[:, None, None], upper[:, None, None]))
    assert found["success"].dtype == bool


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator, jnp.asarray])
def test_constant_matrices_in_prepared_solvers(form):
    _, reference, (L, c, lower, upper) = problem("nnls")
    solver = gx.NNLSSolver(form(L), upper=upper)
    found = jax.jit(jax.jacrev(lambda c, lower: solver.solve(c, lower=lower).x, (0, 1)))(c, lower)
    close(found, jax.jacrev(lambda c, lower: reference(L, c, lower, upper)[:-1], (0, 1))(c, lower))


def test_solvers_that_are_built_while_tracing_and_a_scan_in_float32():
    def last(scale):
        lcp, qp = gx.LCPSolver(scale * jnp.eye(2)), gx.QPSolver(scale * jnp.eye(2), lb=0)
        return jax.lax.scan(lambda x, _: (qp.solve(-lcp.solve(-x).x).x, None), jnp.ones(2), length=2)[0][0]

    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(last)(2.0)  # of scale⁻⁴
    assert value.dtype == np.float32
    close((value, slope), (1 / 16, -4 / 32), 1e-6)


def test_a_program_with_constant_sparse_matrices():
    solver = gx.QPSolver(scipy.sparse.eye_array(120), G=scipy.sparse.eye_array(120))
    q = np.where(np.arange(120) % 2, -3.0, 0.5)
    objective = jax.value_and_grad(lambda q, h: solver.solve(q, h=h, h_lower=-h).objective, (0, 1))
    close(jax.jit(objective)(q, 1.0), (60 * (-2.5 - 0.125), (np.clip(-q, -1, 1), -120)))


def test_what_a_failure_does():
    M = np.array([[[2.0]], [[0.0]]])

    def loss(q, is_masked):
        result = gx.solve_lcp(M, q, maxiter=3)
        return jnp.where(result.success[:, None] | (not is_masked), result.x, 0).sum(), result.success

    def run(function):
        with pytest.warns(gx.ConvergenceWarning):
            return jax.block_until_ready(jax.jit(function)(-np.ones(1)))

    close(run(jax.grad(lambda q: loss(q, True), has_aux=True)), (-0.5, np.array([True, False])))
    close(run(jax.jacfwd(lambda q: gx.solve_lcp(M, q, maxiter=3).x[:, 0])), np.array([[-0.5], [np.nan]]))
    with pytest.raises(jax.errors.JaxRuntimeError, match="solve failed"):
        run(jax.grad(lambda q: loss(q, False)[0]))


@pytest.mark.parametrize(
    ("function", "value", "message"),
    [
        (lambda q: gx.solve_lcp(np.eye(2), q).x, [np.nan, 1], "q contains NaN"),
        (lambda P: gx.solve_qp(P, [1, 1]).x, [[2.0, 1], [0, 2]], "One triangle"),
        (lambda q: gx.solve_lcp(np.eye(3), q).x, [1.0, 1], "q has shape"),
    ],
)
def test_bad_input_is_named(function, value, message):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(jax.jit(function)(np.array(value)))


def test_float64_reaches_a_solve_on_another_thread():
    M, q = 2 * np.eye(300), -1 - 1e-12 * np.arange(90_000).reshape(300, 300)  # enough work for JAX to dispatch it
    close(jax.jit(lambda M, q: gx.solve_lcp(M @ M, q).x)(M, q) + q / 4, 0, 1e-14)


def test_where_x_is_not_unique():
    N = np.array([[1.0, a, b] for a in (1, -1) for b in (1, -1)])
    after = jax.jit(jax.jacrev(lambda v: v + N.T @ gx.solve_lcp(N @ N.T, N @ v).x))
    close(after(np.array([-1.0, 0.1, 0.05])), np.zeros((3, 3)))
