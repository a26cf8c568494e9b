"""Where the titles and the header of delimited text end, and its numbers begin."""

import re

from ._contents import Notes
from ._lines import Line, counts_from, filled_cells, is_meant_as_number, split

SETTLE_HEADER = "say which with header=True or False (--header or --no-header on the command line)"

# A number that words follow. The start of a date, a time or a word like "3D" is none.
_LEADING_NUMBER = re.compile(
    r'[\s"]*(?P<number>[-+−]?(?>(\d+[.,]?\d*|\.\d+)([ed][-+]?\d+)?|inf(inity)?))(?!\w|[-./:]\d)', re.IGNORECASE
)
# What a title may well begin with, as in "2024 results", "1. Loads" and "Inf norm".
_OPENS_TITLE = re.compile(r"\d+[.,]?|inf(inity)?", re.IGNORECASE)


def count_heading(lines: list[Line], separator: str, header: bool | None, labelled: bool, notes: Notes) -> int:
    """Count the lines above the numbers.

    `header` is the caller's word, or None to detect one. `labelled` is true if the caller declares row labels.
    """
    if not lines:
        return 0
    width = len(filled_cells(lines[-1].text, separator))
    titles = _count_titles(lines, separator, width)
    below = lines[titles:]
    has_names = titles > 0 and len(filled_cells(lines[titles - 1].text, separator)) == width

    if header is False:
        # Titles are still passed over, but a line with a cell for each column must be numbers.
        return titles - 1 if has_names else titles
    if _numbers_columns_beside_labels(below, separator):
        return titles + 1

    is_numbered = _numbers_columns(below, separator, labelled)
    if header:
        # Words above the numbers are the header that was meant, unless they only title pandas' 0, 1, 2, ...
        first_row_is_header = titles == 0 or (is_numbered and not has_names)
        return titles + 1 if first_row_is_header else titles

    if width == 1:
        _question_titles(lines[:titles], notes)
    if is_numbered:
        _question_numbering(below, separator, has_names, notes)
    return titles


def _count_titles(lines: list[Line], separator: str, width: int) -> int:
    """Count the lines of words at the top. One that may be a mistyped first row is left in, to be refused."""
    titles = 0
    for i, line in enumerate(lines):
        cells = filled_cells(line.text, separator)
        words = sum(not is_meant_as_number(cell) for cell in cells)
        is_all_words = words > 0 and words + cells.count("-") == len(cells)  # in a row of units, a dash stands for none
        is_mostly_words = 2 * words >= len(cells)
        if is_all_words:
            titles = i + 1
        elif cells and is_meant_as_number(cells[0]):
            break
        elif titles == i and is_mostly_words and len(cells) != width:  # such as "Exported 2 May"
            titles = i + 1
    return titles


def _question_titles(titles: list[Line], notes: Notes) -> None:
    """Above a single column, a title that begins with a number may be an entry with an unmarked remark."""
    for line in titles:
        match = _LEADING_NUMBER.match(line.text)
        if match is None:
            continue
        doubt = f"line {line.number}: {line.text.strip()[:40]!r} may be a title, or a number with a remark"
        advice = "put # before a remark, or for a title pass header=True (--header on the command line)"
        if not _OPENS_TITLE.fullmatch(match["number"]):
            raise ValueError(f"{doubt}; {advice}")
        notes.doubts.append(f"{doubt}, and was skipped; {advice}")


def _numbers_columns_beside_labels(lines: list[Line], separator: str) -> bool:
    """Recognise pandas' header ``,0,1,2``, whose empty first cell shows that it is no row of numbers."""
    if len(lines) < 2:
        return False
    first = split(lines[0].text, separator)
    second = split(lines[1].text, separator)
    if len(first) < 2 or len(first) != len(second):
        return False
    return not first[0] and bool(second[0]) and counts_from(0, first[1:])


def _numbers_columns(lines: list[Line], separator: str, labelled: bool) -> bool:
    """Recognise ``0,1,2``, which pandas writes for columns without names, and which may also be a row of numbers."""
    if len(lines) < 2:
        return False
    first = filled_cells(lines[0].text, separator)
    second = filled_cells(lines[1].text, separator)
    if len(first) != len(second):
        return False
    candidates = [first]
    if labelled:
        candidates.append(first[1:])  # the name of the index comes first
    # A lone 0 is how many a vector begins.
    return any(len(cells) > 1 and counts_from(0, cells) for cells in candidates)


def _question_numbering(lines: list[Line], separator: str, has_names: bool, notes: Notes) -> None:
    doubt = f"line {lines[0].number}: 0, 1, ... may be column numbers or the first row"
    is_spelled_unlike_the_next = all("." in cell for cell in split(lines[1].text, separator))
    if is_spelled_unlike_the_next:
        raise ValueError(f"{doubt}; {SETTLE_HEADER}")
    if not has_names:
        notes.doubts.append(f"{doubt}, and was read as a row; {SETTLE_HEADER}")
