"""Sparse equations Ax − B|x| = b from meshes."""

import numba
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

import gave_xp as gx

from .. import checks, problems
from ..contest import Contest, default_call

MOST_STEPS = 1000  # only keeps a peer that cycles from running for ever
FORCING = 1e-3  # by which conjugate gradients cut the residual in one Newton step


@numba.njit(fastmath=True)
def _sweep(A, B, b, x):
    """Solve each equation in turn for its own unknown. Returns the sum of the squared residuals met on the way."""
    a_values, a_columns, a_starts, a_diagonal = A
    b_values, b_columns, b_starts, b_diagonal = B
    squares = 0.0
    for row in range(x.size):
        residual = b[row]
        for entry in range(a_starts[row], a_starts[row + 1]):
            residual -= a_values[entry] * x[a_columns[entry]]
        for entry in range(b_starts[row], b_starts[row + 1]):
            residual += b_values[entry] * abs(x[b_columns[entry]])
        squares += residual * residual
        right = residual + a_diagonal[row] * x[row] - b_diagonal[row] * abs(x[row])
        x[row] = right / (a_diagonal[row] - np.sign(right) * b_diagonal[row])
    return squares


def gauss_seidel(A, B, b):
    """Gauss–Seidel in Numba."""
    parts = [(matrix.data, matrix.indices, matrix.indptr, matrix.diagonal()) for matrix in (A, B)]
    check = checks.gave(A, B, b)
    allowed_squares = checks.RTOL**2 * np.sum(b * b)
    x = np.zeros(b.size)
    for _ in range(MOST_STEPS):
        if _sweep(*parts, b, x) <= allowed_squares and check(x):
            break
    return x


def sparse_pair(bench, rng):
    """A = M + I and B = M − I for one mesh matrix M, so that B couples neighbours too."""
    M = problems.convection(bench.size(400, 12))
    identity = scipy.sparse.eye_array(M.shape[0], format="csr")
    A = M + identity
    B = M - identity
    x = rng.standard_normal(M.shape[0])
    b = A @ x - B @ np.abs(x)
    return Contest(default_call(bench, gx.solve, A, B, b), [gauss_seidel], (A, B, b), checks.gave(A, B, b))


def newton_cg(T, b):
    """Newton on Jacobi-preconditioned CG."""
    allowed = checks.RTOL * np.linalg.norm(b)
    x = np.ones(b.size)
    for _ in range(MOST_STEPS):
        residual = b - T @ x - np.maximum(x, 0)
        if np.linalg.norm(residual) <= allowed:
            break
        jacobian = T + scipy.sparse.diags_array((x > 0).astype(float))
        preconditioner = scipy.sparse.diags_array(1 / jacobian.diagonal())
        x += scipy.sparse.linalg.cg(jacobian, residual, rtol=FORCING, M=preconditioner)[0]
    return x


def wetting(bench, rng):
    """max(x, 0) + Tx = b in a cube: a time step of a flow in which cells are wet where x > 0."""
    side = bench.size(40, 6)
    T = side**2 / 50 * problems.laplacian(side, dimensions=3)
    east, north, up = np.indices((side, side, side)).reshape(3, -1) / side
    b = np.sin(7 * east) * np.cos(5 * north) + up - 0.5
    A = T + 0.5 * scipy.sparse.eye_array(b.size)  # since max(x, 0) = (x + |x|) / 2
    return Contest(default_call(bench, gx.solve, A, -0.5, b), [newton_cg], (T, b), checks.gave(A, -0.5, b))


def tridiagonal_newton(A, b):
    """Newton on `dgtsv`."""
    below, middle, above = (A.diagonal(offset) for offset in (-1, 0, 1))
    signs = np.zeros(b.size)
    for _ in range(MOST_STEPS):
        x = lapack.dgtsv(below, middle - signs, above, b)[3]
        before = signs
        signs = np.sign(x)
        if (signs == before).all():
            break
    return x


def two_point(bench, rng):
    """The boundary value problem u″ − |u| = 1 − t² on the unit interval, from u = −1 to u = 0."""
    n = bench.size(100_000, 50)
    h = 1 / (n + 1)
    A = -problems.laplacian(n, dimensions=1) / h**2
    b = 1 - (h * np.arange(1, n + 1)) ** 2
    b[0] += 1 / h**2
    return Contest(default_call(bench, gx.solve, A, 1, b), [tridiagonal_newton], (A, b), checks.gave(A, 1, b))


WORK = {
    "Equation, sparse A and B on 400²": sparse_pair,
    "Equation, wetting on 40³": wetting,
    "Equation, tridiagonal, n = 100,000": two_point,
}
