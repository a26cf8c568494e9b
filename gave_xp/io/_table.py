"""The layout of delimited text: its separator, and which lines and columns hold the numbers."""

from typing import NamedTuple

from ._contents import Notes, TextOptions
from ._header import count_heading
from ._labels import has_row_labels
from ._lines import Line, find_separator, split, strip_comments


class Table(NamedTuple):
    """The lines of numbers in a file, and how to cut them up."""

    lines: list[Line]
    separator: str
    skip: int  # leading columns that are empty or hold row labels
    names: list[str]  # the line above the numbers, without those columns
    has_labels: bool
    notes: Notes

    def cells(self, text: str) -> list[str]:
        """Return the cells of a line that should be numbers."""
        return split(text, self.separator)[self.skip :]


def find_table(texts: list[str], options: TextOptions) -> Table:
    """Find the numbers below any titles and to the right of any row labels."""
    notes = Notes()
    lines, comments = strip_comments(texts)
    separator, lines = find_separator(lines, options.decimal)

    heading = count_heading(lines, separator, options.header, bool(options.row_labels), notes)
    body = lines[heading:]
    if not body:
        raise ValueError("the file holds no numbers")
    skip = min(_indent(line.text, separator) for line in body)

    header = None
    if heading and options.header is not False:
        header = lines[heading - 1]
    has_labels = bool(options.row_labels)
    if options.row_labels is None and header is not None:
        has_labels = has_row_labels(header, body, separator, skip, notes)
    if has_labels:
        skip += 1

    names = []
    if header is not None:
        names = split(header.text, separator)[skip:]
    notes.skipped = _describe_skipped(heading, has_labels, comments)
    return Table(body, separator, skip, names, has_labels, notes)


def _indent(text: str, separator: str) -> int:
    """Count the empty cells at the start of a line."""
    if not text.lstrip(" ").startswith((separator, '"')):
        return 0
    return next((i for i, cell in enumerate(split(text, separator)) if cell), 0)


def _describe_skipped(heading: int, has_labels: bool, comments: int) -> list[str]:
    skipped = []
    if heading:
        skipped.append(_counted(heading, "header line"))
    if has_labels:
        skipped.append("row labels")
    if comments:
        skipped.append(_counted(comments, "comment"))
    return skipped


def note_gaps(texts: list[str], table: Table) -> None:
    """Count the empty lines between the rows. In a single column, each may be a missing number."""
    stop = len(texts)
    while not texts[stop - 1]:
        stop -= 1
    if gaps := texts[table.lines[0].number : stop].count(""):
        table.notes.skipped.append(_counted(gaps, "empty line"))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
