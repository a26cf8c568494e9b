"""The solves behind a derivative: right on every route, noticed when they are not, and few in their operations."""

import collections
import copy
import pickle
import types

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from test_gradients import SOLVERS, Operator, assert_close, case, gradients, lcp, leaf, loss, outputs

import gave_xp as gx

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")


def string(n, below=-1.0, middle=2.0, above=-1.0):
    return scipy.sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def mesh(k, drift):
    return scipy.sparse.csr_array(scipy.sparse.kronsum(string(k, -1 - drift, 2.01, -1 + drift), string(k)))


def without_transpose(M):
    return LinearOperator(M.shape, matvec=lambda x: M @ x, dtype=float)


def check_against_algebra(M, given, q, **keywords):
    """The gradient and the tangent of an LCP's x and w."""
    q, n = torch.tensor(q), len(M)
    g, tangent = torch.tensor(np.random.default_rng(1).standard_normal((2, len(q), 2 * n)))

    def function(q):
        return outputs(gx.solve_lcp(given, q, **keywords))

    values, pull_back = torch.func.vjp(function, q)
    (gradient,), change = pull_back(g), torch.func.jvp(function, (q,), (tangent[:, :n],))[1]
    for k, is_free in enumerate(values[:, :n].numpy() > 0):
        (of_x, of_w), dq, (u, dx) = np.split(g[k].numpy(), 2), tangent[k, :n].numpy(), np.zeros((2, n))
        block = M[np.ix_(is_free, is_free)]
        dx[is_free] = -np.linalg.solve(block, dq[is_free])
        u[is_free] = -np.linalg.solve(block.T, (of_x + of_w @ M)[is_free])
        assert_close([gradient[k], change[k]], [u + of_w, np.r_[dx, M @ dx + dq]])


@pytest.mark.parametrize("form", [lambda M: M, aslinearoperator, without_transpose])
@pytest.mark.parametrize("M", [mesh(32, 0), mesh(32, 0.5), string(1024, middle=2.01)], ids=["mesh", "drift", "band"])
def test_sparse_matrices_and_operators(form, M):
    check_against_algebra(M.toarray(), form(M), np.random.default_rng(0).standard_normal((2, 1024)) - 0.3)


@pytest.mark.parametrize("drift", [0, 0.5])
@pytest.mark.parametrize("shift", [0, 5], ids=["multigrid", "sweeps"])
def test_an_equation_on_a_mesh(drift, shift):
    A = mesh(40, drift) + shift * scipy.sparse.eye_array(1600)
    x = np.random.default_rng(0).standard_normal((2, 1600))
    b = leaf(x @ A.T - 0.009 * abs(x))
    loss(gx.solve(A, 0.009, b).x).backward()
    J = A - scipy.sparse.diags_array(0.009 * np.sign(x[1]))
    assert_close([b.grad[1] @ torch.tensor(J.toarray())], [np.cos(np.arange(1600))])


def test_a_large_symmetric_batch_with_an_indefinite_member():
    G = np.random.default_rng(0).standard_normal((400, 20, 40))
    M, q = G @ G.mT / 40, leaf(np.ones((400, 20)))
    M[7] -= 1.3 * np.eye(20)
    lcp(M, q, lower=-np.inf).x.sum().backward()
    assert_close([q.grad], [-np.linalg.solve(M, np.ones(20))])


@pytest.mark.parametrize("least", [1, 1e-4], ids=["iteration", "too slow"])
def test_one_dense_matrix_for_many_members(least):
    normal = np.random.default_rng(0).standard_normal
    C, S = normal((2, 80, 80)) / 9
    M = least * (np.eye(80) + S - S.T) + C[:30].T @ C[:30]
    check_against_algebra(M, M, normal((20, 80)))


@pytest.mark.parametrize("kind", [*SOLVERS, "diagonal"])
def test_many_members_have_the_gradients_of_each(kind):
    solver, arguments = case("gave" if kind == "diagonal" else kind, 64, vectors=(16,))
    if kind == "diagonal":
        arguments[1] = arguments[1][0]
    k = 2 if solver is gx.solve else 1
    alone = [value[3] if value.shape[:-1] == (16,) else value for value in arguments]
    assert_close([gradients(solver, arguments)[k][3]], [gradients(solver, alone)[k]])


@pytest.mark.parametrize(("m", "n", "form"), [(1000, 1000, leaf), (90, 40, leaf), (500, 400, aslinearoperator)])
def test_large_equations(m, n, form):
    A, B, b, x = gx.gallery.paper(m, n, rng=0)
    b = leaf([b, 2 * b, 3 * b])
    loss(gx.solve(form(A), B, b).x[1:]).backward()
    expected = np.linalg.lstsq((A - B * np.sign(x)).T, np.cos(np.arange(n)))[0]
    assert_close([b.grad], [np.outer([0, 1, 1], expected)])


