"""Delimited text: the numbers in a table's cells."""

import re
from collections import Counter

import numpy as np

from .._types import HostArray
from ._contents import Contents, TextOptions
from ._decode import plain_spelling
from ._labels import question_named_index
from ._lines import Line, is_meant_as_number, is_number
from ._table import Table, find_table, note_gaps

_SETTLE_DECIMAL = "say which with decimal=',' or '.' (--decimal on the command line)"
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?\d+(,\d+)?([ed][-+]?\d+)?\s*", re.IGNORECASE)
_THOUSANDS_COMMA = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[-+−]?\d{1,3}([\s,.']\d{3})+([.,]\d+)?")

_OCTAVE_HEADER_LINES = 10  # it names the type of its first variable within these
_QUOTED_CHARACTERS = 40  # of a faulty cell, in a message

# The lines at each end of a long file that its layout is taken from: more than a heading or the separator needs.
_END_LINES = 100
# Text of these characters and the separator has one reading, in which `numpy.loadtxt` agrees with `_read_row`.
_PLAIN_CHARACTERS = b"0123456789+-.eE \t" + b"infINF"


class AmbiguousCommaError(ValueError):
    """Every line is like ``1,5``: two whole numbers, or one and a half."""


def read_text(texts: list[str], options: TextOptions) -> Contents:
    """Read a table as a matrix."""
    if any(text.startswith("# type: ") for text in texts[:_OCTAVE_HEADER_LINES]):
        raise ValueError("this is Octave's own text format; save it in Octave with -v7")
    if (contents := _read_plain(texts, options)) is not None:
        return contents

    table = find_table(texts, options)
    mark = options.decimal or _decimal_mark(table)
    rows = [_read_row(line, table, mark, options.allows_nan) for line in table.lines]
    _check_widths(rows, table)
    note_gaps(texts, table)
    has_points = any("." in line.text for line in table.lines)
    return _contents(np.array(rows), table, options, mark, has_points)


def _contents(matrix: HostArray, table: Table, options: TextOptions, mark: str, has_points: bool) -> Contents:
    if options.row_labels is None and not table.has_labels:
        question_named_index(table.names, matrix, table.notes)
    # Semicolons are what spreadsheets use where the comma is the decimal mark.
    has_semicolons = table.separator == ";" and matrix.shape[1] > 1
    decimal_comma = mark == "," or (has_semicolons and not has_points)
    return Contents({"": lambda: matrix}, decimal_comma=decimal_comma, notes=table.notes)


def _read_plain(texts: list[str], options: TextOptions) -> Contents | None:
    """Let NumPy parse a long table of bare numbers. Return None for anything else, faults included."""
    if len(texts) <= 2 * _END_LINES:
        return None
    try:
        table = find_table(texts[:_END_LINES] + texts[-_END_LINES:], options)
        mark = options.decimal or _decimal_mark(table)
    except ValueError:
        return None
    start = table.lines[0].number - 1
    # A doubt may rest on the lines that were left out.
    if start >= _END_LINES or table.skip or table.notes.doubts:
        return None

    body = texts[start:]
    characters = "".join(body).encode()
    has_points = b"." in characters
    if characters.translate(None, _PLAIN_CHARACTERS + table.separator.encode()) or (mark == "," and has_points):
        return None
    delimiter = None if table.separator == " " else table.separator  # None takes a run of blanks as one
    try:
        matrix = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    note_gaps(texts, table)
    return _contents(matrix, table, options, mark, has_points)


def _decimal_mark(table: Table) -> str:
    lines = [line for line in table.lines if "," in line.text]
    if table.separator == "," and lines:
        _check_commas_separate(table, lines[0])
        lines = [line for line in lines if '"' in line.text]  # only a quoted cell can hold a comma

    doubt = None
    for line in lines:
        between_semicolons = table.separator == ";" and ";" in line.text
        for cell in table.cells(line.text):
            if "," not in cell or not is_number(cell):
                continue
            if between_semicolons or not _THOUSANDS_COMMA.fullmatch(cell):
                return ","
            doubt = doubt or f"line {line.number}: the comma in {cell!r} may mark decimals or thousands"
    if doubt:
        raise ValueError(f"{doubt}; for decimals pass decimal=',' (--decimal on the command line), or else remove it")
    return "."


def _check_commas_separate(table: Table, example: Line) -> None:
    has_two_names = sum(map(bool, table.names)) == 2
    # Under a title, the whole parts of 1,5 and 2,25 look like row labels, so a guess at those settles nothing.
    surely_skips = table.skip > 0 and not table.notes.doubts
    if has_two_names or surely_skips:
        return
    if all(_DECIMAL_COMMA.fullmatch(line.text) for line in table.lines):
        raise AmbiguousCommaError(
            f"line {example.number}: {example.text.strip()!r} may be one number with a decimal comma, or two; "
            + _SETTLE_DECIMAL
        )


def _read_row(line: Line, table: Table, mark: str, allows_nan: bool) -> HostArray:
    cells = table.cells(plain_spelling(line.text))
    while cells and not cells[-1]:  # a separator may end the line
        cells.pop()
    if mark == ",":
        # A point beside decimal commas may group thousands, so it is made to fail.
        cells = [cell.replace(".", "?").replace(",", ".") for cell in cells]
    try:
        row = np.array(cells, dtype=np.float64)
    except ValueError:
        raise _first_fault(line, table, mark) from None
    has_underscore = "_" in line.text and "_" in "".join(cells)  # float() reads 1_0 as 10
    if not cells or has_underscore or (np.isnan(row).any() and not allows_nan):
        raise _first_fault(line, table, mark)
    return row


def _first_fault(line: Line, table: Table, mark: str) -> ValueError:
    """Go over a line again, slowly, to say what the fast conversion met."""
    for i, cell in enumerate(table.cells(line.text)):
        if cause := _fault_of(cell, mark):
            advice = _advice(line, table, cell, is_first_column=i == 0)
            return ValueError(f"line {line.number}, column {table.skip + i + 1}: {cause}{advice}")
    expected = "numbers after the row label" if table.has_labels else "numbers"
    return ValueError(f"line {line.number}: expected {expected}, got {line.text[:_QUOTED_CHARACTERS]!r}")


def _fault_of(cell: str, mark: str) -> str | None:
    if not cell:
        return "the cell is empty"
    if is_number(cell):
        other_mark = "." if mark == "," else ","
        if other_mark in cell:
            return f"{cell!r} has {other_mark!r}, but the decimal mark in this file is {mark!r}"
        return None
    if _GROUPED.fullmatch(cell):
        return f"{cell!r} has a thousands separator; save the numbers without one"
    return f"{cell[:_QUOTED_CHARACTERS]!r} is not a number"


def _advice(line: Line, table: Table, cell: str, is_first_column: bool) -> str:
    """Say how to pass over a word in the first row, which may be a name or a label that was not recognised."""
    if line is not table.lines[0] or not cell or is_number(cell) or _GROUPED.fullmatch(cell):
        return ""
    advice = ""
    if set(table.cells(line.text)) == {"-"}:  # spreadsheets also write a zero so
        advice += "; if this line gives the units, begin it with #"
    elif not table.names:
        advice += "; if this line is a title or a header, begin it with # or pass header=True (--header)"
    has_more_columns = len(table.cells(line.text)) > 1
    if is_first_column and has_more_columns and not table.has_labels and not is_meant_as_number(cell):
        advice += "; if this column holds row labels, pass row_labels=True (--row-labels)"
    return advice


def _check_widths(rows: list[HostArray], table: Table) -> None:
    widths = [len(row) for row in rows]
    usual, _ = Counter(widths).most_common(1)[0]
    # A last column that is empty is only a stray separator, unless the header names it or a row fills it.
    full = max(widths)
    if all(table.names):
        full = max(full, len(table.names))

    for line, width in zip(table.lines, widths, strict=True):
        if width < full and len(table.cells(line.text)) == full:
            raise ValueError(f"line {line.number}, column {table.skip + width + 1}: the cell is empty")
        if width != usual:
            other = table.lines[widths.index(usual)]
            fault = f"line {line.number}: the rows differ in length: {width} here, and {usual} on line {other.number}"
            if line is table.lines[0] and not table.names:
                fault += "; if this line is a header, pass header=True (--header)"
            raise ValueError(fault)
