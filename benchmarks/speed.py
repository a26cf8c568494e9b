"""Ax − B|x| = b against the peers."""

import numpy as np

import gave_xp as gx

from . import checks, peers
from .tables import Table, fastest

# m, n, κ_A and κ_B
DENSE_CASES = [
    (2000, 1000, 2, 1),
    (2000, 1000, 10, 1),
    (1000, 1000, 6, 2),
    (1500, 1000, 4, 4),
    (20000, 1000, 4, 4),
    (4000, 4000, 2, 10),
]
DENSE_PEERS = (peers.picard, peers.newton, peers.newton_lsqr)


def label(m, n, kappa_a, kappa_b):
    return f"{m}×{n}, κ_A = {kappa_a:g}, κ_B = {kappa_b:g}"


def race(bench, problem, *rivals):
    """Return the outcome of the default call, and that of the quickest rival."""
    check = checks.gave(*problem)
    ours = bench.ours(check, gx.solve, *problem)
    return ours, fastest([bench.peer(check, rival, *problem) for rival in rivals])


def dense(bench):
    """Six dense problems, against the paper's loop and the best of three peers."""
    loop = Table(
        "Dense: the default against the paper's loop",
        "The problems are from `gallery.paper`. The peer is the paper's method, in blocks of 100 rows.",
    )
    best = Table(
        "Dense: the default against the best peer",
        "The peer is the quickest on each case of Picard and Newton, both on LU or Cholesky, and Newton on LSQR.",
    )
    named = Table("Dense: rabk-ps against the paper's loop", 'The same algorithm on both sides: `method="rabk-ps"`.')
    shrink = bench.size(1, 25)
    for m, n, kappa_a, kappa_b in DENSE_CASES:
        case = m // shrink, n // shrink, kappa_a, kappa_b
        problem = gx.gallery.paper(*case, rng=bench.seed)[:3]
        check = checks.gave(*problem)
        ours, peer = race(bench, problem, *DENSE_PEERS)
        paper = bench.peer(check, peers.paper_loop, *problem)
        loop.compare(label(*case), ours, paper)
        best.compare(label(*case), ours, peer, target=1)
        named.compare(label(*case), bench.ours(check, gx.solve, *problem, method="rabk-ps"), paper)
    for table, target in ((loop, 7), (best, 2.5), (named, 1.5)):
        table.add_mean(target)
        yield table


def batch(bench):
    """Many small problems in one call."""
    count = bench.size(10_000, 50)
    rng = np.random.default_rng(bench.seed)
    members = [gx.gallery.paper(32, 32, 4, 2, rng=rng)[:3] for _ in range(count)]
    problem = [np.stack(arrays) for arrays in zip(*members, strict=True)]
    table = Table("A batch", "Each member has its own A and B, from `gallery.paper` with κ_A = 4 and κ_B = 2.")
    table.compare(f"{count:,} of 32×32", *race(bench, problem, peers.batched_newton), target=3)
    yield table


def right_hand_sides(bench):
    """One A and B with many right-hand sides."""
    n = bench.size(1000, 60)
    count = bench.size(256, 16)
    rng = np.random.default_rng(bench.seed)
    A, B, _, _ = gx.gallery.paper(n, n, 6, 2, rng=rng)
    x = rng.standard_normal((count, n))
    b = x @ A.T - np.abs(x) @ B.T
    table = Table(
        "Many right-hand sides",
        "A and B are from `gallery.paper` with κ_A = 6 and κ_B = 2. Both peers work on all the vectors at once.",
    )
    case = f"{n}×{n}, {count} vectors"
    ours, peer = race(bench, (A, B, b), peers.block_picard)
    table.compare(case, ours, peer, target=1)
    table.compare(case, ours, bench.peer(checks.gave(A, B, b), peers.premultiplied_picard, A, B, b))
    yield table


def sparse(bench):
    """A large sparse problem."""
    n = bench.size(100_000, 500)
    problem = gx.gallery.sparse(4 * n, n, rng=bench.seed)[:3]
    table = Table("Sparse", "From `gallery.sparse`: 10 normal entries a row, with B at 0.15 of A's scale.")
    table.compare(f"{4 * n:,}×{n:,}", *race(bench, problem, peers.newton_lsqr), target=6)
    yield table
