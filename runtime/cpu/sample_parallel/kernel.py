"""This module emits the sample-parallel kernel, which runs one layer from bits to bits.

One call handles a *slab*, which is as many samples as a vector has bits. A tile's cells are taken
three at a time, as *triples*. Three weights have eight patterns, or 27 if weights can be 0. The
kernel computes the two-bit count of matches for every pattern once, in a table that serves all
channels. Each channel then only adds up the entries that its weights select. A *form* (see
`readouts.py`) turns that count into a small code, and the codes are summed over the tiles.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

from capmin_compiler.ops.draws import TILE_STEP
from capmin_compiler.runtime.cpu.readout import hashed
from capmin_compiler.runtime.cpu.sample_parallel.arithmetic import (
    Adder,
    Number,
    VectorPointer,
    equal,
    filled,
)
from capmin_compiler.runtime.cpu.sample_parallel.draw_tables import DrawPointer
from capmin_compiler.runtime.cpu.sample_parallel.readouts import ReadoutForm
from capmin_compiler.runtime.cpu.vectors import (
    U16,
    U32,
    U64,
    KernelBuilder,
    Pointer,
    Value,
    Variable,
)

CHANNELS = 128
"""This many channels share one table of counts, and their sums stay in the cache."""

RUN = 9
"""The codes of this many tiles are added at once. It divides the tiles of most 3 × 3 layers."""

PATTERN_BYTES = 8
"""A pattern is stored as its entry's offset in units of this many bytes, which x86 can scale by."""

_COUNTED_TOGETHER = 16

_Array = TypeVar("_Array")
_Number = TypeVar("_Number")


def triples_of(size: int) -> int:
    """Return the number of triples for a tile of `size` cells, with at least one spare cell.

    The last spare cell adds the lowest bit of a form's constant (see `ReadoutForm.shifts`).
    """
    return size // 3 + 1


class Arguments(NamedTuple, Generic[_Array, _Number]):
    """This tuple holds the arguments of the sample-parallel kernel.

    The fields are arrays and ints in Python, and `Pointer` and `Value` objects while the kernel is
    emitted.

    One call handles a *slab*: as many samples as a vector has bits. A *tile* is the part of a dot
    product that fits on the analog array, and a *triple* is three of its cells. A *neuron* is the
    circuit that reads a tile, and a *code* is the value read, as a small integer. A position's
    *border* numbers the way in which its window overlaps the padding. A *tap* is one position of
    the pooling window. `draw_tables.py` explains the random draws and their strips.

    Attributes:
        signs: The input bits of the slab.
        real: A mask of the samples that count towards the histogram.
        cells: The offset from a window's corner to the element of each [tile, cell].
        masks: Whether each [border, tile, cell] is active, and whether it always matches.
        patterns: The table offset of each weight pattern, as [tile, channel, triple].
        neurons: Where the neuron's record starts, for each [border, tile, channel].
        records: The neurons' records, from `ReadoutForm.records`.
        tables: The tables of draws, from `ReadoutForm.tables`.
        steps_to: The position of each draw in the generator's cycle.
        row_keys: The random key of each [output, tap].
        channel_keys: The random key of every four channels.
        starts: The initial sum for each [border, channel], chosen so that the sum's top bit is set
            when it reaches the threshold.
        inversions: Each channel's two xor masks, applied before and after the pooling.
        places: The window's corner and border for each [output, tap].
        pixels: The offset of each output pixel in `out`.
        out: The output bits of the slab, or its sums as [output, channel, bit].
        codes, sums: Scratch memory for the codes of `RUN` tiles, and for the channels' sums.
        counts: The histogram, as [level, 64-bit lane].
        outputs, taps, channels, tiles: The lengths of the loops.
        sum_bits: The number of bits in a sum.
        neurons_per_border: The stride of `neurons`, or 0 if all borders share their neurons.
        first_step: The generator step at which the slab starts within its strip.
    """

    signs: _Array
    real: _Array
    cells: _Array
    masks: _Array
    patterns: _Array
    neurons: _Array
    records: _Array
    tables: _Array
    steps_to: _Array
    row_keys: _Array
    channel_keys: _Array
    starts: _Array
    inversions: _Array
    places: _Array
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
    first_step: _Number


