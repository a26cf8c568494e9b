"""The CuPy backend's own lines, run on a stand-in over NumPy. That checks our logic, and nothing of CuPy's.

``pytest --backend=cupy --stand-in`` runs every test that takes `xp` on it as well.
"""

import importlib

import cupy_stand_in
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import METHODS, easy, host, lcp_residual, quietly, residual, stacked
from cupy_stand_in import machine

import gave_xp as gx
from gave_xp import _backends, _tuning
from gave_xp._api.loading import load_matrix
from gave_xp._linear import dense_fits
from gave_xp._operators import Dense, Rows

pytestmark = pytest.mark.cupy
pytest.importorskip("cupy")

RTOL = {"float32": 1e-5, "float64": 1e-8}
each_type = pytest.mark.parametrize("dtype", RTOL)


@pytest.fixture(scope="module")
def cp():
    with cupy_stand_in.installed() as module:
        yield module


@pytest.fixture(autouse=True)
def _fresh_machine(cp, monkeypatch):
    monkeypatch.setattr(_tuning, "LEAST_DEVICE_SECONDS", 0)  # or problems as small as these would go to the host
    machine.reset()
    yield
    machine.reset()


@pytest.fixture
def backend():
    return _backends.choose({}, "cupy", None, None)


def csr(matrix):
    return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)


def operator(cp, matrix, with_rmatvec=True):
    entries = cp.asarray(matrix)
    rmatvec = (lambda r: entries.T @ r) if with_rmatvec else None
    linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
    return linalg.LinearOperator(matrix.shape, lambda x: entries @ x, rmatvec, dtype=matrix.dtype)


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def definite(n):
    G = normal(2 * n, n)
    return G.T @ G / n


def chain(n):
    return scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


# The stand-in itself


@pytest.mark.parametrize(
    "slip",
    [
        lambda cp, x: x + np.ones(2),
        lambda cp, x: np.ones(2) * x,
        lambda cp, x: np.asarray(x),
        lambda cp, x: x[np.arange(2)],
        lambda cp, x: cp.maximum(x, np.ones(2)),
        lambda cp, x: cp.clip(x, min=0.0),  # NumPy takes this, and CuPy does not
    ],
)
def test_the_stand_in_refuses_host_arrays_and_calls_that_cupy_would(cp, slip):
    with pytest.raises(TypeError):
        slip(cp, cp.asarray([1.0, 2.0]))


# Whole solves


@each_type
@pytest.mark.parametrize("method", METHODS)
def test_every_method(cp, method, dtype):
    A, B, b = (cp.asarray(array, dtype) for array in easy(60, 20)[:3])
    result = gx.solve(A, B, b, method=method, rng=0)
    assert (type(result.x), result.x.dtype) == (cp.ndarray, dtype)
    assert residual(A, B, b, result.x) <= RTOL[dtype]


@each_type
@pytest.mark.parametrize("shape", [(150, 150), (400, 60), (60, 400)], ids=str)
def test_host_arrays_cross_once(shape, dtype):
    A, B, b = (array.astype(dtype) for array in easy(*shape)[:3])
    result = gx.solve(A, B, b, backend="cupy", rng=0)
    assert max(machine.read) <= max(shape)
    assert sum(size >= A.size for size in machine.pinned) == 2
    assert residual(A, B, b, result.x) <= RTOL[dtype]


@pytest.mark.parametrize("method", ["auto", "accelerated", "rabk-ps", "picard", "newton"])
@pytest.mark.parametrize("shared", [False, True], ids=["distinct", "shared"])
def test_batches(cp, method, shared):
    A, B, b, _ = stacked([easy(50, 12, seed) for seed in range(9)])
    if shared:
        A, B = A[0], B[0]
        b = normal(9, 12) @ A.T - abs(normal(9, 12)) @ B.T
    result = gx.solve(*map(cp.asarray, (A, B, b)), method=method, rng=0)
    assert residual(A, B, b, result.x).max() <= 1e-8


