"""Work of the form x ≥ lower, w = Mx + q ≥ 0, wᵀ(x − lower) = 0."""

from functools import partial

import numpy as np
import scipy.sparse

import gave_xp as gx

from .. import checks, lcp_peers, problems
from ..contest import Contest, default_call, march

LARGEST_FOR_SINGLE_PIVOTS = 500  # beyond this, methods that change one variable at a time are far behind


def dense(bench, rng, n):
    """One positive definite problem, as from contact or control."""
    M, q = problems.positive_definite(rng, bench.size(n, min(n, 30)))
    rivals = [lcp_peers.block_pivoting]
    if n <= LARGEST_FOR_SINGLE_PIVOTS:
        rivals += [lcp_peers.lemke, lcp_peers.daqp]
    return Contest(default_call(bench, gx.solve_lcp, M, q), rivals, (M, q), checks.lcp(M, q))


def batch(bench, rng):
    """Many small problems, each with its own matrix."""
    M, q = problems.positive_definite(rng, 24, batch=(bench.size(4000, 10),))
    rivals = [lcp_peers.daqp_loop, lcp_peers.block_pivoting_loop]
    return Contest(default_call(bench, gx.solve_lcp, M, q), rivals, (M, q), checks.lcp(M, q))


def relu_layer(bench, rng):
    """The equilibrium z = relu(Wz − q) of a monotone network, where M = I − W, for a batch of inputs."""
    n = bench.size(300, 20)
    M = problems.monotone(rng, n, margin=0.1, skew=1.0)
    q = rng.standard_normal((bench.size(128, 8), n))
    return Contest(default_call(bench, gx.solve_lcp, M, q), [lcp_peers.peaceman_rachford], (M, q), checks.lcp(M, q))


def american_put(bench, rng):
    """Implicit Euler steps of the Black–Scholes equation in the logarithm of the price, over one year."""
    nodes = bench.size(1000, 50)
    steps = bench.size(200, 5)
    volatility = 0.3
    interest = 0.05
    log_price, h = np.linspace(-problems.LOG_PRICE_RANGE, problems.LOG_PRICE_RANGE, nodes, retstep=True)
    payoff = np.maximum(1 - np.exp(log_price), 0)

    dt = 1 / steps
    diffusion = dt * volatility**2 / (2 * h**2)
    convection = dt * (interest - volatility**2 / 2) / (2 * h)
    stencil = [convection - diffusion, 1 + 2 * diffusion + dt * interest, -convection - diffusion]
    M = scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(nodes, nodes), format="csr")

    ours = default_call(bench, march, M, payoff, steps)
    return Contest(ours, [lcp_peers.policy_iteration], (M, payoff, steps), checks.time_steps(M, payoff))


def two_asset_put(bench, rng):
    """The same for a put on the mean of two prices, which makes each step a problem on a square grid."""
    side = bench.size(150, 12)
    steps = bench.size(40, 3)
    payoff = problems.basket_put(side)
    diffusion = 0.005 * side**2 / steps
    M = scipy.sparse.csr_array(scipy.sparse.eye_array(side**2) + diffusion * problems.laplacian(side, drift=0.01))
    omega = 1.4  # near the best for this grid and time step

    ours = default_call(bench, march, M, payoff, steps)
    return Contest(ours, [lcp_peers.projected_sor_in_time], (M, payoff, steps, omega), checks.time_steps(M, payoff))


def obstacle(bench, rng, side, dimensions):
    """A loaded membrane over a range of hills, in the unit square or cube. x is its height above them."""
    side = bench.size(side, 8)
    M, q = problems.membrane(side, dimensions)
    # Young's factor for half the side: contact cuts the free region into pieces of about that size.
    omega = 2 / (1 + np.sin(2 * np.pi / side))

    ours = default_call(bench, gx.solve_lcp, M, q)
    return Contest(ours, [lcp_peers.projected_sor], (M, q, np.zeros(q.size), omega), checks.lcp(M, q))


def optimal_stopping(bench, rng):
    """When to leave a random Markov chain and take its state's reward. A sparse LU of such a graph fills in."""
    n = bench.size(3000, 60)
    successors = 5
    discount = 0.99
    probabilities = rng.dirichlet(np.ones(successors), n).ravel()
    origins = np.repeat(np.arange(n), successors)
    destinations = rng.integers(0, n, origins.size)
    P = scipy.sparse.csr_array((probabilities, (origins, destinations)), shape=(n, n))
    M = scipy.sparse.csr_array(scipy.sparse.eye_array(n) - discount * P)
    q = -0.01 * rng.random(n)  # less the income for going on
    reward = rng.standard_normal(n)
    omega = 1.0  # M is far from symmetric, so over-relaxation may diverge

    ours = default_call(bench, gx.solve_lcp, M, q, lower=reward)
    return Contest(ours, [lcp_peers.projected_sor], (M, q, reward, omega), checks.lcp(M, q, reward))


WORK = {
    "LCP, n = 10": partial(dense, n=10),
    "LCP, n = 40": partial(dense, n=40),
    "LCP, n = 150": partial(dense, n=150),
    "LCP, n = 1500": partial(dense, n=1500),
    "LCP, batch of 4000 with n = 24": batch,
    "LCP, ReLU layer of 300 on 128 inputs": relu_layer,
    "LCP, American put, 200 time steps on 1000 nodes": american_put,
    "LCP, two-asset put, 40 time steps on 150²": two_asset_put,
    "LCP, obstacle on 400²": partial(obstacle, side=400, dimensions=2),
    "LCP, obstacle on 50³": partial(obstacle, side=50, dimensions=3),
    "LCP, stopping a Markov chain of 3000 states": optimal_stopping,
}
