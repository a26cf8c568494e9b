"""What a competent user would write to solve a GAVE. The first line of a docstring names the peer.

NumPy and SciPy each bring a BLAS with a thread pool of its own, and calls that alternate between them slow each other
down, so each peer keeps to one. SciPy's is given transposes, which are in Fortran order and so are not copied.
"""

import numba
import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import lsqr

from . import checks
from .checks import RTOL
from .harness import Answer

# These limits only keep a peer that cycles or diverges from running for ever.
MOST_STEPS = 200
MOST_SWEEPS = 5000

BLOCK = 100  # rows in a block of the paper's loop
FORCING = 0.03  # the share of the residual that an inexact Newton step may leave


def paper_loop(A, B, b):
    """RABK-PS in NumPy."""
    spans = [slice(start, start + BLOCK) for start in range(0, b.size, BLOCK)]
    odds = np.array([np.linalg.eigvalsh(A[span] @ A[span].T)[-1] for span in spans])
    rng = np.random.default_rng(0)
    x = np.zeros(A.shape[1])
    allowed = RTOL * np.linalg.norm(b)
    for _ in range(MOST_SWEEPS):
        estimate = 0.0
        for block in rng.choice(odds.size, odds.size, p=odds / odds.sum()):
            span = spans[block]
            s = A[span] @ x - B[span] @ np.abs(x) - b[span]
            g = s @ A[span]
            s_squared = s @ s
            if s_squared:
                x -= s_squared / (g @ g) * g
            estimate += s_squared
        if estimate <= allowed**2 and np.linalg.norm(A @ x - B @ np.abs(x) - b) <= allowed:
            return Answer(x, True)
    return Answer(x, False)


def picard(A, B, b):
    """Picard."""
    return _refine(A, B, b, refactor=False)


def newton(A, B, b):
    """Newton."""
    return _refine(A, B, b, refactor=True)


def _refine(A, B, b, refactor):
    x = np.zeros(A.shape[1])
    gap = b  # b − Ax + B|x|
    inverse = _pseudoinverse(A)
    allowed = RTOL * blas.dnrm2(b)
    for _ in range(MOST_STEPS):
        x += inverse(gap)
        gap = blas.dgemv(-1.0, A.T, x, 1.0, b, trans=1)
        gap = blas.dgemv(1.0, B.T, np.abs(x), 1.0, gap, trans=1)
        if blas.dnrm2(gap) <= allowed:
            return Answer(x, True)
        if refactor:
            inverse = _pseudoinverse(_jacobian(A, B, np.sign(x)), overwrite=True)
    return Answer(x, False)


def _pseudoinverse(J, overwrite=False):
    """By LU when square, and by Cholesky on the normal equations when tall."""
    if J.shape[0] == J.shape[1]:
        lu, pivots, _ = lapack.dgetrf(J.T, overwrite_a=overwrite)
        return lambda r: lapack.dgetrs(lu, pivots, r, trans=1)[0]
    root, _ = lapack.dpotrf(blas.dsyrk(1.0, J.T), overwrite_a=True, clean=False)
    return lambda r: lapack.dpotrs(root, blas.dgemv(1.0, J.T, r))[0]


def _jacobian(A, B, signs):
    if scipy.sparse.issparse(B):
        return A - scipy.sparse.csr_array((B.data * signs[B.indices], B.indices, B.indptr), shape=B.shape)
    J = B * -signs
    J += A
    return J


def newton_lsqr(A, B, b):
    """Newton–LSQR.

    Each linear solve only cuts the residual about 30 times, and the Jacobian is kept while the signs stay.
    """
    x = np.zeros(A.shape[1])
    gap = b
    J = A
    allowed = RTOL * np.linalg.norm(b)
    for _ in range(MOST_STEPS):
        before = np.sign(x)
        x += lsqr(J, gap, atol=0, btol=FORCING)[0]
        signs = np.sign(x)
        if not np.array_equal(signs, before):
            J = _jacobian(A, B, signs)
        gap = b - J @ x
        if np.linalg.norm(gap) <= allowed:
            return Answer(x, True)
    return Answer(x, False)


def bare_newton(A, B, b):
    """Newton on `dgesv`.

    It stops when the signs repeat, and checks neither its input nor its residual.
    """
    _, _, x, _ = lapack.dgesv(A, b)
    signs = np.sign(x)
    for _ in range(MOST_STEPS):
        _, _, x, _ = lapack.dgesv(A - B * signs, b, overwrite_a=True)
        assumed = signs
        signs = np.sign(x)
        if (signs == assumed).all():
            break
    return x


