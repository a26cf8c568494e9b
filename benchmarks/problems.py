"""Problems that `gave_xp.gallery` does not have: very large ones, meshes, and those in the files of ``--data``."""

import functools

import numpy as np
import scipy.io
import scipy.sparse

from .harness import Skip


def tall_gaussian(m, n, seed, out=None):
    """Normal A, and B at 0.15 of its scale: well conditioned for m ≥ 4n, and built with no factorisation."""
    rng = np.random.default_rng(seed)
    A, B = out or (np.empty((m, n)), np.empty((m, n)))
    rng.standard_normal(out=A)
    rng.standard_normal(out=B)
    B *= 0.15
    x = np.random.default_rng(n).standard_normal(n)  # whatever the seed, so that shards of one problem agree
    return A, B, A @ x - B @ np.abs(x)


def laplacian(side, dimensions=2, drift=0.0):
    """Second differences on a grid, with the stencil (−1 − drift, 2, −1 + drift) along each axis, as a CSR array."""
    line = scipy.sparse.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kronsum, [line] * dimensions))


def stored(bench, folder):
    """Return the name and the arrays of each MAT or NPZ file in a folder of ``--data``."""
    if bench.data is None:
        raise Skip(f"needs `--data DIR`, where DIR holds `{folder}/`")
    paths = sorted(path for path in (bench.data / folder).glob("*") if path.suffix in (".mat", ".npz"))
    if not paths:
        raise Skip(f"`--data` has no problems in `{folder}/`")
    return [(path.stem, _load(path)) for path in paths]


def _load(path):
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return dict(arrays)
    arrays = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    return {name: value if name.isupper() else value.ravel() for name, value in arrays.items()}
