"""From bytes to lines of text, and from text to numbers, for Matrix Market and delimited files alike."""

import codecs
import gzip
import re
from typing import IO

from ._contents import require_memory

NUMBER = re.compile(r"[-+−]?((\d+\.?\d*|\.\d+)([ed][-+−]?\d+)?|inf|infinity)", re.IGNORECASE)

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# No text holds these. The gap is the tab and the line and page ends.
_CONTROL_CHARACTERS = "".join(map(chr, [*range(9), *range(14, 26)]))
_CHUNK_BYTES = 1 << 24  # the most that is unpacked between two looks at free memory


def plain_spelling(text: str) -> str:
    """Respell Fortran's exponent and the typographic minus as `float` wants them."""
    return text.replace("D", "e").replace("d", "e").replace("−", "-")


def gunzip(file: IO[bytes]) -> bytes:
    """Unpack a gzip file, stopping as soon as it outgrows memory."""
    chunks = []
    size = 0
    with gzip.GzipFile(fileobj=file) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            chunks.append(chunk)
            size += len(chunk)
            require_memory(size)  # joining the chunks copies them
    return b"".join(chunks)


def decode_lines(data: bytes) -> list[str]:
    """Split text in any common encoding, with any line ends, into lines."""
    text = _decode(data).lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z
    if any(character in text for character in _CONTROL_CHARACTERS):
        raise ValueError("the file is damaged, or is none of .mat, .npy, .npz, Matrix Market and delimited text")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


def _decode(data: bytes) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are spelled alike in every code page, so a wrong guess can only garble a title.
        return data.decode(encoding or "cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, and UTF-16 also by the zero byte of its first character."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return None
