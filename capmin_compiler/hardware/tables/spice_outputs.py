"""This module converts the measurements of HSPICE, LTspice and ngspice to rows under a header."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from capmin_compiler.data.delimited_text import Line, Row
from capmin_compiler.ops.errors import require

_VALUE = re.compile(r"(?i)[+-]?\.?\d.*|failed|nan")


def _table(records: Iterable[tuple[int, dict[str, str]]]) -> list[Row]:
    """Turn (line number, values by name) records into a header and rows.

    A spike time without a unit is renamed to `spike_time_s`, since these programs use seconds.
    """
    records = list(records)
    names = list(dict.fromkeys(name for _, record in records for name in record))
    header = [re.sub(r"(?i)^spike_?time$", "spike_time_s", name) for name in names]
    rows = [Row(line, [record.get(name, "") for name in names]) for line, record in records]
    return [Row(1, header), *rows]


def _hspice(lines: list[Line]) -> list[Row]:
    """Parse an HSPICE .mt0 file, which lists names and then values, wrapped at any width.

    With MEASFORM=3, commas stand between them.
    """
    words = [
        (line, word)
        for line, text in lines
        if not text.lstrip().upper().startswith(("$", ".TITLE", "*"))
        for word in text.replace(",", " ").split()
    ]
    count = next((i for i, (_, word) in enumerate(words) if _VALUE.fullmatch(word)), len(words))
    require(
        count and len(words) % count == 0,
        f"Its {len(words) - count} values do not fill rows of {count} names. Copy it again.",
    )
    names = [word for _, word in words[:count]]
    values = [word for _, word in words]
    return _table(
        (words[start][0], dict(zip(names, values[start:], strict=False)))
        for start in range(count, len(words), count)
    )


def _ltspice(lines: list[Line]) -> list[Row]:
    """Parse an LTspice log, which lists the steps' parameters and then measurements by step."""
    steps = list[tuple[int, dict[str, str]]]()
    name = None
    for line, text in lines:
        words = text.split()
        if words[0].lower() == ".step":
            steps.append((line, dict(re.findall(r"(\w+)=(\S+)", text))))
        elif words[0] == "Measurement:" and len(words) == 2:
            name = words[1]
        elif name and len(words) > 1 and words[0].isdecimal() and 0 < int(words[0]) <= len(steps):
            steps[int(words[0]) - 1][1][name] = words[1]
    return _table(steps)


def _ngspice(lines: list[Line]) -> list[Row]:
    """Parse the output of ngspice's `print`.

    It repeats the header on each page, and splits a wide table into parts, one below the other.
    If an index comes again under the same header, it belongs to the next run.
    """
    records = defaultdict[tuple[int, str], dict[str, str]](dict)
    places = dict[tuple[int, str], int]()
    printed = Counter[tuple[str, ...]]()
    names = list[str]()
    for line, text in lines:
        first, *words = text.split()
        if first == "Index":
            names = words
        elif names and first.isdecimal():
            require(len(words) == len(names), f"Line {line} does not fit its header. Print again.")
            printed[first, *names] += 1
            row = printed[first, *names], first
            records[row].update(zip(names, words, strict=True))
            places.setdefault(row, line)
    return _table((places[row], record) for row, record in records.items())


def spice_rows(lines: list[Line]) -> list[Row] | None:
    """Return the header and rows of a SPICE program's output, or None for any other file."""
    lines = [(line, text) for line, text in lines if text.split()]
    starts = [text.split()[0] for _, text in lines]
    if starts and starts[0].upper().startswith("$DATA"):
        return _hspice(lines)
    if ".step" in starts and "Measurement:" in starts:
        return _ltspice(lines)
    if "Index" in starts and any(start.startswith("-----") for start in starts):
        return _ngspice(lines)
    return None