@pytest.mark.parametrize(
    ("form", "method"),
    [("scipy", "auto"), ("scipy", "rabk-ps"), ("csr", "rimus-ps"), ("csr", "psor"), ("csc", "newton")],
)
def test_sparse_equations_stay_sparse(monkeypatch, method, form):
    monkeypatch.setattr(_tuning, "DENSIFIED_ENTRIES", 0)
    A, x = chain(200), normal(2, 200)
    b = x @ A - abs(x)
    given = {"scipy": A, "csr": csr(A), "csc": csr(A.T).T}[form]
    result = gx.solve(given, 1, b, method=method, rng=0, backend="cupy", rtol=1e-6)
    np.testing.assert_allclose(host(result.x), x, atol=1e-4)
    assert max(machine.allocated) < 200 * 200 / 10


def test_duplicate_entries_are_summed_in_a_copy(cp):
    A = csr(tuple(map(cp.asarray, ([1.0, 2.0, 4.0], [0, 0, 1], [0, 2, 3]))))
    A.shape = (2, 2)
    np.testing.assert_allclose(host(gx.solve(A, 1, [2, -5]).x), [1, -1])
    assert A.data.size == 3


@each_type
@pytest.mark.parametrize("method", ["auto", "newton", "psor"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "box", "many q", "blocks"])
def test_lcps(cp, kind, method, dtype):
    M = {"sparse": chain(200), "blocks": np.kron(np.diag([1.0, 3.0]), definite(10))}.get(kind, definite(30))
    M = M.astype(dtype)
    q = normal(*[12] * (kind == "many q"), M.shape[0]).astype(dtype)
    upper = 0.5 if kind == "box" else np.inf
    result = gx.solve_lcp(csr(M) if kind == "sparse" else cp.asarray(M), cp.asarray(q), upper=upper, method=method)
    assert result.w.dtype == dtype
    assert np.max(lcp_residual(M, q, result.x, upper=upper)) <= RTOL[dtype]


@each_type
def test_many_dense_programs(cp, dtype):
    G, q = normal(6, 8, 4), np.hstack([np.ones((6, 8)), 5 * normal(6, 4)]).astype(dtype)
    M = np.block([[np.zeros((6, 8, 8)), -G], [G.mT, np.tile(definite(4), (6, 1, 1))]]).astype(dtype)
    result = gx.solve_lcp(cp.asarray(M), cp.asarray(q), lower=cp.asarray(np.repeat([0, -np.inf], [8, 4]).astype(dtype)))
    assert result.method == "interior-point"
    x = host(result.x)
    w = np.einsum("kij,kj->ki", M, x) + q
    assert max(abs(np.minimum(x, w)[:, :8]).max(), abs(w[:, 8:]).max()) <= RTOL[dtype] * abs(q).max()


@each_type
@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_nnls_and_ridge(cp, form, dtype):
    L, c = normal(60, 20).astype(dtype), normal(60).astype(dtype)
    given = {"dense": cp.asarray(L), "sparse": csr(L), "operator": operator(cp, L)}[form]
    np.testing.assert_allclose(host(gx.nnls(given, cp.asarray(c)).x), scipy.optimize.nnls(L, c)[0], atol=1e-4)
    ridge = gx.asymmetric_ridge(given, cp.asarray(c), 0.5, 0.5)
    np.testing.assert_allclose(host(ridge.x), np.linalg.solve(L.T @ L + np.eye(20), L.T @ c), atol=1e-4)


@pytest.mark.parametrize("with_rmatvec", [True, False])
def test_operators_choose_cupy_and_stay_matrix_free(cp, with_rmatvec):
    A, x = chain(450).toarray(), normal(450)
    given = operator(cp, A, with_rmatvec)
    machine.reset()
    np.testing.assert_allclose(host(gx.solve(given, 1, list(A @ x - abs(x))).x), x, atol=1e-6)
    assert lcp_residual(A, x, gx.solve_lcp(given, cp.asarray(x)).x) <= 1e-8
    assert max(machine.allocated) < A.size / 10


