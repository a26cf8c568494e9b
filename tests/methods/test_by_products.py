"""Large convex problems that are solved by products alone, and fits of many sparse right-hand sides."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from checks import host

import gave_xp as gx
from gave_xp._kernels.cpu import misfit


def blur(k, damping=0.1, dtype=np.float64):
    rng = np.random.default_rng(0)
    line = scipy.sparse.diags_array([0.1, 0.2, 0.4, 0.2, 0.1], offsets=range(-2, 3), shape=(k, k))
    L = scipy.sparse.vstack([scipy.sparse.kron(line, line), damping * scipy.sparse.eye_array(k * k)], "csr")
    c = L @ (rng.random(k * k) < 0.3) + 0.01 * rng.standard_normal(2 * k * k)
    return L.astype(dtype), c.astype(dtype)


def optimality(L, c, x, lower=0, upper=np.inf):
    L = L.astype(float)
    gradient = L.T @ (L @ x - c)
    violation = np.maximum(gradient * (x > lower), -gradient * (x < upper))
    return (violation / scipy.sparse.linalg.norm(L, axis=0)).max() / np.linalg.norm(c)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("upper", [np.inf, 0.5])
@pytest.mark.parametrize("wrap", [lambda L: L, scipy.sparse.linalg.aslinearoperator])
def test_a_blur_needs_no_gram_matrix(wrap, upper, dtype):
    L, c = blur(48, dtype=dtype)
    result = gx.nnls(wrap(L), c, upper=upper)
    assert result.method.startswith("projected-cg")
    assert result.x.dtype == dtype
    assert optimality(L, c, result.x, upper=upper) <= (1e-8 if dtype is np.float64 else 1e-5)
    assert gx.nnls(wrap(L), c, upper=upper, x0=result.x, maxiter=0).success


def test_the_units_of_the_columns_do_not_slow_it():
    L, c = blur(48)
    units = 10 ** np.random.default_rng(1).uniform(-4, 4, L.shape[1])
    plain, scaled = gx.nnls(L, c), gx.nnls(L @ scipy.sparse.diags_array(units), c)
    assert scaled.nit <= 1.5 * plain.nit
    np.testing.assert_allclose(scaled.x * units, plain.x, atol=1e-6)


def test_a_looser_tolerance_takes_fewer_steps():
    L, c = blur(48)
    loose = gx.nnls(L, c, rtol=1e-2)
    assert loose.nit < gx.nnls(L, c).nit / 2
    assert 1e-8 < optimality(L, c, loose.x) <= 1e-2


def test_a_degenerate_dual_goes_on_to_gradients():
    k = 96
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k))
    eye = scipy.sparse.eye_array(k)
    L = scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)]).T.tocsr()
    c = (np.arange(k * k) % k > k / 2) + 0.1 * np.random.default_rng(0).standard_normal(k * k)
    result = gx.nnls(L, c, lower=-0.1, upper=0.1, rtol=1e-4, atol=1e-4)
    assert result.method == "projected-cg -> projected-gradient"
    assert optimality(L, c, result.x, -0.1, 0.1) <= 1e-4


def test_deblurring_takes_memory_in_proportion_to_the_entries():
    L, c = blur(96, dtype=np.float32)
    gx.nnls(L, c, rtol=1e-2)
    tracemalloc.start()
    gx.nnls(L, c, rtol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * (L.data.nbytes + L.indices.nbytes)


def test_the_one_pass_twin_is_taken_and_agrees(monkeypatch):
    L, c = blur(64)
    z = np.random.default_rng(0).random(L.shape[1])
    np.testing.assert_allclose(misfit.descent(L, c, z), L.T @ (c - L @ z), atol=1e-13)
    calls = []
    kernel = misfit._add_rows
    monkeypatch.setattr(misfit, "_add_rows", lambda *arguments: calls.append(kernel(*arguments)))
    reference = gx.nnls(L, c, method=gx.methods.Auto(fused=False))
    assert not calls
    np.testing.assert_allclose(gx.nnls(L, c).x, reference.x, atol=1e-6)
    assert calls


@pytest.mark.parametrize("method", ["projected-gradient", "projected-cg"])
def test_a_batch_between_bounds(xp, method):
    rng = np.random.default_rng(0)
    L, c = rng.standard_normal((40, 12)), rng.standard_normal((5, 40))
    result = gx.nnls(xp(L), xp(c), lower=-0.1, upper=0.2, method=method)
    expected = [scipy.optimize.lsq_linear(L, row, (-0.1, 0.2), "bvls").x for row in c]
    np.testing.assert_allclose(host(result.x), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("has_twin_columns", [False, True])
def test_sparse_right_hand_sides_with_an_empty_row_and_an_exact_fit(dtype, has_twin_columns):
    rng = np.random.default_rng(0)
    L = (rng.standard_normal((3000, 6)) * (rng.random((3000, 6)) < 0.2)).astype(dtype)
    L[:, 1] = L[:, 0] if has_twin_columns else L[:, 1]
    c = (rng.standard_normal((200, 3000)) * (rng.random((200, 3000)) < 0.01)).astype(dtype)
    c[3], c[5] = 0, 2 * L[:, 2]
    upper = rng.uniform(0.005, 3, (200, 6)).astype(dtype)
    upper[5] = 3
    result = gx.nnls(L, scipy.sparse.csr_array(c), upper=upper)
    for k in range(8):
        best = scipy.optimize.lsq_linear(L.astype(float), c[k].astype(float), (0, upper[k]), "bvls").x
        np.testing.assert_allclose(L @ result.x[k], L @ best, atol=1e-5)
    np.testing.assert_allclose(result.residual_norm, np.linalg.norm(result.x @ L.T - c, axis=1), rtol=1e-5, atol=1e-5)
    assert gx.nnls(L, c, upper=upper, x0=result.x, maxiter=0).success.all()
