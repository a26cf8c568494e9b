"""Whether the first column of delimited text holds numbers, or the labels of the rows."""

import re

import numpy as np

from .._types import HostArray
from ._contents import Notes
from ._lines import Line, counts_from, filled_cells, is_meant_as_number, is_number, split

SETTLE_LABELS = "say which with row_labels=True or False (--row-labels or --no-row-labels on the command line)"

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_NUMBERED_NAME = re.compile(r"[^\W\d]*\.?\d+")  # such as V1, x_2 or 0
_REMARK = re.compile(r"\s([#%!]|//)\s.*")


def has_row_labels(header: Line, body: list[Line], separator: str, column: int, notes: Notes) -> bool:
    """Recognise the labels that pandas and R write in a column that has no name. `column` is the first one in use."""
    first_row = body[0].text.strip()
    names = split(header.text, separator)[column:]
    named = sum(map(bool, names))
    if 0 < named == len(filled_cells(first_row, separator)) - 1:
        # R quotes its names and its labels, and leaves the numbers bare.
        if header.text.startswith('"') and first_row.startswith('"') and not first_row.endswith('"'):
            return True
        if not names[0]:
            _check_unnamed_column(header, _column(body, separator, column), column)
            return True

    if _is_one_cell_shorter(header, body[0], separator):
        return _weigh_shorter_header(header, _column(body, separator, column), separator, notes)
    return False


def question_named_index(names: list[str], matrix: HostArray, notes: Notes) -> None:
    """Note a named first column that counts 0, 1, 2, ...: pandas writes its index so, but it may be a time axis."""
    m, n = matrix.shape
    if m < 2 or n < 2 or sum(map(bool, names)) != n:
        return
    if np.array_equal(matrix[:, 0], np.arange(m)):
        notes.doubts.append(
            f"column {names[0]!r} counts 0, 1, ..., so it may hold row labels or numbers, and was read as numbers; "
            + SETTLE_LABELS
        )


def _column(body: list[Line], separator: str, column: int) -> list[str]:
    """Return a cell of each line, which is empty where the line is too short."""
    return ["".join(split(line.text, separator)[column : column + 1]) for line in body]


def _are_counted(labels: list[str]) -> bool:
    return counts_from(0, labels) or counts_from(1, labels)


def _are_words(labels: list[str]) -> bool:
    return all(_DATE.fullmatch(label) or not is_meant_as_number(label) for label in labels)


def _check_unnamed_column(header: Line, labels: list[str], column: int) -> None:
    if not (_are_counted(labels) or _are_words(labels)):
        raise ValueError(
            f"line {header.number}: column {column + 1} has no name, so it may hold row labels or numbers; "
            + SETTLE_LABELS
        )


def _is_one_cell_shorter(header: Line, row: Line, separator: str) -> bool:
    # Empty cells count, since a spreadsheet pads a title with them to the width of the table.
    width = len(split(row.text, separator))
    if len(split(header.text, separator)) == width:
        return False
    names = split(_REMARK.sub("", header.text), separator)
    if 0 < sum(map(is_number, names)) < len(names):  # a title such as "Problem 7", or a detail such as "Rows,2"
        return False
    filled_width = len(filled_cells(row.text, separator))
    return len(names) == width - 1 and sum(map(bool, names)) == filled_width - 1


def _weigh_shorter_header(header: Line, labels: list[str], separator: str, notes: Notes) -> bool:
    """Decide between R's header over row labels, and a title that happens to have one word fewer than a row."""
    looks_like_names = _looks_like_names(header, separator)
    # Rows that were filtered or sorted keep the numbers that they had.
    may_be_row_numbers = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
    are_counted = len(labels) > 1 and _are_counted(labels)
    are_words = all(labels) and _are_words(labels)

    doubt = (
        f"line {header.number} is one cell shorter than the rows, so the first column may hold row labels or numbers"
    )
    if are_counted or are_words or (looks_like_names and may_be_row_numbers):
        notes.doubts.append(f"{doubt}, and was dropped; {SETTLE_LABELS}")
        return True
    if looks_like_names or may_be_row_numbers:
        notes.doubts.append(f"{doubt}, and was read as numbers; {SETTLE_LABELS}")
    return False


def _looks_like_names(header: Line, separator: str) -> bool:
    """Tell the names of columns from prose, by what a person would not type in a title."""
    text = _REMARK.sub("", header.text)
    names = filled_cells(text, separator)
    if all(map(_NUMBERED_NAME.fullmatch, names)):
        return True
    if len(names) < 2:
        return False
    if separator == " ":
        return text.startswith('"')
    return f"{separator} " not in text