def test_prepared_solvers_send_their_matrices_once(cp):
    A, B, _, _ = easy(40, 40)
    M = definite(40)
    equation = gx.Solver(A, B, backend="cupy", method="picard")
    lcp = gx.LCPSolver(cp.asarray(M))
    regression = gx.NNLSSolver(cp.asarray(M))
    machine.reset()
    for v in normal(3, 40):
        assert residual(A, B, v, equation.solve(cp.asarray(v)).x) <= 1e-8
        assert lcp_residual(M, v, lcp.solve(cp.asarray(v)).x) <= 1e-8
        np.testing.assert_allclose(host(regression.solve(cp.asarray(v)).x), scipy.optimize.nnls(M, v)[0], atol=1e-6)
    assert max(machine.pinned) < A.size


def test_singular_matrices_and_failures_raise_nothing(cp):
    assert quietly(gx.solve, cp.asarray(np.ones((3, 3))), 0, [1, 1, 1], method="picard").success
    assert "enumerate (host)" in quietly(gx.solve, cp.asarray(np.eye(3) / 2), 1, [1, 1, 1]).method
    assert "sla (host)" in quietly(gx.solve, cp.asarray(np.eye(60) / 2 + 1 / 240), 1, [1] * 60).method


def test_the_solve_runs_on_the_arrays_device_whichever_is_current(cp):
    A, B, b, x = easy(30, 10)
    with cp.cuda.Device(1):
        arrays = [cp.asarray(array) for array in (A, B, b)]
    assert gx.solve(*arrays).x.device.id == 1
    moved = gx.solve(*arrays, device="cuda:0").x
    assert moved.device.id == 0
    np.testing.assert_allclose(host(moved), x, atol=1e-6)
    with pytest.raises(RuntimeError, match="no device 'cuda:2'; it finds cuda:0, cuda:1"):
        gx.solve(*arrays, device=2)


def test_a_prepared_copy_and_a_kept_state_stay_on_their_device(cp):
    A, B, b, x = easy(30, 10)
    with cp.cuda.Device(1):
        A, B, b = map(cp.asarray, (A, B, b))
        sparse = csr(chain(30))
    states = []
    assert gx.Solver(A, B).solve(b, callback=states.append).x.device.id == 1
    assert gx.LCPSolver(sparse).solve(b).x.device.id == 1
    np.testing.assert_allclose(host(states[-1].x), x, atol=1e-6)


def test_no_factorisation_is_begun_beyond_32_bit_sizes(backend):
    machine.free_bytes = 2**40
    assert dense_fits(backend, (46_340, 46_340))
    assert not dense_fits(backend, (46_341, 46_341))


def test_an_old_cupy_is_refused_by_name(cp, monkeypatch):
    monkeypatch.setattr(cp, "__version__", "13.6.0")
    with pytest.raises(RuntimeError, match=r"needs CuPy 14 or later, and this is 13\.6\.0"):
        gx.solve([[2]], 1, [1], backend="cupy")


# What would be slow on a device, or take too much memory


@pytest.mark.parametrize("members", [1, 2, 3])
def test_rows_of_a_batch_are_copied_only_for_several_vectors(backend, members):
    stack, x, r = normal(4, 30, 20), normal(4, members, 20), normal(4, members, 10)
    block = Dense(backend, backend.put(stack)).rows(Rows.of(backend, slice(5, 15)))
    np.testing.assert_allclose(host(block.matvec(backend.put(x))), x @ stack[:, 5:15].mT)
    np.testing.assert_allclose(host(block.rmatvec(backend.put(r))), r @ stack[:, 5:15])
    assert (4 * 10 * 20 in machine.copied_for_products) == (members == 3)


