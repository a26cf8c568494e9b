"""Tell a file's format from its first bytes, and put its name on whatever goes wrong."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import BadGzipFile
from pathlib import Path
from zipfile import BadZipFile

from ._contents import DAMAGED, Contents, PathLike, StoredArray, TextOptions, require_memory
from ._decode import decode_lines, gunzip
from ._market_header import has_banner
from ._mat4 import read_mat4
from ._mat5 import read_mat5
from ._mat73 import open_mat73
from ._matrix_market import read_matrix_market, read_plain_matrix_market
from ._numpy import read_npy, read_npz
from ._text import AmbiguousCommaError, read_text

_HEAD_BYTES = 512  # every signature lies within these

# These bytes of a MAT-file hold its version and a mark of the byte order.
_MAT_VERSION = slice(124, 128)
_MAT5 = (b"\x00\x01IM", b"\x01\x00MI")
_MAT73 = (b"\x00\x02IM", b"\x02\x00MI")

_NPY = b"\x93NUMPY"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_TAR_FORMAT = slice(257, 263)
_TAR = (b"ustar\0", b"ustar ")

_NOT_READ: dict[bytes | tuple[bytes, ...], str] = {
    b"\x89HDF": "this is HDF5 but not a MAT-file, so its rows cannot be told from its columns; save it as .mat or .npz",
    b"Octave-1-": "this is Octave's own binary format; save it in Octave with -v7",
    b"\xd0\xcf\x11\xe0": "this is a spreadsheet; save the sheet as CSV",
    b"BZh": "this is a bzip2 archive; unpack it first",
    b"\xfd7zXZ": "this is an xz archive; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "this is a pickle, which is never loaded; save it as .npz",
}
# How the libraries underneath, and indexing into a header that is too short, report nonsense.
_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    AttributeError,
    BadGzipFile,
    BadZipFile,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    struct.error,
    zlib.error,
)


def read_array(
    path: PathLike,
    name: str | None = None,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
) -> StoredArray:
    """Read one array from a file.

    Parameters
    ----------
    path : str or path-like
        A MAT-file (version 4 to 7.3), ``.npy``, ``.npz``, Matrix Market or delimited text; the last two may be
        gzipped. The contents decide the format, not the suffix.
    name : str, optional
        The variable to read, such as ``"A"`` or ``"problem.A"``. Needed only if the file holds several.
    decimal : {".", ","}, optional
        The decimal mark of delimited text. Needed only if the file can be read both ways.
    header : bool, optional
        Whether delimited text has a line of column names, even if they are numbers. By default it is detected.
    row_labels : bool, optional
        Whether its first column labels the rows, and is to be dropped. By default it is detected.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        The array in the shape that the file gives it, so a vector from MATLAB or text is a row or a column.
        It is float32 if stored so, and otherwise float64. A ``.npy`` file larger than a quarter of free memory
        comes back as a read-only `numpy.memmap` of the stored type.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or does not hold real numbers.
    OSError
        If it cannot be opened.
    ImportError
        If it is a version 7.3 MAT-file and h5py is missing.

    Warns
    -----
    UserWarning
        If a header or row labels had to be guessed at. `header` and `row_labels` settle it.
    """
    with open_contents(path, TextOptions(decimal, header, row_labels)) as contents:
        array = contents.load(choose_variable(contents, name))
    contents.notes.warn(path)
    return array


def choose_variable(contents: Contents, name: str | None, *, or_only: bool = False) -> str:
    """Find `name` at the top or inside a struct. Without a name, or with `or_only`, a lone array will do."""
    matches = [] if name is None else variables_named(contents, name)
    if name is None or (or_only and not matches):
        matches = list(contents.arrays or contents.others)
    if len(matches) != 1:
        wanted = "one array" if name is None else f"one variable named {name}"
        raise ValueError(f"expected {wanted}, and it holds {contents.listing()}")
    return matches[0]


def variables_named(contents: Contents, name: str) -> list[str]:
    """Return the variable of this full name, or else the fields of this name in any struct."""
    if name in contents.names:
        return [name]
    return [full_name for full_name in contents.names if full_name.endswith(f".{name}")]


@contextmanager
def open_contents(path: PathLike, options: TextOptions) -> Iterator[Contents]:
    """Open a file of any format. Errors raised inside the context get the file's name too."""
    with Path(path).open("rb") as file:
        try:
            head = file.peek(_HEAD_BYTES)[:_HEAD_BYTES]  # peeking, unlike seeking back, also works on a pipe
            if head[_MAT_VERSION] in _MAT73:
                with open_mat73(file) as contents:
                    yield contents
            else:
                yield _read(file, head, options)
        except AmbiguousCommaError as error:
            raise AmbiguousCommaError(f"{path}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        except MemoryError as error:
            raise ValueError(f"{path}: it declares more data than memory can hold") from error
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(f"{path}: {DAMAGED} ({error})") from error
        except OSError as error:  # a damaged offset shows as a failed seek
            raise ValueError(f"{path}: it cannot be read ({error})") from error


def _read(file: io.BufferedReader, head: bytes, options: TextOptions) -> Contents:
    suffix = Path(file.name).suffix.lower()
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(_NPY):
        return read_npy(file)
    if head.startswith(_ZIP):
        return read_npz(file)
    if head[_MAT_VERSION] in _MAT5:
        return read_mat5(file)
    for signature, advice in _NOT_READ.items():
        if head.startswith(signature):
            raise ValueError(advice)
    if head.startswith(_GZIP):
        return _read_text(gunzip(file), file.name, options)
    if suffix in (".npy", ".npz") or (suffix == ".mat" and head.startswith(b"MATLAB ")):
        raise ValueError(f"{DAMAGED}, or is not a {suffix} file")
    if suffix == ".mat" and b"\0\0" in head[:4]:  # version 4 has no signature; `save -ascii` has no zero bytes
        return read_mat4(file)
    size = Path(file.name).stat().st_size
    require_memory(size)
    # Asked for a size, the reader fills one buffer; left to find the end, it joins two. A pipe has no size.
    return _read_text(file.read(size) + file.read(), file.name, options)


def _read_text(data: bytes, name: str, options: TextOptions) -> Contents:
    if data[_TAR_FORMAT] in _TAR or data.startswith((b"MATLAB 5.0 MAT", _NPY)):
        raise ValueError("this is an archive; unpack it first")
    matrix = read_plain_matrix_market(data)
    if matrix is None:
        lines = decode_lines(data)
        # The suffix counts too: without its banner, a coordinate file would pass for a table of three columns.
        if not has_banner(lines) and not name.lower().endswith((".mtx", ".mtx.gz")):
            return read_text(lines, options)
        matrix = read_matrix_market(lines)
    return Contents({"": lambda: matrix})
