"""NumPy's .npy and .npz files, and the sparse matrices of ``scipy.sparse.save_npz``."""

import math
import os
import tokenize
import zipfile
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .._backends.memory import free_host_memory
from .._types import HostArray
from ._contents import DAMAGED, Contents, SparseArray, require_memory

_PICKLED = (
    "a pickled Python object, which is never loaded because it could run code; "
    "save a dense array, or a sparse one with scipy.sparse.save_npz or scipy.io.savemat"
)
_LOADED_SHARE = 0.25  # of free memory: a solve needs room for a second matrix, and for copies of both
_SPARSE_MEMBERS = {"format", "shape", "data"}  # what save_npz writes for every format


def read_npy(file: IO[bytes]) -> Contents:
    """Read a .npy file, or map it if loading would leave the solver no room."""
    dtype, size = _read_header(file, os.fstat(file.fileno()).st_size)
    if dtype.hasobject:
        raise ValueError(f"it holds {_PICKLED}")
    if size > _LOADED_SHARE * free_host_memory():
        return Contents({"": partial(np.load, file.name, mmap_mode="r", allow_pickle=False)}, numpy_layout=True)
    file.seek(0)
    return Contents({"": partial(npy.read_array, file, allow_pickle=False)}, numpy_layout=True)


def read_npz(file: IO[bytes]) -> Contents:
    """List the arrays of an .npz file."""
    archive = zipfile.ZipFile(file)
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if archive.namelist() and not members:
        raise ValueError("this is a spreadsheet or a zip archive; save the sheet as CSV, or unpack the archive")

    contents = Contents(numpy_layout=True)
    total = 0
    for member in members:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as stream:
            dtype, size = _read_header(stream, member.file_size)
        total += size
        if dtype.kind in "biufc":
            contents.arrays[name] = partial(_load_member, archive, member)
        elif dtype.hasobject:
            contents.others[name] = _PICKLED
        else:
            contents.others[name] = f"of type {dtype}, not an array of numbers"

    if _SPARSE_MEMBERS.issubset(contents.names):
        require_memory(total)
        return Contents({"": partial(_load_sparse, file)}, numpy_layout=True)
    return contents


def _read_header(stream: IO[bytes], length: int) -> tuple[np.dtype, int]:
    """Return the type and the size in bytes of an array, once the stream's length bears them out."""
    try:
        major, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"{DAMAGED} (an array's header cannot be read)") from error
    declared = math.prod(shape) * dtype.itemsize
    present = length - stream.tell()
    if declared != present and not dtype.hasobject:
        cause = DAMAGED if declared > present else "the file is damaged or holds several arrays"
        raise ValueError(f"{cause}: shape {shape} takes {declared:,} bytes, and there are {present:,}")
    return dtype, declared


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> HostArray:
    require_memory(member.file_size)
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _load_sparse(file: IO[bytes]) -> SparseArray:
    from scipy.sparse import load_npz

    file.seek(0)
    return load_npz(file)