@pytest.mark.parametrize("shape", [(1, 1, 2**16), (1, 1, 100_003), (2, 3, 70_001)], ids=str)
def test_no_thread_block_reads_a_long_vector_alone(backend, shape):
    v = normal(*shape)
    on_device = backend.put(v)
    np.testing.assert_allclose(host(backend.norm(on_device)), np.linalg.norm(v, axis=-1, keepdims=True), strict=True)
    np.testing.assert_allclose(host(backend.xp.sum(on_device, axis=-1)), v.sum(axis=-1), strict=True)
    for place in (0, -1):
        v[..., place] = place * 20 + 9
        np.testing.assert_array_equal(host(backend.max_abs(backend.put(v))), abs(v).max(axis=-1, keepdims=True))
    assert max(machine.reduced_by_one_block) <= 2**12


def test_nor_a_whole_matrix(backend):
    stack = normal(2, 300, 200)
    largest = Dense(backend, backend.put(stack)).max_abs()
    np.testing.assert_array_equal(host(largest), abs(stack).max(axis=(1, 2), keepdims=True), strict=True)
    assert max(machine.reduced_by_one_block) == 300


def test_one_matrix_is_factorised_and_not_inverted(backend):
    A, b = normal(1, 50, 50), normal(1, 2, 50)
    x = backend.factor(backend.put(A))(backend.put(b))
    np.testing.assert_allclose(host(x) @ A.mT, b, atol=1e-10)
    assert machine.solved_columns == [2]


@pytest.mark.parametrize(
    "array",
    [normal(250), normal(31, 9), normal(2, 3, 150), normal(1, 40, 30).mT, normal(60, 9)[::-2], np.arange(301)],
    ids=["vector", "rows", "long rows", "transposed", "strided", "integers"],
)
def test_a_large_upload_pins_nothing(backend, monkeypatch, array):
    monkeypatch.setattr("gave_xp._backends.cuda._PIECE_ENTRIES", 100)
    sent = backend.with_bits(32).put(array)
    expected = array.astype(np.float32) if array.dtype.kind == "f" else array
    np.testing.assert_array_equal(host(sent), expected, strict=True)
    assert machine.pinned == []


@pytest.mark.parametrize("has_room", [True, False])
def test_a_sparse_transpose_is_copied_given_room_and_indices_are_held_once(backend, monkeypatch, has_room):
    monkeypatch.setattr(_tuning, "SURELY_FREE_BYTES", 0)
    monkeypatch.setattr(type(backend), "panel_entries", 50)
    machine.pool_limit = 0 if has_room else 100
    matrix, r = scipy.sparse.random_array((30, 20), density=0.2, rng=0), normal(1, 1, 30)
    M = load_matrix(backend, None, matrix)
    np.testing.assert_allclose(host(M.rmatvec(backend.put(r))), r @ matrix.toarray())
    assert bool(machine.transposed_products) != has_room
    assert np.shares_memory(
        M.entrywise(abs).rows(Rows(*2 * [slice(0, 30)])).matrix.indices._values, M.matrix.indices._values
    )


def test_a_stack_of_large_matrices_is_factorised_in_one_batch(backend, monkeypatch):
    monkeypatch.setattr("cupy.linalg.solve", None)  # which would loop over it
    matrices, r = normal(2, 257, 257) + 50 * np.eye(257), normal(2, 1, 257)
    x = host(backend.solve(backend.put(matrices), backend.put(r)))
    np.testing.assert_allclose(x @ matrices.mT, r, atol=1e-12)


def test_float32_is_verified_in_panels_that_suit_a_device(backend):
    single = backend.with_bits(32)
    entries = np.broadcast_to(np.float32(1), (1, 20_000, 10_000))  # a view of one number
    assert len(list(Dense(single, type(single.eye(1))(entries, single.device)).panels())) == 12
