"""Contact problems and games, and least squares between bounds."""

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


def _redundant_contacts(rng, contacts):
    J = rng.standard_normal((contacts, contacts // 3))
    return J @ J.T, J @ rng.standard_normal(contacts // 3)


def _friction(rng, contacts):
    """Stewart and Trinkle's time step, with a cone of four edges at each contact."""
    freedoms = 2 * contacts
    tangents = rng.standard_normal((2 * contacts, freedoms))
    J = np.vstack([rng.standard_normal((contacts, freedoms)), np.kron(tangents, [[1], [-1]])])
    E = np.kron(np.eye(contacts), np.ones((4, 1)))
    zero = np.zeros((contacts, contacts))
    M = np.block([[J @ J.T, np.vstack([zero, E])], [0.5 * np.eye(contacts), -E.T, zero]])
    return M, np.r_[J @ rng.standard_normal(freedoms), np.zeros(contacts)]


def _zero_sum_game(rng, strategies):
    A = 1 + rng.random((strategies, strategies))
    return np.block([[0 * A, A], [-A.T, 0 * A]]), np.repeat([-1.0, 1.0], strategies)


def degenerate(bench):
    """LCPs whose matrix is singular or no P-matrix, against Lemke's method."""
    optional("quantecon")
    table = Table("Degenerate problems", "Block pivoting fails on these, and Lemke's method takes over.")
    rng = np.random.default_rng(bench.seed)
    kinds = [
        ("Redundant contacts", _redundant_contacts, 60),
        ("Contacts with friction", _friction, 15),
        ("Zero-sum game", _zero_sum_game, 100),
    ]
    for name, build, size in kinds:
        M, q = build(rng, bench.size(size, 6))
        check = checks.lcp(M, q)
        ours = bench.ours(check, gx.solve_lcp, M, q)
        table.compare(f"{name}, n = {q.size}", ours, bench.peer(check, lcp_peers.lemke, M, q))
    yield table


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
