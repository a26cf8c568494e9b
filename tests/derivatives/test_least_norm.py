"""Derivatives where x is not unique, against the same problem without its redundant part."""

import numpy as np
import pytest
import scipy.sparse
from test_gradients import Operator, assert_close, leaf

import gave_xp as gx

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")

# A box lands on four corners. Impulses that differ by a multiple of (1, −1, −1, 1) have the same effect.
CORNERS = torch.tensor([[1, a, b, 0.3] for a in (1, -1) for b in (1, -1)], dtype=torch.float64)
VELOCITY = [-1, 0.1, 0.05, 0.4]


def tangent(function, point, direction):
    with pytest.warns(RuntimeWarning, match="least norm"):
        return torch.func.jvp(function, (point,), (direction,))[1]


@pytest.mark.parametrize("place", [0, 0.3, 1], ids=["vertex", "between", "other vertex"])
@pytest.mark.parametrize("sign", [1, -1], ids=["lower", "upper"])
def test_whichever_solution_was_returned(place, sign):
    N, v = sign * CORNERS, leaf(VELOCITY)
    x = -torch.linalg.pinv(CORNERS.T) @ v.detach()
    ends = -x[[0, 3]].min(), x[[1, 2]].min()
    x0 = sign * (x + ((1 - place) * ends[0] + place * ends[1]) * torch.tensor([1, -1, -1, 1]))
    bounds = {"lower": -np.inf, "upper": 0} if sign < 0 else {}

    def impulses(v):
        return gx.solve_lcp(N @ N.T, N @ v, x0=x0, maxiter=0, **bounds).x

    assert_close([impulses(v).detach()], [x0.numpy()])
    jacobian = torch.func.jacrev(lambda v: N.T @ impulses(v))(v.detach())
    assert_close([jacobian], [-(torch.linalg.pinv(N) @ N).numpy()])
    assert_close([tangent(impulses, v.detach(), v.detach())], [sign * x.numpy()])
    with pytest.raises(RuntimeError, match="not unique"):
        impulses(v)[0].backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_of_bodies_on_many_contacts(dtype):
    generator = torch.Generator().manual_seed(0)
    angles = torch.linspace(0, 5.5, 8) + 0.3 * torch.rand((40, 8), generator=generator)
    N = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin(), torch.full_like(angles, 0.3)], -1).to(dtype)
    v = (torch.tensor(VELOCITY) + 0.05 * torch.randn((40, 4), generator=generator)).to(dtype).requires_grad_()
    impulses = gx.solve_lcp(N @ N.mT, (N @ v[..., None])[..., 0]).x
    (v + (impulses[:, None] @ N)[:, 0])[:, 3].sum().backward()
    # Only the direction (−0.3, 0, 0, 1) is left free.
    assert_close([v.grad], [np.tile([-0.3, 0, 0, 1], (40, 1)) / 1.09], 1e-4)


