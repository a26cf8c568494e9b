"""`torch.func`, `torch.compile`, forward mode and higher derivatives, against dense algebra on the active set."""

import numpy as np
import pytest
import scipy.sparse
from test_gradients import SOLVERS, Operator, case, lcp, leaf, outputs

import gave_xp as gx

# torch's own forward mode uses a part of torch that is deprecated.
pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")
func = torch.func
KINDS = [*SOLVERS, "bounded", "diagonal", "tall"]


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)


def problem(kind, n=3):
    """A function of tensors that solves it, the same in torch's own algebra near the solution, and the tensors."""
    solver, arguments = case({"bounded": "nnls", "diagonal": "gave", "tall": "gave"}.get(kind, kind), n)
    if kind == "bounded":
        arguments += [np.full(n, -0.2), np.full(n, 0.15)]

        def solver(L, c, lower, upper, **keywords):
            return gx.nnls(L, c, lower=lower, upper=upper, **keywords)

    elif kind == "diagonal":
        arguments[1] = arguments[1][0]
    elif kind == "tall":
        arguments = gx.gallery.paper(2 * n, n, rng=0)[:3]
    tensors = tuple(map(torch.tensor, arguments))
    x = solver(*tensors).x

    def boxed(M, q, lower=0.0, upper=np.inf):
        at_lower, at_upper = (x == bound for bound in tensors[2:] or (lower, upper))
        is_free = ~(at_lower | at_upper)
        rows = torch.where(is_free[:, None], M, torch.eye(n))
        return torch.linalg.inv(rows) @ torch.where(is_free, -q, torch.where(at_lower, lower, upper))

    def reference(first, second, *rest):
        if kind == "lcp":
            z = boxed(first, second, *rest)
            return torch.cat([z, first @ z + second])
        if kind in ("nnls", "bounded"):
            return boxed(first.T @ first, -first.T @ second, *rest)
        if kind == "ridge":
            return torch.linalg.inv(first.T @ first + torch.where(x > 0, *rest).diag() * 2) @ first.T @ second
        J = first - (second.diag() if kind == "diagonal" else second) * x.sign()
        return torch.linalg.inv(J.T @ J) @ J.T @ rest[0]

    return lambda *given: outputs(solver(*given, rtol=1e-12)), reference, tensors


def along_lines(function, tensors):
    """A smooth loss of two numbers, each of which moves every argument."""
    generator = torch.Generator().manual_seed(0)
    moves = [torch.randn((*tensor.shape, 2), generator=generator, dtype=torch.float64) for tensor in tensors]
    return lambda t: function(*(tensor + move @ t for tensor, move in zip(tensors, moves, strict=True))).sin().sum()


ORIGIN = torch.zeros(2, dtype=torch.float64)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd], ids=["reverse", "forward"])
def test_jacobians(kind, jacobian):
    function, reference, tensors = problem(kind)
    every = tuple(range(len(tensors)))
    close(jacobian(function, every)(*tensors), jacobian(reference, every)(*tensors))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("modes", ["rr", "rf", "fr", "ff"])
def test_higher_derivatives(kind, modes):
    *functions, tensors = problem(kind)
    functions = [along_lines(function, tensors) for function in functions]
    for mode in modes:
        functions = [func.jacrev(functions[0]) if mode == "r" else func.jacfwd(functions[0]), func.jacrev(functions[1])]
    close(*(function(ORIGIN) for function in functions))


def test_third_derivatives():
    test_higher_derivatives("lcp", "ffr")
    test_higher_derivatives("ridge", "rfr")


