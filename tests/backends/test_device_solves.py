"""Whole solves on a device, and what crosses between it and the host.

Without a GPU, CPU tensors stand in for one: their backend says that it is not the host, so the library takes every
branch that it takes on CUDA.
"""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from checks import quietly
from meshes import markov, mesh, planted_lcp

import gave_xp as gx
from gave_xp import gallery
from gave_xp._api.loading import load_matrix
from gave_xp._backends import choose
from gave_xp._batch import Layout
from gave_xp._operators import Rows

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")
pytorch = pytest.importorskip("gave_xp._backends.pytorch")
TorchDispatchMode = pytest.importorskip("torch.utils._python_dispatch").TorchDispatchMode

READS = {"numpy", "cpu", "item", "tolist", "__array__", "__bool__", "__float__", "__int__", "__index__"}


class Traffic(torch.overrides.TorchFunctionMode):
    """The sizes of the arrays that are read, of the floating ones that are sent, and of the largest dense result."""

    def __init__(self):
        super().__init__()
        self.read, self.sent, self.largest = [], [], 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in READS:
            self.read.append(args[0].numel())
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.largest = max(self.largest, result.numel())
        return result


@pytest.fixture
def traffic(monkeypatch):
    """Makes torch's CPU a device. What crosses is recorded inside ``with traffic:``."""
    seen = Traffic()

    class Device(pytorch.TorchBackend):
        is_cpu = False

        def __init__(self, device, bits):
            super().__init__(device, bits)
            self.on_host = False

        def put(self, host):
            seen.sent += [host.size] * (host.dtype.kind == "f")
            return super().put(host).clone()

        def get(self, array):
            return super().get(array).copy()

    monkeypatch.setattr(pytorch, "TorchBackend", Device)
    return seen


def csr(matrix, dtype=torch.float64):
    matrix = scipy.sparse.csr_array(matrix).sorted_indices()
    with pytorch.quiet_sparse():
        arrays = (matrix.indptr, matrix.indices, matrix.data)
        # NumPy gives an empty array the stride 0, which torch 2.5 keeps and then refuses.
        parts = (torch.tensor(array).clone(memory_format=torch.contiguous_format) for array in arrays)
        return torch.sparse_csr_tensor(*parts, size=matrix.shape, dtype=dtype, check_invariants=True)


def assert_solves(result, x, tolerance=1e-6):
    assert result.success if isinstance(result.success, bool) else result.success.all()
    assert np.linalg.norm(result.x.numpy() - x) <= tolerance * np.linalg.norm(x)


SWEEPS = ["rabk-ps", "rimus-ps", "rimgs-ps", "rabk", "rimus", "rimgs", "accelerated"]
# Newton's method reads a test for a singular matrix, a line search's trial and the error.
READS_PER_CHECK = dict.fromkeys(SWEEPS, 1) | {"picard": 2, "map": 3, "newton": 3}


@pytest.mark.parametrize("members", [(), (3,)], ids=["one", "batch"])
@pytest.mark.parametrize("method", READS_PER_CHECK)
def test_a_check_makes_a_fixed_number_of_reads(traffic, method, members):
    A, B, _, _ = gallery.paper(240, 60, rng=0)
    x, marks = np.random.default_rng(1).standard_normal((*members, 60)), []

    def mark(state):
        marks.append(len(traffic.read))
        if len(marks) == 5:
            raise StopIteration

    with traffic, pytest.warns(gx.ConvergenceWarning):
        gx.solve(A, B, x @ A.T - abs(x) @ B.T, method=method, rtol=0, rng=0, callback=mark, backend="torch")
    assert np.diff(marks[:3]).max() <= READS_PER_CHECK[method]
    assert max(traffic.read) <= math.prod(members) * 3  # one number for each member, or for each block of rows


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["auto", *READS_PER_CHECK])
def test_the_matrices_cross_once_and_never_come_back(traffic, method, dtype):
    A, B, b, x = gallery.paper(*(2400, 220) if method == "auto" else (400, 50), rng=0)
    with traffic:
        result = gx.solve(A, B, b, method=method, rng=0, backend="torch", dtype=dtype)
    assert_solves(result, x, 1e-3 if dtype == "float32" else 1e-6)
    assert [size for size in traffic.sent if size > b.size] == [A.size, B.size]
    assert max(traffic.read) <= b.size
    assert len(traffic.read) <= 12 + 4 * len(result.history)