@pytest.mark.parametrize("drift", [0, 1e-3], ids=["symmetric", "unsymmetric"])
def test_an_ill_conditioned_operator(drift):
    M = string(500, -1.0 - drift, 2.0, -1 + drift)
    x = np.linalg.solve(M.toarray(), np.ones(500))
    q = leaf(-np.ones(500))
    gx.solve_lcp(aslinearoperator(M), q, x0=x).x.sum().backward()
    assert_close([q.grad], [-np.linalg.solve(M.toarray().T, np.ones(500))])


def test_a_solve_that_cannot_converge_raises(monkeypatch):
    for limit in ("DENSIFIED_OPERATOR_ENTRIES", "LAST_DENSIFIED_OPERATOR_ENTRIES"):
        monkeypatch.setattr(f"gave_xp._tuning.{limit}", 0)
    M = np.roll(np.diag(np.geomspace(1e-7, 1, 100)), 1, axis=1)
    b = torch.tensor(M.sum(axis=1))

    def function(b):
        return gx.solve(aslinearoperator(M), 0, b, x0=np.ones(100)).x

    with pytest.raises(RuntimeError, match="iterative solve"):
        torch.func.grad(lambda b: loss(function(b)))(b)
    with pytest.raises(RuntimeError, match="iterative solve"):
        torch.func.jvp(function, (b,), (torch.ones_like(b),))


def test_an_operators_columns_in_other_units():
    L, units = string(420, 0.5, 3).toarray(), np.where(np.arange(420) == 7, 1e-13, 1)
    c = leaf(L @ np.linspace(1, 2, 420))
    x = gx.nnls(Operator(torch.tensor(L * units)), c, x0=np.linspace(1, 2, 420) / units).x
    loss(x * torch.tensor(units)).backward()
    assert_close([c.grad], [np.linalg.solve(L.T, np.cos(np.arange(420)))])


def test_a_batch_of_products_for_an_operator_with_parameters():
    _, (L, c) = case("nnls", 300, vectors=(8,))
    calls, tensors = collections.Counter(), [leaf(L), leaf(c)]

    def counted(name):
        return lambda v: calls.update([name]) or (tensors[0].T if name[0] == "r" else tensors[0]) @ v

    products = {name: counted(name) for name in ("matvec", "rmatvec", "matmat", "rmatmat")}
    x = gx.nnls(types.SimpleNamespace(shape=L.shape, dtype=torch.float64, **products), tensors[1]).x
    forward = calls.total()
    calls.clear()
    assert_close(torch.autograd.grad(loss(x), tensors), gradients(gx.nnls, [L, c]))
    assert calls["matvec"] + calls["rmatvec"] < 8 < calls.total() < 2 * forward


@pytest.mark.parametrize(("matrices", "n", "most"), [((50,), 8, 80), ((), 100, 260)])
def test_the_operations_of_a_backward_pass(matrices, n, most):
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.count += not operation.is_view
            return operation(*args, **kwargs or {})

    M, q = map(leaf, case("lcp", n, matrices, (50,))[1][:2])
    total = loss(lcp(M, q).x)
    with Counter() as counter:
        total.backward()
    assert 0 < counter.count <= most


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", [torch.as_tensor, Operator])
def test_a_kink_among_many_members(dtype, form):
    rng, n = np.random.default_rng(0), 410 if form is Operator else 64
    M, t = string(n, middle=4).toarray(), rng.integers(1, 5, (16, n)) * rng.choice([-1, 1], (16, n))
    t[5, 3] = 0
    q = leaf(t.clip(0) - t - t.clip(0) @ M, dtype)
    x = lcp(form(leaf(M, dtype).detach()), q).x
    x[:5].sum().backward(retain_graph=True)
    with pytest.warns(RuntimeWarning, match="kink"):
        x.sum().backward()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_small_units_are_no_kink(dtype):
    solver, (L, c) = case("nnls")
    gradients(solver, [L * [1e-9, 1, 1e9, 1], c], dtype)


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_that_are_not_unique_are_no_kink(seed):
    """A projection onto the doubly stochastic matrices, in which the last entry is 1."""
    scores = np.random.default_rng(seed).random((3, 3)) / 2 - 3 * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    A, s = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]), leaf(scores.ravel())
    gx.solve_qp(np.eye(9), -s, A=A, b=1, lb=0).x[0].backward()
    assert_close([s.grad], [np.array([1, -1, 0, -1, 1, 0, 0, 0, 0]) / 4])