@dataclass(frozen=True)
class SampleParallelKernel:
    """A SampleParallelKernel describes one variant of the kernel that holds a sample in each bit.

    The kernel splits each dot product into array-sized *tiles* and counts the inputs of each that
    match their weights. It turns each count into a *code* (the value read, as a small integer), and
    adds up the codes. Each combination of the fields is compiled separately.

    Attributes:
        form: How a count of matches becomes a code.
        histogram: Whether the kernel also counts how often each level occurs.
        alternate: Whether odd tiles are subtracted. Such a tile adds its code's complement, and
            `Arguments.starts` removes the constant that this introduces.
        digits: The number of values that a weight can have: 2, or 3 if it can be 0.
        keeps_sums: Whether the output is each position's sum of codes, and not its sign.
    """

    form: ReadoutForm
    histogram: bool
    alternate: bool
    digits: int
    keeps_sums: bool = False

    @property
    def top(self) -> int:
        """Return the most that one tile adds to a sum."""
        return 2**self.form.code_bits - 1 if self.alternate else self.form.top

    @property
    def run_bits(self) -> int:
        """Return the number of bits in the sum of the codes of `RUN` tiles."""
        return (RUN * self.top).bit_length()

    def emit(self, code: KernelBuilder, /, *arguments: Any) -> None:
        """Emit the kernel, given the fields of `Arguments` in order."""
        _KernelEmitter(code, self, Arguments[Pointer, Value](*arguments)).layer()