def test_success_does_not_rest_on_float32_products(traffic, monkeypatch):
    """TF32 keeps ten bits of each factor. A solve then converges on the wrong matrix, and must not claim success."""

    def ten_bits(array):
        return (array.view(torch.int32) & -(2**13)).view(array.dtype) if array.dtype == torch.float32 else array

    monkeypatch.setattr(pytorch.TorchBackend, "matmul", lambda self, left, right: left @ ten_bits(right))
    A, B, b = (array.astype(np.float32) for array in gallery.paper(30, 30, rng=0)[:3])
    with pytest.warns(gx.ConvergenceWarning):
        result = gx.solve(A, B, b, method="picard", backend="torch")
    x = result.x.double().numpy()
    assert min(check.residual_norm for check in result.history) < 1e-5 * np.linalg.norm(b)
    assert not result.success
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ x - B @ abs(x) - b), rel=1e-4)


# Stages on the host


@pytest.fixture
def no_advice(monkeypatch):
    """The advice after a failure studies the matrices on the host, which would hide what the methods read."""
    monkeypatch.setattr(gx._policy, "advice", lambda method, problem: "")


ON_DEVICE = gx.methods.Auto(fused=False)


def host_methods(result):
    return {stage.removesuffix(" (host)") for stage in result.method.split(" -> ") if stage.endswith(" (host)")}


@pytest.mark.parametrize(("n", "on_host"), [(6, {"enumerate"}), (60, {"sla"}), (330, set())], ids=str)
def test_only_host_methods_take_an_equation_off_its_device(traffic, no_advice, n, on_host):
    A = np.eye(n) / 2 + 1 / (4 * n)  # its rows sum to 3/4, so Ax − |x| is not positive where |x| is largest
    with traffic, pytest.warns(gx.ConvergenceWarning):
        result = gx.solve(A, 1, np.ones(n), backend="torch", method=ON_DEVICE)
    assert host_methods(result) == on_host
    assert (max(traffic.read) > n) == bool(on_host)


@pytest.mark.parametrize(("method", "on_host"), [(ON_DEVICE, "enumerate"), ("lemke", "lemke")], ids=["auto", "lemke"])
def test_host_methods_say_that_they_take_an_lcp_off_its_device(traffic, no_advice, method, on_host):
    n = 4
    M = -np.eye(n) - 1 / n  # w = Mx − 1 is negative
    with traffic, pytest.warns(gx.ConvergenceWarning):
        result = gx.solve_lcp(M, -np.ones(n), backend="torch", dtype="float32", method=method)
    assert host_methods(result) == {on_host}
    assert max(traffic.read) > n


@pytest.mark.parametrize(("n", "on_host"), [(5, False), (30, True), (2001, True)])
def test_auto_goes_to_the_host_for_ill_conditioned_nnls_only(traffic, n, on_host):
    L = np.random.default_rng(0).standard_normal((10, n))
    c = L[:, :3].sum(axis=1)
    result = quietly(gx.nnls, L, c, backend="torch", maxiter=1, method=ON_DEVICE)
    assert ("lawson-hanson (host)" in result.method) == ("host" in result.method) == on_host


# Sparse matrices


