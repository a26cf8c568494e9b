"""Contact problems, and least squares between bounds."""

import numpy as np
import scipy.optimize

import gave_xp as gx

from . import checks, lcp_peers, problems
from .harness import optional
from .tables import Table, fastest

LARGE = 200  # unknowns


def contact(bench):
    """Contact problems, against Lemke's method. Needs --data."""
    files = sorted(problems.stored(bench, "contact"), key=lambda file: file[1]["q"].size)
    optional("quantecon")
    large = Table("Contact problems", f"The frictionless part of Siconos's contact problems with n ≥ {LARGE}.")
    small = Table("Small contact problems", f"Those with n < {LARGE}, where a call's overhead counts.")
    for name, arrays in files:
        M = arrays["M"]
        q = arrays["q"]
        check = checks.lcp(M, q)
        ours = bench.ours(check, gx.solve_lcp, M, q)
        peer = bench.peer(check, lcp_peers.lemke_on_any_matrix, M, q)
        table = large if q.size >= LARGE else small
        table.compare(f"{name}, n = {q.size}", ours, peer)
    large.add_mean(target=1)
    yield large
    yield small


def bvls(L, c, lower, upper):
    """`lsq_linear` by BVLS."""
    return scipy.optimize.lsq_linear(L, c, (lower, upper), method="bvls", tol=1e-12).x


def trust_region(L, c, lower, upper):
    """`lsq_linear` by TRF."""
    return scipy.optimize.lsq_linear(L, c, (lower, upper), method="trf", tol=1e-12).x


def bounded(bench):
    """Least squares between bounds, against scipy.optimize.lsq_linear."""
    table = Table(
        "Bounded least squares", "L and c are standard normal, and the bounds are tight enough for many to be active."
    )
    rng = np.random.default_rng(bench.seed)
    for m, n in bench.size([(30, 8), (500, 100), (100, 300)], [(30, 8)]):
        L = rng.standard_normal((m, n))
        c = rng.standard_normal(m)
        upper = np.full(n, 0.7 / np.sqrt(max(m, 4 * n)))
        check = checks.fits_within(L, c, -upper, upper, reference=bvls(L, c, -upper, upper))
        ours = bench.ours(check, gx.nnls, L, c, lower=-upper, upper=upper)
        peer = fastest([bench.peer(check, method, L, c, -upper, upper) for method in (bvls, trust_region)])
        table.compare(f"{m}×{n}, bounded", ours, peer, target=1)
    yield table
