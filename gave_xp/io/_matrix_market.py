"""Matrix Market files.

``scipy.io.mmread`` is not used because it stops at the first character that it does not expect: it reads both
``1,5`` and ``1.0D+03`` as 1, ignores surplus columns, and crashes on some last lines.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ._contents import COMPLEX, DAMAGED, Array, require_memory
from ._decode import NUMBER, plain_spelling

_BANNER_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    shape: tuple[int, int]
    entries: int
    indices: int  # how many indices stand before each value
    pattern: bool  # there are no values: every listed entry is 1
    mirror: int  # the sign with which one triangle is copied to the other, or 0


def has_banner(lines: list[str]) -> bool:
    """Look for the banner among the comments at the top."""
    return _banner_line(lines) is not None


def read_matrix_market(lines: list[str]) -> Array:
    """Read a coordinate file as a sparse matrix, and an array file as a dense one."""
    header = _read_header(lines)
    table = _read_entries(lines, header)
    return _sparse(table, header, lines) if header.indices else _dense(table[:, 0], header)


def _banner_line(lines: list[str]) -> int | None:
    for number, line in enumerate(lines, 1):
        if "%matrixmarket" in line.lower():
            return number
        if line.strip()[:1].isdigit():
            break
    return None


def _data_lines(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of the size line, and then of each entry."""
    start = _banner_line(lines) or 0
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if words := line.partition("%")[0].split():
            yield number, words


def _read_header(lines: list[str]) -> _Header:
    number = _banner_line(lines) or 1
    words = lines[number - 1].lower().partition("%matrixmarket")[2].split()
    if len(words) != len(_BANNER_WORDS):
        raise ValueError(f"line {number}: expected a banner like '%%MatrixMarket matrix coordinate real general'")
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            raise ValueError(f"line {number}: the banner has {word!r} where one of {', '.join(known)} belongs")
    kind, layout, field, symmetry = words
    if field == "complex":
        raise ValueError(f"line {number}: {COMPLEX}")
    if (layout, field) == ("array", "pattern"):
        raise ValueError(f"line {number}: a pattern must be in coordinate form")

    names = ["rows"] + ["columns"] * (kind == "matrix") + ["entries"] * (layout == "coordinate")
    number, words = next(_data_lines(lines), (len(lines), []))
    if len(words) != len(names) or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise ValueError(f"line {number}: expected the numbers of {', '.join(names)}, got {' '.join(words)!r}")
    sizes = dict(zip(names, map(int, words), strict=True))
    rows, columns, mirror = sizes["rows"], sizes.get("columns", 1), _MIRROR_SIGN[symmetry]
    if mirror and rows != columns:
        raise ValueError(f"line {number}: a {symmetry} matrix must be square, got {rows} by {columns}")

    if layout == "coordinate":
        header = _Header((rows, columns), sizes["entries"], len(names) - 1, field == "pattern", mirror)
    else:
        header = _Header((rows, columns), rows * (rows + mirror) // 2 if mirror else rows * columns, 0, False, mirror)
    require_memory(8 * (header.entries + rows + columns))
    return header


def _read_entries(lines: list[str], header: _Header) -> np.ndarray:
    width = header.indices + (not header.pattern)
    first = next(islice(_data_lines(lines), 1, None), None)
    if first is None:
        table = np.empty((0, width))
    else:
        try:
            table = np.loadtxt(map(plain_spelling, islice(lines, first[0] - 1, None)), comments="%", ndmin=2)
        except ValueError:
            raise _first_fault(lines, width) from None
        if table.shape[1] != width or np.isnan(table).any():
            raise _first_fault(lines, width)

    if len(table) != header.entries:
        cause = DAMAGED if len(table) < header.entries else "there are too many entries"
        number, _ = next(_data_lines(lines))
        raise ValueError(f"{cause}: line {number} declares {header.entries:,}, and the file has {len(table):,}")
    return table


def _first_fault(lines: list[str], width: int) -> ValueError:
    """Go over the entries again, slowly, to say what the fast reader met."""
    for number, words in islice(_data_lines(lines), 1, None):
        for word in words:
            if not (NUMBER.fullmatch(word) and plain_spelling(word).isascii()):
                return ValueError(f"line {number}: {word!r} is not a number")
        if len(words) != width:
            return ValueError(f"line {number}: expected {width} numbers, got {len(words)}")
    return ValueError(DAMAGED)


def _dense(values: np.ndarray, header: _Header) -> np.ndarray:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape)
    columns, rows = np.triu_indices(header.shape[0], k=int(header.mirror < 0))  # the lower triangle, by columns
    matrix[columns, rows] = header.mirror * values
    matrix[rows, columns] = values
    return matrix


def _sparse(table: np.ndarray, header: _Header, lines: list[str]) -> Array:
    from scipy.sparse import coo_array

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            number, _ = next(islice(_data_lines(lines), int(faulty.argmax()) + 1, None))
            raise ValueError(f"line {number}: {cause}")

    indices = table[:, :2] if header.indices == 2 else np.column_stack([table[:, 0], np.ones(len(table))])
    refuse(
        ((indices < 1) | (indices > header.shape) | (indices != np.floor(indices))).any(axis=1),
        f"the indices must be whole numbers, counted from 1, within {header.shape[0]} by {header.shape[1]}",
    )
    rows, columns = indices.astype(np.int64).T - 1
    values = np.ones(len(table)) if header.pattern else table[:, -1]
    matrix = coo_array((values, (rows, columns)), shape=header.shape)
    if not header.mirror:
        return matrix

    below, above = rows > columns, rows < columns
    if below.any() and above.any():
        refuse(
            above & np.isin(columns * header.shape[0] + rows, (rows * header.shape[0] + columns)[below]),
            "this entry is listed in both triangles and would count twice; list one, or declare the matrix general",
        )
    if header.mirror < 0:
        refuse((rows == columns) & (values != 0), "a skew-symmetric matrix has zeros on its diagonal")
    off = below | above
    return matrix + coo_array((header.mirror * values[off], (columns[off], rows[off])), shape=header.shape)
