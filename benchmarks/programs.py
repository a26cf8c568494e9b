"""Sparse quadratic programs by their optimality systems, beside PIQP."""

import math

import numpy as np
import scipy.io
import scipy.sparse

import gave_xp as gx

from . import checks
from .harness import Answer, Skip, optional
from .tables import Table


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
    solver.setup(*arguments)
    status = solver.solve()
    found = solver.result
    x = np.concatenate([found.x, np.zeros(equations.size + inequalities.size)])
    x[equations] = -found.y
    x[inequalities] = found.z_l - found.z_u
    return Answer(x, status == library.PIQP_SOLVED)