@pytest.mark.parametrize("shape", [(12, 7), (6, 20)], ids=str)
@pytest.mark.parametrize("density", [0, 0.3])
def test_a_sparse_operator_agrees_with_its_dense_matrix(traffic, shape, density):
    rng, (m, n), backend = np.random.default_rng(0), shape, choose({}, "torch", None, None)
    D = rng.standard_normal(shape) * (rng.random(shape) < density) * (np.arange(m) != 2)[:, None]
    M = load_matrix(backend, Layout(backend, (), ()), csr(D))

    def agree(array, expected, tolerance=1e-12):
        np.testing.assert_allclose(backend.get(array), expected, atol=tolerance, strict=True)

    for batch in [(1, 1), (2, 3), (1, 0)]:
        x, r = rng.standard_normal((*batch, n)), rng.standard_normal((*batch, m))
        agree(M.matvec(backend.put(x)), x @ D.T)
        agree(M.rmatvec(backend.put(r)), r @ D)
    for index in [slice(1, 4), slice(0, m, 2), slice(2, 3), slice(0, 0), np.array([5, 2, 0])]:
        agree(M.rows(Rows.of(backend, index)).dense()[0], D[index])
    rows, columns, blocks = rng.random((1, 1, m)), rng.random((1, 1, n)), rng.permutation(m).reshape(-1, 3)
    agree(M.scaled(backend.put(rows), backend.put(columns)).dense(), rows.mT * D * columns)
    agree(M.block_norms_squared(blocks)[0], np.linalg.norm(D[blocks], 2, axis=(1, 2)) ** 2, 1e-3)
    np.testing.assert_array_equal(M.to_scipy().toarray(), D)


def test_a_sparse_diagonal_is_found_on_the_device(traffic):
    D = np.random.default_rng(0).standard_normal((9, 9)).clip(0)
    backend = choose({}, "torch", None, None)
    M = load_matrix(backend, Layout(backend, (), ()), csr(D))
    with traffic:
        diagonal = M.diagonal()
    assert traffic.read == []
    np.testing.assert_array_equal(diagonal[0, 0], D.diagonal())


def test_a_sparse_matrix_keeps_its_indices_and_crosses_once(traffic):
    given = csr(scipy.sparse.random_array((30, 30), density=0.2, rng=0))
    backend = choose({}, "torch", None, None)
    with traffic:
        M = load_matrix(backend, Layout(backend, (), ()), given)
        assert traffic.read == []
        M.for_analysis(), M.pattern(), M.to_scipy(), M.divided(2.0).to_scipy()
    assert sorted(traffic.read) == [31, 180, 180, 180]  # the pattern, and each matrix's values
    assert M.matrix.col_indices().data_ptr() == given.col_indices().data_ptr()


def test_sparse_copies_that_have_no_room_are_worked_out_by_panels(traffic, monkeypatch):
    monkeypatch.setattr(pytorch.TorchBackend, "fits", lambda self, size: False)
    monkeypatch.setattr(pytorch.TorchBackend, "panel_entries", 100)
    rng, backend = np.random.default_rng(0), choose({}, "torch", None, None)
    D = rng.standard_normal((60, 60)) * (rng.random((60, 60)) < 0.2) + 9 * np.eye(60)
    rows, columns, x = rng.random((3, 1, 1, 60))
    given = load_matrix(backend, Layout(backend, (), ()), csr(D))
    with traffic:
        edited = given.entrywise(abs).scaled(backend.put(rows), backend.put(columns))
        for M, expected in ((given, D), (edited, rows[0].T * abs(D) * columns[0])):
            np.testing.assert_allclose(M.matvec(backend.put(x)), x @ expected.T)
            np.testing.assert_allclose(M.rmatvec(backend.put(x)), x @ expected)
            np.testing.assert_allclose(M.diagonal()[0, 0], expected.diagonal())
    assert traffic.largest < given.entries / 3
    np.testing.assert_allclose(edited.to_scipy().toarray(), expected)
    z = x[0, 0].round()
    units = scipy.sparse.diags_array(10 ** (4 * rows[0, 0]))
    assert_solves(gx.solve_lcp(csr(units @ D), torch.tensor(units @ (1 - z - D @ z))), z)


def test_only_the_singular_matrices_of_a_batch_get_an_svd(traffic, monkeypatch):
    stacks, svd = [], torch.linalg.svd
    monkeypatch.setattr(pytorch.xp.linalg, "svd", lambda A, **options: stacks.append(len(A)) or svd(A, **options))
    A = np.random.default_rng(0).standard_normal((9, 40, 40)) + 20 * np.eye(40)
    A[4, :, 0] = A[7, 3] = 0
    result = gx.solve(A, 0, A.sum(axis=2), method="newton", backend="torch")
    assert result.success.all()
    assert max(stacks) == 2


