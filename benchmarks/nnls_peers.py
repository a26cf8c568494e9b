"""Other ways to solve non-negative least squares. The first line of a docstring names the peer."""

import numpy as np
import scipy.optimize
from scipy.linalg import blas

from .lcp_peers import block_pivoting

MOST_STEPS = 2000  # SciPy's default of 3n is too few for a nearly singular matrix


def lawson_hanson(L, c):
    """`scipy.optimize.nnls`."""
    return scipy.optimize.nnls(L, c)[0]


def gram_pivoting(L, c):
    """Block pivoting on the Gram matrix."""
    gram = blas.dsyrk(1.0, L.T)  # only its upper triangle, in Fortran order
    # Block pivoting reads the lower triangle of a matrix in C order, which is the same memory.
    return block_pivoting(gram.T, blas.dgemv(-1.0, L.T, c))


def reduced_loop(L, c):
    """`scipy.optimize.nnls` in a loop, after one QR."""
    Q, R = np.linalg.qr(L)
    return np.array([scipy.optimize.nnls(R, projected, maxiter=MOST_STEPS)[0] for projected in c @ Q])
