"""This module reads and writes users' own readout tables, as .npy or CSV files.

A file holds either a look-up table, which gives the value that each level is read as, or a P_map,
which gives the probability of each reading for each level. Throughout, `size` is the number of
cells in an array, which has `size + 1` levels.
"""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.data.delimited_text import Row, number
from capmin_compiler.data.readers.arrays import read_npy
from capmin_compiler.data.text import read_bytes
from capmin_compiler.hardware.tables.table_detection import label_number, read_rows
from capmin_compiler.ops.errors import CapminWarning, DataError, OptionError, require
from capmin_compiler.ops.readout import Readout

ReadoutSource = PathLike | Readout | NDArray[Any]
MappingSource = ReadoutSource | Sequence[ReadoutSource] | Mapping[str, ReadoutSource]
"""A mapping is one table for all layers, one table per layer in order, or tables by layer name."""

Numbers = NDArray[np.float64]

VALUES_HEADER = "level/value"
"""This text in a CSV file's top left cell says that the header gives each column's value."""

_ROUNDING = 0.03


def _is_levels(values: Sequence[float | None], count: int) -> bool:
    """Return whether the values are exactly 0 to `count - 1`, in any order."""
    return len(values) == count and set(values) == set(range(count))


def _from_table(table: Numbers, names: Sequence[str]) -> Readout:
    """Return the deterministic readout of a look-up table. `names` label its entries in errors."""
    for name, value in zip(names, table, strict=True):
        require(
            0 <= value < len(table),
            f"{name} reads as {value:g}. Give a level from 0 to {len(table) - 1}.",
        )
    return Readout.from_table(table)


def _from_matrix(matrix: Numbers, values: Numbers, names: Sequence[str]) -> Readout:
    """Return the readout of a matrix of probabilities, percentages or counts, one row per level.

    `values` gives the reading of each column, and `names` label the rows in errors. A matrix that
    appears to be transposed is refused.
    """
    for name, row in zip(names, matrix, strict=True):
        require(np.all(np.abs(row) < 1e100), f"{name} holds NaN or infinity. Give plain numbers.")
        require(
            row.min() >= 0,
            f"{name} has the negative entry {row.min():g}. Give probabilities or counts.",
        )
        require(
            row.any(),
            f"{name} is empty: all its entries are 0. Every level must read as something; if the"
            " levels are the columns, transpose the matrix.",
        )
    sums = matrix.sum(axis=1)
    totals = matrix.sum(axis=0)
    if not np.array_equal(matrix, np.rint(matrix)):
        whole = 10.0 ** np.rint(np.log10(np.median(sums)))
        worst = int(np.abs(sums - whole).argmax())
        by_column = np.allclose(matrix.sum(axis=0)[matrix.any(axis=0)], whole, rtol=_ROUNDING)
        require(
            abs(sums[worst] - whole) <= _ROUNDING * whole,
            f"{names[worst]} sums to {sums[worst]:g}, not {whole:g}. "
            + (
                "The columns do, so transpose the matrix."
                if by_column
                else "Give probabilities, percentages or whole counts."
            ),
        )
    else:
        require(
            np.ptp(sums) <= _ROUNDING * sums.max() or np.ptp(totals) > _ROUNDING * totals.max(),
            f"Its columns each count {totals.max():g} reads, and its rows do not. A row is a true"
            " level, so transpose the matrix.",
        )
    return Readout(matrix / sums[:, None], values)


def _from_array(array: NDArray[Any], size: int, layers: int) -> list[Readout]:
    """Return the readouts in an array: one table or square matrix, or one for each layer."""
    count = size + 1
    names = [f"Row {level}" for level in range(count)]
    require(array.dtype.kind in "biuf", f"It holds {array.dtype}. Give real numbers.")
    if array.shape in ((count,), (count, 1), (1, count)):
        return [_from_table(array.astype(np.float64).ravel(), names)]
    if array.shape == (count, count):
        return [_from_matrix(array.astype(np.float64), np.arange(count, dtype=np.float64), names)]
    require(
        array.shape in ((layers, count), (layers, count, count)),
        f"It has the shape {list(array.shape)}. An array of {size} needs [{count}] or [{count},"
        f" {count}], or {layers} of those, one for each layer; mend the table or --array-size.",
    )
    return [_from_array(table, size, 0)[0] for table in array]


