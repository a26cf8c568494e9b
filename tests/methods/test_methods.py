"""Every exported method, on every backend, against planted solutions."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from checks import METHODS, easy, host, quietly, residual
from hypothesis import given, settings
from hypothesis import strategies as st

import gave_xp as gx
from gave_xp import methods

seeds = st.integers(0, 2**32)


def solved(xp, A, B, b, **options):
    A, B, b = xp(A), xp(B), xp(b)
    result = gx.solve(A, B, b, rng=0, **options)
    assert result.success is True
    assert result.status is gx.Status.CONVERGED
    assert (type(result.x), result.x.dtype, result.x.device) == (type(b), b.dtype, b.device)
    assert residual(A, B, b, result.x) <= xp.rtol
    reported = result.residual_norm / np.linalg.norm(host(b))
    assert reported == pytest.approx(residual(A, B, b, result.x), abs=1e-13 if xp.bits == 64 else 1e-6)
    return result


@pytest.mark.parametrize("shape", [(30, 30), (60, 20), (15, 45)], ids=["square", "tall", "wide"])
@pytest.mark.parametrize("method", METHODS)
def test_every_shape(xp, method, shape):
    A, B, b, planted = easy(*shape)
    result = solved(xp, A, B, b, method=method)
    assert method == "auto" or result.method.removesuffix(" (host)") == method
    if shape[0] >= shape[1]:
        np.testing.assert_allclose(host(result.x), planted, atol=100 * xp.rtol)


@pytest.mark.parametrize("diagonal", [0.5, np.linspace(-0.6, 0.6, 12)], ids=["scalar", "vector"])
@pytest.mark.parametrize("method", METHODS)
def test_a_diagonal_B(xp, method, diagonal):
    A, _, _, x = easy(12, 12)
    result = solved(xp, A, diagonal, A @ x - diagonal * abs(x), method=method)
    np.testing.assert_allclose(host(result.x), x, atol=100 * xp.rtol)


@pytest.mark.parametrize("method", METHODS)
def test_float32(xp, method):
    A, B, b = (xp(array, "float32") for array in easy(40, 20)[:3])
    result = gx.solve(A, B, b, method=method, rng=0)
    assert result.x.dtype == b.dtype
    assert residual(A, B, b, result.x) <= 1e-5


@pytest.mark.parametrize("size", [1, 7, 25, 60, 1000])
@pytest.mark.parametrize("kind", [methods.RIM, methods.Accelerated])
def test_any_block_size(xp, kind, size):
    solved(xp, *easy(60, 10)[:3], method=kind(block_size=size))


@pytest.mark.parametrize("method", METHODS)
def test_any_start(xp, method):
    A, B, b, planted = easy(20, 20)
    solved(xp, A, B, b, method=method, x0=xp(-30 * planted))


@pytest.mark.parametrize("layout", ["csr_array", "csc_matrix", "coo_array"])
@pytest.mark.parametrize("method", METHODS)
def test_sparse(method, layout):
    A, B, b, planted = gx.gallery.sparse(480, 120, 5, rng=0)
    A, B = (getattr(scipy.sparse, layout)(M) for M in (A, B))
    np.testing.assert_allclose(gx.solve(A, B, b, method=method, rng=0).x, planted, atol=1e-6)


@pytest.mark.parametrize("sparse", [(True, False), (False, True)], ids=["A", "B"])
@pytest.mark.parametrize("method", METHODS)
def test_only_one_matrix_is_sparse(method, sparse):
    *matrices, b, planted = easy(40, 20)
    A, B = (scipy.sparse.csr_array(M) if wanted else M for M, wanted in zip(matrices, sparse, strict=True))
    np.testing.assert_allclose(gx.solve(A, B, b, method=method, rng=0).x, planted, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [*(methods.RIM(sketch, direction="jacobian", block_size=20) for sketch in ("partition", "uniform", "gaussian")),
     methods.Accelerated(direction="jacobian")],
    ids=lambda method: method.name,
)  # fmt: skip
def test_the_jacobian_direction_needs_no_dominant_A(xp, method):
    A, B, b, planted = gx.gallery.gaussian(200, 25, rng=0)
    np.testing.assert_allclose(host(solved(xp, A, B, b, method=method).x), planted, atol=100 * xp.rtol)


def test_acceleration_saves_sweeps(xp):
    A, B, b, _ = gx.gallery.paper(200, 100, 8, 2, rng=0)
    plain, accelerated = (
        solved(xp, A, B, b, method=kind(block_size=20)).nit for kind in (methods.RIM, methods.Accelerated)
    )
    assert accelerated < plain / 2


def test_damping_breaks_a_cycle_of_newtons_method(xp):
    # max(x, 0) + Tx = b has one solution, as T is positive definite, but full steps go round three orthants.
    T = np.array([[0.32, -0.26, 0.21], [-0.26, 0.33, -0.23], [0.21, -0.23, 0.17]])
    b, path = np.array([0.18, -0.48, 0.3]), [np.array([1.0, -1.0, 1.0])]
    for _ in range(4):
        path.append(np.linalg.solve(T + np.diag(path[-1] > 0), b))
    assert np.allclose(path[4], path[1])
    assert not np.allclose(path[2], path[1])
    solved(xp, T + np.eye(3) / 2, -0.5, b, method="newton", x0=xp(path[1]))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=5)
@given(seed=seeds, n=st.integers(1, 12), extra=st.integers(0, 12))
def test_a_promised_solution_is_found_in_any_order_and_scale_of_rows(xp, method, seed, n, extra):
    A, B, b, planted = easy(n + extra, n, seed)
    rng = np.random.default_rng(seed)
    mix = np.eye(n + extra)[rng.permutation(n + extra)] * rng.choice([-1.2, -0.8, 0.8, 1.2], n + extra)
    assert gx.theory.certify_unique(mix @ A, mix @ B)
    result = solved(xp, mix @ A, mix @ B, mix @ b, method=method)
    np.testing.assert_allclose(host(result.x), planted, atol=100 * xp.rtol)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=5)
@given(seed=seeds, m=st.integers(1, 8), n=st.integers(1, 8), digits=st.integers(1, 5))
def test_success_agrees_with_the_residual(xp, method, seed, m, n, digits):
    rng = np.random.default_rng(seed)
    A, B, b = (xp(rng.standard_normal(shape)) for shape in ((m, n), (m, n), m))
    result = quietly(gx.solve, A, B, b, method=method, rtol=10.0**-digits, maxiter=25, rng=seed)
    assert result.success == (residual(A, B, b, result.x) <= 10.0**-digits)
    assert result.nit <= 25


@pytest.mark.parametrize("name", methods.__all__)
def test_methods_are_frozen(name):
    method = getattr(methods, name)()
    assert hash(method) == hash(dataclasses.replace(method))
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.name = "other"
