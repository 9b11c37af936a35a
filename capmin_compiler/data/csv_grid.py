"""Finds the block of numbers in a CSV file or a workbook, as spreadsheets and SPICE tools save
them.
"""

import csv
import io
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.data.reading import check_expansion, reading
from capmin_compiler.data.text import is_workbook, plain, read_bytes, read_text
from capmin_compiler.ops.errors import DataError, OptionError, require

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LABEL = re.compile(r"[^\W\d]+[ _=]?(\d{1,9})")
_LEVEL_COLUMN = re.compile(r"(?i)((true|input|in)[ _])?levels?|popcount|in|input")
_REMARKS = re.compile(r"(?i)remark|comment|note|description")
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


def _sheet(path: Path, content: bytes) -> list[Row]:
    """The one sheet that holds anything, with the values that its formulas last had."""
    import openpyxl

    try:
        with reading(path, "an .xlsx workbook"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_expansion(path, 32 * sum(member.file_size for member in archive.infolist()))
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                texts = (
                    ["" if v is None else plain(str(v)).strip() for v in row]
                    for row in sheet.values
                )
                sheets[sheet.title] = [
                    Row(line, row) for line, row in enumerate(texts, 1) if any(row)
                ]
    except DataError as error:
        raise OptionError(error) from error
    used = [title for title, rows in sheets.items() if any(row.is_numeric for row in rows)]
    require(
        len(used) <= 1, f"The sheets {used[:5]} all hold numbers. Save the table's sheet alone."
    )
    return sheets[used[0]] if used else max(sheets.values(), key=len, default=[])


def read_splits(path: Path, header: str | None = None) -> list[list[Row]]:
    """All rows but blank ones and comments, once for each delimiter that the file may have.

    A comment that matches `header` is a row all the same, as NumPy and SPICE tools write it.
    """
    if is_workbook(content := read_bytes(path)):
        return [_sheet(path, content)]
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


def _arranged(rows: list[Row]) -> list[Row]:
    """Where a header names the column of levels: that column first, and no column of remarks."""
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
            if _REMARKS.search(name)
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
    return not cell or (cell[0].isalpha() and cell.lower() not in ("nan", "inf", "n/a", "na"))


def read_rows(path: Path) -> list[Row]:
    """The rows from the first numeric one on, without empty margins."""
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
    first, above = numeric[0], rows[numeric[0] - 1].cells
    if first and len(above) == len(rows[first].cells) > 1 and number(above[0]) == 0:
        first -= 1  # level 0 with a bad cell, not a title
    rows = rows[first : last + 1]
    used = [index for row in rows for index, cell in enumerate(row.cells) if cell]
    start, stop = min(used), max(used) + 1
    return [Row(row.line, (row.cells + [""] * stop)[start:stop]) for row in rows]
