"""The compiled loops give the iterates of the array-API step, and are what large problems on a CPU run on."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from checks import easy, host, quietly, residual

import gave_xp as gx
from gave_xp._kernels.reference import step
from gave_xp.methods import RIM, Accelerated

SWEEPS = [
    *(RIM(step=rule, block_size=size, zeta=1.2, a=0.9) for rule in ("polyak", "constant") for size in (1, 99)),
    RIM("uniform", block_size=30),
    Accelerated(block_size=1),
    Accelerated(block_size=99),
]


def problem(kind):
    if kind == "sparse":
        return gx.gallery.sparse(2001, 500, rng=0)[:3]
    A, B, b, _ = easy(301, 301) if "diagonal" in kind else easy(403, 230)
    A = scipy.sparse.csr_array(A) if "sparse" in kind else A
    return A, np.linspace(-0.5, 0.5, 301) if "diagonal" in kind else B, b


@pytest.fixture
def forbid_the_array_step(monkeypatch):
    return lambda: monkeypatch.setattr(step, "step", lambda *_: pytest.fail("the array-API step ran"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["dense", "diagonal B", "sparse", "sparse, diagonal B"])
@pytest.mark.parametrize("method", SWEEPS, ids=lambda method: f"{method.name}-{method.block_size}")
def test_the_same_iterates(method, kind, dtype, forbid_the_array_step):
    arrays = [array.astype(dtype) for array in problem(kind)]
    options = {"maxiter": 200 if method.block_size == 1 else 14, "rng": 0, "rtol": 0}
    defined = quietly(gx.solve, *arrays, method=dataclasses.replace(method, fused=False), **options)
    forbid_the_array_step()
    fused = quietly(gx.solve, *arrays, method=method, **options)
    assert fused.nit == defined.nit
    assert abs(defined.x).max() > 0.1
    np.testing.assert_allclose(fused.x, defined.x, atol=1000 * np.finfo(dtype).eps)


def test_the_same_iterates_for_a_batch(forbid_the_array_step):
    A, B, b = problem("dense")
    arrays = np.stack([A, A * np.linspace(1, 2, len(A))[:, None]])[:, None], B, np.stack([b, -b])
    defined = quietly(gx.solve, *arrays, method=RIM(fused=False), maxiter=12, rng=0)
    forbid_the_array_step()
    np.testing.assert_allclose(quietly(gx.solve, *arrays, method=RIM(), maxiter=12, rng=0).x, defined.x, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["square", "tall", "very tall", "wide", "diagonal B", "fortran"])
def test_a_large_default_solve(xp, kind, dtype, forbid_the_array_step):
    rng, dtype = np.random.default_rng(0), dtype if xp.bits == 64 else "float32"
    m, n = {"tall": (1501, 700), "very tall": (9000, 150), "wide": (700, 1500)}.get(kind, (1203, 1203))
    A, B = rng.standard_normal((m, n)) + 4 * np.sqrt(n) * np.eye(m, n), rng.standard_normal((m, n)) / 8
    B, x = np.linspace(-9, 9, n) if kind == "diagonal B" else B, rng.standard_normal(n)
    b = A @ x - (B @ abs(x) if B.ndim == 2 else B * abs(x))
    arrays = [xp(np.asfortranarray(array) if kind == "fortran" else array, dtype) for array in (A, B, b)]
    if xp.is_host:
        forbid_the_array_step()
    result = gx.solve(*arrays, rng=0)
    assert residual(*arrays, result.x) <= (1e-5 if dtype == "float32" else 1e-8)
    assert result.method == "accelerated" or dtype == "float32" or not xp.is_host


def test_rows_that_a_sample_misses_still_count():
    A, B, _, planted = easy(6000, 40)
    A[1:, 0] = B[1:, 0] = 0  # the first row alone determines the first unknown
    np.testing.assert_allclose(gx.solve(A, B, A @ planted - B @ abs(planted), rng=0).x, planted, atol=1e-4)


def extra_memory(*arrays):
    gx.solve(*arrays, rng=0)
    tracemalloc.start()
    result = gx.solve(*arrays, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert residual(*arrays, host(result.x)) <= (1e-8 if result.x.dtype == float else 1e-5)
    return peak


@pytest.mark.parametrize(("order", "dtype"), [("C", "float64"), ("F", "float64"), ("C", "float32"), ("F", "float32")])
def test_sweeps_need_little_memory(order, dtype):
    rng = np.random.default_rng(0)
    A, B, x = rng.standard_normal((5000, 1000)), rng.standard_normal((5000, 1000)) / 8, rng.standard_normal(1000)
    A, B, b = (np.array(array, dtype, order=order) for array in (A, B, A @ x - B @ abs(x)))
    assert extra_memory(A, B, b) <= 0.3 * (A.nbytes + B.nbytes)


def test_a_sparse_A_and_a_scalar_B_are_never_made_dense():
    n = 50_000
    A = scipy.sparse.diags_array([-1.0, 5.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    assert extra_memory(A, 1.0, np.sin(np.arange(n))) < 50 * 8 * n
