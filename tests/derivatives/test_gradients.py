"""Gradients, against finite differences and against autograd on the linear system that holds at the solution."""

import types

import numpy as np
import pytest
import scipy.sparse

import gave_xp as gx

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")

SOLVERS = ["gave", "lcp", "nnls", "ridge"]


def leaf(value, dtype="float64"):
    return torch.tensor(np.array(value, dtype), requires_grad=True)


def lcp(M, q, lower=0.0, upper=np.inf, **keywords):
    return gx.solve_lcp(M, q, lower=lower, upper=upper, **keywords)


class Operator:
    def __init__(self, matrix):
        self.matrix = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype

    def matvec(self, x):
        return self.matrix @ x

    def rmatvec(self, r):
        return self.matrix.T @ r


def case(kind, n=4, matrices=(), vectors=()):
    """A solver and its arguments, with the given batch shapes. The first is a matrix."""
    rng = np.random.default_rng(n)
    G, H = rng.standard_normal((2, *matrices, n, n)) / n**0.5
    v = rng.standard_normal((*vectors, n))
    if kind == "gave":
        return gx.solve, [G + 5 * np.eye(n), H, v]
    if kind == "lcp":
        return lcp, [G + 3 * np.eye(n), v, -0.1 - 0.1 * rng.random(n), 0.1 + 0.1 * rng.random((*vectors, n))]
    fit = [rng.standard_normal((*matrices, 2 * n, n)), rng.standard_normal((*vectors, 2 * n))]
    return (gx.nnls, fit) if kind == "nnls" else (gx.asymmetric_ridge, [*fit, 0.1 + rng.random(n), 2 + rng.random(n)])


def outputs(result):
    return torch.cat([result.x, result.w], dim=-1) if hasattr(result, "w") else result.x


def gradcheck(solver, arguments, **keywords):
    def function(*tensors):
        return outputs(solver(*tensors, rtol=1e-13, rng=0))

    assert torch.autograd.gradcheck(function, [leaf(value) for value in arguments], atol=1e-6, rtol=1e-5, **keywords)


def loss(x):
    return (x * torch.cos(torch.arange(x.shape[-1], dtype=x.dtype))).sum()


def gradients(solver, arguments, dtype="float64", **keywords):
    tensors = [leaf(value, dtype) for value in arguments]
    return [part.numpy() for part in torch.autograd.grad(loss(solver(*tensors, **keywords).x), tensors)]


def assert_close(found, expected, tolerance=1e-6):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=tolerance * np.abs(other).max())


@pytest.mark.parametrize("kind", SOLVERS)
def test_every_argument(kind):
    gradcheck(*case(kind))


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(("matrices", "vectors"), [((), (3,)), ((3,), ()), ((2, 1), (3,)), ((3,), (2, 1))])
def test_batches_broadcast(kind, matrices, vectors):
    gradcheck(*case(kind, 3, matrices, vectors), fast_mode=True)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(("n", "vectors"), [(40, ()), (70, ()), (70, (2,)), (140, ()), (24, (1000,))])
def test_larger_problems(kind, n, vectors):
    solver, arguments = case(kind, n, (), vectors)
    rng = np.random.default_rng(0)
    moves = [1e-7 * rng.standard_normal(value.shape) for value in arguments]
    ends = [
        solver(*(torch.tensor(v + sign * move) for v, move in zip(arguments, moves, strict=True)), rtol=1e-13).x
        for sign in (1, -1)
    ]
    change = sum(np.sum(part * move) for part, move in zip(gradients(solver, arguments), moves, strict=True))
    assert change == pytest.approx(loss(ends[0] - ends[1]).item() / 2, rel=1e-4)


@pytest.mark.parametrize("B", [0.7, [0.5, -1, 0, 1], np.eye(4) * [[[1]], [[-1]]]], ids=["scalar", "vector", "batch"])
def test_forms_of_B(B):
    _, (A, _, b) = case("gave")
    gradcheck(gx.solve, [A, B, b])


def test_forms_of_bounds():
    _, (M, q, *_) = case("lcp")
    gradcheck(lcp, [M, q])
    gradcheck(lambda M, q, lower, **keywords: lcp(M, q, lower, **keywords), [M, q, 0.0])
    gradcheck(lcp, [M, q[:, None], -0.1, 0.1])
    gradcheck(lcp, [M, q, [-np.inf, 0.1, -np.inf, 0.2], [np.inf, np.inf, -0.3, 0.4]])


@pytest.mark.parametrize("penalties", [(0.3, 2.0), (1.0, 1.0), ([[0.3], [0.6]], 2.0)])
def test_forms_of_penalties(penalties):
    _, (L, c) = case("nnls", vectors=(2,))
    gradcheck(gx.asymmetric_ridge, [L, c, *penalties], fast_mode=True)