class _KernelEmitter:
    """Emits the code of one `SampleParallelKernel`, and holds its scratch memory meanwhile.

    `a` is short for the kernel's `Arguments`, which describes each of them. A tap is one of the
    positions that a MaxPool combines into one output, and there is one tap if nothing is pooled.
    For each position, `corner` says where its window starts in the input, and `border` says which
    of its cells fall into the padding.
    """

    def __init__(
        self, code: KernelBuilder, kernel: SampleParallelKernel, a: Arguments[Pointer, Value]
    ) -> None:
        self._kernel = kernel
        form = kernel.form
        histogram = kernel.histogram
        self._code = code
        self._form = form
        self._histogram = histogram
        self._a = a
        self._triples = triples_of(form.size)
        self._entries = 2 * kernel.digits**3
        self._table = VectorPointer.scratch(code, self._entries * self._triples)
        self._starts = code.scratch(U16, CHANNELS)
        self._codes = VectorPointer(code, a.codes)
        self._sums = VectorPointer(code, a.sums)
        self._marks = 4 + form.size // 4 + 1
        self._levels = VectorPointer.scratch(
            code, _COUNTED_TOGETHER * self._marks if histogram else 1
        )

    def layer(self) -> None:
        """Emit the loops over channels, outputs and taps, with thresholding and max-pooling.

        A sum's top bit is the thresholded result, so the pooling is an OR of those bits.
        """
        code = self._code
        a = self._a
        with (
            code.loop(a.channels, step=CHANNELS) as first,
            code.loop(a.outputs) as output,
            code.loop(a.taps) as tap,
        ):
            count = (a.channels - first).minimum(CHANNELS)
            place = a.places + (output * a.taps + tap) * 2
            if self._kernel.keeps_sums:
                self._sums = VectorPointer(code, a.out) + (output * a.channels + first) * a.sum_bits
            with code.loop(count) as channel, code.loop(a.sum_bits) as bit:
                start = a.starts[place[1] * a.channels + first + channel]
                word = code.constant(U32, 0) - (start >> bit.to(U32) & 1)
                self._sums[channel * a.sum_bits + bit] = filled(code, word)
            with code.loop(a.tiles, step=RUN) as run:
                self._run(run, output * a.taps + tap, first, count)
            if not self._kernel.keeps_sums:
                self._store_signs(output, tap, first, count)

    def _store_signs(self, output: Value, tap: Value, first: Value, count: Value) -> None:
        """Emit code that pools the top bits of `count` channels' sums into the output."""
        code = self._code
        a = self._a
        out = VectorPointer(code, a.out) + a.pixels[output] + first
        with code.loop(count) as channel:
            before, after = (filled(code, a.inversions[(first + channel) * 2 + i]) for i in (0, 1))
            reached = self._sums[(channel + 1) * a.sum_bits - 1] ^ before
            out[channel] = (tap > 0).select((out[channel] ^ after) | reached, reached) ^ after

    def _run(self, run: Value, place: Value, first: Value, count: Value) -> None:
        """Emit code that reads up to `RUN` tiles from `run` on, and accumulates their codes."""
        code = self._code
        a = self._a
        width = self._form.code_bits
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
        """Emit code that finds where each channel's draws for one tile start in the cycle."""
        code = self._code
        a = self._a
        with code.loop(count, step=code.lanes) as channel:
            keys = (a.channel_keys + (first + channel >> 2)).load(code.lanes // 4)
            low, high = hashed(keys ^ key)
            (self._starts + channel).store(low.interleave(high).view(U16))
        with code.loop(count) as channel:
            (self._starts + channel).store(a.steps_to[self._starts[channel]])

    def _fill_table(self, tile: Value, corner: Value, border: Value) -> None:
        """Emit code that counts the matches of each of a tile's triples with every pattern."""
        code = self._code
        a = self._a
        signs = VectorPointer(code, a.signs) + corner
        cells = 3 * self._triples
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

    def _tile(
        self, tile: Value, border: Value, start: Value, count: Value, codes: VectorPointer
    ) -> None:
        """Emit code that counts and reads one tile for `count` channels, and stores the codes."""
        code = self._code
        a = self._a
        form = self._form
        row = tile * a.channels + start
        neurons = a.neurons + border * a.neurons_per_border
        odd = filled(code, code.constant(U32, 0) - (tile & int(self._kernel.alternate)).to(U32))
        together = _COUNTED_TOGETHER if self._histogram else CHANNELS
        with code.loop(count, step=together) as first:
            here = (count - first).minimum(together)
            with code.loop(here) as index:
                channel = first + index
                record = a.records + neurons[row + channel]
                matches = self._count(a.patterns + (row + channel) * self._triples, record)
                strip = DrawPointer(a.tables, self._starts[channel].to(U64) + a.first_step)
                for bit, value in enumerate(form.read(code, matches, record, strip)):
                    codes[channel * (RUN * form.code_bits) + bit] = value ^ odd
                if self._histogram:
                    self._mark(matches, self._levels + index * self._marks)
            if self._histogram:
                self._count_levels(here)

    def _count(self, patterns: Pointer, record: Pointer) -> Number:
        """Return one channel's count of matches, plus the record's constant if the form shifts."""
        code = self._code
        form = self._form
        adder = Adder(code, form.count_bits + form.shifts)
        to_plus = 2 * self._kernel.digits**2 * code.lanes // PATTERN_BYTES
        for triple in range(self._triples):
            offset = patterns[triple].to(U64)
            if form.shifts and triple == self._triples - 1:
                offset = offset + (record[0] & to_plus).to(U64)
            entry = VectorPointer(
                code, (self._table + self._entries * triple).memory + offset * (PATTERN_BYTES // 4)
            )
            adder.add([entry[0], entry[1]])
        if form.shifts:
            adder.add((filled(code, record[bit]) for bit in range(1, form.count_bits + 1)), first=1)
        return adder.total()

    def _add_up(self, codes: VectorPointer, sums: VectorPointer) -> None:
        """Emit code that adds the codes of `RUN` tiles to one channel's sum."""
        code = self._code
        width = self._form.code_bits
        bits = self._kernel.run_bits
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
            sums[higher] = held ^ carry.value
            carry.value = held & carry.value

    def _mark(self, level: Number, marks: VectorPointer) -> None:
        """Emit the masks from which `_count_levels` builds the histogram.

        The samples at level 4k + r are those set in both `marks[r]` and `marks[4 + k]`.
        """
        code = self._code
        for rest in range(4):
            marks[rest] = equal(code, level[:2], rest) & VectorPointer(code, self._a.real)[0]
        for fours in range(self._marks - 4):
            marks[4 + fours] = equal(code, level[2:], fours)

    def _count_levels(self, channels: Value) -> None:
        """Emit code that adds the marked levels of `channels` channels to the histogram."""
        code = self._code
        with code.loop(_COUNTED_TOGETHER * self._marks, start=channels * self._marks) as spare:
            self._levels[spare] = filled(code, 0)
        with code.loop(self._form.size + 1) as level:
            rests = self._levels + (level & 3)
            fours = self._levels + (level >> 2) + 4
            adder = Adder(code, _COUNTED_TOGETHER.bit_length())
            for at in range(0, _COUNTED_TOGETHER * self._marks, self._marks):
                adder.add([rests[at] & fours[at]])
            counts = self._a.counts + level * (code.lanes // 8)
            found = (bit.view(U64).ones() << weight for weight, bit in enumerate(adder.total()))
            counts.store(sum(found, counts.load(code.lanes // 8)))