# Changes to the data


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("form", ["plain", "strided", "operator", "small units"])
def test_a_matrix_that_changes_before_the_backward_pass(kind, form):
    solver, (M, *rest) = case(kind)
    if form == "small units":
        units = np.r_[1e-10, np.ones(len(M) - 1)]
        M = units[:, None] * M * units[: M.shape[1]]
        rest = [0.0, M.sum(axis=1)] if kind == "gave" else rest
    tensor = torch.tensor(M)
    if form == "strided":
        tensor = torch.stack([tensor, tensor], dim=-1)[..., 0]
    x = solver(Operator(tensor) if form == "operator" else tensor, *map(leaf, rest)).x
    tensor.data[0, 0] *= 2
    with pytest.raises(RuntimeError, match="modified in place"):
        loss(x).backward()


def test_vectors_may_be_overwritten_before_the_backward_pass():
    M = torch.tensor([[[1.0, 1], [1, 1]], [[2, 1], [1, 2]]], dtype=torch.float64)  # the first has to be studied
    q, upper = leaf(-np.ones((2, 2))), np.full(2, 5.0)
    x = lcp(M, q, upper=upper).x
    q.data[:], upper[:] = 1, 0
    x.sum().backward()
    assert_close([q.grad], [np.array([[-1 / 2] * 2, [-1 / 3] * 2])])


@pytest.mark.parametrize("form", [lambda L: L, Operator])
def test_a_prepared_solver_notices_a_column_in_small_units(form):
    L = torch.tensor(np.random.default_rng(0).random((12, 4)) * [1e-20, 1, 1, 1])
    c, solver = L[:, 0] * 1e20 + L[:, 1:].sum(1), gx.NNLSSolver(form(L), copy=False)
    np.testing.assert_allclose(solver.solve(c).x, [1e20, 1, 1, 1], rtol=1e-6)
    L[:, 0] *= 2
    np.testing.assert_allclose(solver.solve(c).x, [5e19, 1, 1, 1], rtol=1e-6)


def test_products_that_vary_in_their_last_bits_are_no_change():
    _, (L, c) = case("nnls")
    operator, rng = Operator(torch.tensor(L)), np.random.default_rng(0)
    operator.matvec = lambda x: torch.tensor(L * (1 + 2e-16 * rng.standard_normal(L.shape))) @ x
    assert_close(gradients(lambda c: gx.nnls(operator, c), [c]), gradients(gx.nnls, [L, c])[1:])


# Models


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.M = torch.nn.Parameter(2 * torch.eye(2))
        self.solver = gx.LCPSolver(self.M)

    def forward(self, q):
        return self.solver.solve(q).x


def test_a_deep_copy_of_a_model_trains_its_own_parameters():
    model = Model()
    model.M.data *= 2  # which the solver's copy does not follow
    other = copy.deepcopy(copy.deepcopy(model))
    other(-torch.ones(2)).sum().backward()
    assert model.M.grad is None
    np.testing.assert_allclose(other.M.grad, np.full((2, 2), -0.25))
    assert copy.deepcopy(pickle.loads(pickle.dumps(model)))(-torch.ones(2)).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "trace",
    [torch.jit.trace, lambda model, q: torch.export.export(model, (q,)), torch.func.linearize],
    ids=["jit", "export", "linearize"],
)
@pytest.mark.filterwarnings("ignore")  # torch's own, about tracing
def test_a_trace_is_refused(trace):
    with pytest.raises(RuntimeError, match="cannot be traced"):
        trace(Model(), -torch.ones(2))


@pytest.mark.parametrize(
    "missing",
    ["_are_functorch_transforms_active", "is_functorch_wrapped_tensor", "get_dynamic_layer_stack_depth", "_unpack_dual",
     "_DisableFuncTorch", "_set_fwd_grad_enabled", "_C", "_"],
)  # fmt: skip
def test_a_missing_private_call_is_harmless_or_named(missing, monkeypatch):
    from gave_xp._backends import transforms

    find = transforms._find
    monkeypatch.setattr(transforms, "_find", lambda name: None if missing in name else find(name))
    q = leaf([-1, 1])
    gx.LCPSolver(2 * torch.eye(2).double().to_sparse()).solve(q).x.sum().backward()
    assert q.grad.tolist() == [-0.5, 0]
    try:
        jacobian = torch.func.jacfwd(lambda q: lcp(2 * np.eye(2), q).x)(q.detach())
    except RuntimeError as error:
        assert "lacks torch._" in str(error) or "lacks torch.autograd" in str(error)  # noqa: PT017
    else:
        assert jacobian.tolist() == [[-0.5, 0], [0, 0]]
