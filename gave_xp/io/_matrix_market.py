"""Matrix Market files.

``scipy.io.mmread`` is given only files that have been found plain, because it stops at the first character that it does
not expect: it reads both ``1,5`` and ``1.0D+03`` as 1, ignores surplus columns, and crashes on some last lines.
"""

import io
import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._types import HostArray, Indices
from ._contents import DAMAGED, SparseArray, StoredArray
from ._decode import NUMBER, decode_lines, plain_spelling
from ._market_header import Header, data_lines, read_header
from ._plain_entries import count_plain_lines

# The banner, any comments and blank lines, and the size line.
_PLAIN_HEAD = re.compile(rb"%%MatrixMarket[^\r\n]*\r?\n([ \t]*(%[^\r\n]*)?\r?\n)*+[ \t\d]+\r?\n")


class _Entries(NamedTuple):
    """The entries in the order of the file. Indices count from 0, and an array file has none."""

    values: HostArray
    rows: Indices = np.empty(0, np.int64)
    columns: Indices = np.empty(0, np.int64)


class _EntryError(Exception):
    """An entry breaks a rule. The caller, which has the text, finds its line."""

    def __init__(self, is_faulty: HostArray, cause: str) -> None:
        super().__init__(cause)
        self.entry = int(is_faulty.argmax())


class _UnderHead:
    """A stream of a new head, and then of the data from `start` on. Joining them would copy the whole file."""

    def __init__(self, head: bytes, data: bytes, start: int) -> None:
        self._head = io.BytesIO(head)
        self._body = io.BytesIO(data)
        self._body.seek(start)

    def read(self, size: int) -> bytes:
        return self._head.read(size) or self._body.read(size)


def read_plain_matrix_market(data: bytes) -> StoredArray | None:
    """Let SciPy parse a file in which every line is plain. Return None for anything else, faulty entries included."""
    head = _PLAIN_HEAD.match(data)
    if head is None:
        return None
    header = read_header(decode_lines(head[0]))
    if data[-1:] != b"\n" or data.endswith((b"\n\n", b"\n\r\n")):
        data = data.rstrip() + b"\n"
    lines = count_plain_lines(data, head.end(), header.indices, header.has_values)
    is_sparse_vector = header.indices == 1  # SciPy reads none
    if lines != header.entries or lines == 0 or is_sparse_vector:
        return None
    try:
        return _assemble(_parse_with_scipy(data, head.end(), header), header)
    except (OverflowError, ValueError, _EntryError):
        return None


def read_matrix_market(lines: list[str]) -> StoredArray:
    """Read a coordinate file as a sparse matrix, and an array file as a dense one."""
    header = read_header(lines)
    table = _read_table(lines, header)
    try:
        return _assemble(_split_table(table, header), header)
    except _EntryError as error:
        number, _ = next(islice(data_lines(lines), error.entry + 1, None))  # the size line comes first
        raise ValueError(f"line {number}: {error}") from None


def _parse_with_scipy(data: bytes, start: int, header: Header) -> _Entries:
    """Parse the entries from byte `start` on. Declared general and real, they come back just as they are listed."""
    from scipy.io import mmread

    if header.indices:
        m, n = header.shape
        field = "real" if header.has_values else "pattern"
        banner = f"%%MatrixMarket matrix coordinate {field} general"
        sizes = f"{m} {n} {header.entries}"
    else:
        banner = "%%MatrixMarket matrix array real general"
        sizes = f"{header.entries} 1"
    listed = mmread(_UnderHead(f"{banner}\n{sizes}\n".encode(), data, start), spmatrix=False)
    if header.indices:
        return _Entries(listed.data, listed.row, listed.col)
    return _Entries(listed[:, 0])


