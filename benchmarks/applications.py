"""Complementarity problems and NNLS against the peers."""

import numpy as np

import gave_xp as gx

from . import checks, lcp_peers, problems
from .harness import Skip, optional
from .tables import Table


def obstacle(bench):
    """The obstacle problem, against an active-set method and PIQP."""
    size = bench.size(300, 20)
    M, q, lower = gx.gallery.obstacle(size)
    case, check = f"{size}×{size} grid", checks.lcp(M, q, lower)
    table = Table("Obstacle problem", "From `gallery.obstacle`: a membrane over a hemisphere, with no starting point.")
    ours = bench.ours(check, gx.solve_lcp, M, q, lower=lower)
    table.compare(case, ours, bench.peer(check, lcp_peers.active_set, M, q, lower), target=3)
    try:
        optional("piqp")
    except Skip as reason:
        table.note += f" PIQP is left out: it {reason}."
    else:
        table.compare(case, ours, bench.peer(check, lcp_peers.interior_point, M, q, lower))
    yield table


def contact(bench):
    """Contact problems, against Lemke's method. Needs --data."""
    files = sorted(problems.stored(bench, "contact"), key=lambda file: file[1]["q"].size)
    optional("quantecon")
    large = Table("Contact problems", "The frictionless part of Siconos's contact problems with n ≥ 200.")
    small = Table("Small contact problems", "Those with n < 200, where a call's overhead favours the peer.")
    for name, arrays in files:
        M, q = arrays["M"], arrays["q"]
        check = checks.lcp(M, q)
        ours, peer = bench.ours(check, gx.solve_lcp, M, q), bench.peer(check, lcp_peers.lemke, M, q)
        (large if q.size >= 200 else small).compare(f"{name}, n = {q.size}", ours, peer)
    large.add_mean(target=1)
    yield from (large, small)


def nnls(bench):
    """Many NNLS problems that share one matrix."""
    count, rng = bench.size(10_000, 50), np.random.default_rng(bench.seed)
    L, c = rng.standard_normal((200, 30)), rng.standard_normal((count, 200))
    case, check = f"{count:,} sharing 200×30", checks.nnls(L, c)
    table = Table("NNLS", "L and c are standard normal, so about half of the bounds are active.")
    ours = bench.ours(check, gx.nnls, L, c)
    table.compare(case, ours, bench.peer(check, lcp_peers.nnls_loop, L, c), target=3)
    table.compare(case, ours, bench.peer(check, lcp_peers.reduced_nnls_loop, L, c))
    yield table