def test_second_derivatives_of_what_all_solutions_share():
    def velocity(v, points, tilt):
        N = torch.cat([CORNERS[:, :1], points, tilt.expand(4, 1)], dim=1)
        return v + N.T @ gx.solve_lcp(N @ N.T, N @ v, rtol=1e-12).x

    arguments = leaf(VELOCITY), leaf(CORNERS[:, 1:3].numpy()), leaf(0.3)
    assert torch.autograd.gradcheck(velocity, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(velocity, arguments, fast_mode=True)


def test_a_second_derivative_along_which_x_jumps_is_refused():
    def velocity(q):
        return (CORNERS.T @ gx.solve_lcp(CORNERS @ CORNERS.T, q).x).square().sum()

    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(velocity, CORNERS @ leaf(VELOCITY))


def dependent_columns():
    """The last two columns are a multiple of the first, and the sum of the next two."""
    rng = np.random.default_rng(0)
    basis = torch.tensor(rng.random((12, 3)))
    L = basis @ torch.tensor([[1.0, 0, 0, 30, 0], [0, 1, 0, 0, 1], [0, 0, 1, 0, 1]], dtype=torch.float64)
    return L, basis.sum(dim=1) + torch.tensor(0.05 * rng.standard_normal(12))


@pytest.mark.parametrize("solver", [gx.nnls, lambda L, c: gx.asymmetric_ridge(L, c, 0, 0)], ids=["nnls", "ridge"])
@pytest.mark.parametrize("form", [lambda L: L, lambda L: scipy.sparse.csr_array(L.numpy()), Operator])
def test_dependent_columns(solver, form):
    L, c = dependent_columns()
    given = form(L)
    inverse = torch.linalg.pinv(L)
    assert_close([torch.func.jacrev(lambda c: L @ solver(given, c).x)(c)], [(L @ inverse).numpy()])
    assert_close([tangent(lambda c: solver(given, c).x, c, c.cos())], [(inverse @ c.cos()).numpy()])
    # The gradient of this loss in x is nothing but rounding.
    gradient = torch.func.grad(lambda c: (L @ solver(given, c).x - c).square().sum())(c)
    assert_close([gradient], [2 * (c - L @ inverse @ c).numpy()])
    with pytest.raises(RuntimeError, match="not unique"):
        torch.func.grad(lambda c: solver(given, c).x.sum())(c)


def test_bounds_that_make_x_unique_are_a_kink():
    """Every w is zero and L is wide, but no other x ≥ 0 fits."""
    L = torch.tensor(np.random.default_rng(0).random((12, 20)))
    c = leaf((L[:, 3] + 2 * L[:, 7]).numpy())
    with pytest.warns(RuntimeWarning, match="kink"):
        gx.nnls(L, c).x[3].backward()
    assert_close([c.grad @ L[:, [3, 7]]], [np.array([1, 0])])


def test_a_wide_equation():
    A, B, b, x = gx.gallery.paper(3, 5, rng=0)
    J = torch.tensor(A - B * np.sign(x))
    b = torch.tensor(b)
    assert_close([tangent(lambda b: gx.solve(A, B, b, x0=x).x, b, b.cos())], [(J.pinverse() @ b.cos()).numpy()])
    assert_close([torch.func.jacrev(lambda b: J @ gx.solve(A, B, b, x0=x).x)(b)], [np.eye(3)])


def test_a_regular_member_beside_a_singular_one():
    M = torch.tensor([[[1.0, 1], [1, 1]], [[2, 1], [1, 2]]], dtype=torch.float64)
    q = leaf(-np.ones((2, 2)))
    x = gx.solve_lcp(M, q).x
    (x[0].sum() + x[1, 0]).backward()
    assert_close([q.grad], [np.array([[-1 / 2, -1 / 2], [-2 / 3, 1 / 3]])])


@pytest.mark.parametrize("is_operator", [False, True])
def test_repeated_columns_beyond_the_reach_of_an_svd(is_operator, monkeypatch):
    for limit in (
        "_derivatives.inverse._LARGEST_SVD",
        "_tuning.DENSIFIED_SPARSE_ENTRIES",
        "_tuning.DENSIFIED_OPERATOR_ENTRIES",
    ):
        monkeypatch.setattr(f"gave_xp.{limit}", 0)
    n = 30
    basis = scipy.sparse.diags_array([3.0, 1], offsets=[0, -1], shape=(n + 1, n)).toarray()
    L = scipy.sparse.csr_array(np.hstack([basis, basis]))
    given = Operator(L) if is_operator else L
    x0 = np.concatenate([2 + np.cos(np.arange(n)), np.zeros(n)])  # a vertex
    c = torch.tensor(L @ x0)
    weights = np.sin(np.arange(n))

    def sums(c):
        return gx.nnls(given, c, x0=x0).x.reshape(2, n).sum(dim=0) @ torch.tensor(weights)

    assert_close([torch.func.grad(sums)(c)], [basis @ np.linalg.solve(basis.T @ basis, weights)])
    with pytest.raises(RuntimeError, match="not unique"):
        torch.func.grad(lambda c: gx.nnls(given, c, x0=x0).x[0])(c)
