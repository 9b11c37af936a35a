"""Defines `Table`, and lays one out for a terminal of 80 columns without breaking a number."""

import re
from dataclasses import dataclass
from itertools import zip_longest

from rich.cells import cell_len, chop_cells

from capmin_compiler.common.text import printable

WIDTH = 80

_GAP = "  "
_NARROWEST_PROSE = 30
_WIDEST_NAME = 44


@dataclass(frozen=True)
class Table:
    """Holds a table whose cells are already formatted as text.

    Attributes:
        title: The line above the table.
        header: The heading of each column.
        rows: The cells, row by row.
        text_columns: How many leading columns hold text. The others hold numbers.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def _wrapped(text: str, width: int) -> list[str]:
    """Wrap text at spaces into lines of at most `width` columns.

    If double spaces separate entries, as in "12: 0.5  13: 0.5", it wraps only at those.
    """
    if cell_len(text) <= width:
        return [text]
    lines = [""]
    gap = _GAP if _GAP in text else " "
    for word in re.split(f"{gap}+", text):
        if lines[-1] and cell_len(lines[-1] + gap + word) <= width:
            lines[-1] += gap + word
        else:
            lines += chop_cells(word, width)
    return lines[1:] or [""]


def _total(widths: list[int]) -> int:
    """Return the width of these columns together, with the gaps between them."""
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(header: list[str], rows: list[list[str]], text_columns: int) -> list[int]:
    """Return each column's width. To fit, headings wrap first, and then the widest text columns."""
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    for index in sorted(range(len(widths)), key=lambda index: -cell_len(header[index])):
        least = max(map(cell_len, ["", *header[index].split(), *(row[index] for row in rows)]))
        widths[index] = max(least, widths[index] - max(0, _total(widths) - WIDTH))
    for index in sorted(range(text_columns), key=lambda index: -widths[index]):
        prose = any(" " in row[index] for row in rows)
        least = min(widths[index], _NARROWEST_PROSE if prose else _WIDEST_NAME)
        widths[index] = max(least, widths[index] - max(0, _total(widths) - WIDTH))
    return widths


def _parts(widths: list[int]) -> list[list[int]]:
    """Split the column indices into groups that fit the terminal, to be printed one below another.

    Every group repeats the first column.
    """
    parts = [[0]]
    for index in range(1, len(widths)):
        if len(parts[-1]) > 1 and _total([widths[i] for i in (*parts[-1], index)]) > WIDTH:
            parts.append([0])
        parts[-1].append(index)
    return parts


def lines_of(table: Table) -> list[str]:
    """Return the lines that show a table in a terminal."""
    header, *rows = ([printable(cell) for cell in row] for row in (table.header, *table.rows))
    widths = _widths(header, rows, table.text_columns)
    lines = _wrapped(printable(table.title), WIDTH)

    def padded(cell: str, index: int) -> str:
        gap = " " * (widths[index] - cell_len(cell))
        return cell + gap if index < table.text_columns else gap + cell

    for part in _parts(widths):
        for row in (header, ["-" * width for width in widths], *rows):
            cells = [_wrapped(row[index], widths[index]) for index in part]
            for line in zip_longest(*cells, fillvalue=""):
                lines.append(_GAP.join(map(padded, line, part)).rstrip())
        lines.append("")
    return lines
