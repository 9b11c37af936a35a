"""This module turns a vector of levels into codes, for the byte-shuffle kernel.

It is the second half of a sub-MAC, and `byte_shuffle/popcount.py` is the first. A *code* is a small
integer that stands for the value read, which is `base + step * code` (see `ReadTables`). A *row* of
the tables is a clamped level. A noisy readout also compares a 16-bit random *draw* with the row's
thresholds. The sample-parallel kernel shares `hashed` and `ByteLookup`.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.draws import FIRST_MULTIPLIER, SECOND_MULTIPLIER
from capmin_compiler.runtime.cpu.vectors import U8, U16, U32, KernelBuilder, Pointer, Value
from capmin_compiler.runtime.tables import ReadTables

Draws = tuple[Value, Value]
"""A vector of 16-bit draws is held as its low bytes and its high bytes."""

CHUNK = 16
"""One byte shuffle looks up a table of this many entries, called a chunk."""
_MAX_SHUFFLED = 3 * CHUNK
# Rounding the number of thresholds up to one of these keeps the compiled variants few.
_SPANS = (0, 1, 3, 5, 7, 11, 15, 23, 31, 47)


def chunks_of(entries: int) -> int:
    """Return the number of chunks that a table with this many entries needs."""
    return -(-entries // CHUNK)


def _byte_tables(array: NDArray[np.int32], planes: int) -> NDArray[np.uint8]:
    """Split [..., entry] into [..., byte, entry], low byte first, padded to whole chunks."""
    padded = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % CHUNK)])
    return np.ascontiguousarray(np.stack([padded >> 8 * i for i in range(planes)], -2), np.uint8)


def hashed(counter: Value) -> Draws:
    """Emit the hash of `ops.draws.draw`. Each 32-bit counter gives the draws of four channels."""
    first = counter * FIRST_MULTIPLIER
    first = first ^ (first >> 16)
    second = first * SECOND_MULTIPLIER
    return first.view(U8), (second ^ (second >> 16)).view(U8)


def advanced(draws: Draws, factor: Value) -> Draws:
    """Emit `ops.draws.advanced`, which multiplies each draw by `factor` modulo 65,537.

    Since 65,536 is -1 modulo 65,537, the result is the product's lower half minus its upper half.
    """
    low, high = (byte.view(U16) for byte in draws)
    factor = factor.repeat(low.lanes)
    found = []
    for state in ((low & 255) | (high << 8), (low >> 8) | (high & 0xFF00)):
        lower = state * factor
        upper = (state > 0).select((state.to(U32) * factor.to(U32) >> 16).to(U16), factor)
        found.append(lower - upper + (lower < upper).to(U16))
    even, odd = found
    return ((even & 255) | (odd << 8)).view(U8), ((even >> 8) | (odd & 0xFF00)).view(U8)


class ByteLookup:
    """A ByteLookup emits table look-ups for a whole vector of byte indices at once.

    The CPU's byte-shuffle instruction looks up only 16 entries, called a *chunk*. A longer table
    takes one shuffle per chunk, and each index then selects the result of its own chunk.
    """

    def __init__(self, code: KernelBuilder, index: Value, chunks: int) -> None:
        self._code = code
        self.size = chunks * CHUNK
        self._within = index & (CHUNK - 1) if chunks > 1 else index
        self._beyond = [index >= chunk * CHUNK for chunk in range(1, chunks)]

    def __call__(self, tables: Pointer, number: int = 0) -> Value:
        """Return the entries at the indices in table `number` of the consecutive `tables`."""

        def chunk(index: int) -> Value:
            table = self._code.table(tables + number * self.size + index * CHUNK)
            return self._code.look_up(table, self._within)

        found = chunk(0)
        for index, beyond in enumerate(self._beyond, 1):
            found = beyond.select(chunk(index), found)
        return found


@dataclass(frozen=True)
class ReadoutEmitter:
    """A ReadoutEmitter emits the instructions that apply a readout in the byte-shuffle kernel.

    They turn a vector of *levels* (counts of inputs that match their weights) into *codes*, the
    small integers that stand for the values read (see `ReadTables`). A *row* is a level clamped to
    the table's range, a *draw* is the random number that decides a noisy read, and a *lane* is one
    element of a vector.

    There are four methods. The kind `clip` needs no table, `shuffle` holds its tables in vectors,
    in *chunks* of 16 entries, and `gather` loads from tables of any size, one lane at a time.

    On a chip, each neuron (readout circuit) has its own table, and a shuffle cannot use a different
    table in each lane. Without draws, the kind `stairs` treats each table as a step function. It
    compares the row with each of the lane's edges (the rows at which the code changes), and adds
    the rise of every edge that is reached. With draws, the tables are concatenated and each lane
    starts at its own neuron's rows. `shuffle` then keeps only the range of rows over which a
    neuron's reading varies, which is short for a one-bit readout. `gather` keeps all rows.

    Attributes:
        kind: The method, as described above.
        largest: The upper limit of each part of a code. Part i has the weight 256**i.
        span: The number of thresholds in a row, rounded up. It is 0 without draws.
        row_chunks: The number of chunks in a table indexed by row, for `shuffle`.
        code_chunks: The number of chunks in the table of codes, for `shuffle`.
        stairs: The number of edges per neuron, rounded up, for `stairs`.
        by_neuron: Whether neurons have their own tables.
    """

    kind: Literal["clip", "shuffle", "gather", "stairs"]
    largest: tuple[int, ...]
    span: int = 0
    row_chunks: int = 0
    code_chunks: int = 0
    stairs: int = 0
    by_neuron: bool = False

    @classmethod
    def of(cls, tables: ReadTables) -> tuple["ReadoutEmitter", tuple[NDArray[Any], ...]]:
        """Choose how to read `tables`, and return that with the arrays that `read` takes."""
        top = int(tables.codes.max())
        parts = max(1, -(-top.bit_length() // 8))
        largest = (255,) * (parts - 1) + (top >> 8 * (parts - 1),)
        several = tables.neurons > 1
        if tables.is_clipping:
            return cls("clip", (top,)), (tables.codes,)
        if several and not tables.span and tables.rows <= _MAX_SHUFFLED:
            edges = np.count_nonzero(np.diff(tables.codes.reshape(-1, tables.rows)), axis=1).max()
            stairs = next(count for count in _SPANS if count >= edges)
            return cls("stairs", largest, stairs=stairs, by_neuron=True), (tables.codes,)
        rows = np.arange(tables.neurons * tables.rows)
        if several and tables.span and len(tables.codes) <= _MAX_SHUFFLED and tables.rows < 256:
            ranges = tables.own_ranges() + np.arange(tables.neurons)[:, None] * tables.rows
            rows = np.concatenate([np.arange(first, last + 1) for first, last in ranges])
        sizes = len(rows), len(tables.codes), tables.span + 1
        if max(sizes) > _MAX_SHUFFLED:
            span = 2 ** tables.span.bit_length() - 1
            arrays = tables.codes, tables.first, tables.padded_thresholds(span + 1)
            return cls("gather", (top,), span, by_neuron=several), arrays
        span = next(span for span in _SPANS if span >= tables.span)
        return cls(
            "shuffle", largest, span, chunks_of(sizes[0]), chunks_of(sizes[1]), by_neuron=several
        ), (
            _byte_tables(tables.codes, parts),
            _byte_tables(tables.first[rows], 1),
            _byte_tables(tables.padded_thresholds(span)[rows].T, 2),
        )

    def neuron_records(self, tables: ReadTables) -> NDArray[Any]:
        """Return what a lane needs to know about its neuron, as [neuron, entry].

        For `stairs`, the record holds each step's edge and the rise of each part, beginning with a
        step at row 0. For `shuffle`, it holds the first row that is kept, the number of further
        rows, and where they start in the table. Otherwise it holds the neuron's first row.
        """
        if self.kind == "shuffle":
            first, last = tables.own_ranges().T
            starts = np.cumsum(last - first + 1) - (last - first + 1)
            return np.column_stack([first, last - first, starts]).astype(np.uint8)
        if self.kind != "stairs":
            return (np.arange(tables.neurons, dtype=np.uint32) * np.uint32(tables.rows))[:, None]
        codes = tables.codes.reshape(-1, tables.rows)
        parts = np.stack([codes >> 8 * part for part in range(len(self.largest))], axis=-1)
        rises = np.diff(parts, axis=1, prepend=0).astype(np.uint8)  # bytes wrap, and so do sums
        rises = np.pad(rises, [(0, 0), (0, self.stairs), (0, 0)])
        flat = rises.max(axis=-1) == 0
        flat[:, 0] = False
        edges = np.argsort(flat, axis=1, kind="stable")[:, : self.stairs + 1, None]
        records = np.concatenate([edges, np.take_along_axis(rises, edges, axis=1)], axis=-1)
        return records.astype(np.uint8).reshape(len(codes), -1)

    def _climb(self, row: Value, records: Pointer) -> list[Value]:
        """Return the code's parts for `stairs`: the sum of the rises at all edges up to `row`."""
        size = 1 + len(self.largest)

        def entries(stair: int) -> list[Value]:
            return [(records + (stair * size + i) * row.lanes).load(row.lanes) for i in range(size)]

        _, *parts = entries(0)
        for stair in range(1, self.stairs + 1):
            edge, *rises = entries(stair)
            passed = row >= edge
            parts = [passed.select(p + rise, p) for p, rise in zip(parts, rises, strict=True)]
        return parts

    def read(
        self, code: KernelBuilder, row: Value, draws: Draws | None, arrays: Any, records: Pointer
    ) -> list[Value]:
        """Emit the readout of a vector of clamped levels, `row`, and return the code's parts.

        `arrays` come from `of`, and `records` holds the lanes' `neuron_records` as [entry, lane].
        """
        if self.kind == "stairs":
            return self._climb(row.to(U8), records)
        if self.kind != "shuffle":
            if self.by_neuron:
                row = row.to(U32) + records.load(row.lanes)
            if self.kind == "gather":
                row = self._gather(code, row.to(U32), draws, *arrays)
            return [row.to(U8) if self.largest[0] < 256 else row]
        codes, first, thresholds = arrays
        row = row.to(U8)
        if self.by_neuron:
            low, more, start = ((records + i * row.lanes).load(row.lanes) for i in range(3))
            row = row.minus_or_zero(low).minimum(more) + start
        look_up = ByteLookup(code, row, self.row_chunks)
        if draws:
            entry = self._search(code, look_up, look_up(first), thresholds, *draws)
            look_up = ByteLookup(code, entry, self.code_chunks)
        return [look_up(codes, part) for part in range(len(self.largest))]

    def _search(
        self,
        code: KernelBuilder,
        look_up: ByteLookup,
        entry: Value,
        thresholds: Pointer,
        low: Value,
        high: Value,
    ) -> Value:
        """Return `entry` plus the number of the row's thresholds that each lane's draw exceeds.

        This is a binary search without branches, in which the earlier comparisons select each
        lane's next threshold.
        """

        def fetch(byte: int, index: int, answers: list[tuple[int, Value]]) -> Value:
            if index >= self.span:
                return code.constant(U8, 255, code.lanes)
            if not answers:
                return look_up(thresholds, 2 * index + byte)
            (step, passed), *rest = answers
            return passed.select(fetch(byte, index + step, rest), fetch(byte, index, rest))

        answers: list[tuple[int, Value]] = []
        for depth in reversed(range(self.span.bit_length())):
            step = 1 << depth
            limit_low, limit_high = (fetch(byte, step - 1, answers) for byte in (0, 1))
            passed = (high > limit_high) | ((high >= limit_high) & (low > limit_low))
            entry = passed.select(entry + step, entry)
            answers.append((step, passed))
        return entry

    def _gather(
        self,
        code: KernelBuilder,
        row: Value,
        draws: Draws | None,
        codes: Pointer,
        first: Pointer,
        thresholds: Pointer,
    ) -> Value:
        """Return the codes for `gather`, with a binary search of the thresholds if it draws."""
        if draws is None:
            return code.gather(codes, row)
        low, high = draws
        draw = (high.to(U32) << 8) | low.to(U32)
        start = index = row * (self.span + 1)
        for depth in reversed(range(self.span.bit_length())):
            passed = draw > code.gather(thresholds + ((1 << depth) - 1), index)
            index = passed.select(index + (1 << depth), index)
        return code.gather(codes, code.gather(first, row) + index - start)