def test_apples_device_needs_no_lu_solve(monkeypatch):
    monkeypatch.delattr(torch.linalg, "lu_solve")
    backend = pytorch.TorchBackend(torch.device("mps"), 32)  # it is given CPU tensors
    x = backend.solve(torch.tensor([[[2.0, 1], [0, 4]]]), torch.tensor([[[4.0, 8]]]))
    np.testing.assert_allclose(x, [[[1, 2]]])


N = 2100  # smaller sparse matrices are made dense to be factorised


@pytest.fixture(scope="module")
def square():
    A, B, _, x = gallery.sparse(N, N, 4, rng=0)
    A = A + 10 * abs(A).max() * scipy.sparse.eye_array(N)
    return gallery.PlantedProblem(A, B, A @ x - B @ abs(x), x)


@pytest.mark.parametrize("method", ["auto", "rabk-ps", "rimus-ps", "accelerated", "newton", "picard", "map"])
def test_sparse_equations_stay_sparse(traffic, monkeypatch, square, method):
    monkeypatch.setattr("gave_xp._tuning.DEVICE_SPARSE_ENTRIES", 0)
    A, B, b = csr(square.A), csr(square.B), torch.tensor(square.b)
    with traffic:
        result = gx.solve(A, B, b, method=method, rng=0, rtol=1e-6)
    assert_solves(result, square.x, 1e-4)
    assert traffic.largest <= 2 * (square.A.nnz + square.B.nnz)
    assert max(traffic.read) <= N + 1  # the row pointers


@pytest.mark.parametrize("method", ["auto", *READS_PER_CHECK, "sla"])
def test_every_method_takes_small_sparse_matrices_and_many_right_hand_sides(traffic, method):
    A, B, _, _ = gallery.sparse(120, 20, rng=0)
    x = np.random.default_rng(0).standard_normal((2, 20))
    b = torch.tensor((A @ x.T - B @ abs(x.T)).T)
    assert_solves(gx.solve(csr(A), csr(B), b, method=method, rng=0, rtol=1e-4), x, 1e-2)


@pytest.mark.parametrize("form", ["scipy", "coo", "csc", "float32", "dense B", "scalar B", "tiny"])
def test_sparse_matrices_come_in_any_form(traffic, form):
    n, x = 150, np.random.default_rng(0).standard_normal(150)
    A, B = scipy.sparse.diags_array([-1.0, 5.0, -2.0], offsets=[-1, 0, 1], shape=(n, n)), scipy.sparse.eye_array(n)
    b = A @ x - abs(x)
    with pytorch.quiet_sparse():
        arguments = {
            "scipy": (A, B, b),
            "coo": (csr(A).to_sparse_coo(), csr(B).to_sparse_coo(), b),
            "csc": (csr(A).to_sparse_csc(), csr(B), b),
            "float32": (csr(A, torch.float32), csr(B, torch.float32), b.astype(np.float32)),
            "dense B": (csr(A), torch.eye(n), b),
            "scalar B": (csr(A), 1, b),
            "tiny": (csr(A * 1e-20), csr(B * 1e-20), b * 1e-20),
        }[form]
    assert_solves(gx.solve(*arguments, backend="torch", rng=0), x, 1e-4)


