"""Write an array without loss, so that the file is either whole or as it was."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from .._backends import to_numpy
from .._types import ArrayLike, HostArray
from ._contents import FLOAT_BYTES, PathLike, StoredArray

_SUFFIXES = (".npy", ".mat", ".csv")
_MAT_LIMIT = 2**31  # MATLAB loads no larger variable from a version 5 file
_MAT_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)


def write_array(path: PathLike, array: ArrayLike, name: str = "x") -> None:
    """Write an array so that reading it back gives the same numbers.

    The file appears only once it is complete. If writing fails, a file that was there before is untouched.

    Parameters
    ----------
    path : str or path-like
        The suffix chooses the format: ``.npy``, ``.mat`` or ``.csv``. The last two store a vector as a column.
    array : array_like
        Real numbers, from any backend. A SciPy sparse matrix can go to ``.mat`` only.
    name : str, default "x"
        The variable's name in a MAT-file.

    Raises
    ------
    ValueError
        If the suffix is unknown, the format cannot hold the array, or any entry is masked.
    OSError
        If the file cannot be written.
    """
    from scipy.sparse import issparse

    suffix = format_of(path)
    if _has_masked_entries(array):
        raise ValueError(f"{path}: the array has masked entries; say what to write for them with array.filled(value)")
    if not issparse(array):
        array = to_numpy(array)
    elif suffix != ".mat":
        raise ValueError(f"{path}: only .mat can hold a sparse matrix")
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > FLOAT_BYTES:
        raise ValueError(f"{path}: expected real numbers of at most 64 bits, got {array.dtype}")

    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, array, allow_pickle=False)
        elif suffix == ".mat":
            _write_mat(file, array, name, path)
        else:
            _write_csv(file, array, path)


def format_of(path: PathLike) -> str:
    """Return the suffix that `write_array` goes by."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    return suffix


def check_writable(path: PathLike) -> None:
    """Raise now the error that `replacing` would raise after the work is done."""
    target = Path(os.path.realpath(path))
    is_writable_file = target.is_file() and os.access(target, os.W_OK)
    if target.exists() and not is_writable_file:
        raise OSError(f"{path}: it cannot be written, because it is read-only or is not a file")
    draft = _draft_of(target)
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        cause = error.strerror if target.parent.is_dir() else "its folder does not exist"
        raise type(error)(f"{path}: it cannot be written: {cause}") from error
    draft.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a draft beside `path`, and move it into place if the context ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))  # write through a symbolic link instead of replacing it
    draft = _draft_of(target)
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _has_masked_entries(array: ArrayLike) -> bool:
    """Look inside lists too, since NumPy drops the masks of the rows that it stacks."""
    if isinstance(array, list | tuple):
        return any(map(_has_masked_entries, array))
    return isinstance(array, np.ma.MaskedArray) and bool(np.ma.is_masked(array))


def _draft_of(target: Path) -> Path:
    return target.with_name(f".gave-xp-{secrets.token_hex(8)}.part")


def _write_mat(file: IO[bytes], array: StoredArray, name: str, path: PathLike) -> None:
    from scipy.io import savemat

    if not _MAT_NAME.fullmatch(name):
        raise ValueError(f"{path}: name must be a MATLAB variable name, got {name!r}")
    if array.size * array.dtype.itemsize >= _MAT_LIMIT:
        raise ValueError(f"{path}: a MAT-file holds less than 2 GB in a variable; write .npy")
    savemat(file, {name: array}, oned_as="column")


def _write_csv(file: IO[bytes], array: HostArray, path: PathLike) -> None:
    if array.ndim > 2:
        raise ValueError(f"{path}: CSV holds one or two dimensions, got shape {array.shape}; write .npy")
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    for row in array:
        # repr is the shortest exact spelling. Its ".0" also keeps 1.0,5.0 from being read as one number.
        line = ",".join(repr(float(value)) for value in row)
        file.write(f"{line}\n".encode())
