"""How long text files take to read, beside the parsers that the readers call."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import gave_xp as gx

from .harness import OURS, Answer, name_of
from .tables import Table, megabytes


def mmread(path):
    """`scipy.io.mmread`."""
    return scipy.io.mmread(path)


def loadtxt(path):
    """`numpy.loadtxt`."""
    return np.loadtxt(path)


def files(bench, folder):
    """Write each file, and yield its name, its path, the array in it and its peer."""
    rng = np.random.default_rng(bench.seed)
    n = bench.size(20_000, 200)
    sparse = scipy.sparse.random_array((n, n), density=10 / n, format="csr", rng=rng)
    matrices = {
        "general": (sparse, "general"),
        "symmetric": (sparse + sparse.T, "symmetric"),
        "dense": (rng.standard_normal((n // 40, n // 40)), "general"),
    }
    for name, (matrix, symmetry) in matrices.items():
        scipy.io.mmwrite(folder / "matrix.mtx", matrix, symmetry=symmetry)
        yield f"Matrix Market, {name}", folder / "matrix.mtx", matrix, mmread
    column = rng.standard_normal(10 * n)
    np.savetxt(folder / "column.txt", column)
    yield "One column of text", folder / "column.txt", column, loadtxt


def reading(bench):
    """Reading Matrix Market files and columns of text."""
    bench.require_numpy()
    table = Table("Reading files", "The peers check no entry, and `mmread` does not convert to CSR.")
    with tempfile.TemporaryDirectory() as folder:
        for name, path, written, peer in files(bench, Path(folder)):
            outcomes = []
            for label, read in ((OURS, gx.io.read_array), (name_of(peer), peer)):
                seconds, array = bench.best(functools.partial(read, path))
                error = abs(array.reshape(written.shape) - written).max()
                outcomes.append(bench.judge(label, seconds, Answer(error, True), lambda error: error == 0))
            table.compare(f"{name}, {megabytes(path.stat().st_size)}", *outcomes, target=0.5)
    yield table
