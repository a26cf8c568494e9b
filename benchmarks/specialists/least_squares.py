"""Work of the form min ‖Lx − c‖ over x ≥ 0. An answer must fit as well as SciPy's."""

from functools import partial

import numpy as np

import gave_xp as gx

from .. import checks, nnls_peers, problems
from ..contest import Contest, default_call

SMALLEST_FOR_GRAM = 100  # columns; with fewer, Python's overhead outweighs what block pivoting saves


def single(bench, rng, m, n):
    """One problem with a positive matrix. A tall one has a noisy planted answer, of which half is zero."""
    if bench.quick:
        m = min(m, max(m // 25, 30))
        n = min(n, max(n // 25, 8))
    L = rng.random((m, n))
    planted = np.maximum(rng.standard_normal(n), 0)
    # A wide L would fit a planted c exactly, which is an easier problem.
    c = L @ planted + 0.1 * rng.standard_normal(m) if m > n else rng.random(m)

    rivals = [nnls_peers.lawson_hanson]
    if m > n > bench.size(SMALLEST_FOR_GRAM, 0):
        rivals.append(nnls_peers.gram_pivoting)
    check = checks.fits_as_well(L, c, nnls_peers.lawson_hanson(L, c))
    return Contest(default_call(bench, gx.nnls, L, c), rivals, (L, c), check)


def unmixing(bench, rng):
    """Which of 15 materials, with overlapping spectra in 200 bands, make up each pixel."""
    return _image(bench, rng, problems.spectra(materials=15, spread=0.02))


def relaxometry(bench, rng):
    """Which of 60 decay times make up each pixel's 32 echoes. The matrix is wide and nearly singular."""
    return _image(bench, rng, problems.decays())


def _image(bench, rng, L):
    c = problems.pixels(rng, L, bench.size(5000, 10))
    check = checks.fits_as_well(L, c, nnls_peers.reduced_loop(L, c))
    return Contest(default_call(bench, gx.nnls, L, c), [nnls_peers.reduced_loop], (L, c), check)


WORK = {
    "NNLS, 30×8": partial(single, m=30, n=8),
    "NNLS, 200×40": partial(single, m=200, n=40),
    "NNLS, 3000×600": partial(single, m=3000, n=600),
    "NNLS, 60×4000": partial(single, m=60, n=4000),
    "NNLS, unmixing 5000 pixels, 200×15": unmixing,
    "NNLS, relaxometry of 5000 pixels, 32×60": relaxometry,
}
