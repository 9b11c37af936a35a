"""This module reads a user's table of spike times, as spreadsheets and SPICE tools save it.

The table gives the time at which the neuron fires for each level, or for each number of conducting
cells. Cells conduct on a mismatch, so level = array size - cells. A *sample* is one run over the
levels, and a *rate* is one over a spike time, or 0 if there is no spike.
"""

import math
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.data.delimited_text import REMARKS, Row, lines_in, number, read_splits
from capmin_compiler.hardware.tables.spice_outputs import spice_rows
from capmin_compiler.ops.errors import CapminWarning, OptionError, require

Numbers = NDArray[np.float64]

MAX_SAMPLES = 256
"""A table with more samples than this is reduced to this many quantiles."""

_NANOSECONDS = {"": 1e9, "m": 1e6, "u": 1e3, "µ": 1e3, "μ": 1e3, "n": 1.0, "p": 1e-3, "f": 1e-6}
_TIME_COLUMN = re.compile(r"spike_?times?(?:_?(?:in_)?([muµμnpf]?)s)?")
_WITH_UNIT = re.compile(r"(.*[\d.,]) ?(?=.)([kmuµμnpf]?)(s?)")
_FACTORS = {"k": 1e3, "m": 1e-3}
"""Scale factors for SPICE suffixes in a column that has a unit: 970m is 0.97 of that unit."""

_COUNTERS = ("", "index", "run", "step", "seed", "unnamed_0")
_NO_SPIKE = ("", "failed", "nan", "-nan", "inf", "+inf", "infinity", "∞")
_ERRORS_ALLOWED = 4.0


@dataclass(frozen=True)
class SpikeTable:
    """A spike table holds a neuron's spike time at every level, for one or more samples.

    Attributes:
        times_ns: The times as `times_ns[sample][level]`, with None for no spike.
        missing: The levels that the file does not list, whose times are interpolated or
            extrapolated.
    """

    times_ns: tuple[tuple[float | None, ...], ...]
    missing: tuple[int, ...]


@dataclass(frozen=True)
class _Columns:
    """This record says what each column of a spike table holds.

    Attributes:
        counts_cells: Whether the `level` column counts conducting cells instead of giving levels.
        level: The index of the column of levels or cells.
        time: The index of the column of spike times.
        sample: The index of the column that identifies the sample, if there is one.
        unit: The SI prefix of the time column's unit: "" for seconds, and None if it has no unit.
        others: The indices of the remaining columns, apart from counters and remarks.
    """

    counts_cells: bool
    level: int
    time: int
    sample: int | None
    unit: str | None
    others: tuple[int, ...]


def _columns(row: Row, below: list[Row]) -> _Columns | None:
    """Return the roles of the columns if `row` is the table's header, and otherwise None."""
    names = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in row.cells]
    levels = [i for i, name in enumerate(names) if name in ("cells", "level")]
    times = [(i, found) for i, name in enumerate(names) if (found := _TIME_COLUMN.fullmatch(name))]
    if not levels or not times:
        return None
    # ngspice's wrdata repeats its scale before every vector.
    copies = {(names[i], *(tuple(one.cells[i : i + 1]) for one in below)) for i in levels}
    require(
        len(times) == 1 and len({names[i] for i in levels}) == len(copies),
        f"Line {row.line} names several columns of spike times or levels. Keep one of each, with a"
        " row for each sample.",
    )
    sample = names.index("sample") if "sample" in names else None
    ((time, unit),) = times
    others = tuple(
        index
        for index, name in enumerate(names)
        if index not in (*levels, time, sample) and not (name in _COUNTERS or REMARKS.search(name))
    )
    return _Columns(names[levels[0]] == "cells", levels[0], time, sample, unit[1], others)


def _warn_of_pooling(path: Path, rows: list[Row], columns: _Columns) -> None:
    """Warn if an extra column, such as a temperature, varies among the samples of one level."""
    for index in columns.others:
        seen = defaultdict(set)
        for row in rows[1:]:
            if len(row.cells) > max(index, columns.level):
                seen[number(row.cells[columns.level])].add(row.cells[index])
        if len(values := max(seen.values(), key=len, default=set())) > 1:
            message = (
                f"{path}: its column {rows[0].cells[index][:30]!r} takes {len(values)} values at"
                " one level, and their rows are pooled as samples. If that is a temperature, a"
                " supply or a corner, keep one value in a table. If not, remove the column."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)


def _time_ns(cell: str, unit: str | None, line: int) -> float:
    """Return a cell's spike time in nanoseconds, or infinity for no spike.

    `unit` is the SI prefix of the column's unit. A unit in the cell itself takes precedence.
    """
    if cell.lower() in _NO_SPIKE:
        return math.inf
    digits = cell
    factor = 1.0
    if own := _WITH_UNIT.fullmatch(cell.lower()):
        digits, prefix, seconds = own.groups()
        if prefix == "k" or (prefix in _FACTORS and not seconds and unit not in (None, prefix)):
            factor = _FACTORS[prefix]
        else:
            unit = prefix
    value = None if cell.endswith("%") else number(digits)
    if value is None or value <= 0:
        raise OptionError(
            f"Line {line} has the spike time {cell[:30]!r}. Give a number above 0, or `failed` for"
            " no spike."
        )
    if unit is None:
        raise OptionError(
            "Its spike times have no unit. Name the column spike_time_ns, or _s or _ps."
        )
    return value * factor * _NANOSECONDS[unit]


