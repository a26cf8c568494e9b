"""Sparse quadratic programs by their optimality systems, beside PIQP."""

import numpy as np
import scipy.sparse

import gave_xp as gx

from . import checks, problems
from .harness import Answer, optional
from .tables import Table

TOLERANCES = np.logspace(-8, -14, 7)  # PIQP's, over ‖q‖∞


def split(M):
    """The number of unknowns in [[H, −Gᵀ], [G, 0]]. The multipliers begin at the first column with a skew entry."""
    return int(scipy.sparse.triu(M - M.T).nonzero()[1].min())


def as_program(M, q, lower, upper):
    """PIQP's arguments, and the multipliers that belong to its equations and to its inequalities."""
    k = split(M)
    rows = k + np.arange(len(q) - k)
    is_equation = np.isinf(lower[k:]) & np.isinf(upper[k:])
    equations = rows[is_equation]
    inequalities = rows[~is_equation]
    at_least = np.where(np.isfinite(lower[inequalities]), -q[inequalities], -np.inf)
    at_most = np.where(np.isfinite(upper[inequalities]), -q[inequalities], np.inf)
    H, A, G = (scipy.sparse.csc_matrix(M[part][:, :k]) for part in (slice(k), equations, inequalities))
    return (H, q[:k], A, -q[equations], G, at_least, at_most, lower[:k], upper[:k]), equations, inequalities


def piqp(arguments, equations, inequalities, accuracy):
    """PIQP."""
    library = optional("piqp")
    solver = library.SparseSolver()
    solver.settings.eps_abs = accuracy
    solver.settings.eps_rel = 0
    solver.settings.eps_duality_gap_abs = accuracy
    solver.settings.eps_duality_gap_rel = accuracy / max(np.abs(arguments[1]).max(), 1)
    solver.setup(*arguments)
    status = solver.solve()
    found = solver.result
    x = np.concatenate([found.x, np.zeros(equations.size + inequalities.size)])
    x[equations] = -found.y
    x[inequalities] = found.z_l - found.z_u
    return Answer(x, status == library.PIQP_SOLVED)


def programs(bench):
    """Medium Maros–Mészáros programs, against PIQP. Needs --data."""
    bench.require_numpy()
    files = list(problems.stored(bench, "qp-medium"))
    optional("piqp")
    table = Table(
        "Sparse quadratic programs",
        "gave_xp gets the optimality system, and PIQP the program itself. Both times include the set-up. PIQP runs at "
        "the loosest tolerance at which its answer passes the same check.",
    )
    for name, arrays in files:
        M = scipy.sparse.csr_array(arrays["M"])
        q, lower, upper = (arrays[key] for key in ("q", "lower", "upper"))
        check = checks.lcp(M, q, lower, upper)
        ours = bench.ours(check, gx.solve_lcp, M, q, lower=lower, upper=upper)
        program = as_program(M, q, lower, upper)
        accuracies = np.abs(q).max() * TOLERANCES
        accuracy = next((each for each in accuracies if check(piqp(*program, each).x)), accuracies[0])
        table.compare(f"{name}, n = {q.size}", ours, bench.peer(check, piqp, *program, accuracy))
    table.add_mean(target=0.2)
    yield table