def _numbers(row: Row, cells: list[str]) -> list[float]:
    """Return the values of these cells of `row`, or raise an OptionError if one is not a number."""
    values = [number(cell) for cell in cells]
    require(any(cells), f"The row in line {row.line} is empty. Every level must read as something.")
    for cell, value in zip(cells, values, strict=True):
        require(
            value is not None,
            f"The row in line {row.line} "
            + (f"holds {cell[:30]!r}." if cell else "is short or has an empty cell.")
            + " Give a plain number in every cell.",
        )
    return [value for value in values if value is not None]


def _without_headers(rows: list[Row], count: int) -> tuple[list[Row], list[float] | None]:
    """Return the rows of data, and the value of each column if a header gives them."""
    columns = None
    while len(rows) > 1:
        corner, *rest = rows[0].cells
        last = [number(cell) for cell in rows[0].cells[-count:]]
        if corner == VALUES_HEADER:
            columns = _numbers(rows[0], rest)
        elif _is_levels(last, count) and (len(rest) == count or len(rows) != count or count > 8):
            columns = [value for value in last if value is not None]
        elif label_number(corner) is not None and (rest or len(rows) != count + 1 or corner != "0"):
            break  # data starts here; titles and pandas' lone column name 0 are skipped
        rows = rows[1:]
    return rows, columns


def _from_level_0(rows: list[Row], size: int) -> list[Row]:
    """Add a row for level 0 to a table that starts at level 1, as SPICE-Torch's tables do.

    Level 0 is then read as level 1 is, and a warning says so.
    """
    body = rows[-size:]
    levels = [label_number(row.cells[0]) for row in body]
    above = rows[-size - 1].cells if len(rows) > size else [""]
    if len(body[0].cells) < 2 or levels != list(range(1, size + 1)) or label_number(above[0]) == 0:
        return rows
    message = "The --mapping table starts at level 1, so level 0 is taken to read as level 1 does."
    warnings.warn(message, CapminWarning, stacklevel=2)
    rows = [*rows[:-size], Row(body[0].line, ["0", *body[0].cells[1:]]), *body]
    if len(body[0].cells) == size + 1 > 2 and above[0] != VALUES_HEADER:
        values = [str(level) for level in range(1, size + 1)]
        numbered = all(number(cell) is not None for cell in above[1:]) and len(above) > 1
        return [Row(0, [VALUES_HEADER, *(above[1:] if numbered else values)]), *rows[-size - 1 :]]
    return rows


