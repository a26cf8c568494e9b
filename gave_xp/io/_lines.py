"""The lines of delimited text: their comments, their separator and their cells."""

import csv
import re
from typing import NamedTuple

from ._decode import NUMBER

_SEPARATORS = (";", "\t", ",", " ")  # the earlier one wins a tie
_COMMENT_MARKS = ("#", "%", "!", "//", "```")  # the last is the fence around a table copied from Markdown

# Enough to tell the separator, and little enough that trying each one costs nothing.
_SAMPLE_LINES = 20
_SAMPLE_CHARACTERS = 2000

_EXCEL_HINT = re.compile(r'"?sep=([^"])"?', re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(n/?[av]\b|[a-z][a-z/0]*[!?])|#{4,}[,;\t]", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?nan|n/?a|null|none|true|false|[-–—?.*]", re.IGNORECASE)
# A number with a symbol, a unit or a typing slip attached, or with one word before it.
_NEAR_NUMBER = re.compile(r"\W*\d[\W\d_]*([^\W\d]{1,3}[\W\d]*)?|[^\W\d]+\.? \W?\d*[.,]\d+")

_REMARK_MARK = re.compile(r"[#%!]|//")
# Cells that begin with a comment mark: an error in any language, a column too narrow, and Visual C's 1.#INF.
_HASH_CELL = re.compile(r"(?<=[,;\t])#[^\sa-z#]{2,}(?![a-z])|#{3,}\s*$|(?<=\d\.)#[A-Z]")
# A percent sign that ends its cell, that only numbers follow, or that is one of several.
_PERCENT_SIGN = re.compile(r"(?<=\d)%\s|% *[,;\t]|%[-+\d\s.,;]*$|%.*\d ?%")


class Line(NamedTuple):
    """A line and its number in the file, counted from 1."""

    number: int
    text: str


class Uncommented(NamedTuple):
    """The lines that hold something, and how many comments were taken out."""

    lines: list[Line]
    comments: int


def is_number(cell: str) -> bool:
    """Accept either decimal mark; whether the file keeps to one is checked later."""
    return not cell.endswith(",") and NUMBER.fullmatch(cell.replace(",", ".")) is not None


def is_meant_as_number(cell: str) -> bool:
    """Tell whether a cell stands in the place of a number, so that passing over it would lose data."""
    if is_number(cell) or _SPREADSHEET_ERROR.match(cell):
        return True
    return bool(_MISSING.fullmatch(cell) or _NEAR_NUMBER.fullmatch(cell))


def counts_from(first: int, cells: list[str]) -> bool:
    """Tell whether the cells are `first`, `first` + 1, and so on, spelled as whole numbers."""
    return all(cell == str(count) for count, cell in enumerate(cells, first))


def split(text: str, separator: str) -> list[str]:
    """Cut a line into cells, without their quotes and padding."""
    if separator == " ":
        text = text.replace("\t", " ").strip()
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [text]
        return [cell.strip() for cell in cells]
    if separator == " ":
        # Not str.split(), which would also cut at the no-break space that groups thousands.
        return [cell for cell in text.split(" ") if cell]
    return [cell.strip() for cell in text.split(separator)]


def filled_cells(text: str, separator: str) -> list[str]:
    """Cut a line into cells, and leave out the empty ones."""
    return [cell for cell in split(text, separator) if cell]


def strip_comments(texts: list[str]) -> Uncommented:
    """Number the lines, and take out blank lines, comments, and remarks that follow numbers."""
    lines = []
    comments = 0
    for number, text in enumerate(texts, 1):
        kept = _before_comment(text)
        if kept != text:
            comments += 1
        if kept.strip().strip(",; \t"):  # a spreadsheet writes an empty row as separators alone
            lines.append(Line(number, kept))
    return Uncommented(lines, comments)


def _before_comment(text: str) -> str:
    stripped = text.lstrip()
    if stripped.startswith(_COMMENT_MARKS):
        # A row that begins with #N/A must not vanish.
        return text if _SPREADSHEET_ERROR.match(stripped) else ""
    for mark in _REMARK_MARK.finditer(text):
        before = text[: mark.start()]
        is_quoted = before.count('"') % 2 == 1
        if not is_quoted and _ends_in_number(before):
            return text if _is_part_of_cell(text, mark.start()) else before.rstrip()
    return text


def _ends_in_number(text: str) -> bool:
    """Tell a row of numbers from a header or a row label, in which the marks are ordinary characters."""
    last_word = re.split(r'[\s,;|"]', text.rstrip(' \t,;|"'))[-1]
    return is_number(last_word)


def _is_part_of_cell(text: str, position: int) -> bool:
    return any(pattern.match(text, position) for pattern in (_SPREADSHEET_ERROR, _HASH_CELL, _PERCENT_SIGN))


def find_separator(lines: list[Line], decimal: str | None) -> tuple[str, list[Line]]:
    """Return the separator, and the lines without Excel's ``sep=`` if there is one."""
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0].text.strip(" "))):
        return hint[1], lines[1:]
    return _best_separator(lines, decimal), lines


def _best_separator(lines: list[Line], decimal: str | None) -> str:
    """Choose the separator that turns the last lines into the most numbers and the least else."""
    last_lines = [line.text[:_SAMPLE_CHARACTERS] for line in lines[-_SAMPLE_LINES:]]
    # Titles have no say. A row begins with a number or, if the rows have labels, at least ends with one.
    rows = [text for text in last_lines if re.match(r"\W*\d", text)]
    labelled_rows = [text for text in last_lines if _ends_in_number(text)]
    sample = rows or last_lines
    if len(labelled_rows) > len(rows) and last_lines[-1] not in rows:
        sample = labelled_rows

    def score(separator: str) -> int:
        cells = [cell for text in sample for cell in filled_cells(text, separator)]
        numbers = sum(map(is_number, cells))
        others = len(cells) - numbers
        return numbers - others

    candidates = list(_SEPARATORS)
    has_quotes = any('"' in text for text in sample)
    if decimal == "," and not has_quotes:  # only quotes let a comma be both the separator and the decimal mark
        candidates.remove(",")
    return max(candidates, key=score)
