"""What a competent user would write to solve a GAVE. The first line of a docstring names the peer.

NumPy and SciPy each bring a BLAS with a thread pool of its own, and calls that alternate between them slow each other
down, so each peer keeps to one. SciPy's is given transposes, which are in Fortran order and so are not copied.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import lsqr

from .checks import RTOL
from .harness import Answer

MOST_STEPS, MOST_SWEEPS, BLOCK = 200, 5000, 100


def paper_loop(A, B, b):
    """RABK-PS in NumPy."""
    spans = [slice(start, start + BLOCK) for start in range(0, b.size, BLOCK)]
    odds = np.array([np.linalg.eigvalsh(A[span] @ A[span].T)[-1] for span in spans])
    rng, x, allowed = np.random.default_rng(0), np.zeros(A.shape[1]), RTOL * np.linalg.norm(b)
    for _ in range(MOST_SWEEPS):
        estimate = 0.0
        for span in map(spans.__getitem__, rng.choice(odds.size, odds.size, p=odds / odds.sum())):
            s = A[span] @ x - B[span] @ np.abs(x) - b[span]
            g, size = s @ A[span], s @ s
            if size:
                x -= size / (g @ g) * g
            estimate += size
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
    x, gap, inverse, allowed = np.zeros(A.shape[1]), b, _pseudoinverse(A), RTOL * blas.dnrm2(b)
    for _ in range(MOST_STEPS):
        x += inverse(gap)
        gap = blas.dgemv(1.0, B.T, np.abs(x), 1.0, blas.dgemv(-1.0, A.T, x, 1.0, b, trans=1), trans=1)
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
    x, gap, J, allowed = np.zeros(A.shape[1]), b, A, RTOL * np.linalg.norm(b)
    for _ in range(MOST_STEPS):
        before = np.sign(x)
        x += lsqr(J, gap, atol=0, btol=0.03)[0]
        if not np.array_equal(signs := np.sign(x), before):
            J = _jacobian(A, B, signs)
        gap = b - J @ x
        if np.linalg.norm(gap) <= allowed:
            return Answer(x, True)
    return Answer(x, False)


def bare_newton(A, B, b):
    """Newton on `numpy.linalg.solve`."""
    x = np.linalg.solve(A, b)
    for _ in range(MOST_STEPS):
        signs = np.sign(x)
        x = np.linalg.solve(A - B * signs, b)
        if (np.sign(x) == signs).all():
            return Answer(x, True)
    return Answer(x, False)


def batched_newton(A, B, b):
    """Newton on batched `numpy.linalg.solve`.

    A problem leaves the batch as soon as its signs repeat.
    """
    x, left, b = np.linalg.solve(A, b[..., None])[..., 0], np.arange(len(b)), b[..., None]
    for _ in range(MOST_STEPS):
        signs = np.sign(x[left])
        x[left] = np.linalg.solve(_jacobian(A, B, signs[:, None]), b)[..., 0]
        moved = (np.sign(x[left]) != signs).any(axis=1)
        A, B, b, left = A[moved], B[moved], b[moved], left[moved]
        if not left.size:
            break
    return Answer(x, ~np.isin(np.arange(len(x)), left))


def block_picard(A, B, b):
    """Picard on one LU.

    After Ax = b + B|x'| is solved, the residual is the change in the right-hand side, so A is never multiplied.
    """
    lu, pivots, _ = lapack.dgetrf(A.T)
    right, allowed = b.T, RTOL * np.linalg.norm(b, axis=1)
    for _ in range(MOST_STEPS):
        x = lapack.dgetrs(lu, pivots, right, trans=1)[0]
        right, before = blas.dgemm(1.0, B.T, np.abs(x), 1.0, b.T, trans_a=1), right
        if (done := np.linalg.norm(right - before, axis=0) <= allowed).all():
            break
    return Answer(x.T, done)


def premultiplied_picard(A, B, b):
    """Picard with A⁻¹B formed.

    A step is then one matrix product. The true residual is computed only once the steps are small.
    """
    lu, pivots, _ = lapack.dgetrf(A.T)
    G, start = (lapack.dgetrs(lu, pivots, right, trans=1)[0] for right in (B, b.T))
    x, small, allowed = start, RTOL * np.linalg.norm(start, axis=0), RTOL * np.linalg.norm(b, axis=1)
    for _ in range(MOST_STEPS):
        x, before = blas.dgemm(1.0, G, np.abs(x), 1.0, start), x
        if (np.linalg.norm(x - before, axis=0) <= small).all():
            gap = blas.dgemm(1.0, B.T, np.abs(x), 1.0, b.T, trans_a=1) - blas.dgemm(1.0, A.T, x, trans_a=1)
            if (np.linalg.norm(gap, axis=0) <= allowed).all():
                return Answer(x.T, True)
    return Answer(x.T, False)
