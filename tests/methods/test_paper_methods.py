"""The six methods of the paper, against a plain loop written from its formulas."""

import numpy as np
import pytest
from checks import host

import gave_xp as gx
from gave_xp.methods import RIM

GOAL = 1e-12


def plain_steps(A, B, b, solution, method, rng):
    (m, n), size = A.shape, method.block_size
    blocks = np.array_split(rng.permutation(m), range(size, m, size))
    weights = np.array([np.linalg.norm(A[block], 2) ** 2 for block in blocks])
    x, steps = np.zeros(n), 0
    while np.sum((x - solution) ** 2) >= GOAL * np.sum(solution**2):
        if method.sketch == "gaussian":
            S = rng.standard_normal((m, size))
        elif method.sketch == "uniform":
            S = np.eye(m)[:, rng.choice(m, size, replace=False)]
        else:
            S = np.eye(m)[:, blocks[rng.choice(len(blocks), p=weights / weights.sum())]]
        s = S.T @ (A @ x - B @ abs(x) - b)
        g = A.T @ (S @ s)
        if method.step == "polyak":
            x = x - (2 - method.zeta) * (s @ s) / (g @ g) * g
        else:
            x = x - method.a / np.linalg.norm(S.T @ A, 2) ** 2 * g
        steps += 1
    return steps


def our_steps(A, B, b, solution, method, seed, goal=GOAL):
    """The step at which the error crosses the goal, from the checks on either side of it."""
    trail = [(0, 0.0)]

    def record(state):
        trail.append((state.nit, np.log(np.sum((host(state.x) - solution) ** 2) / np.sum(solution**2))))
        if trail[-1][1] < np.log(goal):
            raise StopIteration

    with pytest.warns(gx.ConvergenceWarning):
        gx.solve(A, B, b, method=method, rtol=0, rng=seed, callback=record)
    (before, high), (after, low) = trail[-2:]
    assert low < np.log(goal)
    return before + (after - before) * (high - np.log(goal)) / (high - low)


@pytest.mark.parametrize("sketch", ["partition", "uniform", "gaussian"])
@pytest.mark.parametrize(
    "options", [{}, {"zeta": 1.5}, {"step": "constant"}, {"step": "constant", "a": 0.6}], ids=lambda o: str(o or "")
)
def test_as_many_steps_as_the_plain_loop(sketch, options):
    problem, method = gx.gallery.paper(120, 40, 2, 2, rng=0), RIM(sketch, block_size=11, **options)
    plain = np.mean([plain_steps(*problem, method, np.random.default_rng(seed)) for seed in range(5)])
    ours = np.mean([our_steps(*problem, method, seed) for seed in range(5, 10)])
    assert ours == pytest.approx(plain, rel=0.15)


@pytest.mark.parametrize(("method", "published"), [("rabk", 1272), ("rabk-ps", 844)])
def test_step_counts_at_the_papers_size(method, published):
    problem = gx.gallery.paper(1500, 1000, 4, 4, rng=0)
    assert np.mean([our_steps(*problem, method, seed) for seed in range(3)]) == pytest.approx(published, rel=0.15)


@pytest.mark.parametrize("sketch", ["partition", "uniform"])
@pytest.mark.parametrize("step", ["polyak", "constant"])
def test_a_full_block_takes_the_step_of_the_formula(xp, sketch, step):
    A, B, b, _ = gx.gallery.paper(9, 5, rng=0)
    x0 = np.linspace(-1, 1, 5)
    r = A @ x0 - B @ abs(x0) - b
    g = A.T @ r
    alpha = 0.7 * (r @ r) / (g @ g) if step == "polyak" else 0.7 / np.linalg.norm(A, 2) ** 2
    method = RIM(sketch, step, block_size=9, zeta=1.3, a=0.7)
    with pytest.warns(gx.ConvergenceWarning):
        result = gx.solve(xp(A), xp(B), xp(b), x0=xp(x0), method=method, maxiter=1)
    np.testing.assert_allclose(host(result.x), x0 - alpha * g, rtol=100 * xp.rtol)


@pytest.mark.parametrize("sketch", ["partition", "uniform", "gaussian"])
def test_the_two_steps_coincide_on_single_rows(sketch):
    A, B, b, _ = gx.gallery.paper(30, 10, rng=0)
    ends = [gx.solve(A, B, b, method=RIM(sketch, step, 1), rng=0, rtol=1e-3).x for step in ("polyak", "constant")]
    np.testing.assert_allclose(*ends, rtol=1e-9)


@pytest.mark.parametrize("method", ["rabk-ps", "rabk", "rimus-ps", "rimus"])
def test_one_seed_gives_one_schedule_on_every_backend(xp, method):
    A, B, b, _ = gx.gallery.paper(350, 40, 5, rng=0)
    with pytest.warns(gx.ConvergenceWarning):
        here, there = (gx.solve(*map(put, (A, B, b)), method=method, maxiter=9, rng=3).x for put in (np.array, xp))
    np.testing.assert_allclose(host(there), here, atol=100 * xp.rtol)
