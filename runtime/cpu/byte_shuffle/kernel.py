"""This module emits the core of the byte-shuffle kernel, which computes one register block.

A register block is the few samples (rows) and vectors of channels that are computed together in
registers. For each tile, the kernel counts the matching cells (`popcount.py`), turns that level
into a small integer code (`cpu/readout.py`) and adds the code to the total (`sums.py`).
"""

import itertools
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from capmin_compiler.ops.draws import TILE_STEP
from capmin_compiler.runtime.cpu.byte_shuffle.loops import Block, LoopIndices
from capmin_compiler.runtime.cpu.byte_shuffle.popcount import LevelCounter
from capmin_compiler.runtime.cpu.byte_shuffle.sums import BYTE, RUN, Accumulator
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, block_of
from capmin_compiler.runtime.cpu.readout import ReadoutEmitter, advanced, hashed
from capmin_compiler.runtime.cpu.vectors import (
    F32,
    U8,
    U16,
    U32,
    KernelBuilder,
    Pointer,
    Value,
    Variable,
)

_Array = TypeVar("_Array")
_Number = TypeVar("_Number")


class Arguments(NamedTuple, Generic[_Array, _Number]):
    """This tuple holds the arguments of the byte-shuffle kernel.

    The fields are arrays and ints in Python, and `Pointer` and `Value` objects while the kernel is
    emitted.

    A *tile* is the part of a dot product that fits on the analog array, and a *step* is four or two
    of its cells. With s for a tile's sum and a for the array size, its *level* is (s + a) // 2 and
    its *parity* is (s + a) % 2. A *neuron* (readout circuit) reads the level as a small integer,
    the *code*. A *burst* is as many tiles as can have their codes added in a byte. Totals are
    fixed-point numbers in units of 1 / ONE (1 / 256). A register block is the few samples and
    output channels that are computed together in vector registers.

    Attributes:
        weights: The packed weights, as [register block, step, channel].
        step_tables: The dot-product tables from `popcount.step_tables`.
        read_tables: The arrays that `ReadoutEmitter.read` takes.
        neurons: Each lane's neuron record, as [vector, tile, entry, lane].
        neurons_per_lane, neurons_per_tile: The strides of `neurons`.
        stuck: What stuck cells add to each tile's dot product, as [vector, tile, lane].
        scale, bias: The factor and offset that turn each channel's total into a float.
        padding: 1 for the channels that only fill up a register block, and 0 for real ones.
        tiles, steps, burst: The tiles of an output, the steps of a tile and the tiles of a burst.
        odd: 1 if the array size is odd.
        low, last_row: The counted level that maps to row 0 of the read tables, and the highest row.
        code_weight, parity_weight: What one unit of a code, and a parity of 1, add to a total.
        base: The constant part of every total.
        bins: The number of histogram bins, of which the last takes the padding.
        cells: The offset from a window's corner to each cell.
        corners: The offset of the window's corner at each output position.
        positions: The number of output positions.
        block: The size in bytes of one block of 32 samples of the input.
        planes: The packed signs of the input.
        images: The number of real images.
        packed: Scratch memory for `LevelCounter.pack`.
        row_keys, row_factors, channel_keys: The inputs of the random draws (see `ops.draws`).
        counts: The histogram that the kernel adds to.
    """

    weights: _Array
    step_tables: _Array
    read_tables: tuple[_Array, ...]
    neurons: _Array
    neurons_per_lane: _Number
    neurons_per_tile: _Number
    stuck: _Array
    scale: _Array
    bias: _Array
    padding: _Array
    tiles: _Number
    steps: _Number
    burst: _Number
    odd: _Number
    low: _Number
    last_row: _Number
    code_weight: _Number
    parity_weight: _Number
    base: _Number
    bins: _Number
    cells: _Array
    corners: _Array
    positions: _Number
    block: _Number
    planes: _Array
    images: _Number
    packed: _Array
    row_keys: _Array
    row_factors: _Array
    channel_keys: _Array
    counts: _Array


