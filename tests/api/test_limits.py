"""Solves that are cut short, by steps, by time or by Ctrl-C; seeds; and the memory of sparse right-hand sides."""

import itertools
import time
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import easy, host, quietly

import gave_xp as gx

TIME_LIMIT = gx.Status.TIME_LIMIT


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (20, 20)])
@pytest.mark.parametrize("maxiter", [1, 2, 4])
def test_a_stopped_fit_is_no_worse_than_its_start(xp, shape, maxiter):
    rng = np.random.default_rng(0)
    L = 1 + rng.random(shape)
    c = rng.random((5, shape[1])) @ L.T + 0.3 * rng.standard_normal((5, shape[0]))
    near = np.stack([scipy.optimize.nnls(L, member)[0] for member in c]) + 1e-3
    for x0, members in itertools.product([0 * near, near], [0, slice(None)]):
        x = host(quietly(gx.nnls, xp(L), xp(c[members]), x0=xp(x0[members]), maxiter=maxiter).x)
        before, after = (np.linalg.norm(point @ L.T - c[members], axis=-1) for point in (x0[members], x))
        assert (after <= before * (1 + 1e-5)).all()


@pytest.mark.parametrize("seed", [np.int64(3), np.uint8(3), [3], np.array([3]), np.random.SeedSequence(3)], ids=repr)
def test_a_seed_of_any_type_gives_every_solve_the_same_stream(seed):
    A, B, b, _ = easy(40, 10)
    method = gx.methods.RIM(block_size=4)
    solver = gx.Solver(A, B, method=method, rng=seed)
    for _ in range(2):
        np.testing.assert_array_equal(solver.solve(b).x, gx.solve(A, B, b, method=method, rng=3).x)


@pytest.mark.parametrize(("seed", "error"), [(1.5, TypeError), ("3", TypeError), (-1, ValueError)])
def test_what_is_no_seed_is_refused_even_if_nothing_is_drawn(seed, error):
    with pytest.raises(error, match="rng must be a seed"):
        gx.solve_lcp(np.eye(2), np.ones(2), rng=seed)


# Time. No test here reads a real clock.


class Clock:
    """Each look at it takes a second. At the look `interrupts_at` it acts as Ctrl-C does."""

    looks = 0
    interrupts_at = None

    def __call__(self):
        self.looks += 1
        if self.looks == self.interrupts_at:
            raise KeyboardInterrupt
        return float(self.looks)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "monotonic", clock)
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 10)  # so that a batch's stretches do not grow
    return clock


def dense_fit():
    t = np.linspace(0, 150, 600)
    return gx.NNLSSolver(1 / np.cosh(t[:, None] - t) ** 2), 3 + np.sin(t)


def band():
    n = 100_000
    K = scipy.sparse.diags_array([1, -4, 6 + 1e-6, -4, 1], offsets=range(-2, 3), shape=(n, n), format="csr")
    return gx.LCPSolver(K), np.random.default_rng(0).standard_normal(n)


def mesh():
    M, q, lower = gx.gallery.obstacle(70)
    return gx.LCPSolver(M, lower=lower), q


def batch_of_lcps():
    rng = np.random.default_rng(0)
    return gx.LCPSolver(rng.random((6000, 4, 4)) + 4 * np.eye(4)), -1 - rng.random((6000, 4))


def batch_of_fits():
    rng = np.random.default_rng(0)
    return gx.NNLSSolver(rng.random((12, 4))), rng.random((6000, 12))


def batch_of_equations():
    rng = np.random.default_rng(0)
    return gx.Solver(rng.random((6000, 4, 4)) + 6 * np.eye(4), 1), rng.standard_normal((6000, 4))


BATCHES = [batch_of_lcps, batch_of_fits, batch_of_equations]


@pytest.mark.parametrize("build", [dense_fit, band, mesh, *BATCHES])
def test_the_time_limit_reaches_a_long_loop(build, clock):
    solver, right_side = build()
    result = quietly(solver.solve, right_side, time_limit=3.5)
    assert np.any(result.status == TIME_LIMIT)
    assert np.all(result.success | (result.status == TIME_LIMIT))
    assert clock.looks < 30  # so nothing went on, looking at the clock, after the limit


@pytest.mark.parametrize("build", BATCHES)
def test_members_that_were_solved_in_time_keep_their_answers(build, clock):
    solver, right_side = build()
    result = quietly(solver.solve, right_side, time_limit=4.5)
    assert 0 < result.success.sum() < len(right_side)
    np.testing.assert_allclose(result.x[result.success], solver.solve(right_side).x[result.success], atol=1e-8)


@pytest.mark.parametrize("build", [dense_fit, mesh, batch_of_lcps])
def test_a_solver_works_after_ctrl_c_and_keeps_no_deadline(build, clock):
    solver, right_side = build()
    clock.interrupts_at = 4
    with pytest.raises(KeyboardInterrupt):
        solver.solve(right_side, time_limit=10)
    clock.looks += 100
    assert np.all(solver.solve(right_side).success)


# Memory


def test_sparse_right_hand_sides_are_never_dense_all_at_once():
    rng = np.random.default_rng(0)
    L = rng.random((6000, 3))
    c = scipy.sparse.random_array((2000, 6000), density=0.002, rng=rng, format="csr")
    gx.nnls(L, c[:200])  # it may compile
    tracemalloc.start()
    try:
        result = gx.nnls(L, c)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(c.shape) / 3
    for member in (0, 1000, 1999):
        np.testing.assert_allclose(result.x[member], scipy.optimize.nnls(L, c[[member]].toarray()[0])[0], atol=1e-10)
