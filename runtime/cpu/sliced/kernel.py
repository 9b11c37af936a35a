"""One layer for one slab of samples, from bits to the next layer's bits.

A tile's cells are taken three at a time. Three weights have eight patterns, so a table of eight
two-bit counts serves all channels, and a channel only adds up the entries that its weights choose.
Where weights can be 0, there are 27.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

from capmin_compiler.ops.draws import TILE_STEP
from capmin_compiler.runtime.cpu.reading import hashed
from capmin_compiler.runtime.cpu.sliced.readings import Form
from capmin_compiler.runtime.cpu.sliced.slices import Adder, Number, Vectors, equal, filled
from capmin_compiler.runtime.cpu.sliced.strips import Strip
from capmin_compiler.runtime.cpu.vectors import U16, U32, U64, Code, Memory, Value, Variable

CHANNELS = 128
"""So many channels share a table, and keep their sums in the cache."""

RUN = 9
"""The codes of so many tiles are added up at once. It divides the tiles of most 3 × 3 layers."""

PATTERN_BYTES = 8
"""A pattern is stored as its entry's offset in these units, which an x86 address can scale."""

_COUNTED_TOGETHER = 16

_Array = TypeVar("_Array")
_Number = TypeVar("_Number")


def triples_of(size: int) -> int:
    """There is always a spare cell. The last one adds the lowest bit of a form's constant."""
    return size // 3 + 1


class Arguments(NamedTuple, Generic[_Array, _Number]):
    """Arrays and ints on the host; memories and values inside the kernel.

    A position's `border` numbers the way in which its window overlaps the padding.
    """

    signs: _Array
    real: _Array
    cells: _Array  # [tile, cell]: from a corner to the cell's element
    masks: _Array  # [border, tile, cell]: whether it is active, and whether it always matches
    patterns: _Array  # [tile, channel, triple]
    neurons: _Array  # [border, tile, channel]: where the neuron's record starts
    records: _Array
    tables: _Array  # of the strips
    steps_to: _Array
    row_keys: _Array  # [output, tap]
    channel_keys: _Array
    starts: _Array  # [border, channel]: from here a sum sets its top bit at the threshold
    inversions: _Array  # [channel]: masks to apply before and after the pooling
    places: _Array  # [output, tap]: a corner and its border
    pixels: _Array
    out: _Array
    codes: _Array
    sums: _Array
    counts: _Array
    outputs: _Number
    taps: _Number
    channels: _Number
    tiles: _Number
    sum_bits: _Number
    neurons_per_border: _Number
    first_step: _Number  # of the slab in its strip


@dataclass(frozen=True)
class SlicedKernel:
    """With `alternate`, an odd tile adds its code's complement, which the starts make up for.

    A weight has two `digits`, or three if it can be 0.
    """

    form: Form
    histogram: bool
    alternate: bool
    digits: int

    @property
    def top(self) -> int:
        """The most that a tile adds."""
        return 2**self.form.code_bits - 1 if self.alternate else self.form.top

    @property
    def run_bits(self) -> int:
        return (RUN * self.top).bit_length()

    def emit(self, code: Code, /, *arguments: Any) -> None:
        _Emission(code, self, Arguments[Memory, Value](*arguments)).layer()


