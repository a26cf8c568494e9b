"""Members of a batch advance together, and none depends on the others."""

import tracemalloc

import numpy as np
import pytest
from checks import METHODS, easy, host, quietly, residual, stacked

import gave_xp as gx
from gave_xp.methods import RIM, Accelerated


def right_hand_sides(A, B, x):
    return np.einsum("...ij,...j->...i", A, x) - np.einsum("...ij,...j->...i", B, abs(x))


@pytest.mark.parametrize(
    ("of_A", "of_B", "of_b"),
    [((3,), (3,), (3,)), ((), (), (4,)), ((2, 1), (), (2, 3)), ((), (3,), (2, 3)), ((1,), (1,), (1,))],
    ids=str,
)
@pytest.mark.parametrize("method", [*METHODS, RIM(block_size=5)], ids=str)
def test_leading_dimensions_broadcast(xp, method, of_A, of_B, of_b):
    A, B = (
        stacked(easy(12, 6, seed) for seed in range(int(np.prod(shape))))[part].reshape(*shape, 12, 6)
        for part, shape in enumerate((of_A, of_B))
    )
    planted = np.random.default_rng(0).standard_normal((*of_b, 6))
    result = gx.solve(xp(A), xp(B), xp(right_hand_sides(A, B, planted)), method=method, rng=0)
    np.testing.assert_allclose(host(result.x), planted, atol=100 * xp.rtol)
    for field in (result.success, result.status, result.nit, result.residual_norm):
        assert (type(field), tuple(field.shape), field.device) == (type(result.x), of_b, result.x.device)


def test_only_the_start_or_only_the_matrices_have_a_batch(xp):
    A, B, b, planted = easy(6, 6)
    starts = gx.solve(xp(A), xp(B), xp(b), x0=xp(np.eye(6)[:2]))
    matrices = gx.solve(xp([A, 2 * A]), xp([B, 2 * B]), xp(b))
    np.testing.assert_allclose(host(starts.x), [planted, planted], atol=100 * xp.rtol)
    np.testing.assert_allclose(host(matrices.x), [planted, planted / 2], atol=100 * xp.rtol)


@pytest.mark.parametrize("shapes", [((0, 4, 4), (0, 4)), ((4, 4), (0, 4)), ((2, 1, 4, 4), (0, 4))], ids=str)
def test_an_empty_batch(xp, shapes):
    A, b = (xp(np.ones(shape)) for shape in shapes)
    result = gx.solve(A, A, b)
    assert tuple(result.x.shape) == (*np.broadcast_shapes(shapes[0][:-2], shapes[1][:-1]), 4)
    assert "0 of 0" in str(result)


@pytest.mark.parametrize("method", [*METHODS, RIM(block_size=3)], ids=str)
def test_a_failing_member_leaves_the_others_alone(xp, method):
    A, B, b, planted = stacked(easy(8, 8, seed) for seed in range(4))
    A[1], B[1], b[1] = np.eye(8), 3 * np.eye(8), 1  # x − 3|x| = 1 has no solution, and sweeps diverge on it
    b[2], planted[2] = 0, 0
    b[3], planted[3] = 1e15 * b[3], 1e15 * planted[3]
    result = quietly(gx.solve, xp(A), xp(B), xp(b), method=method, rng=0)
    assert host(result.success).tolist() == [True, False, True, True]
    assert (host(result.status) == gx.Status.CONVERGED).tolist() == [True, False, True, True]
    assert host(result.nit)[2] == 0
    assert "1 of 4" in result.message
    for k in (0, 2, 3):
        np.testing.assert_allclose(host(result.x)[k], planted[k], atol=100 * xp.rtol * abs(planted[k]).max())


@pytest.mark.parametrize("method", [RIM(block_size=5), RIM("uniform", block_size=5), "newton", "picard"], ids=str)
def test_each_member_takes_the_steps_that_it_would_alone(method):
    problems = [gx.gallery.paper(24, 8, kappa, 2, rng=0) for kappa in (1, 2, 4)]
    together = gx.solve(*stacked(problems)[:3], method=method, rng=1)
    alone = [gx.solve(*problem[:3], method=method, rng=1) for problem in problems]
    assert together.nit.tolist() == [result.nit for result in alone]
    np.testing.assert_allclose(together.x, [result.x for result in alone], atol=1e-12)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [13, 32])
def test_many_small_problems(xp, n, dtype, diagonal):
    rng, count, dtype = np.random.default_rng(0), 2**19 // n**2 + 9, dtype if xp.bits == 64 else "float32"
    A, B = 3 * np.sqrt(n) * np.eye(n)[rng.permutation(n)] + rng.standard_normal((2, count, n, n))
    B, planted = np.eye(n) if diagonal else B / 8, rng.standard_normal((count, n))
    A[5, :, 0], planted[5, 0] = 0, 0  # singular at the start
    arrays = xp(A, dtype), xp(1 if diagonal else B, dtype), xp(right_hand_sides(A, B, planted), dtype)
    assert residual(*arrays, gx.solve(*arrays).x).max() <= (1e-5 if dtype == "float32" else 1e-8)


@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize("shape", [(280, 280), (400, 200), (200, 400)], ids=str)
def test_many_right_hand_sides(xp, shape, count):
    A, B, _, _ = easy(*shape)
    b = right_hand_sides(A, B, np.random.default_rng(0).standard_normal((count, shape[1])))
    arrays = xp(A), xp(B), xp(b)
    assert residual(*arrays, gx.solve(*arrays, rng=0).x).max() <= xp.rtol


@pytest.mark.parametrize("method", ["auto", "rabk-ps", Accelerated(), "picard"], ids=str)
def test_a_shared_matrix_is_not_copied_for_each_member(method):
    A, B, b, _ = easy(300, 300)
    batch = b * np.linspace(1, 2, 100)[:, None]
    gx.solve(A, B, batch[:4], method=method, rtol=1e-2)
    tracemalloc.start()
    result = gx.solve(A, B, batch, method=method, rtol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success.all()
    assert peak < 20 * A.nbytes


@pytest.mark.parametrize("method", ["auto", "rabk-ps", "newton"])
def test_a_sparse_matrix_with_several_right_hand_sides(method):
    A, B, _, _ = gx.gallery.sparse(2000, 500, rng=0)
    planted = np.random.default_rng(0).standard_normal((3, 500))
    result = gx.solve(A, B, (A @ planted.T - B @ abs(planted.T)).T, method=method, rng=0)
    np.testing.assert_allclose(result.x, planted, atol=1e-6)
