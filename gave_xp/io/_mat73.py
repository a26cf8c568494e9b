"""MAT-files of version 7.3, which are HDF5 files with every array transposed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from ._contents import COMPLEX, DAMAGED, Array, Contents, require_memory

_NUMERIC_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


@contextmanager
def open_mat73(file: IO[bytes]) -> Iterator[Contents]:
    """List the variables, which can be loaded until the context ends."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            f"{file.name} is a version 7.3 MAT-file, which needs h5py: "
            "pip install 'gave-xp[hdf5]', or save it in MATLAB with -v7"
        ) from error

    try:
        with h5py.File(file, "r") as root:
            contents = Contents()
            _register(contents, root, "")
            yield contents
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{DAMAGED} ({error})") from error


def _register(contents: Contents, group: Any, prefix: str) -> None:
    import h5py

    for key in group:
        # "#refs#" and "#subsystem#" hold the insides of cells and objects. MATLAB writes no links to other files.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node, name = group[key], prefix + key
        matlab_class = node.attrs.get("MATLAB_class", "reference")
        if isinstance(matlab_class, bytes):
            matlab_class = matlab_class.decode(errors="replace")
        if matlab_class in _NUMERIC_CLASSES:
            contents.arrays[name] = partial(_sparse if "MATLAB_sparse" in node.attrs else _dense, node)
        elif matlab_class == "struct" and isinstance(node, h5py.Group):
            _register(contents, node, name + ".")
        else:
            contents.others[name] = f"a MATLAB {matlab_class}, not an array of numbers"


def _values(dataset: Any) -> np.ndarray:
    if dataset.dtype.names:
        raise ValueError(COMPLEX)
    require_memory(dataset.size * dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def _dense(dataset: Any) -> Array:
    if dataset.attrs.get("MATLAB_empty"):  # the data of an empty array are its dimensions
        shape = tuple(int(size) for size in _values(dataset).ravel())
        if 0 not in shape:
            raise ValueError(DAMAGED)
        return np.empty(shape)
    return _values(dataset).T


def _sparse(group: Any) -> Array:
    from scipy.sparse import csc_array

    starts = _values(group["jc"]).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if starts[-1] == 0:  # a matrix of zeros has neither "data" nor "ir"
        return csc_array(shape)
    values, rows = (_values(group[part]).ravel()[: starts[-1]] for part in ("data", "ir"))
    return csc_array((values.astype(np.float64), rows.astype(np.int64), starts), shape=shape)
