"""Complementarity problems from other people's applications."""

import gave_xp as gx

from . import checks, lcp_peers, problems
from .harness import optional
from .tables import Table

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