def test_wide_regressions():
    _, (L, c) = case("nnls")
    gradcheck(gx.asymmetric_ridge, [L.T, c[:4], 0.5, 2.0], fast_mode=True)
    gradcheck(gx.nnls, [abs(L.T), [1.0, -0.5, 2, 0.3]], fast_mode=True)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("n", [6, 160])
@pytest.mark.parametrize("layout", ["coo", "csr", "scipy"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_matrices(kind, n, layout):
    solver, (M, *rest) = case(kind, n)
    M = M * ((np.random.default_rng(0).random(M.shape) < 3 / n) | np.eye(*M.shape, dtype=bool))
    if kind == "gave":
        rest[0] = np.full(n, 0.5)
    first, *expected = gradients(solver, [M, *rest])
    tensors = [leaf(value) for value in rest]
    if layout == "scipy":
        matrix = scipy.sparse.csr_array(M)
    else:
        matrix = torch.tensor(M).to_sparse(layout=getattr(torch, f"sparse_{layout}")).requires_grad_()
    loss(solver(matrix, *tensors).x).backward()
    assert_close([tensor.grad for tensor in tensors], expected)
    if layout != "scipy":
        assert matrix.grad.layout != torch.strided
        assert_close([matrix.grad.to_dense()], [first * (M != 0)])


@pytest.mark.parametrize("kind", SOLVERS)
def test_float32(kind):
    found = gradients(*case(kind, 8), "float32")
    assert all(part.dtype == np.float32 for part in found)
    assert_close(found, gradients(*case(kind, 8)), 1e-4)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(
    ("dtype", "unit"), [("float64", 1e100), ("float64", 1e-100), ("float32", 1e18), ("float32", 1e-18)]
)
def test_units_do_not_matter(kind, dtype, unit):
    solver, arguments = case(kind)
    units = [
        unit**power for power in {"gave": [1, 1, 1], "lcp": [1, 1, 0, 0], "nnls": [1, 1], "ridge": [1, 1, 2, 2]}[kind]
    ]
    found = gradients(solver, [value * own for value, own in zip(arguments, units, strict=True)], dtype)
    assert_close([part * own for part, own in zip(found, units, strict=True)], gradients(solver, arguments), 1e-4)


def test_gradient_out_of_range_is_refused():
    solver, arguments = case("nnls")
    with pytest.raises(RuntimeError, match="floating-point range"):
        gradients(solver, [value * 1e170 for value in arguments])


def test_columns_in_different_units():
    _, (A, B, b) = case("gave")
    columns = np.array([1e-9, 1, 1e9, 1e3])
    A_leaf, b_leaf = leaf(A * columns), leaf(b)
    loss(gx.solve(A_leaf, B * columns, b_leaf).x * torch.tensor(columns)).backward()
    assert_close([A_leaf.grad.numpy() * columns, b_leaf.grad], gradients(gx.solve, [A, B, b])[::2])


@pytest.mark.parametrize(("m", "n"), [(9, 4), (400, 70)])
def test_tall_problem_has_the_gradient_of_least_squares(m, n):
    A, B, b, planted = gx.gallery.paper(m, n, rng=0)
    tensors = [leaf(value) for value in (A, B, b)]
    x = torch.linalg.pinv(tensors[0] - tensors[1] * torch.tensor(np.sign(planted))) @ tensors[2]
    assert_close(gradients(gx.solve, [A, B, b]), [part.numpy() for part in torch.autograd.grad(loss(x), tensors)])


def test_rough_solutions_warn():
    A, B, b, _ = gx.gallery.paper(60, 10, rng=0)
    with pytest.warns(RuntimeWarning, match="only approximate"):
        gradients(gx.solve, [A, B, b * np.linspace(0.97, 1.03, 60)], rtol=0.1)
    with pytest.warns(RuntimeWarning, match="only approximate"):
        gradients(*case("gave"), method="picard", rtol=0.3)


KINKS = {
    "gave": (gx.solve, [2 * np.eye(2), np.eye(2), [0, 1]]),
    "lcp": (lcp, [np.eye(2), [0, -1]]),
    "upper": (lcp, [np.eye(2), [-2, -1], 0, 2]),
    "nnls": (gx.nnls, [np.eye(2), [0, 1]]),
    "rounded": (gx.nnls, [[[1, 1], [1, 1], [-1, 0]], [-0.1, -0.2, -0.3]]),
    "ridge": (gx.asymmetric_ridge, [np.eye(2), [0, 1], 1, 2]),
}


@pytest.mark.parametrize("name", KINKS)
def test_kink_warns_even_if_the_loss_uses_that_entry_alone(name):
    solver, arguments = KINKS[name]
    tensors = [leaf(value) for value in arguments]
    with pytest.warns(RuntimeWarning, match="kink"):
        solver(*tensors).x[0].backward()
    assert all(tensor.grad.isfinite().all() for tensor in tensors)


@pytest.mark.parametrize("method", ["newton", "picard", "rabk-ps"])
def test_kink_is_seen_through_the_error_of_the_solve(method):
    _, (A, B, _) = case("gave")
    x = np.array([1, 0, -2, 3])
    with pytest.warns(RuntimeWarning, match="kink"):
        gradients(gx.solve, [A, B, A @ x - B @ abs(x)], method=method, rng=0)


def test_zero_that_is_no_kink_does_not_warn():
    gradients(gx.solve, [2 * np.eye(2), [0, 1], [0, 1]])
    gradients(gx.asymmetric_ridge, [np.eye(2), [0, 1], 1, 1])


@pytest.mark.parametrize(
    ("solver", "arguments", "message"),
    [
        (gx.solve, [[[3, 1]], [[1, 0]], [2]], "do not determine"),
        (gx.solve, [np.ones((2, 2)), 0, [1, 1]], "singular"),
        (lcp, [np.ones((40, 40)), -np.ones(40)], "singular"),
        (gx.asymmetric_ridge, [np.ones((3, 2)), [1, 2, 3], 0, 0], "singular"),
    ],
)
def test_solutions_that_are_not_unique_have_no_gradient(solver, arguments, message):
    with pytest.raises(RuntimeError, match=message):
        gradients(solver, arguments)


@pytest.mark.parametrize(
    ("solver", "arguments", "field", "slope"),
    [
        (gx.solve, [[[[2]], [[0.5]]], 1, [1]], "x", 1),
        (lcp, [[[[2]], [[0]]], [-1]], "x", -0.5),
        (lcp, [[[[2]], [[0]]], [-1]], "w", 0),
    ],
)
def test_failed_members_must_be_left_out(solver, arguments, field, slope):
    tensors = [leaf(value) for value in arguments]
    with pytest.warns(gx.ConvergenceWarning):
        result = solver(*tensors)
    with pytest.raises(RuntimeError, match="solve failed"):
        getattr(result, field).sum().backward(retain_graph=True)
    getattr(result, field)[result.success].sum().backward()
    assert tensors[-1].grad.item() == pytest.approx(slope)
    assert tensors[0].grad[1] == 0


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("form", ["leaf", "constant", "numpy"])
def test_changing_an_input_in_place_is_harmless_or_refused(kind, form):
    solver, arguments = case(kind)
    expected = gradients(solver, arguments)[-1]
    for changed in range(len(arguments) - 1):
        tensors = [leaf(value) for value in arguments]
        tensor = tensors[changed]
        tensors[changed] = {"leaf": tensor, "constant": tensor.detach(), "numpy": tensor.detach().numpy()}[form]
        x = solver(*tensors).x
        tensor.detach().mul_(2)
        try:
            assert_close(torch.autograd.grad(loss(x), tensors[-1]), [expected])
        except RuntimeError as error:
            assert "modified" in str(error)  # noqa: PT017


@pytest.mark.parametrize("kind", SOLVERS)
def test_gradients_leave_the_answer_as_it_is(kind):
    solver, arguments = case(kind)
    plain = solver(*(leaf(value, "float32").detach() for value in arguments), rng=0)
    traced = solver(*(leaf(value, "float32") for value in arguments), rng=0)
    assert outputs(traced).dtype == torch.float32
    assert torch.equal(outputs(plain), outputs(traced))
    with torch.no_grad():
        assert not solver(*map(leaf, arguments)).x.requires_grad


def test_graph_does_not_grow_with_the_iterations():
    def nodes(node):
        return 0 if node is None else 1 + sum(nodes(parent) for parent, _ in node.next_functions)

    tensors = [leaf(value) for value in case("gave")[1]]
    short, long = (gx.solve(*tensors, method="rabk-ps", rtol=rtol, rng=0) for rtol in (1e-2, 1e-13))
    assert long.nit > 3 * short.nit
    assert nodes(long.x.grad_fn) == nodes(short.x.grad_fn) < 30


def test_the_start_gets_no_gradient_and_may_be_the_solution():
    _, (A, B, b) = case("gave")
    x0 = leaf(np.stack([gx.solve(A, B, b).x] * 2))
    assert_close(gradients(gx.solve, [A, B, b], x0=x0), [2 * part for part in gradients(gx.solve, [A, B, b])])
    assert not gx.solve(torch.tensor(A), B, b, x0=x0).x.requires_grad


def test_a_gradient_that_is_not_finite_passes_through():
    _, (A, B, b) = case("gave", vectors=(2,))
    b = leaf(b)
    gx.solve(A, B, b).x.backward(torch.tensor([[np.inf] * 4, [1] * 4]))
    assert b.grad.isfinite().all(dim=1).tolist() == [False, True]


def prepared(kind, tensors, **keywords):
    """A solver for the matrices and bounds among a case's arguments, and its right-hand side."""
    if kind == "gave":
        return gx.Solver(*tensors[:2], **keywords), tensors[2]
    if kind == "lcp":
        return gx.LCPSolver(tensors[0], lower=tensors[2], upper=tensors[3], **keywords), tensors[1]
    return gx.NNLSSolver(tensors[0], **keywords), tensors[1]


@pytest.mark.parametrize("kind", SOLVERS[:3])
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_prepared_solver_has_gradients_again_and_again(kind, copy, mode):
    function, arguments = case(kind)
    if kind == "gave":
        arguments[1] = arguments[1][:, :1]  # a column, which the solver must make a vector of
    tensors = [leaf(value) for value in arguments]
    with mode():
        solver, right_side = prepared(kind, tensors, copy=copy)
        solver.solve(right_side)
    for _ in range(2):
        found = torch.autograd.grad(loss(solver.solve(right_side).x), tensors)
        assert_close(found, gradients(function, arguments))


@pytest.mark.parametrize("kind", SOLVERS[:3])
@pytest.mark.parametrize("form", ["copied", "tensor", "float32", "operator"])
def test_a_prepared_solver_after_a_step_of_the_optimiser(kind, form):
    function, arguments = case(kind, 6)
    tensors = [leaf(value) for value in arguments]
    parameter = leaf(arguments[0], "float32" if form == "float32" else "float64")
    matrix = Operator(parameter) if form == "operator" else parameter
    solver, right_side = prepared(kind, [matrix, *tensors[1:]], copy=form in ("copied", "operator"))
    for _ in range(3):
        if form != "copied":
            arguments[0] = parameter.detach().double().numpy().copy()
        result = solver.solve(right_side)
        assert_close([result.x.detach()], [function(*arguments).x])
        (gradient,) = torch.autograd.grad(loss(result.x), parameter)
        assert_close([gradient], gradients(function, arguments)[:1])
        parameter.data -= 0.1 * gradient  # which the version counter does not see


def test_a_derivative_is_never_lost_in_silence():
    _, (M, q, *_) = case("lcp")
    with pytest.raises(ValueError, match=r"q is a list of tensors .* torch\.stack"):
        lcp(M, list(leaf(q)))
    with pytest.warns(RuntimeWarning, match="that of q, upper is lost"):
        lcp(M, leaf(q), upper=leaf(1), backend="numpy")
    with pytest.raises(ValueError, match="constant 0"):
        gx.solve(M[:, :2], leaf(0), q)

    parameter = leaf(M)
    hidden = types.SimpleNamespace(shape=M.shape, dtype=M.dtype, matvec=lambda x: parameter @ torch.tensor(x))
    with pytest.warns(RuntimeWarning, match="derivative in its parameters is lost"):
        lcp(hidden, q)


def test_a_tangent_is_never_lost_in_silence():
    forward_ad = torch.autograd.forward_ad
    with forward_ad.dual_level(), torch.no_grad():
        q = forward_ad.make_dual(-torch.ones(2), torch.ones(2))
        assert forward_ad.unpack_dual(lcp(2 * torch.eye(2), q).x).tangent.tolist() == [-0.5, -0.5]
        with pytest.warns(RuntimeWarning, match="that of q is lost"):
            lcp(np.eye(2), q, backend="numpy")
        with pytest.warns(RuntimeWarning, match="list of tensors"):
            lcp(np.eye(2), list(q))


def test_an_operator_need_not_record_its_own_products():
    _, (L, c) = case("nnls")
    operator = Operator(torch.tensor(L))
    operator.rmatvec = torch.no_grad()(operator.rmatvec)
    assert_close(gradients(lambda c: gx.nnls(operator, c), [c]), gradients(gx.nnls, [L, c])[1:])


@pytest.mark.parametrize("kind", SOLVERS)
def test_an_operator_that_is_too_large_to_form(kind):
    solver, arguments = case(kind, 410, vectors=(2,))
    if kind == "gave":
        arguments[1] = arguments[1][0]
    found = gradients(lambda M, *rest: solver(Operator(M), *rest, rtol=1e-11), arguments)
    assert_close(found, gradients(solver, arguments))


@pytest.mark.parametrize("m", [9, 60_000])
def test_a_tall_linear_system(m):
    A = np.random.default_rng(0).standard_normal((m, 4))
    arguments = [A, A @ [1, 0, -2, 3]]
    expected = gradients(lambda A, b: types.SimpleNamespace(x=torch.linalg.solve(A.T @ A, A.T @ b)), arguments)
    assert_close(gradients(lambda A, b: gx.solve(A, 0, b), arguments), expected)
    found = gradients(lambda A, b: gx.solve(A, 0, b), [1e200 * value for value in arguments])
    assert_close([1e200 * part for part in found], expected)