class _Emission:
    def __init__(self, code: Code, kernel: SlicedKernel, a: Arguments[Memory, Value]) -> None:
        self._kernel, form, histogram = kernel, kernel.form, kernel.histogram
        self._code, self._form, self._histogram, self._a = code, form, histogram, a
        self._triples = triples_of(form.size)
        self._entries = 2 * kernel.digits**3
        self._table = Vectors.scratch(code, self._entries * self._triples)
        self._starts = code.scratch(U16, CHANNELS)
        self._codes, self._sums = Vectors(code, a.codes), Vectors(code, a.sums)
        self._marks = 4 + form.size // 4 + 1
        self._levels = Vectors.scratch(code, _COUNTED_TOGETHER * self._marks if histogram else 1)

    def layer(self) -> None:
        code, a = self._code, self._a
        with (
            code.loop(a.channels, step=CHANNELS) as first,
            code.loop(a.outputs) as output,
            code.loop(a.taps) as tap,
        ):
            count = (a.channels - first).minimum(CHANNELS)
            place = a.places + (output * a.taps + tap) * 2
            with code.loop(count) as channel, code.loop(a.sum_bits) as bit:
                start = a.starts[place[1] * a.channels + first + channel]
                word = code.constant(U32, 0) - (start >> bit.to(U32) & 1)
                self._sums[channel * a.sum_bits + bit] = filled(code, word)
            with code.loop(a.tiles, step=RUN) as run:
                self._run(run, output * a.taps + tap, first, count)
            out = Vectors(code, a.out) + a.pixels[output] + first
            with code.loop(count) as channel:
                before, after = (
                    filled(code, a.inversions[(first + channel) * 2 + i]) for i in (0, 1)
                )
                reached = self._sums[(channel + 1) * a.sum_bits - 1] ^ before
                out[channel] = (tap > 0).select((out[channel] ^ after) | reached, reached) ^ after

    def _run(self, run: Value, place: Value, first: Value, count: Value) -> None:
        code, a, width = self._code, self._a, self._form.code_bits
        tiles, corner, border = (
            (a.tiles - run).minimum(RUN),
            *(a.places[place * 2 + i] for i in (0, 1)),
        )
        with code.loop(tiles) as index:
            if self._form.draws:
                self._seed_strips(
                    a.row_keys[place] + (run + index).to(U32) * TILE_STEP, first, count
                )
            self._fill_table(run + index, corner, border)
            self._tile(run + index, border, first, count, self._codes + index * width)
        with code.loop(count) as channel:
            codes = self._codes + channel * (RUN * width)
            with code.loop(RUN * width, start=tiles * width) as spare:
                codes[spare] = filled(code, 0)
            self._add_up(codes, self._sums + channel * a.sum_bits)

    def _seed_strips(self, key: Value, first: Value, count: Value) -> None:
        code, a = self._code, self._a
        with code.loop(count, step=code.lanes) as channel:
            keys = (a.channel_keys + (first + channel >> 2)).load(code.lanes // 4)
            low, high = hashed(keys ^ key)
            (self._starts + channel).store(low.interleave(high).view(U16))
        with code.loop(count) as channel:
            (self._starts + channel).store(a.steps_to[self._starts[channel]])

    def _fill_table(self, tile: Value, corner: Value, border: Value) -> None:
        code, a = self._code, self._a
        signs, cells = Vectors(code, a.signs) + corner, 3 * self._triples
        with code.loop(self._triples) as triple:
            matches = []
            for within in range(3):
                cell = tile * cells + triple * 3 + within
                masks = a.masks + (border * a.tiles * cells + cell) * 2
                active = filled(code, masks[0])
                of_plus = (signs[a.cells[cell]] & active) | filled(code, masks[1])
                of_zero = of_plus & ~active
                matches.append((of_plus ^ active, of_plus, of_zero)[: self._kernel.digits])
            entries = self._table + triple * self._entries
            for pattern, (third, second, first) in enumerate(product(*reversed(matches))):
                entries[2 * pattern], entries[2 * pattern + 1] = code.add_bits(first, second, third)

    def _tile(self, tile: Value, border: Value, start: Value, count: Value, codes: Vectors) -> None:
        code, a, form = self._code, self._a, self._form
        row, neurons = tile * a.channels + start, a.neurons + border * a.neurons_per_border
        odd = filled(code, code.constant(U32, 0) - (tile & int(self._kernel.alternate)).to(U32))
        together = _COUNTED_TOGETHER if self._histogram else CHANNELS
        with code.loop(count, step=together) as first:
            here = (count - first).minimum(together)
            with code.loop(here) as index:
                channel = first + index
                record = a.records + neurons[row + channel]
                matches = self._count(a.patterns + (row + channel) * self._triples, record)
                strip = Strip(a.tables, self._starts[channel].to(U64) + a.first_step)
                for bit, value in enumerate(form.read(code, matches, record, strip)):
                    codes[channel * (RUN * form.code_bits) + bit] = value ^ odd
                if self._histogram:
                    self._mark(matches, self._levels + index * self._marks)
            if self._histogram:
                self._count_levels(here)

    def _count(self, patterns: Memory, record: Memory) -> Number:
        code, form = self._code, self._form
        adder = Adder(code, form.count_bits + form.shifts)
        to_plus = 2 * self._kernel.digits**2 * code.lanes // PATTERN_BYTES
        for triple in range(self._triples):
            offset = patterns[triple].to(U64)
            if form.shifts and triple == self._triples - 1:
                offset = offset + (record[0] & to_plus).to(U64)
            entry = Vectors(
                code, (self._table + self._entries * triple).memory + offset * (PATTERN_BYTES // 4)
            )
            adder.add([entry[0], entry[1]])
        if form.shifts:
            adder.add((filled(code, record[bit]) for bit in range(1, form.count_bits + 1)), first=1)
        return adder.total()

    def _add_up(self, codes: Vectors, sums: Vectors) -> None:
        code, width, bits = self._code, self._form.code_bits, self._kernel.run_bits
        adder = Adder(code, bits + 1)
        for bit in range(bits):
            adder.add([sums[bit]], first=bit)
            for tile in range(RUN if bit < width else 0):
                adder.add([codes[tile * width + bit]], first=bit)
        *low, top = adder.total()
        for bit, value in enumerate(low):
            sums[bit] = value
        carry = Variable(top)
        with code.loop(self._a.sum_bits, start=bits) as higher:
            held = sums[higher]
            sums[higher], carry.value = held ^ carry.value, held & carry.value

    def _mark(self, level: Number, marks: Vectors) -> None:
        """The samples at level 4k + r are those in both `marks[r]` and `marks[4 + k]`."""
        code = self._code
        for rest in range(4):
            marks[rest] = equal(code, level[:2], rest) & Vectors(code, self._a.real)[0]
        for fours in range(self._marks - 4):
            marks[4 + fours] = equal(code, level[2:], fours)

    def _count_levels(self, channels: Value) -> None:
        code = self._code
        with code.loop(_COUNTED_TOGETHER * self._marks, start=channels * self._marks) as spare:
            self._levels[spare] = filled(code, 0)
        with code.loop(self._form.size + 1) as level:
            rests, fours = self._levels + (level & 3), self._levels + (level >> 2) + 4
            adder = Adder(code, _COUNTED_TOGETHER.bit_length())
            for at in range(0, _COUNTED_TOGETHER * self._marks, self._marks):
                adder.add([rests[at] & fours[at]])
            counts = self._a.counts + level * (code.lanes // 8)
            found = (bit.view(U64).ones() << weight for weight, bit in enumerate(adder.total()))
            counts.store(sum(found, counts.load(code.lanes // 8)))
