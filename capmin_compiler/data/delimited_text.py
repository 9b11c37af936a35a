"""This module splits delimited text files and .xlsx workbooks into rows of cells.

The readers of CSV samples, readout tables and spike times all build on this module.
"""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.data.read_errors import check_expansion, reading
from capmin_compiler.data.text import encoding_of, is_workbook, plain, read_bytes
from capmin_compiler.ops.errors import DataError, OptionError, require

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

REMARKS = re.compile(r"(?i)remark|comment|note|description")
SHEET_ERROR = re.compile(r'"?#([A-Z/0]{3,8}[!?]|N/A|NV\b|#+(?=[,;\t"]))')
"""Matches what a spreadsheet saves for a failed formula or a column that is too narrow.

Such a cell starts with #, but is not a comment.
"""

Line = tuple[int, str]
"""A line is a pair of its number in the file, counted from 1, and its text."""


@dataclass(frozen=True)
class Row:
    """A row is one line of a table, split into cells.

    Attributes:
        line: The line number in the file, counted from 1.
        cells: The text of each cell.
    """

    line: int
    cells: list[str]

    @property
    def is_numeric(self) -> bool:
        """Return whether the row holds only numbers, apart from a leading label and empty cells."""
        numbers = [number(cell) is not None for cell in self.cells if cell]
        return any(numbers) and all(numbers[1:])


def number(cell: str) -> float | None:
    """Return a cell's numeric value, or None if it is not a number.

    A comma that is still in the cell after splitting is a decimal comma. A trailing % divides the
    value by 100.
    """
    text = cell.removesuffix("%").strip().lstrip("'").replace(",", ".")
    if not _NUMBER.fullmatch(text):
        return None
    return float(text) / 100 if cell.endswith("%") else float(text)


def lines_in(path: Path) -> Iterator[Line]:
    """Yield the number and text of each non-empty line, without loading the whole file.

    Lines with only delimiters are skipped, and so is a spreadsheet's "sep=" line.
    """
    with path.open("rb") as raw:
        start = raw.read(2**20)
    with path.open(encoding=encoding_of(start), errors="replace") as stream:
        for line, text in enumerate(map(plain, stream), 1):
            if text.strip(' \t\n,;|"') and not text.lstrip().startswith(("sep=", '"sep=')):
                yield line, text.rstrip("\n")


def delimiters_of(lines: list[Line]) -> list[str]:
    """Return the delimiters that may separate the cells, the most likely first.

    A delimiter must occur in most lines of the second half, so that titles and footnotes do not
    decide. A comma may be a decimal comma, so it is a candidate only if no tab, semicolon or bar
    qualifies.
    """
    later = [text for _, text in lines[len(lines) // 2 :]]
    common = [d for d in "\t;|," if 2 * sum(d in text for text in later) > len(later)]
    clear = [d for d in common if d != ","]
    return clear or [*common, " "]


def cells_of(text: str, delimiter: str) -> list[str]:
    """Split a line into cells.

    The quotes and equals signs that keep a spreadsheet from converting a cell are removed.
    """
    if delimiter == " ":
        cells = text.split()
    else:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().removeprefix("=").strip("\"'") for cell in cells]


def _sheet(path: Path, content: bytes) -> list[Row]:
    """Return the rows of the workbook's one sheet with numbers, or else of its longest sheet.

    Formulas give the values that were last saved for them.
    """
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
    """Return the file's rows, split once for each delimiter that it may have.

    Blank lines and comments are left out. A comment that matches the pattern `header` is kept as a
    row, because NumPy and SPICE tools write their headers as comments.
    """
    if is_workbook(content := read_bytes(path)):
        return [_sheet(path, content)]
    lines = []
    for line, text in lines_in(path):
        if not text.lstrip().startswith(("#", "*")) or SHEET_ERROR.match(text):
            lines.append((line, text))
        elif header and re.search(header, text):
            lines.append((line, text.lstrip("#* ")))
    try:
        splits = ([Row(n, cells_of(text, d)) for n, text in lines] for d in delimiters_of(lines))
        return [[row for row in rows if any(row.cells)] for rows in splits]
    except csv.Error as error:
        raise OptionError(f"It is not CSV ({error}). Save the table as CSV or .npy.") from error
