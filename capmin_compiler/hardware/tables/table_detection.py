"""This module finds a table of levels among the titles, remarks and footnotes of a file."""

import re
from pathlib import Path

from capmin_compiler.data.delimited_text import REMARKS, Row, number, read_splits
from capmin_compiler.ops.errors import require

_LABEL = re.compile(r"[^\W\d]+[ _=]?(\d{1,9})")
_LEVEL_COLUMN = re.compile(r"(?i)((true|input|in)[ _])?levels?|popcount|in|input")


def label_number(cell: str) -> float | None:
    """Return the number in an index cell such as "7", "L7" or "level 7", or None without one."""
    found = _LABEL.fullmatch(cell)
    return float(found[1]) if found else number(cell)


def _arranged(rows: list[Row]) -> list[Row]:
    """Move the column of levels to the front and drop columns of remarks.

    The rows are returned unchanged unless a header names the column of levels.
    """
    for start, header in enumerate(rows[:-1]):
        levels = [i for i, cell in enumerate(header.cells) if _LEVEL_COLUMN.fullmatch(cell)]
        if len(levels) != 1 or len(header.cells) > len(rows[start + 1].cells) + 2:
            continue
        below = [row.cells + [""] * len(header.cells) for row in rows[start + 1 :]]
        if not any(cells[levels[0]] in ("0", "1") for cells in below):
            continue
        remarks = [
            index
            for index, name in enumerate(header.cells)
            if REMARKS.search(name)
            or (
                label_number(name) is None
                and any(cells[index] for cells in below)
                and all(_is_prose(cells[index]) for cells in below)
            )
        ]
        order = levels + [i for i in range(len(header.cells)) if i not in levels + remarks]
        if levels[0] > 0 and not header.cells[0]:  # a margin, or the index that pandas adds
            order = [index for index in order if header.cells[index]]
        if order != list(range(len(header.cells))):
            moved = (
                [*(cells[i] for i in order), *filter(None, cells[len(header.cells) :])]
                for cells in [header.cells, *below]
            )
            return [
                Row(row.line, cells)
                for row, cells in zip(rows[start:], moved, strict=True)
                if any(cells)
            ]
    return rows


def _is_prose(cell: str) -> bool:
    """Return whether a cell is empty or starts with a letter, other than "nan" and the like."""
    return not cell or (cell[0].isalpha() and cell.lower() not in ("nan", "inf", "n/a", "na"))


def read_rows(path: Path) -> list[Row]:
    """Return the rows of the table, from the first numeric row on, without empty side columns."""
    rows = max(
        map(_arranged, read_splits(path)), key=lambda rows: sum(row.is_numeric for row in rows)
    )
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
    first = numeric[0]
    above = rows[numeric[0] - 1].cells
    if first and len(above) == len(rows[first].cells) > 1 and number(above[0]) == 0:
        first -= 1  # the row above is level 0 with an invalid cell, not a title
    rows = rows[first : last + 1]
    used = [index for row in rows for index, cell in enumerate(row.cells) if cell]
    start = min(used)
    stop = max(used) + 1
    return [Row(row.line, (row.cells + [""] * stop)[start:stop]) for row in rows]
