"""This module computes the tiles' levels for the byte-shuffle kernel, with a vector popcount.

It is the first half of a sub-MAC, and `cpu/readout.py` is the second. Each byte lane of a vector is
one channel, and each byte packs the weights of one *step*: four cells, or two if weights can be
zero. The step's inputs select a 16-entry table of their dot product with every weight pattern. One
byte shuffle (a table look-up in every lane) therefore does the xor, the masking of idle cells,
whose input is 0, and the popcount.

Below, s is a tile's dot product and a is the array size. The level is (s + a) // 2, and the parity
is (s + a) % 2.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.cpu.arrays import aligned_copy
from capmin_compiler.runtime.cpu.packed_signs import IDLE, SAMPLES
from capmin_compiler.runtime.cpu.vectors import (
    U8,
    U16,
    U32,
    U64,
    KernelBuilder,
    Pointer,
    Value,
    Variable,
)

_TABLE = 16
_MAX_BYTE_STEPS = 32
"""Tiles of up to this many steps are summed in bytes.

A step adds at most 8, so 31 steps fit in a byte. The last step is added by an averaging
instruction, which cannot overflow.
"""

_CHUNK_STEPS = 16
"""Longer tiles are summed in chunks of this many steps and widened to 16 bits."""


@cache
def step_tables(cells: int, bias: int) -> NDArray[np.uint8]:
    """Return w·x + cells for every pattern of a step's inputs x and weights w.

    The result is indexed as [table set, inputs, weights]. Set 0 is for a tile's first step and has
    `bias` added. Set 1 is for all later steps.
    """

    def patterns(digits: tuple[int, ...]) -> NDArray[np.int64]:
        return np.array(list(itertools.product(digits, repeat=cells)))[:, ::-1]

    weights = patterns((-1, 1) if cells == 4 else (-1, 0, 1, 0))
    products = patterns((-1, 0, 1)) @ weights.T + cells
    return aligned_copy(np.stack([products + bias, products]).astype(np.uint8))


@dataclass(frozen=True)
class LevelCounter:
    """A LevelCounter emits the code that counts how many inputs of a tile match their weights.

    A tile is the part of a dot product that fits on the analog array, and the count is its *level*.
    The tile is summed in *steps* of a few cells, with one table look-up per step (see
    `StepPacking`).

    Attributes:
        cells: The number of cells in a step, 4 or 2.
        steps: The number of steps in a tile, or 0 if that is passed at run time.
    """

    cells: int
    steps: int

    @property
    def wide(self) -> bool:
        """Return whether tiles are too long to sum in bytes, and need 16-bit lanes."""
        return self.steps == 0

    def steps_in(self, code: KernelBuilder, argument: Value) -> Value:
        """Return the number of steps in a tile.

        It is a constant, so that LLVM can fold the addresses, unless tiles are wide. Then it is the
        run-time `argument`.
        """
        return argument if self.wide else code.constant(U64, self.steps)

    def pack(
        self,
        code: KernelBuilder,
        source: Pointer,
        offsets: Pointer,
        tiles: Value,
        steps: Value,
        odd: Value,
        alternate: bool,
        out: Pointer,
    ) -> Value:
        """Emit code that writes each step's table number to `out`, for 32 samples.

        Return each sample's parities, summed over the tiles. They are valid only if no weight is
        zero. Then the parity of s + a is that of the number of idle cells. The sum of the table
        numbers has that parity too, because they are base-3 numbers in which an idle cell is the
        digit 1. With `alternate`, the parity is inverted in the odd tiles.
        """
        parities = Variable(code.constant(U32, 0, SAMPLES))
        with code.loop(tiles) as tile:
            total = Variable(((odd + tile * int(alternate)) * IDLE).to(U8).repeat(SAMPLES))
            together = self.steps or _CHUNK_STEPS
            with code.loop(steps, step=together) as first:
                for step in range(together):
                    index = tile * steps + first + step
                    number = self._number(source, offsets + index * self.cells)
                    (out + index * SAMPLES).store(number)
                    total.value = total.value ^ number
            parities.value = parities.value + (total.value & IDLE).to(U32)
        return parities.value >> 1

    def _number(self, source: Pointer, cells: Pointer) -> Value:
        """Return a step's table number, times IDLE: its inputs read as a base-3 number.

        x86 cannot multiply bytes. No byte overflows, so pairs are multiplied as 16-bit numbers.
        """
        first, *rest = ((source + cells[i]).load(SAMPLES).view(U16) for i in range(self.cells))
        return sum((digit * 3**i for i, digit in enumerate(rest, 1)), first).view(U8)

    def count(
        self,
        code: KernelBuilder,
        tables: Pointer,
        packed: Pointer,
        weights: Pointer,
        steps: Value,
        shape: tuple[int, int],
        stuck: list[Value],
    ) -> Iterator[list[tuple[Value, Value]]]:
        """Emit the counting of one tile for `shape` = (samples, vectors of channels).

        Yield a list for each row (sample), with (level + `StepPacking.level_offset`, parity) for
        each vector. `stuck` is added to each vector's sums.

        A row is yielded as soon as it is counted. The caller's code that reads it then overlaps
        with the next row's shuffles, which use another execution port of the CPU.
        """
        rows, vectors = shape
        later = tables + 3**self.cells * _TABLE

        def add_steps(
            start: Value | int, count: int, first_tables: Pointer
        ) -> Iterator[list[tuple[Value, Value]]]:
            """Yield for each row and vector the sum of all steps but the last, and the last."""
            sums: dict[tuple[int, int], Value] = {}
            inputs = packed + start * SAMPLES
            patterns = weights + start * (vectors * code.lanes)
            for step in range(count):
                w = [
                    (patterns + (step * vectors + v) * code.lanes).load(code.lanes)
                    for v in range(vectors)
                ]
                for row in range(rows):
                    number = inputs[step * SAMPLES + row].to(U32)
                    table = code.table(
                        (later if step else first_tables) + number * (_TABLE // IDLE)
                    )
                    found = [code.look_up(table, pattern) for pattern in w]
                    if step == count - 1:
                        yield [(sums[row, v], part) for v, part in enumerate(found)]
                    else:
                        for v, part in enumerate(found):
                            sums[row, v] = code.settle(sums[row, v] + part if step else part)

        if not self.wide:
            for row in add_steps(0, self.steps, tables):
                if stuck:  # with two cells a step, the whole sum fits a byte
                    row = [(h + t + x, h ^ h) for (h, t), x in zip(row, stuck, strict=True)]
                yield [(head.average(tail), (head + tail + 1) & 1) for head, tail in row]
            return
        totals = [
            [Variable((head + tail).to(U16) + 1) for head, tail in row]
            for row in add_steps(0, _CHUNK_STEPS, tables)
        ]
        with code.loop(steps, start=_CHUNK_STEPS, step=_CHUNK_STEPS) as start:
            for running, row in zip(totals, add_steps(start, _CHUNK_STEPS, later), strict=True):
                for total, (head, tail) in zip(running, row, strict=True):
                    total.value = total.value + (head + tail).to(U16)
        for running in totals:
            sums = [t.value + stuck[v] if stuck else t.value for v, t in enumerate(running)]
            yield [(total >> 1, (total & 1).to(U8)) for total in sums]


@dataclass(frozen=True)
class StepPacking:
    """A StepPacking arranges a layer's weights so that table look-ups compute its dot products.

    A *tile* is the part of a dot product that fits on the analog array; s is its sum and a is the
    array size. Each tile is cut into *steps* of four cells, or two if weights can be 0. A step's
    weights form an index into a 16-entry table of partial dot products.

    A tile of more than 32 steps is *wide*: its sum could overflow a byte. It is summed in *chunks*
    of 16 steps, whose sums are added as 16-bit numbers. *Fillers*, which are cells with the input
    0, pad every tile to whole steps (at least two), and a wide tile to whole chunks.

    The tables are biased for two reasons. First, every cell adds 1, so that no entry is negative
    and the tile sums to s + a plus the number of fillers. Second, the kernel needs the *level* (s +
    a) // 2, but halves with an averaging instruction that rounds up. The first step therefore adds
    another 1 if the number of fillers is even. The excess over s + a is then always odd, and the
    result is exactly the level plus `level_offset`.
    """

    layer: SubMacLayer

    @property
    def cells(self) -> int:
        """Return the number of cells in a step."""
        return 2 if self.layer.has_zero_weights else 4

    @property
    def steps(self) -> int:
        """Return the number of steps in a tile: at least 2, and whole chunks for wide tiles."""
        steps = max(2, -(-self.layer.array_size // self.cells))
        return steps if steps <= _MAX_BYTE_STEPS else steps + -steps % _CHUNK_STEPS

    @property
    def counting(self) -> LevelCounter:
        """Return the `LevelCounter` for tiles of this size."""
        return LevelCounter(self.cells, self.steps if self.steps <= _MAX_BYTE_STEPS else 0)

    @property
    def _fillers(self) -> int:
        return self.steps * self.cells - self.layer.array_size

    @property
    def tables(self) -> NDArray[np.uint8]:
        """Return the step tables, biased so that a tile sums to s + a + 2 * level_offset - 1."""
        return step_tables(self.cells, 1 - self._fillers % 2)

    @property
    def level_offset(self) -> int:
        """Return what the fillers and the tables' bias add to every counted level."""
        return self._fillers // 2 + 1

    def spread(self, cells: NDArray[Any], idle: int) -> NDArray[Any]:
        """Rearrange [row, cell] to [row, step, cell of the step], with `idle` as the filler.

        The steps of all tiles follow each other along one axis.
        """
        cells = self.layer.tiled(cells, idle)
        if self._fillers:
            cells = np.pad(cells, [(0, 0), (0, 0), (0, self._fillers)], constant_values=idle)
        return cells.reshape(len(cells), -1, self.cells)

    def sign_bits(self, cells: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Return the step of `packed_weights` that holds each cell, and its sign bit's mask."""
        tile, within = np.divmod(self.layer.places[cells], self.layer.array_size)
        step, digit = np.divmod(within, self.cells)
        bits = 1 << digit if self.cells == 4 else 2 << 2 * digit
        return tile * self.steps + step, bits.astype(np.uint8)

    def packed_weights(self) -> NDArray[np.uint8]:
        """Return each step's weight pattern as an index into `step_tables`, by [channel, step]."""
        weights = self.layer.array_weights
        digits = self.spread((weights > 0 if self.cells == 4 else weights + 1).view(np.uint8), 0)
        if self.cells == 2:
            return np.asarray(digits[..., 0] + 4 * digits[..., 1], np.uint8)
        # The product gathers bit 0 of each of a word's four bytes in its top byte.
        words = np.ascontiguousarray(digits).view("<u4")[..., 0]
        return np.asarray(((words * np.uint32(0x01020408)) >> 24).astype(np.uint8))