@pytest.mark.parametrize("n", [40, N])
@pytest.mark.parametrize("kind", ["lcp", "unsymmetric lcp", "box", "nnls", "ridge"])
def test_sparse_applications_find_a_planted_answer(traffic, kind, n):
    t = np.random.default_rng(0).standard_normal(n)
    above = -0.5 if kind == "unsymmetric lcp" else -1.0
    M = scipy.sparse.diags_array([-1.0, 4.0, above], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    z = t if kind == "ridge" else t.clip(0, 1 if kind == "box" else None)
    gradient = -2 * np.where(z > 0, 0.5, 3.0) * z if kind == "ridge" else z - t
    c, matrix = torch.tensor(M @ z - scipy.sparse.linalg.spsolve(M.T, gradient)), csr(M)
    with traffic:
        if kind == "nnls":
            result = gx.nnls(matrix, c)
        elif kind == "ridge":
            result = gx.asymmetric_ridge(matrix, c, 0.5, 3.0)
        else:
            result = gx.solve_lcp(matrix, torch.tensor(gradient - M @ z), upper=1 if kind == "box" else math.inf)
    assert_solves(result, z)
    assert max(traffic.read) <= M.nnz  # the matrix is studied on the host, once
    assert sum(size > n + 1 for size in traffic.read) <= 8
    assert n < N or traffic.largest <= M.nnz


# Meshes


class Launches(TorchDispatchMode):
    """Counts the operations that are more than a view."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("upper", [math.inf, 0.25])
def test_a_second_solve_on_a_mesh_stays_on_the_device_within_6000_launches(traffic, upper):
    axis = np.linspace(0, 1, 300)
    hills = np.outer(np.sin(6 * axis), np.sin(9 * axis)).ravel() / 5 - 0.04
    M, q = mesh(300), np.repeat(4e-4 * np.sin(5 * axis), 300)
    solver = gx.LCPSolver(csr(M), lower=torch.tensor(hills), upper=upper)
    solver.solve(torch.tensor(-q))
    traffic.sent.clear()
    with traffic, Launches() as launches:
        result = solver.solve(torch.tensor(q))
    assert result.method.endswith("multigrid")
    assert launches.count <= 6000
    assert sum(traffic.read + traffic.sent) < q.size
    x = result.x.numpy()
    assert abs(x - np.clip(x - (M @ x + q), hills, upper)).max() <= 1e-9
    assert (x == hills).any()
    assert (x == upper).any() == (upper < math.inf)


@pytest.mark.parametrize(("shift", "last", "most_launches"), [(5, "jacobi", 250), (0.01, "newton-cg", 5000)])
def test_a_mesh_equation_is_solved_without_fetching_its_matrix(traffic, shift, last, most_launches):
    A, x = mesh(200) + shift * scipy.sparse.eye_array(40_000), np.sin(np.arange(40_000) / 5000)
    arguments = csr(A), shift / 5, torch.tensor(A @ x - shift / 5 * abs(x))
    with traffic, Launches() as launches:
        result = gx.solve(*arguments)
    assert_solves(result, x)
    assert result.method.endswith(last)
    assert launches.count <= most_launches
    assert sum(traffic.read + traffic.sent) < 2 * x.size  # the probe of symmetry is one vector


def test_a_markov_chain_takes_a_few_launches_a_sweep(traffic):
    M = markov(20_000, discount=0.98)
    q, lower, _, x = planted_lcp(M)
    with Launches() as launches:
        result = gx.solve_lcp(csr(M), torch.tensor(q), lower=torch.tensor(lower))
    assert_solves(result, x)
    assert result.method == "jacobi"
    assert launches.count <= 1000 + 5 * result.nit


@pytest.mark.parametrize("kind", ["obstacle", "obstacle in a wind", "aquifer"])
def test_the_backward_pass_on_a_mesh_takes_multigrid_too(traffic, kind):
    M, t = mesh(150, wind=0.02 * ("wind" in kind)), np.sin(np.arange(22_500) / 3000 + 0.1)
    if kind == "aquifer":
        M, J = M + scipy.sparse.eye_array(t.size) / 2000, M + scipy.sparse.diags_array((t > 0) / 1000)
        b = torch.tensor(J @ t, requires_grad=True)
        x, expected = gx.solve(csr(M), -1 / 2000, b).x, scipy.sparse.linalg.spsolve(J.T, t)
    else:
        b = torch.tensor(M @ t.clip(0) + t.clip(max=0), requires_grad=True)
        x, expected = gx.solve_lcp(csr(M), -b).x, np.zeros(t.size)
        expected[t > 0] = scipy.sparse.linalg.spsolve(M[t > 0][:, t > 0].T, t[t > 0])
    with Launches() as launches:
        x.backward(torch.tensor(t))
    np.testing.assert_allclose(b.grad, expected, atol=1e-6 * abs(expected).max())
    assert launches.count <= 6000


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shares_matrices", [False, True])
def test_many_dense_programs_stay_on_the_device_with_one_wait_a_step(traffic, monkeypatch, dtype, shares_matrices):
    monkeypatch.setattr("gave_xp._tuning.LEAST_DEVICE_SECONDS", 0)
    rng = np.random.default_rng(0)
    R, G, A = (rng.standard_normal((1 if shares_matrices else 32, m, 10)) for m in (10, 20, 2))
    program = R @ R.mT, 3 * rng.standard_normal((32, 10)), G, 1 + rng.random((32, 20)), A, rng.random((32, 2)) / 10
    with traffic:
        result = gx.solve_qp(*program, lb=-1, ub=0.5, backend="torch", dtype=dtype)
    assert result.method == "interior-point"
    assert len(traffic.read) <= int(result.nit.max()) + 35
    assert max(traffic.read) <= 2 * 32
    assert_solves(result, gx.solve_qp(*program, lb=-1, ub=0.5).x, 1e-4 if dtype == "float32" else 1e-10)


def optimality_systems(kind, members=32, n=10, m=20):
    """M, q and the bounds of dense programs. Members 0 and 16 of the infeasible kind have two rows that conflict."""
    rng = np.random.default_rng(0)
    R, G = rng.standard_normal((members, n, 3 if kind == "singular" else n)), rng.standard_normal((members, m, n))
    q = np.hstack([3 * rng.standard_normal((members, n)), rng.random((members, m))])
    lower, upper = np.repeat([-np.inf, 0], [n, m]), np.full(n + m, np.inf)
    if kind == "singular":
        lower[:n], upper[:n] = -1, 0.5
    if kind == "equalities":
        lower[n : n + 3], q[:, n : n + 3] = -np.inf, 0
    if kind == "infeasible":
        G[:, 1], q[::16, n + 1] = -G[:, 0], -2
    M = np.block([[R @ R.mT / n, G.mT], [-G, np.zeros((members, m, m))]])
    order = rng.permutation(n + m) if kind == "shuffled" else np.arange(n + m)
    return M[:, order][:, :, order], q[:, order], lower[order], upper[order]


def natural_residuals(M, q, lower, upper, x):
    return abs(x - np.clip(x - np.einsum("kij,kj->ki", M, x) - q, lower, upper)).max(axis=1)


@pytest.mark.parametrize("kind", ["plain", "singular", "equalities", "shuffled"])
def test_dense_optimality_systems_take_about_1000_launches(traffic, monkeypatch, kind):
    monkeypatch.setattr("gave_xp._tuning.LEAST_DEVICE_SECONDS", 0)
    problem = optimality_systems(kind)
    M, q, lower, upper = map(torch.tensor, problem)
    with traffic, Launches() as launches:
        result = gx.solve_lcp(M, q, lower=lower, upper=upper)
    assert result.success.all()
    assert result.method == "interior-point"
    assert launches.count <= 1300
    assert len(traffic.read) <= 35
    assert natural_residuals(*problem, result.x.numpy()).max() <= 1e-9


def test_infeasible_programs_go_on_alone_to_their_proof(traffic):
    M, q, lower, upper = problem = optimality_systems("infeasible")
    result = quietly(gx.solve_lcp, M, q, lower=lower, upper=upper, backend="torch", method=ON_DEVICE)
    is_feasible = np.arange(32) % 16 > 0
    np.testing.assert_array_equal(result.success, is_feasible)
    assert "has no solution" in result.message
    assert result.nit[is_feasible].max() <= 20
    assert natural_residuals(*problem, result.x.numpy())[is_feasible].max() <= 1e-9


@pytest.mark.parametrize("kind", ["band", "plate", "indefinite mesh", "dominant band"])
def test_a_sparse_equation_that_needs_factors_goes_to_the_host(traffic, kind):
    band = scipy.sparse.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(10_000, 10_000))
    identity = scipy.sparse.eye_array(10_000)
    A = {
        "band": band,
        "plate": mesh(100) @ mesh(100) + identity / 1000,
        "indefinite mesh": mesh(100) - identity / 2,
        "dominant band": band + 5 * identity,
    }[kind]
    x = np.random.default_rng(0).standard_normal(10_000)
    arguments = csr(A), 1e-5, torch.tensor(A @ x - 1e-5 * abs(x))
    with Launches() as launches:
        result = gx.solve(*arguments)
    assert_solves(result, x, 1e-4)
    assert bool(host_methods(result)) == (kind != "dominant band")
    assert launches.count <= (300 if kind == "dominant band" else 60)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_a_sparse_program_takes_the_hosts_own_steps_in_either_storage(traffic, form):
    G = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(399, 400))
    M = scipy.sparse.block_array([[scipy.sparse.eye_array(400), G.T], [-G, None]], format="csr")
    q, lower = np.append(np.sin(np.arange(400)), np.full(399, 0.1)), np.repeat([-np.inf, 0], [400, 399])
    expected = gx.solve_lcp(M, q, lower=lower)
    result = gx.solve_lcp(csr(M) if form == "sparse" else torch.tensor(M.toarray()), q, lower=lower)
    assert result.method == "interior-point (host)"
    assert result.nit == expected.nit
    np.testing.assert_array_equal(result.x, expected.x)


@pytest.mark.parametrize(
    ("kind", "method", "most_launches", "most_waits"),
    [("equation", "newton", 160, 20), ("lcp", "pivoting", 160, 14), ("fit", "pivoting", 340, 24)],
)
def test_a_dense_batch_takes_few_launches_and_waits(traffic, monkeypatch, kind, method, most_launches, most_waits):
    monkeypatch.setattr("gave_xp._tuning.LEAST_DEVICE_SECONDS", 0)
    rng = np.random.default_rng(0)
    G, v = torch.tensor(rng.standard_normal((200, 12, 24)), dtype=torch.float32), torch.ones(200, 12)
    M, v = G @ G.mT / 12 + 2 * torch.eye(12), v * G[:, :, 0]
    calls = {"equation": (gx.solve, M, M / 3, v), "lcp": (gx.solve_lcp, M, v), "fit": (gx.nnls, G[0].T, G[:, 0])}
    solve, *arguments = calls[kind]
    with traffic, Launches() as launches:
        result = solve(*arguments)
    assert result.success.all()
    assert result.method == method
    assert launches.count <= most_launches
    assert len(traffic.read) <= most_waits


def test_a_stored_blur_takes_five_launches_a_step(traffic):
    line = scipy.sparse.diags_array([0.1, 0.2, 0.4, 0.2, 0.1], offsets=range(-2, 3), shape=(48, 48))
    L = scipy.sparse.kron(line, line, "csr")
    rng = np.random.default_rng(0)
    c = L @ (rng.random(48 * 48) < 0.03) + 1e-3 * rng.standard_normal(48 * 48)
    arguments = csr(L), torch.tensor(c)
    with traffic, Launches() as launches:
        result = gx.nnls(*arguments, atol=1e-4)
    assert result.method == "projected-gradient"
    assert launches.count <= 300 + 6 * result.nit
    assert sum(traffic.read) < c.size
    gradient = L.T @ (L @ result.x.numpy() - c)
    assert np.where(result.x.numpy() > 0, abs(gradient), -gradient).max() <= 1e-4


def test_an_implicit_time_step_takes_four_launches_a_step(traffic):
    M = scipy.sparse.eye_array(10_000) + 5 * mesh(100)
    q, lower, _, x = planted_lcp(M)
    with Launches() as launches:
        result = gx.solve_lcp(csr(M), torch.tensor(q), lower=torch.tensor(lower))
    assert_solves(result, x)
    assert result.method == "projected-gradient"
    assert launches.count <= 600 + 5 * result.nit
