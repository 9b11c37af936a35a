"""Finds the block of numbers in a CSV file, as spreadsheets and SPICE tools save them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.data.text import read_text
from capmin_compiler.ops.errors import OptionError, require

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LABEL = re.compile(r"[^\W\d]+[ _=]?(\d{1,9})")
_DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def is_numeric(self) -> bool:
        """Whether it is numbers, apart from a label in front and empty cells."""
        numbers = [number(cell) is not None for cell in self.cells if cell]
        return any(numbers) and all(numbers[1:])


def number(cell: str) -> float | None:
    """A cell's value. The comma of a cell that survived splitting is a decimal comma."""
    text = cell.removesuffix("%").strip().lstrip("'").replace(",", ".")
    if not _NUMBER.fullmatch(text):
        return None
    return float(text) / 100 if cell.endswith("%") else float(text)


def label_number(cell: str) -> float | None:
    """The number in an index cell such as 7, L7 or level 7."""
    found = _LABEL.fullmatch(cell)
    return float(found[1]) if found else number(cell)


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for line, text in lines:
        cells = (
            text.split()
            if delimiter == " "
            else next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        )
        cells = [cell.strip().removeprefix("=").strip('"') for cell in cells]
        rows += [Row(line, cells)] if any(cells) else []
    return rows


def read_splits(path: Path, header: str | None = None) -> list[list[Row]]:
    """All rows but blank ones and comments, once for each delimiter that the file may have.

    A comment that matches `header` is a row all the same, as NumPy and SPICE tools write it.
    """
    lines = []
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith(("#", "*")) and header and re.search(header, text):
            lines.append((line, text.lstrip("#* ")))
        elif text.strip() and not text.lstrip().startswith(("#", "*", "sep=")):
            lines.append((line, text))
    common = [
        d for d in _DELIMITERS if d == " " or 2 * sum(d in text for _, text in lines) >= len(lines)
    ]
    # A comma may be a decimal comma, so it delimits only if nothing else clearly does.
    candidates = [d for d in common if d not in ", "] or common
    try:
        return [_split(lines, delimiter) for delimiter in candidates]
    except csv.Error as error:
        raise OptionError(f"It is not CSV ({error}). Save the table as CSV or .npy.") from error


def read_rows(path: Path) -> list[Row]:
    """The rows from the first numeric one on, without empty margins."""
    rows = max(read_splits(path), key=lambda rows: sum(row.is_numeric for row in rows))
    numeric = [index for index, row in enumerate(rows) if row.is_numeric]
    require(
        numeric,
        "It holds no row of numbers alone. Save only the table, with at most a header row and a"
        " first column of levels.",
    )
    # Text below the last numbers is a footnote, unless it holds numbers too: then it may be a row.
    last = max(
        i for i, row in enumerate(rows) if any(number(cell) is not None for cell in row.cells)
    )
    first, above = numeric[0], rows[numeric[0] - 1].cells
    if first and len(above) == len(rows[first].cells) > 1 and number(above[0]) == 0:
        first -= 1  # level 0 with a bad cell, not a title
    rows = rows[first : last + 1]
    used = [index for row in rows for index, cell in enumerate(row.cells) if cell]
    start, stop = min(used), max(used) + 1
    return [Row(row.line, (row.cells + [""] * stop)[start:stop]) for row in rows]
