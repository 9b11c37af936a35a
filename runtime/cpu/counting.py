"""The first half of a sub-MAC: packing cells, and the vector popcount that gives the levels.

Channels lie across byte lanes, and each byte packs the weights of one *step*: four cells, or
two if weights can be zero. The step's inputs choose a 16-entry table of its dot product with
every weight pattern, so one byte shuffle does the xor, the idle mask and the popcount.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.cpu.jit import aligned_copy
from capmin_compiler.runtime.cpu.planes import IDLE, SAMPLES
from capmin_compiler.runtime.cpu.vectors import U8, U16, U32, U64, Code, Memory, Value, Variable

_TABLE = 16
_MAX_BYTE_STEPS = 32
"""A step adds at most 8, so 31 fit a byte and the closing average takes one more."""

_CHUNK_STEPS = 16
"""Longer tiles are summed in chunks of this many steps and widened to 16 bits."""


@cache
def step_tables(cells: int, bias: int) -> NDArray[np.uint8]:
    """[first step or not, inputs, weights]: w·x + cells, and `bias` more in a tile's first step."""

    def patterns(digits: tuple[int, ...]) -> NDArray[np.int64]:
        return np.array(list(itertools.product(digits, repeat=cells)))[:, ::-1]

    weights = patterns((-1, 1) if cells == 4 else (-1, 0, 1, 0))
    products = patterns((-1, 0, 1)) @ weights.T + cells
    return aligned_copy(np.stack([products + bias, products]).astype(np.uint8))


@dataclass(frozen=True)
class Counting:
    """A tile is `steps` steps of `cells` cells. With `steps` 0 their number is an argument."""

    cells: int
    steps: int

    @property
    def wide(self) -> bool:
        return self.steps == 0

    def steps_in(self, code: Code, argument: Value) -> Value:
        """The steps of a tile: a constant, so that addresses fold, unless tiles are wide."""
        return argument if self.wide else code.constant(U64, self.steps)

    def pack(
        self,
        code: Code,
        source: Memory,
        offsets: Memory,
        tiles: Value,
        steps: Value,
        odd: Value,
        alternate: bool,
        out: Memory,
    ) -> Value:
        """Write each step's table number for 32 samples. Returns the parities, summed over tiles.

        The parity holds when no weight is zero: s + a then has the parity of the idle cells, and
        so has a sum of base-3 numbers in which an idle cell is the digit 1. With `alternate`, it is
        inverted in the odd tiles.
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

    def _number(self, source: Memory, cells: Memory) -> Value:
        """No byte overflows, so two are multiplied at once; x86 cannot multiply bytes."""
        first, *rest = ((source + cells[i]).load(SAMPLES).view(U16) for i in range(self.cells))
        return sum((digit * 3**i for i, digit in enumerate(rest, 1)), first).view(U8)

    def count(
        self,
        code: Code,
        tables: Memory,
        packed: Memory,
        weights: Memory,
        steps: Value,
        shape: tuple[int, int],
        stuck: list[Value],
    ) -> Iterator[list[tuple[Value, Value]]]:
        """One tile of a register block: for each row, its vectors' (level + offset, parity).

        A row is given out as soon as it is counted, so that reading it overlaps with the shuffles
        of the next row, which need another port of the CPU. `stuck` is added to each vector's sums.
        """
        rows, vectors = shape
        later = tables + 3**self.cells * _TABLE

        def add_steps(
            start: Value | int, count: int, first_tables: Memory
        ) -> Iterator[list[tuple[Value, Value]]]:
            """By row and vector: the sum of all steps but the last, and the last."""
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
class Tiling:
    """How a layer's tiles are cut into steps. Idle cells fill the last steps of every tile."""

    layer: SubMacLayer

    @property
    def cells(self) -> int:
        return 2 if self.layer.has_zero_weights else 4

    @property
    def steps(self) -> int:
        steps = max(2, -(-self.layer.array_size // self.cells))
        return steps if steps <= _MAX_BYTE_STEPS else steps + -steps % _CHUNK_STEPS

    @property
    def counting(self) -> Counting:
        return Counting(self.cells, self.steps if self.steps <= _MAX_BYTE_STEPS else 0)

    @property
    def _fillers(self) -> int:
        return self.steps * self.cells - self.layer.array_size

    @property
    def tables(self) -> NDArray[np.uint8]:
        """With this bias a tile sums to s + a + 2 * level_offset - 1."""
        return step_tables(self.cells, 1 - self._fillers % 2)

    @property
    def level_offset(self) -> int:
        return self._fillers // 2 + 1

    def spread(self, cells: NDArray[Any], idle: int) -> NDArray[Any]:
        """[row, cell] to [row, step of any tile, cell of the step]."""
        cells = self.layer.tiled(cells, idle)
        if self._fillers:
            cells = np.pad(cells, [(0, 0), (0, 0), (0, self._fillers)], constant_values=idle)
        return cells.reshape(len(cells), -1, self.cells)

    def sign_bits(self, cells: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """The step of `packed_weights` that holds each cell, and the bit that is its sign."""
        tile, within = np.divmod(self.layer.places[cells], self.layer.array_size)
        step, digit = np.divmod(within, self.cells)
        bits = 1 << digit if self.cells == 4 else 2 << 2 * digit
        return tile * self.steps + step, bits.astype(np.uint8)

    def packed_weights(self) -> NDArray[np.uint8]:
        """[channel, step]: the number of each step's weight pattern in `step_tables`."""
        weights = self.layer.array_weights
        digits = self.spread((weights > 0 if self.cells == 4 else weights + 1).view(np.uint8), 0)
        if self.cells == 2:
            return np.asarray(digits[..., 0] + 4 * digits[..., 1], np.uint8)
        # The product gathers bit 0 of each of a word's four bytes in its top byte.
        words = np.ascontiguousarray(digits).view("<u4")[..., 0]
        return np.asarray(((words * np.uint32(0x01020408)) >> 24).astype(np.uint8))