def picard_in_time(A, B, loads, feedback):
    """Picard on one inverse.

    Each time step has b = load + feedback · x, and starts from the last x. As in `block_picard`, the change in the
    right-hand side is the residual.
    """
    inverse = np.linalg.inv(A)
    x = np.zeros(len(A))
    path = []
    for load in loads:
        b = load + feedback * x
        allowed = RTOL * np.linalg.norm(b)
        right = b + B @ np.abs(x)
        for _ in range(MOST_STEPS):
            x = inverse @ right
            before = right
            right = b + B @ np.abs(x)
            if np.linalg.norm(right - before) <= allowed:
                break
        path.append(x)
    return path


@numba.njit(fastmath=True)
def _sweep(data, indices, indptr, diagonal, b, x):
    """Solve each equation in turn for its own unknown. Returns the sum of the squared residuals met on the way."""
    squares = 0.0
    for row in range(x.size):
        gap = b[row]
        for entry in range(indptr[row], indptr[row + 1]):
            gap -= data[entry] * x[indices[entry]]
        residual = gap + abs(x[row])
        squares += residual * residual
        # The diagonal is above 1, so the solution t of diagonal · t − |t| = right has the sign of `right`.
        right = gap + diagonal[row] * x[row]
        x[row] = right / (diagonal[row] - np.sign(right))
    return squares


def gauss_seidel(A, b):
    """Gauss–Seidel in Numba.

    For Ax − |x| = b with a sparse A. The true residual is computed only once a sweep has met small ones.
    """
    check = checks.gave(A, 1, b)
    diagonal = A.diagonal()
    allowed_squares = RTOL**2 * np.sum(b * b)
    x = np.zeros(b.size)
    for _ in range(MOST_SWEEPS):
        if _sweep(A.data, A.indices, A.indptr, diagonal, b, x) <= allowed_squares and check(x):
            return Answer(x, True)
    return Answer(x, False)


def batched_newton(A, B, b):
    """Newton on batched `numpy.linalg.solve`.

    A problem leaves the batch as soon as its signs repeat.
    """
    b = b[..., None]
    x = np.linalg.solve(A, b)[..., 0]
    left = np.arange(len(b))
    for _ in range(MOST_STEPS):
        signs = np.sign(x[left])
        x[left] = np.linalg.solve(_jacobian(A, B, signs[:, None]), b)[..., 0]
        moved = (np.sign(x[left]) != signs).any(axis=1)
        A, B, b, left = (array[moved] for array in (A, B, b, left))
        if not left.size:
            break
    return Answer(x, ~np.isin(np.arange(len(x)), left))


def block_picard(A, B, b):
    """Picard on one LU.

    After Ax = b + B|x'| is solved, the residual is the change in the right-hand side, so A is never multiplied.
    """
    lu, pivots, _ = lapack.dgetrf(A.T)
    right = b.T
    allowed = RTOL * np.linalg.norm(b, axis=1)
    for _ in range(MOST_STEPS):
        x = lapack.dgetrs(lu, pivots, right, trans=1)[0]
        before = right
        right = blas.dgemm(1.0, B.T, np.abs(x), 1.0, b.T, trans_a=1)
        done = np.linalg.norm(right - before, axis=0) <= allowed
        if done.all():
            break
    return Answer(x.T, done)


def premultiplied_picard(A, B, b):
    """Picard with A⁻¹B formed.

    A step is then one matrix product. The true residual is computed only once the steps are small.
    """
    lu, pivots, _ = lapack.dgetrf(A.T)
    G, start = (lapack.dgetrs(lu, pivots, right, trans=1)[0] for right in (B, b.T))
    x = start
    small = RTOL * np.linalg.norm(start, axis=0)
    allowed = RTOL * np.linalg.norm(b, axis=1)
    for _ in range(MOST_STEPS):
        before = x
        x = blas.dgemm(1.0, G, np.abs(x), 1.0, start)
        if (np.linalg.norm(x - before, axis=0) <= small).all():
            gap = blas.dgemm(1.0, B.T, np.abs(x), 1.0, b.T, trans_a=1) - blas.dgemm(1.0, A.T, x, trans_a=1)
            if (np.linalg.norm(gap, axis=0) <= allowed).all():
                return Answer(x.T, True)
    return Answer(x.T, False)
