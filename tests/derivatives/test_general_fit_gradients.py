"""Derivatives of `nnls` in its weights, penalties and total, against finite differences."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import gave_xp as gx

RNG = np.random.default_rng(0)
L = RNG.random((6, 4))
DATA = {
    "L": L,
    "c": RNG.dirichlet(np.ones(4), 2) @ L.T + 0.1 * RNG.standard_normal((2, 6)),
    "weights": RNG.uniform(0.5, 2, (2, 6)),
    "l1": RNG.uniform(0.01, 0.1, 4),
    "l2": np.array(0.05),
    "total": np.array([0.9, 1.1]),
    "upper": np.array(0.4),
}
CHANGES = {name: RNG.standard_normal(value.shape) for name, value in DATA.items()}
PROBE = RNG.standard_normal((2, 4))


def loss(data, probe=PROBE):
    result = gx.nnls(**data)
    return (result.x * probe).sum() + result.residual_norm.sum()


def slope(data, name, step=1e-6):
    ahead, behind = (loss(data | {name: data[name] + sign * step * CHANGES[name]}) for sign in (1, -1))
    return (ahead - behind) / (2 * step)


@pytest.mark.torch
@pytest.mark.parametrize("left_out", [(), ("total",), ("weights", "l1")])
def test_torch_has_first_and_second_derivatives_in_everything(left_out):
    import torch

    tensors = {name: torch.tensor(value, requires_grad=True) for name, value in DATA.items() if name not in left_out}

    def fit(*values):
        result = gx.nnls(**dict(zip(tensors, values, strict=True)))
        return result.x, result.residual_norm

    assert torch.autograd.gradcheck(fit, tuple(tensors.values()), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(fit, tuple(tensors.values()), fast_mode=True)


@pytest.mark.torch
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_torch_with_sparse_matrices_and_operators(form):
    import torch

    tensors = {name: torch.tensor(value, requires_grad=True) for name, value in DATA.items() if name != "L"}
    loss(tensors | {"L": form(L)}, torch.tensor(PROBE)).backward()
    for name, tensor in tensors.items():
        assert (tensor.grad.numpy() * CHANGES[name]).sum() == pytest.approx(slope(DATA, name), rel=1e-4)


@pytest.mark.torch
def test_torch_maps_over_weights_and_totals():
    import torch

    matrix, c, weights, total = (torch.tensor(DATA[name]) for name in ("L", "c", "weights", "total"))

    def first(c, weights, total):
        return gx.nnls(matrix, c, weights=weights, total=total).x[..., 0].sum()

    mapped = torch.func.vmap(torch.func.grad(first, (1, 2)))(c, weights, total)
    torch.testing.assert_close(mapped, torch.func.grad(first, (1, 2))(c, weights, total))


@pytest.mark.torch
def test_missing_values_leave_no_nan_in_a_gradient():
    import torch

    c = np.vstack([DATA["c"], np.full(6, np.nan)])
    c[0, 2] = np.nan
    matrix, pixels = (torch.tensor(value, requires_grad=True) for value in (L, c))
    with pytest.warns(gx.ConvergenceWarning):
        result = gx.nnls(matrix, pixels, total=1, nan_policy="omit")
    ((result.x[:2] * torch.tensor(PROBE)).sum() + result.residual_norm[:2].sum()).backward()
    data = {"L": L, "c": c[:2], "total": 1, "nan_policy": "omit"}
    assert (matrix.grad.numpy() * CHANGES["L"]).sum() == pytest.approx(slope(data, "L"), rel=1e-5)
    assert (pixels.grad[pixels.isnan()] == 0).all()


def test_jax_differentiates_and_maps_a_jitted_fit():
    jax = pytest.importorskip("jax")

    with jax.enable_x64():
        gradients = jax.jit(jax.grad(loss))(DATA)
        for name, gradient in gradients.items():
            assert (np.asarray(gradient) * CHANGES[name]).sum() == pytest.approx(slope(DATA, name), rel=1e-5)
        c = DATA["c"].copy()
        c[0, 2] = np.nan

        def fit(c, weights, total):
            return gx.nnls(L, c, weights=weights, total=total, nan_policy="omit").x

        arguments = c, DATA["weights"], DATA["total"]
        np.testing.assert_allclose(jax.vmap(fit)(*arguments), fit(*arguments), atol=1e-12)