def _by_cells(rows: list[Row], columns: _Columns, size: int) -> dict[int, dict[object, float]]:
    """Return the spike times in nanoseconds, as `result[conducting cells][sample]`."""
    found: dict[int, dict[object, float]] = defaultdict(dict)
    width = max(len(row.cells) for row in rows)
    header = rows[0]
    for row in rows[1:]:
        cells = row.cells + [""] * (width - len(row.cells))
        if row.cells == header.cells or all(number(cell) is None for cell in cells):
            continue  # a repeated header, a row of units, or a footnote
        require(
            not any(cells[len(header.cells) :]),
            f"Line {row.line} has more cells than the header. Use decimal points if commas part the"
            " cells.",
        )
        count = number(cells[columns.level])
        if count is None or count not in range(size + 1):
            raise OptionError(
                f"Line {row.line} has {cells[columns.level][:30]!r} as its level or cells. Give a"
                f" whole number from 0 to {size}, or mend --array-size."
            )
        samples = found[int(count) if columns.counts_cells else size - int(count)]
        sample = row.line if columns.sample is None else cells[columns.sample]
        require(
            sample not in samples,
            f"Line {row.line} repeats sample {sample!r:.30} at that level. Keep one corner and one"
            " capacitor in a table.",
        )
        samples[sample] = _time_ns(cells[columns.time], columns.unit, row.line)
    return found


def _grid(found: dict[int, dict[object, float]]) -> Numbers:
    """Return the times as [sample, listed cell count], with the cell counts in ascending order.

    If the levels do not all have the same samples, or have more than MAX_SAMPLES, each level's
    times are sorted and paired by rank.
    """
    columns = [found[cells] for cells in sorted(found)]
    names = list(columns[0])
    if len(names) <= MAX_SAMPLES and all(column.keys() == set(names) for column in columns):
        return np.array([[column[name] for column in columns] for name in names])
    count = min(max(map(len, columns)), MAX_SAMPLES)
    ranks = (np.arange(count) + 0.5) / count
    return np.array([np.sort(list(c.values()))[(ranks * len(c)).astype(int)] for c in columns]).T


def _check_falling(cells: list[int], rates: Numbers) -> None:
    """Raise an OptionError unless more conducting cells fire sooner, within the sampling error."""
    middle = np.median(rates, axis=0)
    errors = rates.std(axis=0) / math.sqrt(len(rates))
    allowed = _ERRORS_ALLOWED * np.hypot(errors[1:], errors[:-1])
    require(
        np.count_nonzero(middle) >= 2, "It needs spike times at two levels or more. Add some rows."
    )
    slower = np.flatnonzero(np.diff(middle) < -allowed).tolist()
    if slower or middle[-1] <= middle[0]:
        before, after = (
            (cells[slower[0]], cells[slower[0] + 1]) if slower else (cells[0], cells[-1])
        )
        raise OptionError(
            f"Its times do not fall as cells are added: {after} cells fire no sooner than {before}."
            " Cells conduct on a mismatch, so level = a - cells; check which of the two the column"
            " holds, and that row."
        )


def _filled(cells: list[int], rates: Numbers, size: int) -> Numbers:
    """Return the rates as [sample, cells], for every number of cells from 0 to `size`.

    Missing rates are interpolated or extrapolated linearly, because the rate is nearly linear in
    the number of conducting cells and is 0 if none conducts.
    """
    fired = np.flatnonzero(np.median(rates, axis=0))
    start = fired[max(0, len(fired) - 5)]
    rows = []
    for row in rates:
        slope = max(0.0, (row[-1] - row[start]) / (cells[-1] - cells[start]))
        beyond = slope * (np.arange(size + 1) - cells[-1]).clip(0)
        known = {0: 0.0} | dict(zip(cells, row, strict=True))
        rows.append(np.interp(np.arange(size + 1), list(known), list(known.values())) + beyond)
    return np.array(rows)


def _read(path: Path, size: int) -> SpikeTable:
    """Find the header, then read, check and complete the table below it."""
    splits = read_splits(path, header=r"(?i)(cells|level).*spike.?time|spike.?time.*(cells|level)")
    measured = spice_rows(list(lines_in(path)))
    for rows in splits if measured is None else [measured]:
        for index, row in enumerate(rows):
            if columns := _columns(row, rows[index + 1 :]):
                found = _by_cells(rows[index:], columns, size)
                require(found, "It has no rows below its header. Add one for each level.")
                cells = sorted(found)
                rates = 1 / _grid(found)
                _check_falling(cells, rates)
                _warn_of_pooling(path, rows[index:], columns)
                by_level = _filled(cells, rates, size)[:, ::-1].tolist()
                times = [[float(f"{1 / r:.9g}") if r else None for r in one] for one in by_level]
                missing = [level for level in range(size + 1) if size - level not in found]
                return SpikeTable(tuple(map(tuple, times)), tuple(missing))
    raise OptionError(
        "No header names its columns. Name them `cells` or `level`, `spike_time_ns` (or _s, _us,"
        " _ps) and, if there are several runs, `sample`."
    )


def read_spike_table(path: PathLike, array_size: int) -> SpikeTable:
    """Read a file of spike times for an array of `array_size` cells. Errors name the file."""
    try:
        return _read(Path(path), array_size)
    except OptionError as error:
        raise OptionError(error if str(path) in str(error) else f"{path}: {error}") from error
