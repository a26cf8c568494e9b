"""Large least-squares problems between bounds, in float32."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import gave_xp as gx

from .. import checks, problems
from ..contest import Contest, default_call

MOST_CHECKS = 10_000  # only keeps a peer that stalls from running for ever
STEPS_PER_CHECK = 10  # a check costs as much as a step
SWEEPS_PER_CHECK = 4
SLACK = 1.5  # the solvers compute the gradient in float32, and the check in float64
TOPICS = 16


def fista(L, c, lower, upper, lengths, atol):
    """FISTA with restarts.

    Each unknown has its own step, from the row sums of |L|ᵀ|L|.
    """
    adjoint = L.T.tocsr()
    steps = 1 / (abs(adjoint) @ (abs(L) @ np.ones_like(lengths)))
    x = ahead = np.zeros_like(lengths)
    age = 0
    for _ in range(MOST_CHECKS):
        for _ in range(STEPS_PER_CHECK):
            following = np.clip(ahead - steps * (adjoint @ (L @ ahead - c)), lower, upper)
            move = following - x
            is_uphill = np.einsum("i,i", (ahead - following) / steps, move) > 0  # BLAS would wake its threads
            age = 0 if is_uphill else age + 1
            x = following
            ahead = x + age / (age + 3) * move
        if (checks.projected_gradient(x, adjoint @ (L @ x - c), lower, upper) / lengths).max() <= atol:
            break
    return x


def lbfgsb(L, c, lower, upper, lengths, atol):
    """SciPy's L-BFGS-B.

    It works on columns of unit length, for x ≥ 0. It counts a value within its tolerance of the bound as on it.
    """

    def value_and_gradient(scaled):
        residual = L @ (scaled / lengths) - c
        return np.sum(residual**2) / 2, (L.T @ residual) / lengths

    scaled = scipy.optimize.minimize(
        value_and_gradient,
        np.zeros_like(lengths),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower * lengths, upper * lengths),
        options={"gtol": atol, "ftol": 0, "maxcor": 5},
    ).x
    return scaled * (scaled >= atol) / lengths


def _reconstruction(bench, L, c, peers, lower=0.0, upper=np.inf, rtol=1e-5):
    """Everyone must cut the projected gradient, on columns of unit length, to `rtol` of the gradient at zero."""
    L = scipy.sparse.csr_array(L, dtype=np.float32)
    c = c.astype(np.float32)
    lengths = scipy.sparse.linalg.norm(L, axis=0)
    atol = rtol * float(np.abs(L.T @ c / lengths).max())

    def check(x):
        gradient = L.T @ (L @ x.astype(float) - c)
        error = checks.projected_gradient(x, gradient, lower, upper) / lengths
        return lower <= x.min() and x.max() <= upper and error.max() <= SLACK * atol

    ours = default_call(bench, gx.nnls, L, c, lower=lower, upper=upper, rtol=rtol, atol=atol)
    return Contest(ours, peers, (L, c, lower, upper, lengths, atol), check)


def _penalised(bench, forward, data, penalty):
    L = scipy.sparse.vstack([forward, penalty])
    return _reconstruction(bench, L, np.pad(data, (0, penalty.shape[0])), [fista, lbfgsb])


def _image_gradient(side):
    """The differences between neighbouring pixels, down and then across."""
    line = scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side)
    identity = scipy.sparse.eye_array(side)
    return scipy.sparse.vstack([scipy.sparse.kron(line, identity, "csr"), scipy.sparse.kron(identity, line, "csr")])


def deblurring(bench, rng):
    """Undo a Gaussian blur, with Tikhonov's penalty."""
    side = bench.size(128, 12)
    line = problems.line_blur(side)
    blur = scipy.sparse.kron(line, line, "csr")
    blurred = blur @ problems.phantom(rng, side) + 0.01 * rng.standard_normal(side**2)
    return _penalised(bench, blur, blurred, 0.03 * scipy.sparse.eye_array(side**2))


def _parallel_beam(side, views):
    """In each view, a pixel is shared between the two detectors that are nearest to its shadow."""
    detectors = 3 * side // 2 + 2  # enough for the diagonal
    down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.pi * np.arange(views)[:, None] / views
    share, nearest = np.modf(across * np.cos(angles) + down * np.sin(angles) + 0.75 * side)
    first = nearest.astype(int) + detectors * np.arange(views)[:, None]
    rows = np.ravel([first, first + 1])
    columns = np.tile(np.arange(side**2), 2 * views)
    return scipy.sparse.csr_array((np.ravel([1 - share, share]), (rows, columns)), shape=(views * detectors, side**2))


def tomography(bench, rng):
    """An image from 60 noisy projections, with a penalty on its gradient."""
    side = bench.size(128, 12)
    projection = _parallel_beam(side, views=bench.size(60, 6))
    sinogram = projection @ problems.phantom(rng, side)
    sinogram += 0.01 * sinogram.max() * rng.standard_normal(sinogram.size)
    return _penalised(bench, projection, sinogram, _image_gradient(side))


def denoising(bench, rng):
    """The dual of total-variation denoising. It has an unknown for each edge, bounded by the penalty's weight."""
    side = bench.size(200, 12)
    weight = 0.125
    noisy = problems.phantom(rng, side) + 0.1 * rng.standard_normal(side**2)
    return _reconstruction(bench, _image_gradient(side).T, noisy, [fista], -weight, weight, rtol=1e-4)


def coordinate_descent(L, documents):
    """Coordinate descent on the Gram matrix."""
    gram = L.T @ L
    right = np.ascontiguousarray((documents @ L).T)
    allowed = 1e-5 * right.max()
    x = np.zeros_like(right)
    for _ in range(MOST_CHECKS):
        for _ in range(SWEEPS_PER_CHECK):
            for topic, row in enumerate(gram):
                x[topic] = np.maximum(x[topic] + (right[topic] - row @ x) / row[topic], 0)
        if np.abs(np.minimum(gram[0, 0] * x, gram @ x - right)).max() <= allowed:
            break
    return x.T


def topics(bench, rng):
    """Each document's weights on fixed topics, as in non-negative factorisation. The documents are sparse rows."""
    count, words = bench.size((4000, 10_000), (20, 500))
    documents = scipy.sparse.random_array((count, words), density=0.01, format="csr", dtype=np.float32, rng=rng)
    L = rng.random((words, TOPICS), np.float32) ** 8
    Q, R = np.linalg.qr(L.astype(float))
    exact = np.array([scipy.optimize.nnls(R, projected)[0] for projected in documents @ Q])

    def check(x):
        return np.abs(x - exact).max(axis=-1) <= 1e-3 * exact.max()

    return Contest(default_call(bench, gx.nnls, L, documents), [coordinate_descent], (L, documents), check)


WORK = {
    "Imaging, deblurring 128²": deblurring,
    "Imaging, tomography of 128² from 60 views": tomography,
    "Imaging, total variation on 200²": denoising,
    "Topics of 4000 sparse documents": topics,
}
