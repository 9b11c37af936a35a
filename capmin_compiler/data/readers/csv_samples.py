"""This module reads samples from CSV rows, as Kaggle, pandas and spreadsheets write them.

The file is read in chunks, so that memory holds the samples but never the whole text.
"""

import logging
import re
import warnings
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.delimited_text import (
    SHEET_ERROR,
    Line,
    cells_of,
    delimiters_of,
    lines_in,
    number,
)
from capmin_compiler.data.labels import LABEL_WORDS
from capmin_compiler.data.read_errors import reading
from capmin_compiler.data.readers.columns import (
    compact,
    feature_columns,
    label_column,
    pixels_or_numbers,
)
from capmin_compiler.data.text import is_workbook
from capmin_compiler.ops.errors import CapminWarning, DataError, require

_LINES_SURVEYED = 40
_CELLS_AT_ONCE = 2**20
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

_log = logging.getLogger(__name__)


def _numbers_in(cells: list[str]) -> int:
    """Count the cells that hold a number, or a spreadsheet error such as #DIV/0! instead."""
    return sum(number(cell) is not None or bool(SHEET_ERROR.match(cell)) for cell in cells)


def _is_comment(text: str) -> bool:
    return text.startswith("#") and not SHEET_ERROR.match(text)


def _header(lines: list[Line], delimiter: str) -> tuple[list[str], int]:
    """Return the column names, and the number of lines that come before the samples.

    If the file has no header, the names are "column 1", "column 2" and so on.
    """
    rows = [cells_of(text.lstrip("#" * _is_comment(text)), delimiter) for _, text in lines]
    filled = [sum(map(bool, row)) for row in rows]
    usual = int(np.median(filled[len(rows) // 2 :]))
    first = next(
        index for index, count in enumerate(filled) if count >= min(usual, max(2, usual // 2))
    )
    # A title may be as wide as the table, so the header is the last row of text before the numbers.
    start = first
    while first + 2 < len(rows) and not _numbers_in(rows[first + 1]):
        first += 1
    row = rows[first]
    for above in rows[start:first]:
        if len(above) == len(row) and any(cell.lower() in LABEL_WORDS for cell in above):
            return above, first + 1  # a row of units follows it
    numbered = [cell for cell in row if number(cell) is not None]
    counts_up = len(numbered) > 2 and numbered == [str(i) for i in range(len(numbered))]
    if counts_up or not numbered or any(cell.lower() in LABEL_WORDS for cell in row):
        return row, first + 1
    margins = [not any(one[i : i + 1] and one[i] for one in rows[first:]) for i in range(len(row))]
    return ["" if empty else f"column {i + 1}" for i, empty in enumerate(margins)], first


@dataclass
class _Reader:
    """This reader parses the rows of one CSV file chunk by chunk, and collects their labels.

    Attributes:
        path: The file, for messages.
        delimiter: The character that separates the cells.
        header: The column names.
        label: The index of the label column, if there is one.
        features: The indices of the feature columns.
        labels: The labels read so far, as text.
        decimal_marks: The decimal marks seen so far. A file must not mix points and commas.
    """

    path: Path
    delimiter: str
    header: list[str]
    label: int | None
    features: list[int]
    labels: list[str] = field(default_factory=list)
    decimal_marks: set[str] = field(default_factory=set)
    passed_over: dict[int, bool] = field(default_factory=dict)
    """Maps the number of each line that was skipped as a remark to whether it has as many cells as
    a sample. Such a line gets a warning, since it may be a damaged sample."""

    def _error(self, line: int, problem: str) -> DataError:
        return DataError(f"{self.path}: line {line} {problem}")

    def _quickly(self, lines: list[Line]) -> NDArray[np.float32] | None:
        """Parse the lines with NumPy's fast parser, or return None if they are not plain rows."""
        texts = [text for _, text in lines]
        delimiter = self.delimiter
        if any('"' in text or text.count(delimiter) != len(self.header) - 1 for text in texts):
            return None
        try:
            values = np.loadtxt(texts, np.float32, None, delimiter, usecols=self.features, ndmin=2)
        except ValueError:
            return None
        if delimiter != "," and (values != np.rint(values)).any():
            self.decimal_marks.add(".")
        if (label := self.label) is not None:
            self.labels += [
                text.split(delimiter, label + 1)[label].strip().strip("'") for text in texts
            ]
        return values

    def _number(self, cell: str, line: int, column: int) -> float:
        """Return a cell's value and record its decimal mark, or raise a DataError."""
        value = number(cell)
        if value is None or (self.delimiter == "," and _THOUSANDS.fullmatch(cell)):
            raise self._error(
                line,
                f"has {cell[:30]!r} in column {column + 1} ({self.header[column][:30]!r}). Give a"
                " plain number without thousands separators, or name a column of labels with"
                " --label.",
            )
        self.decimal_marks.update(mark for mark in ".," if mark in cell)
        return value

    def _carefully(self, lines: list[Line]) -> NDArray[np.float32]:
        """Parse the lines cell by cell, skipping remarks and repeated headers."""
        rows = []
        width = len(self.header)
        for line, text in lines:
            cells = cells_of(text, self.delimiter)
            is_note = not _numbers_in(cells) and sum(map(bool, cells)) <= min(2, width - 1)
            if cells == self.header:
                continue
            if is_note or _is_comment(text):
                self.passed_over[line] = len(cells) == width and any(cells[1:])
                continue
            if any(cells[width:]):
                raise self._error(
                    line,
                    f"has {len(cells)} cells, not {width}. Use decimal points if commas part them.",
                )
            cells += [""] * (width - len(cells))
            rows.append([self._number(cells[column], line, column) for column in self.features])
            if self.label is not None:
                self.labels.append(cells[self.label])
        return np.array(rows, np.float32).reshape(-1, len(self.features))

    def check_labels(self) -> None:
        """Refuse labels such as "3,021" in a file whose commas cannot be decimal marks."""
        if self.delimiter != "," and "." not in self.decimal_marks:
            return
        for label in filter(_THOUSANDS.fullmatch, self.labels):
            raise DataError(
                f"{self.path}: the label {label!r} seems to have a thousands separator. Save the"
                " labels as plain numbers."
            )

    def tell_of_remarks(self) -> None:
        """Warn about the skipped lines if any looks like a sample, and otherwise log them."""
        lines = [line for line, like in self.passed_over.items() if like] or list(self.passed_over)
        message = (
            f"{self.path}: {len(self.passed_over)} of its lines are taken as remarks, such as line"
            f" {min(lines, default=0)}."
        )
        if any(self.passed_over.values()):
            warnings.warn(f"{message} Mend or remove those.", CapminWarning, stacklevel=2)
        elif lines:
            _log.info(message)

    def chunk(self, lines: list[Line]) -> NDArray[Any]:
        """Return the features of these lines as [sample, feature], and append their labels."""
        values = self._quickly(lines)
        values = self._carefully(lines) if values is None else values
        if len(self.decimal_marks) > 1:
            raise self._error(
                lines[-1][0],
                "or one before it has numbers with both points and commas. Save them with one"
                " decimal mark and no thousands separators.",
            )
        return compact(values)


def read_csv(path: Path, label: str | None) -> tuple[NDArray[Any], NDArray[np.str_] | None]:
    """Return the features as [sample, feature], and the labels as text (None if absent)."""
    with reading(path, "CSV"):
        with path.open("rb") as raw:
            is_text = not is_workbook(raw.read(4))
        require(is_text, f"{path} is a workbook. Save the sheet as CSV.", DataError)
        lines = lines_in(path)
        first = list(islice(lines, _LINES_SURVEYED))
        require(first, f"{path} is empty. Give one row for each sample.", DataError)
        delimiter = delimiters_of(first)[0]
        header, skipped = _header(first, delimiter)
        column = label_column(header, label, str(path))
        surveyed = [cells_of(text, delimiter) for _, text in first[skipped:]]
        features = feature_columns(
            header,
            column,
            lambda i: 2 * sum(_numbers_in(row[i : i + 1]) for row in surveyed) < len(surveyed),
        )
        reader = _Reader(path, delimiter, header, column, features)
        require(reader.features, f"{path} has no column of features. Add them.", DataError)
        rows = chain(first[skipped:], lines)
        chunks = []
        while found := list(islice(rows, max(1, _CELLS_AT_ONCE // len(header)))):
            chunks.append(reader.chunk(found))
    require(sum(map(len, chunks)), f"{path} has no samples. Give one row for each.", DataError)
    reader.check_labels()
    reader.tell_of_remarks()
    labels = None if column is None else np.array(reader.labels)
    return pixels_or_numbers(np.concatenate(chunks)), labels