def _read_table(lines: list[str], header: Header) -> HostArray:
    """Return a row of numbers for each entry, however they are spelled."""
    width = header.indices + int(header.has_values)
    line_numbers = (number for number, _ in data_lines(lines))
    size_line = next(line_numbers)
    if next(line_numbers, None) is None:
        table = np.empty((0, width))  # NumPy would warn of an empty file
    else:
        try:
            table = np.loadtxt(map(plain_spelling, islice(lines, size_line, None)), comments="%", ndmin=2)
        except ValueError:
            raise _first_fault(lines, width) from None
        if table.shape[1] != width or np.isnan(table).any():
            raise _first_fault(lines, width)

    if len(table) != header.entries:
        cause = DAMAGED if len(table) < header.entries else "there are too many entries"
        raise ValueError(f"{cause}: line {size_line} declares {header.entries:,}, and the file has {len(table):,}")
    return table


def _first_fault(lines: list[str], width: int) -> ValueError:
    """Go over the entries again, slowly, to say what NumPy met."""
    for number, words in islice(data_lines(lines), 1, None):
        for word in words:
            if not (NUMBER.fullmatch(word) and plain_spelling(word).isascii()):
                return ValueError(f"line {number}: {word!r} is not a number")
        if len(words) != width:
            return ValueError(f"line {number}: expected {width} numbers, got {len(words)}")
    return ValueError(DAMAGED)


def _split_table(table: HostArray, header: Header) -> _Entries:
    values = table[:, -1] if header.has_values else np.ones(len(table))
    if not header.indices:
        return _Entries(values)

    indices = np.ones((len(table), 2))  # a vector is the first column of a matrix
    indices[:, : header.indices] = table[:, : header.indices]
    is_faulty = (indices < 1) | (indices > header.shape) | (indices != np.floor(indices))
    if is_faulty.any():
        m, n = header.shape
        cause = f"the indices must be whole numbers, counted from 1, within {m} by {n}"
        raise _EntryError(is_faulty.any(axis=1), cause)
    rows, columns = indices.astype(np.int64).T - 1
    return _Entries(values, rows, columns)


def _assemble(entries: _Entries, header: Header) -> StoredArray:
    if header.indices:
        return _sparse(entries, header)
    return _dense(entries.values, header)


def _dense(values: HostArray, header: Header) -> HostArray:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    # The file lists the lower triangle by columns, which is the order of the transpose's upper triangle by rows.
    first_diagonal = 0 if header.mirror > 0 else 1
    is_listed = ~np.tri(header.shape[0], k=first_diagonal - 1, dtype=bool)
    matrix = np.zeros(header.shape)
    matrix[is_listed] = header.mirror * values
    matrix.T[is_listed] = values
    return matrix


def _sparse(entries: _Entries, header: Header) -> SparseArray:
    from scipy.sparse import coo_array

    values, rows, columns = entries
    if header.mirror:
        _check_one_triangle(entries, header)
        values, rows, columns = _with_mirror_image(entries, header.mirror)
    return coo_array((values, (rows, columns)), shape=header.shape)


def _with_mirror_image(entries: _Entries, sign: float) -> _Entries:
    """The image comes second. If the lower triangle is listed in order, each row's entries then need no sorting.

    Listed zeros are not stored.
    """
    if not entries.values.all():
        entries = _Entries(*(part[entries.values != 0] for part in entries))
    values, rows, columns = entries
    off_diagonal = rows != columns
    return _Entries(
        np.concatenate([values, sign * values[off_diagonal]]),
        np.concatenate([rows, columns[off_diagonal]]),
        np.concatenate([columns, rows[off_diagonal]]),
    )


def _check_one_triangle(entries: _Entries, header: Header) -> None:
    values, rows, columns = entries
    below = rows > columns
    above = rows < columns
    if below.any() and above.any():
        n = np.int64(header.shape[0])  # so that n² positions do not overflow SciPy's 32-bit indices
        positions_below = (rows * n + columns)[below]
        is_twice = above & np.isin(columns * n + rows, positions_below)
        if is_twice.any():
            raise _EntryError(
                is_twice,
                "this entry is listed in both triangles and would count twice; list one, or declare the matrix general",
            )
    if header.mirror < 0:
        is_on_diagonal = (rows == columns) & (values != 0)
        if is_on_diagonal.any():
            raise _EntryError(is_on_diagonal, "a skew-symmetric matrix has zeros on its diagonal")
