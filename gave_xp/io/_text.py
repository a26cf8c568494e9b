"""Delimited text: the numbers in a table's cells."""

import re
from collections import Counter

import numpy as np

from ._contents import Contents
from ._decode import plain_spelling
from ._table import Line, Table, find_table, is_number, split

_CHOOSE = "say which with decimal=',' or '.' (--decimal on the command line)"
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?\d+(,\d+)?([ed][-+]?\d+)?\s*", re.IGNORECASE)
_THOUSANDS_COMMA = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[-+−]?\d{1,3}([\s,.']\d{3})+([.,]\d+)?")


class AmbiguousCommaError(ValueError):
    """Every line is like ``1,5``: two whole numbers, or one and a half."""


def read_text(texts: list[str], decimal: str | None) -> Contents:
    """Read a table as a matrix. `decimal` is the decimal mark, or None to find it out."""
    if any(text.startswith("# type: ") for text in texts[:10]):
        raise ValueError("this is Octave's own text format; save it in Octave with -v7")
    table = find_table(texts, decimal)
    mark = decimal or _decimal_mark(table)
    rows = [_numbers(line, table, mark) for line in table.lines]
    _check_widths(rows, table)
    matrix = np.array(rows)
    semicolons = table.separator == ";" and matrix.shape[1] > 1
    points = any("." in line.text for line in table.lines)
    return Contents({"": lambda: matrix}, decimal_comma=mark == "," or (semicolons and not points))


def _cells(line: Line, table: Table) -> list[str]:
    return split(line.text, table.separator)[table.skip :]


def _decimal_mark(table: Table) -> str:
    lines = [line for line in table.lines if "," in line.text]
    if table.separator == "," and lines:
        named_columns = sum(map(bool, table.names)) == 2 or table.skip
        if not named_columns and all(_DECIMAL_COMMA.fullmatch(line.text) for line in table.lines):
            number, text = lines[0]
            raise AmbiguousCommaError(
                f"line {number}: {text.strip()!r} may be one number with a decimal comma, or two; {_CHOOSE}"
            )
        lines = [line for line in lines if '"' in line.text]

    doubtful = None
    for line in lines:
        for cell in _cells(line, table):
            if "," in cell and is_number(cell):
                # Semicolons are what spreadsheets use where the comma is the decimal mark.
                if (table.separator == ";" and ";" in line.text) or not _THOUSANDS_COMMA.fullmatch(cell):
                    return ","
                doubtful = doubtful or f"line {line.number}: the comma in {cell!r} may mark decimals or thousands"
    if doubtful:
        raise ValueError(
            f"{doubtful}; for decimals pass decimal=',' (--decimal on the command line), or else remove it"
        )
    return "."


def _numbers(line: Line, table: Table, mark: str) -> np.ndarray:
    cells = split(plain_spelling(line.text), table.separator)[table.skip :]
    while cells and not cells[-1]:  # a separator may end the line
        cells.pop()
    if mark == ",":
        # A point beside decimal commas may group thousands, so it is made to fail.
        cells = [cell.replace(".", "?").replace(",", ".") for cell in cells]
    try:
        row = np.array(cells, dtype=np.float64)
    except ValueError:
        raise _first_fault(line, table, mark) from None
    if not cells or np.isnan(row).any() or ("_" in line.text and "_" in "".join(cells)):  # float() reads 1_0 as 10
        raise _first_fault(line, table, mark)
    return row


def _first_fault(line: Line, table: Table, mark: str) -> ValueError:
    """Go over a line again, slowly, to say what the fast conversion met."""
    other_mark = "." if mark == "," else ","
    for column, cell in enumerate(_cells(line, table), table.skip + 1):
        if not cell:
            cause = "the cell is empty"
        elif is_number(cell) and other_mark in cell:
            cause = f"{cell!r} has {other_mark!r}, but the decimal mark in this file is {mark!r}"
        elif is_number(cell):
            continue
        elif _GROUPED.fullmatch(cell):
            cause = f"{cell!r} has a thousands separator; save the numbers without one"
        else:
            cause = f"{cell[:40]!r} is not a number"
            if line is table.lines[0] and not table.names:
                cause += "; if this line is a title or a header, begin it with #"
        return ValueError(f"line {line.number}, column {column}: {cause}")
    return ValueError(f"line {line.number}: expected numbers, got {line.text[:40]!r}")


def _check_widths(rows: list[np.ndarray], table: Table) -> None:
    widths = [len(row) for row in rows]
    usual, _ = Counter(widths).most_common(1)[0]
    # A last column that is empty is only a stray separator, unless the header names it or a row fills it.
    full = max(*widths, len(table.names) if all(table.names) else 0)
    for line, width in zip(table.lines, widths, strict=True):
        if width < full and len(_cells(line, table)) == full:
            raise ValueError(f"line {line.number}, column {table.skip + width + 1}: the cell is empty")
        if width != usual:
            other = table.lines[widths.index(usual)].number
            raise ValueError(
                f"line {line.number}: the rows differ in length: {width} here, and {usual} on line {other}"
            )
