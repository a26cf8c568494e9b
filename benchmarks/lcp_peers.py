"""Other ways to solve complementarity problems and NNLS. The first line of a docstring names the peer."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import splu

from .checks import RTOL
from .harness import Answer

MOST_STEPS = 1000


def active_set(M, q, lower):
    """Primal-dual active set on SuperLU.

    Only the free variables are factorised, with a symmetric ordering and no pivoting.
    """
    x, allowed = np.maximum(lower, 0), RTOL * np.abs(q).max()
    for _ in range(MOST_STEPS):
        w = M @ x + q
        if np.abs(np.minimum(x - lower, w)).max() <= allowed:
            return Answer(x, True)
        free = np.flatnonzero(x - lower >= w)
        x, rows = lower.copy(), M[free]
        x[free] = 0
        lu = splu(rows[:, free].T, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        x[free] = lu.solve(-q[free] - rows @ x)
    return Answer(x, False)


def interior_point(M, q, lower):
    """PIQP.

    Its test is on the duality gap, which must be far smaller than RTOL for each product in it to be settled.
    """
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = RTOL * np.abs(q).max(), 0
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = 1e-12, 0
    solver.setup(scipy.sparse.csc_matrix(M), q, x_l=lower)
    status = solver.solve()
    return Answer(solver.result.x.copy(), status == piqp.PIQP_SOLVED)


def lemke(M, q):
    """QuantEcon's `lcp_lemke`."""
    import quantecon.optimize

    result = quantecon.optimize.lcp_lemke(M.toarray(order="C") if scipy.sparse.issparse(M) else M, q)
    return Answer(result.z, result.success)


def nnls_loop(L, c):
    """`scipy.optimize.nnls` in a loop."""
    return Answer(np.array([scipy.optimize.nnls(L, row)[0] for row in c]), True)


def reduced_nnls_loop(L, c):
    """`scipy.optimize.nnls` in a loop, after one QR."""
    Q, R = np.linalg.qr(L)
    return nnls_loop(R, c @ Q)
