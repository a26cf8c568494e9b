r"""Check that every line of a Matrix Market file is spelled plainly, in a fraction of the time that parsing takes.

The test is the regular expression `` *(\d+ +){indices}-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *\r?\n``. Python's own
engine takes several times as long over it as SciPy takes to read the file, so all lines are matched at once, with
parallel bit streams: a stream has one bit for each byte of the text. There is a stream for each class of characters,
and one of cursors, which start at the head of each line and must all arrive at its end.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._kernels.cpu.threads import thread_limit

Stream: TypeAlias = NDArray[np.uint64]

_WORD_BITS = 64
_CHUNK_BYTES = 1 << 21  # small enough to stay in the cache, and large enough that threads seldom wait for the GIL
_LONG_LINE = 200  # bytes, by which a chunk may fall short in order to end with a line


class _Chunk:
    """Whole lines of a file, from which streams are made."""

    def __init__(self, data: bytes, start: int, stop: int) -> None:
        self._data = data
        self._span = (start, stop)
        self._bytes = np.frombuffer(data, np.uint8, stop - start, start)

    def digits(self) -> Stream:
        return self._pack(self._bytes - np.uint8(ord("0")) < 10)  # the bytes below "0" wrap round to large ones

    def any_of(self, characters: bytes) -> Stream:
        # Looking for a character is several times quicker than comparing with it in vain.
        present = [character for character in characters if self._data.find(character, *self._span) >= 0]
        streams = [self._pack(self._bytes == character) for character in present]
        return functools.reduce(np.bitwise_or, streams) if streams else self._empty()

    def _empty(self) -> Stream:
        return np.zeros(len(self._bytes) // _WORD_BITS + 1, "<u8")

    def _pack(self, is_member: NDArray[np.bool_]) -> Stream:
        stream = self._empty()
        packed = np.packbits(is_member, bitorder="little")
        stream.view(np.uint8)[: len(packed)] = packed
        return stream


def count_plain_lines(data: bytes, start: int, indices: int, has_value: bool) -> int | None:
    """Count the lines from byte `start` on, or return None if any is not plain. The last must have its line end."""
    # Until glibc has seen a larger block freed, it returns each chunk's temporaries to the system, and the page faults
    # of getting them back more than double the time.
    np.empty(4 * _CHUNK_BYTES, np.uint8)

    # Every thread gets as many chunks, all of about one size.
    threads = thread_limit()
    rounds = math.ceil((len(data) - start) / (threads * _CHUNK_BYTES))
    size = max((len(data) - start) // max(1, threads * rounds) + _LONG_LINE, _CHUNK_BYTES // 4)
    chunks = []
    while start < len(data):
        stop = data.rfind(b"\n", start, start + size) + 1
        if stop == 0:
            return None
        chunks.append(_Chunk(data, start, stop))
        start = stop

    def count(chunk: _Chunk) -> int:
        """Its lines, of which it has at least one; 0 if any is not plain."""
        line_ends = chunk.any_of(b"\n")
        is_plain = np.array_equal(_match(chunk, line_ends, indices, has_value), line_ends)
        return int(np.bitwise_count(line_ends).sum()) if is_plain else 0

    if len(chunks) > 1:
        with ThreadPoolExecutor(threads) as pool:  # SciPy's parser has threads too
            counts = list(pool.map(count, chunks))
    else:
        counts = list(map(count, chunks))
    return sum(counts) if all(counts) else None


def _match(chunk: _Chunk, line_ends: Stream, indices: int, has_value: bool) -> Stream:
    """Move a cursor along each line. One that meets what it does not expect is dropped or left behind."""
    digits = chunk.digits()
    blanks = chunk.any_of(b" \t")

    cursors = _advance(line_ends)
    cursors[0] |= 1  # the first line has no line end before it
    cursors = _any_number_of(blanks, cursors)
    for index in range(indices):
        cursors = _one_or_more(digits, cursors)
        if has_value or index < indices - 1:
            cursors = _one_or_more(blanks, cursors)
    if has_value:
        cursors = _match_value(chunk, digits, cursors)
    cursors = _any_number_of(blanks, cursors)
    cursors = _optional(chunk.any_of(b"\r"), cursors)
    return cursors & line_ends


def _match_value(chunk: _Chunk, digits: Stream, cursors: Stream) -> Stream:
    minus = chunk.any_of(b"-")
    plus = chunk.any_of(b"+")
    points = chunk.any_of(b".")
    letters_e = chunk.any_of(b"eE")

    cursors = _optional(minus, cursors)
    after_whole_part = _optional(points, _one_or_more(digits, cursors))
    after_bare_point = _advance(cursors & points) & digits
    cursors = _any_number_of(digits, after_whole_part | after_bare_point)

    in_exponent = _optional(minus | plus, _advance(cursors & letters_e))
    return (cursors & ~letters_e) | _one_or_more(digits, in_exponent)


def _advance(cursors: Stream) -> Stream:
    """Move each cursor on by one byte."""
    moved = cursors << np.uint64(1)
    moved[1:] |= cursors[:-1] >> np.uint64(_WORD_BITS - 1)
    return moved


def _optional(members: Stream, cursors: Stream) -> Stream:
    on_member = cursors & members
    if not on_member.any():
        return cursors
    return _advance(on_member) | (cursors ^ on_member)


def _any_number_of(members: Stream, cursors: Stream) -> Stream:
    """Move each cursor past the run of members that it stands on: added to a run of ones, a bit carries to its end.

    A carry crosses into the next word and no further. A run that fills a whole word loses its cursor, which errs on the
    safe side.
    """
    total = cursors + members
    carries = total < members
    total[1:] += carries[:-1]
    total &= ~members
    return total


def _one_or_more(members: Stream, cursors: Stream) -> Stream:
    return _any_number_of(members, cursors & members)
