"""The layout of delimited text: its separator, and which lines and columns hold the numbers."""

import csv
import re
from typing import NamedTuple

from ._decode import NUMBER

_SEPARATORS = (";", "\t", ",", " ")  # the earlier one wins a tie
_SAMPLE_LINES = 20
_SAMPLE_CHARACTERS = 2000

_EXCEL_HINT = re.compile(r'"?sep=([^"])"?', re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(n/?[av]\b|[a-z][a-z/0]*[!?])|#{4,}[,;\t]", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?nan|n/?a|null|none|true|false|[-–—?.*]", re.IGNORECASE)
# A number with a symbol, a unit or a typing slip attached, or with one word before it.
_NEAR_NUMBER = re.compile(r"\W*\d[\W\d_]*([^\W\d]{1,3}[\W\d]*)?|[^\W\d]+\.? \W?\d*[.,]\d+")


class Line(NamedTuple):
    number: int
    text: str


class Table(NamedTuple):
    """The lines of numbers in a file, and how to cut them up."""

    lines: list[Line]
    separator: str
    skip: int  # leading columns that are empty or hold row labels
    names: list[str]  # the line above the numbers, without those columns


def is_number(cell: str) -> bool:
    """Accept either decimal mark; whether the file keeps to one is checked later."""
    return not cell.endswith(",") and NUMBER.fullmatch(cell.replace(",", ".")) is not None


def split(text: str, separator: str) -> list[str]:
    """Cut a line into cells, without their quotes and padding."""
    if separator == " ":
        text = text.replace("\t", " ").strip()
    if '"' in text:
        try:
            return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
        except csv.Error:
            return [text]
    if separator == " ":
        # Not str.split(), which would also cut at the no-break space that groups thousands.
        return [cell for cell in text.split(" ") if cell]
    return [cell.strip() for cell in text.split(separator)]


def find_table(texts: list[str], decimal: str | None) -> Table:
    """Find the numbers below any titles and to the right of any row labels."""
    lines = [Line(number, text) for number, text in enumerate(texts, 1) if not _is_blank_or_comment(text)]
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0].text.strip(" "))):
        separator, lines = hint[1], lines[1:]
    else:
        separator = _find_separator(lines, decimal)

    start = _count_titles(lines, separator)
    if _has_numbered_columns(lines[start:], separator):
        start += 1
    body = lines[start:]
    if not body:
        raise ValueError("the file holds no numbers")
    skip = min(_indent(line.text, separator) for line in body)
    if start == 0:
        return Table(body, separator, skip, [])
    header = lines[start - 1]
    if _has_row_labels(header, body, separator, skip):
        skip += 1
    return Table(body, separator, skip, split(header.text, separator)[skip:])


def _is_blank_or_comment(text: str) -> bool:
    text = text.strip()
    if _SPREADSHEET_ERROR.match(text):  # a row that begins with #N/A must not vanish
        return False
    return text.startswith(("#", "%", "```")) or not text.strip(",; \t")


def _find_separator(lines: list[Line], decimal: str | None) -> str:
    """Choose the separator that turns the last lines into the most numbers and the least else."""
    sample = [line.text[:_SAMPLE_CHARACTERS] for line in lines[-_SAMPLE_LINES:]]
    sample = [text for text in sample if re.match(r"\W*\d", text)] or sample  # titles have no say

    def score(separator: str) -> int:
        return sum(1 if is_number(cell) else -1 for text in sample for cell in _filled(text, separator))

    commas_separate = decimal != "," or any('"' in text for text in sample)
    return max((separator for separator in _SEPARATORS if separator != "," or commas_separate), key=score)


def _filled(text: str, separator: str) -> list[str]:
    return [cell for cell in split(text, separator) if cell]


def _indent(text: str, separator: str) -> int:
    """Count the empty cells at the start of a line."""
    if not text.lstrip(" ").startswith((separator, '"')):
        return 0
    return next((i for i, cell in enumerate(split(text, separator)) if cell), 0)


def _meant_as_number(cell: str) -> bool:
    return is_number(cell) or bool(
        _MISSING.fullmatch(cell) or _SPREADSHEET_ERROR.match(cell) or _NEAR_NUMBER.fullmatch(cell)
    )


def _count_titles(lines: list[Line], separator: str) -> int:
    """Count the lines above the numbers. One that may be a mistyped first row is left in, to be refused."""
    titles, width = 0, len(_filled(lines[-1].text, separator)) if lines else 0
    for i, line in enumerate(lines):
        cells = _filled(line.text, separator)
        words = sum(not _meant_as_number(cell) for cell in cells)
        if words and words + cells.count("-") == len(cells):  # in a row of units, a dash stands for none
            titles = i + 1
        elif cells and _meant_as_number(cells[0]):
            break
        elif titles == i and 2 * words >= len(cells) and len(cells) != width:  # such as "Exported 2 May"
            titles = i + 1
    return titles


def _counts_from(first: int, cells: list[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells, first))


def _has_numbered_columns(lines: list[Line], separator: str) -> bool:
    """Recognise the header 0, 1, 2, ... that pandas writes for columns without names."""
    if len(lines) < 2:
        return False
    first, second = (split(line.text, separator) for line in lines[:2])
    if len(first) < 2 or len(first) != len(second):
        return False
    if not first[0] and second[0] and _counts_from(0, first[1:]):
        return True
    if _counts_from(0, first) and all("." in cell for cell in second):
        raise ValueError(
            f"line {lines[0].number}: 0, 1, ... may be column numbers or the first row; "
            "delete the line if it is a header, or else write its first number as 0.0"
        )
    return False


def _has_row_labels(header: Line, body: list[Line], separator: str, column: int) -> bool:
    """Recognise the labels that pandas and R write in a first column that has no name."""
    names, row = split(header.text, separator)[column:], body[0].text.strip()
    only_label_quoted = row.startswith('"') and not row.endswith('"')
    unnamed = names[:1] == [""] or (header.text.startswith('"') and only_label_quoted)
    if not unnamed or not 0 < sum(map(bool, names)) == len(_filled(row, separator)) - 1:
        return False
    labels = ["".join(split(line.text, separator)[column : column + 1]) for line in body]
    if _counts_from(0, labels) or _counts_from(1, labels) or not any(map(_meant_as_number, labels)):
        return True
    raise ValueError(
        f"line {header.number}: column {column + 1} has no name, so it may hold row labels or numbers; "
        "delete the column, or name it"
    )