def _from_rows(rows: list[Row], size: int) -> Readout:
    """Return the readout in a text table, which may have a header and an index column."""
    count = size + 1
    rows, columns = _without_headers(_from_level_0(rows, size), count)
    if len(rows) == 1 and len(rows[0].cells) - (number(rows[0].cells[0]) is None) == count:
        table = np.array(_numbers(rows[0], rows[0].cells[-count:]))[
            np.argsort(columns or range(count))
        ]
        return _from_table(
            table, [f"Level {level} in line {rows[0].line}" for level in range(count)]
        )

    width = len(columns) if columns else 1 if len(rows[0].cells) <= 2 else count
    index = [label_number(row.cells[0]) for row in rows]
    indexed = len(rows[0].cells) == width + 1
    for row in rows:
        _numbers(row, row.cells[indexed:])
    missing = sorted(set(range(count)) - set(index)) if indexed else []
    require(
        len(rows) == count,
        f"It has {len(rows)} rows of numbers, from line {rows[0].line} to {rows[-1].line}"
        + (f", and no row for level {missing[0]}" if missing else "")
        + f". An array of {size} needs {count}, one a level; mend the table or --array-size.",
    )
    require(
        indexed
        or (
            len(rows[0].cells) == width
            and (width == 1 or count <= 3 or not _is_levels(index, count))
        ),
        f"The row in line {rows[0].line} has {len(rows[0].cells)} cells. An array of {size} needs"
        f" 1 or {count}, after an optional column of levels; mend the table or --array-size.",
    )
    require(
        not missing,
        f"Its first column has no row for level {min(missing, default=0)}. Number the rows 0 to"
        f" {size} there, and use decimal points if commas part the cells.",
    )
    if indexed:
        rows = sorted(rows, key=lambda row: label_number(row.cells[0]) or 0)
    names = [f"Row {level} (line {row.line})" for level, row in enumerate(rows)]
    grid = np.array([_numbers(row, row.cells[indexed:]) for row in rows])
    if width == 1 and not columns:
        if not indexed and index == list(range(count)):
            message = (
                "The --mapping table holds only the levels, so each reads as itself. If a column"
                " of readings is missing, add it."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        return _from_table(grid[:, 0], names)
    return _from_matrix(grid, np.array(columns or range(count), np.float64), names)


def _read(table: ReadoutSource, size: int, layers: int) -> list[Readout]:
    """Return the readouts of one source, which is a Readout, an array or a file."""
    if isinstance(table, Readout):
        require(
            table.array_size == size,
            f"The Readout is for an array of {table.array_size}. Set array_size to that.",
        )
        return [table]
    if not isinstance(table, str | os.PathLike):
        return _from_array(np.asarray(table), size, layers)
    path = Path(table)
    is_npy = read_bytes(path).startswith(b"\x93NUMPY")
    try:
        return (
            _from_array(read_npy(path), size, layers)
            if is_npy
            else [_from_rows(read_rows(path), size)]
        )
    except DataError as error:
        raise OptionError(error) from error
    except OptionError as error:
        raise OptionError(error if str(path) in str(error) else f"{path}: {error}") from error


def load_readouts(source: MappingSource, size: int, names: Sequence[str]) -> list[Readout]:
    """Return one Readout for each of the named layers, whose arrays have `size` cells."""
    if isinstance(source, Mapping):
        require(
            source.keys() == set(names),
            f"--mapping names the layers {list(source)}, but the lowered layers are {list(names)}."
            " Give one table for each.",
        )
        source = [source[name] for name in names]
    tables = [source] if isinstance(source, str) or not isinstance(source, Sequence) else source
    if tables and all(isinstance(entry, int | float) for entry in tables):
        tables = [np.array(tables)]
    readouts = [readout for table in tables for readout in _read(table, size, len(names))]
    require(
        len(readouts) in (1, len(names)),
        f"--mapping gives {len(readouts)} tables for {len(names)} lowered layers. Give one for"
        " all, or one for each.",
    )
    if set(readouts) == {Readout.clipping(size, 0, size)}:
        message = (
            "--mapping reads every level exactly. Check that the table has its column of values."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    return readouts * (len(names) // len(readouts))


def to_csv(readout: Readout) -> str:
    """Return the readout's P_map as CSV text, with a header row and an index column."""
    levels = readout.reads_levels
    matrix, values = (
        (readout.square(), range(len(readout.p_map))) if levels else (readout.p_map, readout.values)
    )
    lines = [["level" if levels else VALUES_HEADER, *(f"{value:.12g}" for value in values)]]
    lines += [[str(level), *(f"{p:.9g}" for p in row)] for level, row in enumerate(matrix)]
    return "".join(",".join(line) + "\n" for line in lines)


def to_npy(readouts: Sequence[Readout]) -> bytes:
    """Return the content of a .npy file that holds the readouts of all layers.

    It holds square P_maps, or look-up tables if the values are not levels. If all layers have the
    same readout, it is stored once.
    """
    square = all(readout.reads_levels for readout in readouts)
    require(
        square or all(readout.is_deterministic for readout in readouts),
        "A .npy matrix cannot hold readings that are not levels. Export to .csv instead.",
    )
    arrays = np.array([r.square() if square else r.likeliest for r in readouts], np.float64)
    stream = io.BytesIO()
    np.save(stream, arrays[0] if len(set(readouts)) == 1 else arrays)
    return stream.getvalue()
