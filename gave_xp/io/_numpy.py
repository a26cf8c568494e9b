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
from ._contents import DAMAGED, Array, Contents, require_memory

_PICKLED = (
    "a pickled Python object, which is never loaded because it could run code; "
    "save a dense array, or a sparse one with scipy.sparse.save_npz or scipy.io.savemat"
)


def read_npy(file: IO[bytes]) -> Contents:
    """Read a .npy file, or map it if loading would leave the solver no room."""
    dtype, size = _read_header(file, os.fstat(file.fileno()).st_size)
    if dtype.hasobject:
        raise ValueError(f"it holds {_PICKLED}")
    if size > free_host_memory() / 4:
        return Contents({"": partial(np.load, file.name, mmap_mode="r", allow_pickle=False)}, numpy_layout=True)
    file.seek(0)
    return Contents({"": partial(npy.read_array, file, allow_pickle=False)}, numpy_layout=True)


def read_npz(file: IO[bytes]) -> Contents:
    """List the arrays of an .npz file."""
    archive = zipfile.ZipFile(file)
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if archive.namelist() and not members:
        raise ValueError("this is a spreadsheet or a zip archive; save the sheet as CSV, or unpack the archive")

    contents, total = Contents(numpy_layout=True), 0
    for member in members:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as stream:
            dtype, size = _read_header(stream, member.file_size)
        total += size
        if dtype.kind in "biufc":
            contents.arrays[name] = partial(_load_member, archive, member)
        else:
            contents.others[name] = _PICKLED if dtype.hasobject else f"of type {dtype}, not an array of numbers"

    if {"format", "shape", "data"} <= set(contents.names):
        require_memory(total)
        return Contents({"": partial(_load_sparse, file)}, numpy_layout=True)
    return contents


def _read_header(stream: IO[bytes], length: int) -> tuple[np.dtype, int]:
    """Return the type and the size in bytes of an array, once the stream's length bears them out."""
    try:
        major, _ = npy.read_magic(stream)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"{DAMAGED} (an array's header cannot be read)") from error
    declared, present = math.prod(shape) * dtype.itemsize, length - stream.tell()
    if declared != present and not dtype.hasobject:
        cause = DAMAGED if declared > present else "the file is damaged or holds several arrays"
        raise ValueError(f"{cause}: shape {shape} takes {declared:,} bytes, and there are {present:,}")
    return dtype, declared


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    require_memory(member.file_size)
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _load_sparse(file: IO[bytes]) -> Array:
    from scipy.sparse import load_npz

    file.seek(0)
    return load_npz(file)