@pytest.mark.parametrize("kind", KINDS)
def test_autograd_in_both_modes_to_second_order(kind):
    function, reference, tensors = problem(kind)
    leaves = [leaf(tensor.numpy()) for tensor in tensors]
    close(*(torch.autograd.functional.hessian(along_lines(f, tensors), ORIGIN) for f in (function, reference)))
    if kind == "tall":  # finite differences leave it without a solution
        return
    assert torch.autograd.gradcheck(function, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, leaves, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("kind", ["gave", "lcp", "bounded", "ridge", "diagonal"])
def test_vmap_over_each_argument(kind):
    function, _, tensors = problem(kind)
    gradient = func.grad(lambda *given: function(*given).sin().sum(), tuple(range(len(tensors))))
    for k, tensor in enumerate(tensors):
        calls = [(*tensors[:k], tensor * factor, *tensors[k + 1 :]) for factor in (1, 0.5, 1.3)]
        stacked = (*tensors[:k], torch.stack([call[k] for call in calls], dim=-1), *tensors[k + 1 :])
        dimensions = tuple(-1 if j == k else None for j in range(len(tensors)))
        close(func.vmap(function, dimensions)(*stacked), torch.stack([function(*call) for call in calls]))
        expected = tuple(map(torch.stack, zip(*(gradient(*call) for call in calls), strict=True)))
        close(func.vmap(gradient, dimensions)(*stacked), expected)


def test_nested_vmap_is_one_solve_with_every_field():
    _, (M, q, *_) = case("lcp", 3, (2,), (4, 5))
    M, q, upper = torch.tensor(M), torch.tensor(q), torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    shapes = set()

    def fields(M, q, upper):
        result = gx.solve_lcp(M, q, upper=upper, callback=lambda state: shapes.add(state.x.shape))
        assert "120 of 120" in repr(result)
        return result.x, result.w, result.success, result.status, result.residual_norm

    mapped = func.vmap(func.vmap(func.vmap(fields, (None, None, 0)), (0, None, None)), (None, 1, None))
    found = mapped(M, q, upper)
    assert shapes == {(5, 2, 3, 4, 3)}
    close(found, fields(M[:, None, None], q.transpose(0, 1)[:, None, None], upper[:, None, None]))


@pytest.mark.parametrize("kind", SOLVERS)
def test_derivatives_of_a_mapped_solve(kind):
    solver, arguments = case(kind, 3, (2,), ())
    M, *rest = map(leaf, arguments)
    rest[0] = rest[0][0] if kind == "gave" else rest[0]

    def batched(M):
        return solver(M, *rest).x.sin().sum()

    def mapped(M):
        return func.vmap(batched)(M).sum()

    close(*(torch.autograd.grad(f(M), [M, *rest]) for f in (mapped, batched)))
    close(*(func.hessian(f)(M) for f in (mapped, batched)))


def test_vmap_over_the_loss_alone_inside_vmap_over_the_data():
    function, reference, (M, q, *bounds) = problem("lcp")
    weights = torch.arange(12.0, dtype=torch.float64).reshape(2, 6)

    def gradients(f):
        gradient = func.grad(lambda q, weight: f(M, q, *bounds) @ weight)
        return func.vmap(func.vmap(gradient, (0, None)), (None, 0))(torch.stack([q, 1.01 * q, 0.99 * q]), weights)

    close(gradients(function), gradients(reference))


def test_a_failed_member_under_vmap():
    M = torch.tensor([[[2.0]], [[0.0]]])

    def tangent(M):
        return func.jvp(lambda q: gx.solve_lcp(M, q, maxiter=3).x, (-torch.ones(1),), (torch.ones(1),))[1]

    with pytest.warns(gx.ConvergenceWarning):
        np.testing.assert_array_equal(func.vmap(tangent)(M), [[-0.5], [np.nan]])


STORAGES = {
    "numpy": lambda M: M.numpy(),
    "scipy": lambda M: scipy.sparse.csr_array(M.numpy()),
    "coo": lambda M: M.to_sparse(),
    "csr": lambda M: M.to_sparse_csr(),
    "operator": Operator,
    "numpy operator": lambda M: Operator(M.numpy()),
}


@pytest.mark.parametrize("kind", ["gave", "bounded"])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.filterwarnings("ignore:Sparse")
def test_constant_matrices_of_every_kind(kind, storage):
    function, reference, (M, *rest) = problem(kind)
    stored = STORAGES[storage](M)
    found = along_lines(lambda *given: function(stored, *given), rest)
    expected = along_lines(lambda *given: reference(M, *given), rest)
    points = torch.stack([ORIGIN, ORIGIN + 1e-4])
    close(*(func.vmap(func.hessian(f))(points) for f in (found, expected)))


@pytest.mark.parametrize("kind", ["gave", "lcp", "nnls", "tall"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_second_derivatives_in_sparse_values(kind):
    function, reference, (M, *rest) = problem(kind)
    indices = torch.ones_like(M).nonzero().T
    expected = along_lines(lambda M: reference(M, *rest), [M])
    converted = along_lines(lambda M: function(M.to_sparse(), *rest), [M])
    constructed = along_lines(lambda M: function(torch.sparse_coo_tensor(indices, M.ravel(), M.shape), *rest), [M])
    close(*(torch.autograd.functional.hessian(f, ORIGIN) for f in (converted, expected)))
    close(*(func.grad(f)(ORIGIN) for f in (constructed, expected)))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(constructed, ORIGIN)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        func.grad(lambda t: func.grad(constructed)(t).sum())(ORIGIN)


@pytest.mark.parametrize("kind", ["lcp", "bounded", "tall"])
def test_an_operator_has_first_derivatives_in_its_parameters(kind):
    function, reference, tensors = problem(kind)
    found = along_lines(lambda M, *rest: function(Operator(M), *rest), tensors)
    expected = func.grad(along_lines(reference, tensors))(ORIGIN)
    close(torch.autograd.functional.jacobian(found, ORIGIN), expected)
    for inner in (func.jacrev, func.jacfwd):
        close(inner(found)(ORIGIN), expected)
        for outer in (func.jacrev, func.jacfwd):
            with pytest.raises(RuntimeError, match="first derivatives only"):
                outer(inner(found))(ORIGIN)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(found, ORIGIN)
    with pytest.raises(RuntimeError, match="no batch of operators"):
        func.vmap(found)(ORIGIN[None])


@pytest.mark.parametrize("kind", ["gave", "lcp", "nnls"])
@pytest.mark.parametrize("copy", [True, False])
def test_prepared_solvers(kind, copy):
    _, reference, tensors = problem(kind)

    def prepare(M, second, *rest):
        if kind == "gave":
            return gx.Solver(M, second, copy=copy)
        if kind == "lcp":
            return gx.LCPSolver(M, lower=rest[0], upper=rest[1], copy=copy)
        return gx.NNLSSolver(M, copy=copy)

    k = 2 if kind == "gave" else 1
    inside = along_lines(lambda *given: outputs(prepare(*given).solve(given[k])), tensors)
    close(func.hessian(inside)(ORIGIN), func.hessian(along_lines(reference, tensors))(ORIGIN))
    solver = prepare(*tensors)
    jacobians = func.vmap(func.jacrev(lambda v: outputs(solver.solve(v))))(torch.stack([tensors[k]] * 2))
    close(jacobians[1], func.jacrev(reference, k)(*tensors))


@pytest.mark.parametrize("kind", ["nnls", "bounded", "ridge"])
def test_the_residual_norm_of_a_regression(kind):
    _, reference, tensors = problem(kind)

    def norm(L, c, *rest):
        if kind == "ridge":
            return gx.asymmetric_ridge(L, c, *rest).residual_norm
        return gx.nnls(L, c, **dict(zip(("lower", "upper"), rest, strict=False))).residual_norm

    expected = along_lines(lambda L, c, *rest: (L @ reference(L, c, *rest) - c).square().sum().sqrt(), tensors)
    close(func.hessian(along_lines(norm, tensors))(ORIGIN), func.hessian(expected)(ORIGIN))
    of_batch = along_lines(lambda L, c, *rest: norm(L, c[None], *rest), tensors)
    close(torch.autograd.functional.jacobian(of_batch, ORIGIN), func.grad(expected)(ORIGIN))


def test_another_backend_is_refused_inside_a_transform():
    with pytest.raises(ValueError, match=r"inside torch\.func"):
        func.vmap(lambda q: lcp(np.eye(2), q, backend="numpy").x)(torch.ones(3, 2))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler looks at it after any graph break
def test_a_model_runs_under_compile():
    _, (M, q, *_) = case("lcp")
    M, q = leaf(M), leaf(q)
    solver = gx.NNLSSolver(M)
    graphs = []

    def model(q):
        return (gx.solve_lcp(M, 2 * q).x + solver.solve(q).x).sin().sum()

    def compiler(graph, examples):
        graphs.append(graph)
        return graph

    compiled = torch.compile(model, backend=compiler)
    close(*(torch.autograd.grad(f(q), [M, q]) for f in (compiled, model)))
    assert 0 < len(graphs) < 10  # the model's own pieces, and none of the solver's
