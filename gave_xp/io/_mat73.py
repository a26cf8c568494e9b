"""MAT-files of version 7.3, which are HDF5 files with every array transposed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, TYPE_CHECKING

import numpy as np

from .._types import HostArray
from ._contents import COMPLEX, DAMAGED, Contents, SparseArray, require_memory

if TYPE_CHECKING:
    import h5py

_INTEGER_CLASSES = {"int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"}
_NUMERIC_CLASSES = {"double", "single", "logical"} | _INTEGER_CLASSES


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


def _register(contents: Contents, group: "h5py.Group", prefix: str) -> None:
    import h5py

    for key in group:
        # "#refs#" and "#subsystem#" hold the insides of cells and objects. MATLAB writes no links to other files.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        name = prefix + key
        matlab_class = node.attrs.get("MATLAB_class", "reference")
        if isinstance(matlab_class, bytes):
            matlab_class = matlab_class.decode(errors="replace")
        if matlab_class in _NUMERIC_CLASSES:
            load = _sparse if "MATLAB_sparse" in node.attrs else _dense
            contents.arrays[name] = partial(load, node)
        elif matlab_class == "struct" and isinstance(node, h5py.Group):
            _register(contents, node, name + ".")
        else:
            contents.others[name] = f"a MATLAB {matlab_class}, not an array of numbers"


def _values(dataset: "h5py.Dataset") -> HostArray:
    if dataset.dtype.names:  # the fields "real" and "imag"
        raise ValueError(COMPLEX)
    require_memory(dataset.size * dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def _dense(dataset: "h5py.Dataset") -> HostArray:
    if dataset.attrs.get("MATLAB_empty"):  # the data of an empty array are its dimensions
        shape = tuple(int(size) for size in _values(dataset).ravel())
        if 0 not in shape:
            raise ValueError(DAMAGED)
        return np.empty(shape)
    return _values(dataset).T


def _sparse(group: "h5py.Group") -> SparseArray:
    from scipy.sparse import csc_array

    starts = _values(group["jc"]).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    count = starts[-1]  # MATLAB may store spare capacity after this many entries
    if count == 0:  # a matrix of zeros has neither "data" nor "ir"
        return csc_array(shape)
    values = _values(group["data"]).ravel()[:count]
    rows = _values(group["ir"]).ravel()[:count]
    return csc_array((values.astype(np.float64), rows.astype(np.int64), starts), shape=shape)