class _BlockContext(NamedTuple):
    """This tuple holds what the methods of `SubMacBody` need to emit one register block.

    A register block is the few samples and output channels that are computed together in vector
    registers. `row` and `channel` are the first of each.
    """

    code: KernelBuilder
    a: Arguments[Pointer, Value]
    place: LoopIndices
    row: Value
    channel: Value


@dataclass(frozen=True)
class SubMacBody:
    """A SubMacBody emits the arithmetic of an analog layer, as a `LoopBody` (see `loops.py`).

    It splits each dot product into array-sized *tiles*. For each tile it counts the inputs that
    match their weights (the *level*), reads that level as a small integer (the *code*), and adds
    the code to a total. A register block is the few samples and output channels that are computed
    together in vector registers.

    The fields select the variant that is compiled.

    Attributes:
        counting: How a tile's level is counted.
        reading: How a level becomes a code.
        rows: The number of samples in a register block.
        vectors: The number of vectors of channels in a register block.
        lanes: The number of bytes in a vector.
        several_runs: Whether the layer has more than `RUN` tiles.
        alternate: Whether odd tiles are subtracted. Such a tile adds its code's complement, and
            `Arguments.base` removes the constant that this introduces.
        stuck: Whether the chip has stuck cells.
        by_sum: Whether the read tables tell apart the two sums of a level (see `ReadTables`).
        in_strips: Whether consecutive images draw from one generator (see `ops.draws`).
        histogram: Whether the kernel also counts how often each level occurs.
    """

    counting: LevelCounter
    reading: ReadoutEmitter
    rows: int
    vectors: int
    lanes: int
    several_runs: bool
    alternate: bool
    stuck: bool
    by_sum: bool
    in_strips: bool
    histogram: bool = False

    @property
    def width(self) -> int:
        """Return the number of channels in a register block."""
        return self.vectors * self.lanes

    @property
    def _counts_parity(self) -> bool:
        """Return whether the parity must be counted separately for each channel.

        With zero weights it differs between channels, so `LevelCounter.pack` cannot compute it.
        """
        return self.counting.cells == 2

    def at(self, code: KernelBuilder, place: LoopIndices, arguments: Any) -> Block:
        """Emit the packing of one position's inputs, and return the emitter of its blocks."""
        a = Arguments[Pointer, Value](*arguments)
        a = a._replace(steps=self.counting.steps_in(code, a.steps))
        source = block_of(a.planes, place.sample, a.block)
        cells = a.cells + place.group * a.tiles * a.steps * self.counting.cells
        parities = self.counting.pack(
            code,
            source + a.corners[place.position],
            cells,
            a.tiles,
            a.steps,
            a.odd,
            self.alternate,
            a.packed,
        )
        starts = code.scratch(U32, SAMPLES)
        starts.store(parities * (0 if self._counts_parity else a.parity_weight) + a.base)

        def block(row: Value, channel: Value) -> list[list[Value]]:
            totals = [
                [Variable(starts[row + r].repeat(self.lanes)) for _ in range(self.vectors)]
                for r in range(self.rows)
            ]
            with code.loop(a.tiles if self.several_runs else 1, step=RUN) as first:
                self._add_run(_BlockContext(code, a, place, row, channel), first, totals)
            offsets = [channel + v * self.lanes for v in range(self.vectors)]
            return [
                [
                    total.value.to(F32) * (a.scale + c).load(self.lanes)
                    + (a.bias + c).load(self.lanes)
                    for total, c in zip(vectors, offsets, strict=True)
                ]
                for vectors in totals
            ]

        return block

    def _add_run(self, at: _BlockContext, first: Value, totals: list[list[Variable]]) -> None:
        """Emit the loop over the run of tiles that starts at `first`, and add it to `totals`."""
        code = at.code
        a = at.a
        classes = self.reading.largest + (BYTE,) * self._counts_parity
        sums = [
            [[Accumulator(code, size) for size in classes] for _ in vectors] for vectors in totals
        ]
        last = (first + RUN).minimum(a.tiles)
        with code.loop(last, start=first, step=a.burst) as start:
            with code.loop((start + a.burst).minimum(last), start=start) as tile:
                self._add_tile(at, tile, sums)
            for running in (running for vectors in sums for parts in vectors for running in parts):
                running.carry()

        factors = [a.code_weight << 8 * part for part in range(len(self.reading.largest))]
        for r, v in np.ndindex(self.rows, self.vectors):
            for running, factor in zip(sums[r][v], [*factors, a.parity_weight], strict=False):
                totals[r][v].value = totals[r][v].value + running.total() * factor

    def _add_tile(
        self, at: _BlockContext, tile: Value, sums: list[list[list[Accumulator]]]
    ) -> None:
        """Emit the code that counts and reads one tile, and adds the result to `sums`."""
        code, a, place, row, channel = at
        packed = a.packed + tile * a.steps * SAMPLES + row
        weights = a.weights + (channel * a.tiles + tile * self.width) * a.steps
        shape = (self.rows, self.vectors)
        # Each block of rows prefetches its share of the weights that the next channels will need.
        tile_bytes = a.steps * self.width
        ahead = weights + tile_bytes * a.tiles + (tile_bytes * row >> SAMPLES.bit_length() - 1)
        for line in range(0, self.counting.steps * self.width * self.rows // SAMPLES, 64):
            (ahead + line).prefetch()
        lanes = (channel + v * self.lanes for v in range(self.vectors) if self.stuck)
        stuck = [(a.stuck + lane * a.tiles + tile * self.lanes).load(self.lanes) for lane in lanes]
        counted = self.counting.count(code, a.step_tables, packed, weights, a.steps, shape, stuck)
        vectors = itertools.chain.from_iterable(counted)
        for (r, v), (level, parity) in zip(np.ndindex(shape), vectors, strict=True):
            sample = place.sample + row + r
            lane = channel + v * self.lanes
            if self.histogram:
                self._count_levels(code, a, level, sample, lane)
            draws = None
            if self.reading.span:
                own = sample * a.positions + place.position
                key = a.row_keys[own] + tile.to(U32) * TILE_STEP
                draws = hashed((a.channel_keys + (lane >> 2)).load(self.lanes // 4) ^ key)
                draws = advanced(draws, a.row_factors[own]) if self.in_strips else draws
            clamped = level.minus_or_zero(a.low).minimum(a.last_row)
            if self.by_sum:
                clamped = clamped.to(U16) if self.reading.kind == "gather" else clamped
                clamped = clamped + clamped + parity.to(clamped.element)
            records = a.neurons + lane * a.neurons_per_lane + tile * a.neurons_per_tile
            parts = self.reading.read(code, clamped, draws, a.read_tables, records)
            parts.append(parity)
            if self.alternate:
                parts = self._complements(parts, tile)
            for running, part in zip(sums[r][v], parts, strict=False):
                running.add(part)

    def _complements(self, parts: list[Value], tile: Value) -> list[Value]:
        """Return the parts, complemented if the tile is odd.

        A part's complement is the largest number of its size class minus the part.
        """
        tops = (*self.reading.largest, 1)
        parts = [x.to(U32) if top > 255 else x for x, top in zip(parts, tops, strict=True)]
        return [part ^ (tile & 1) * top for part, top in zip(parts, tops, strict=True)]

    def _count_levels(
        self,
        code: KernelBuilder,
        a: Arguments[Pointer, Value],
        level: Value,
        sample: Value,
        lane: Value,
    ) -> None:
        """Emit the code that adds a vector of levels to the histogram.

        Levels that fit a byte are counted two at a time, in a histogram of pairs. Lanes that hold
        padding go to the last bin.
        """
        real = (a.padding + lane).load(self.lanes) < (sample < a.images).to(U8)
        words = real.select(level, a.bins - 1).view(U16)
        if not self.counting.wide:
            words = (words >> 8) * a.bins + (words & 255)
        indices = code.scratch(U16, words.lanes)
        indices.store(words)
        with code.loop(words.lanes, step=8) as first:
            for index in range(8):
                count = a.counts + (indices + first)[index]
                count.store(count[0] + 1)
