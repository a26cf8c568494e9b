"""The banner and the size line of a Matrix Market file."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ._contents import COMPLEX, FLOAT_BYTES, require_memory

_BANNER = "%matrixmarket"
_BANNER_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_MOST_DIGITS = 18  # of a size that is sure to fit in 64 bits


class Header(NamedTuple):
    """What a file declares."""

    shape: tuple[int, int]
    entries: int
    indices: int  # how many indices stand before each value
    has_values: bool  # in a pattern, which has none, every listed entry is 1
    mirror: int  # the sign with which one triangle is copied to the other, or 0


class _Banner(NamedTuple):
    kind: str
    layout: str
    field: str
    symmetry: str


def has_banner(lines: list[str]) -> bool:
    """Look for the banner among the comments at the top."""
    return _banner_line(lines) is not None


def data_lines(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of the size line, and then of each entry."""
    start = _banner_line(lines) or 0
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if words := line.partition("%")[0].split():
            yield number, words


def read_header(lines: list[str]) -> Header:
    """Read the banner and the size line, and refuse a matrix that cannot fit in memory."""
    banner = _read_banner(lines)
    names = ["rows"]
    if banner.kind == "matrix":
        names.append("columns")
    if banner.layout == "coordinate":
        names.append("entries")

    number, words = next(data_lines(lines), (len(lines), []))
    if len(words) != len(names) or not all(word.isdecimal() and len(word) <= _MOST_DIGITS for word in words):
        raise ValueError(f"line {number}: expected the numbers of {', '.join(names)}, got {' '.join(words)!r}")
    sizes = dict(zip(names, map(int, words), strict=True))
    m = sizes["rows"]
    n = sizes.get("columns", 1)
    mirror = _MIRROR_SIGN[banner.symmetry]
    if mirror and m != n:
        raise ValueError(f"line {number}: a {banner.symmetry} matrix must be square, got {m} by {n}")

    indices = 0
    if banner.layout == "coordinate":
        indices = len(names) - 1
        entries = sizes["entries"]
    elif mirror:
        entries = m * (m + mirror) // 2  # a triangle, without its diagonal if the matrix is skew-symmetric
    else:
        entries = m * n
    require_memory(FLOAT_BYTES * (entries + m + n))
    return Header((m, n), entries, indices, has_values=banner.field != "pattern", mirror=mirror)


def _banner_line(lines: list[str]) -> int | None:
    for number, line in enumerate(lines, 1):
        if _BANNER in line.lower():
            return number
        if line.strip()[:1].isdigit():
            break
    return None


def _read_banner(lines: list[str]) -> _Banner:
    number = _banner_line(lines) or 1
    words = lines[number - 1].lower().partition(_BANNER)[2].split()
    if len(words) != len(_BANNER_WORDS):
        raise ValueError(f"line {number}: expected a banner like '%%MatrixMarket matrix coordinate real general'")
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            raise ValueError(f"line {number}: the banner has {word!r} where one of {', '.join(known)} belongs")

    banner = _Banner(*words)
    if banner.field == "complex":
        raise ValueError(f"line {number}: {COMPLEX}")
    if banner.field == "pattern" and banner.layout == "array":
        raise ValueError(f"line {number}: a pattern must be in coordinate form")
    return banner
