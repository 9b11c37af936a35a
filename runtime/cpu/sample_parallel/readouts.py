"""This module turns a tile's count of matches into a small code, for the sample-parallel kernel.

The tile then reads as its lowest value plus its code times a step. Each way of computing the code
is a *form*. A form's class has two halves: `records` runs in Python and builds a row of 32-bit
words for each neuron, and `read` emits the kernel code that uses such a record.

A noisy readout compares a random 16-bit *draw* with *bounds* (see `Outcomes`). A level whose code
depends on the draw is called *uncertain*.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import or_, xor

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.readout import DRAWS, varying_ranges
from capmin_compiler.runtime.cpu.readout import CHUNK, ByteLookup, chunks_of
from capmin_compiler.runtime.cpu.sample_parallel import draw_tables
from capmin_compiler.runtime.cpu.sample_parallel.arithmetic import (
    Adder,
    Number,
    VectorPointer,
    at_least,
    filled,
    transposed,
)
from capmin_compiler.runtime.cpu.sample_parallel.draw_tables import DrawPointer
from capmin_compiler.runtime.cpu.sample_parallel.outcomes import Integers, Outcomes
from capmin_compiler.runtime.cpu.vectors import (
    U8,
    U32,
    U64,
    KernelBuilder,
    Pointer,
    Value,
    Variable,
)

_MOST_DOUBTS = 2
_MOST_BOUNDS = 24
"""`NoisyComparatorForm` allows so many uncertain levels per neuron, and distinct bounds in all.

Each bound needs a table, and more tables would not fit in the cache.
"""

_MOST_CHUNKS = 9

# Rounding the number of steps up to one of these keeps the compiled variants few.
_STAIRS = (3, 5, 7, 9, 11, 13, 15, 19, 23, 31)


def _masks(numbers: Integers, bits: int) -> Integers:
    """Expand each number into one word per bit, lowest first: -1 for a set bit, and otherwise 0."""
    return -(numbers[:, None] >> np.arange(bits) & 1)


@dataclass(frozen=True)
class ReadoutForm(ABC):
    """A ReadoutForm is one way for the sample-parallel kernel to simulate reading an analog array.

    It takes the *count* of inputs that match their weights and computes a *code*: the value read,
    as a small integer. `records` runs in Python and builds a row of constants, a *record*, for each
    neuron (readout circuit). `read` emits the instructions that use such a record.

    Attributes:
        size: The number of cells in the array.
        top: The largest code.
    """

    size: int
    top: int

    shifts = False
    """This says whether a record starts with the bits of a constant that is added to the count.

    The sum then has one bit more than the count. That bit is set if the level has reached the
    threshold given to `shift_to`.
    """

    @property
    def draws(self) -> bool:
        """Return whether `read` uses random draws."""
        return False

    @property
    def count_bits(self) -> int:
        """Return the number of bits in a count of matches."""
        return self.size.bit_length()

    @property
    def code_bits(self) -> int:
        """Return the number of bits in a code."""
        return self.top.bit_length()

    def shift_to(self, bounds: Integers) -> Integers:
        """Return the masks of the constants that set a count's extra bit from `bounds` upwards."""
        return _masks(2**self.count_bits - bounds, self.count_bits + 1)

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        """Return the tables from which `read` loads its draws, or a placeholder if it has none."""
        return np.zeros(1, np.uint8)

    @abstractmethod
    def records(self, codes: Outcomes) -> Integers:
        """Return the words that `read` needs for each neuron, as [neuron, word]."""

    @abstractmethod
    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Emit the computation of the code from a count, and return the code.

        If the form `shifts`, the record's constant has already been added to `count`.
        """


class ExactForm(ReadoutForm):
    """An ExactForm simulates an error-free readout, whose result is the count of matches itself."""

    def records(self, codes: Outcomes) -> Integers:
        """Return placeholder records, which `read` does not use."""
        return codes.values[:, 0]

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the count unchanged."""
        return count[: self.code_bits]


class ComparatorForm(ReadoutForm):
    """A ComparatorForm simulates a one-bit readout: 1 if enough inputs match their weights."""

    shifts = True

    def records(self, codes: Outcomes) -> Integers:
        """Return the constant for each neuron's threshold, the first count that can read as 1."""
        return self.shift_to((codes.values[..., -1] == 0).sum(axis=1))

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the top bit of the shifted count."""
        return count[-1:]


class NoisyComparatorForm(ComparatorForm):
    """A NoisyComparatorForm simulates a one-bit readout that is random near its threshold.

    It compares the count of matching cells with a threshold. The first one or two counts that can
    read as 1 are *uncertain*: a random number, the *draw*, decides whether they read as 0 instead.
    """

    @property
    def draws(self) -> bool:
        """Return True, because the uncertain levels need draws."""
        return True

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        """Return a table for each distinct bound that says which draws lie below it."""
        return np.stack([draw_tables.below(int(x)) for x in np.unique(codes.bounds) if x < DRAWS])

    def records(self, codes: Outcomes) -> Integers:
        """Return the shift, the number of uncertain levels, and where each one's table starts."""
        bounds = codes.bounds[..., 0]
        first = np.argsort(bounds == DRAWS, axis=1, kind="stable")[:, :_MOST_DOUBTS]
        tables = np.searchsorted(np.unique(bounds), np.take_along_axis(bounds, first, axis=1))
        doubts = (bounds < DRAWS).sum(axis=1, keepdims=True)
        return np.hstack([super().records(codes), doubts, tables * draw_tables.LENGTH])

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the comparator's bit, cleared where an uncertain level draws below its bound."""
        one = Variable(count[-1])
        doubts = record + self.count_bits + 1
        with code.loop(doubts[0].to(U64)) as index:
            parity = filled(code, code.constant(U32, 0) - index.to(U32))
            elsewhere = reduce(or_, count[1:-1], count[0] ^ parity)
            zeros = strip.load(code, doubts[index + 1]).view(U32)
            one.value = one.value & (elsewhere | ~zeros)
        return [one.value]


def _range_records(form: ReadoutForm, lowest: Integers, more: Integers, bits: int) -> Integers:
    """Return the records that clamp a count to the range from `lowest` to `lowest + more`.

    They hold the shift to `lowest`, followed by the masks of the bitwise inverse of `more`.
    """
    return np.hstack([form.shift_to(lowest), _masks(~more, bits)])


def _within_range(code: KernelBuilder, count: Number, masks: Pointer, bits: int) -> Number:
    """Return a shifted count clamped between 0 and the number whose inverse `masks` holds."""
    low = count[:-1][:bits]
    high = count[bits:-1]
    reached = count[-1]
    inverted = [filled(code, masks[i]) for i in range(bits)]
    excess = Adder(code, bits + 1)
    excess.add(low)
    excess.add(inverted)
    above = reduce(or_, high, excess.total()[-1])
    inside = reached & ~above
    beyond = reached & above
    return [(bit & inside) | (~mask & beyond) for bit, mask in zip(low, inverted, strict=True)]


class ClipForm(ReadoutForm):
    """A ClipForm simulates a readout that clips the count of matching cells to a range.

    Its result is the clipped count minus the start of the range.
    """

    shifts = True

    def records(self, codes: Outcomes) -> Integers:
        """Return the range of each neuron."""
        lowest = (codes.values == 0).sum(axis=(1, 2)) - 1
        return _range_records(self, lowest, codes.values[:, -1, 0], self.code_bits)

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the count clamped to the neuron's range."""
        return _within_range(code, count, record + self.count_bits + 1, self.code_bits)


class StepFunctionForm(ReadoutForm):
    """A StepFunctionForm simulates a readout that is a step function of the count of matches.

    The function has up to `top` steps of equal height, each at any count.

    To test whether a count reaches the level 4k + r, the kernel looks up k in precomputed
    comparisons of the count's upper bits, and r in those of its lowest two bits.
    """

    def records(self, codes: Outcomes) -> Integers:
        """Return k and r for the level 4k + r of each step."""
        edges = (codes.values <= np.arange(self.top)).sum(axis=1)
        return np.stack(np.divmod(edges, 4), axis=-1).reshape(len(edges), -1)

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the number of steps that the count reaches."""
        most = (self.size + 1) // 4 + 2
        fours = VectorPointer.scratch(code, most)
        rests = VectorPointer.scratch(code, 4)
        for bound in range(most):
            fours[bound] = at_least(code, count[2 : self.count_bits], bound)
        for bound in range(4):
            rests[bound] = at_least(code, count[:2], bound)
        # Step n flips the code's bits up to the lowest one that is set in n.
        flips: list[Number] = [[] for _ in range(self.code_bits)]
        for stair in range(1, self.top + 1):
            near = fours + record[2 * stair - 2]
            rest = rests[record[2 * stair - 1]]
            own = flips[(stair & -stair).bit_length() - 1]
            own[:] = [reduce(xor, own, near[1] | (near[0] & rest))]
        bits = [flips[-1][0]]
        for (flip,) in reversed(flips[:-1]):
            bits.insert(0, flip ^ bits[0])
        return bits


@dataclass(frozen=True)
class LookupForm(ReadoutForm):
    """A LookupForm simulates any readout, noisy or not, with a table for each readout circuit.

    It maps the count of matching cells to a *code* of up to one byte, which stands for the value
    read. The count is clamped to the table's range and transposed to one byte per sample, which
    selects a row through byte shuffles. The row holds a first code and *bounds* for the read's
    random number. Each bound that this number reaches adds an increment to the code. Bounds are
    skipped if only rows above those of all the vector's samples need them.

    Attributes:
        chunks: The size of one table, in chunks of 16 rows.
        in_doubt: Whether the code of any count depends on the random number.
    """

    chunks: int
    in_doubt: bool

    shifts = True

    @property
    def draws(self) -> bool:
        """Return whether any level is uncertain."""
        return self.in_doubt

    @property
    def _row_bits(self) -> int:
        return min(self.count_bits, (self.chunks * CHUNK - 1).bit_length())

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        """Return the low and high bytes of the draws."""
        return draw_tables.draw_bytes()

    def records(self, codes: Outcomes) -> Integers:
        """Return each neuron's range, followed by tables with one byte for each row.

        The first table holds the number of bounds needed up to that row, and the second the row's
        first code. Three tables follow for each bound: its increment, its low byte and its high
        byte.
        """
        lowest, highest = _ranges(codes).T
        rows = np.minimum(lowest[:, None] + np.arange(self.chunks * CHUNK), highest[:, None])
        values, bounds = (
            np.take_along_axis(x, rows[..., None], axis=1).mT for x in (codes.values, codes.bounds)
        )
        rises = np.diff(values, axis=1)
        (high, low) = np.divmod(bounds - 1, 256)
        last = (np.arange(1, rises.shape[1] + 1)[:, None] * (rises != 0)).max(axis=1, initial=0)
        steps = np.stack([rises, low ^ draw_tables.SIGN, high ^ draw_tables.SIGN], axis=2)
        parts = np.maximum.accumulate(last, axis=1), values[:, 0], steps.reshape(len(rows), -1)
        words = np.ascontiguousarray(np.hstack(parts).astype(np.uint8)).view(np.int32)
        return np.hstack([_range_records(self, lowest, highest - lowest, self._row_bits), words])

    def read(
        self, code: KernelBuilder, count: Number, record: Pointer, strip: DrawPointer
    ) -> Number:
        """Return the row's first code plus the increment of every bound that the draw reaches."""
        masks = record + self.count_bits + 1
        size = self.chunks * CHUNK
        rows = [x.view(U8) for x in transposed(_within_range(code, count, masks, self._row_bits))]
        tables = (masks + self._row_bits).view(U8)
        codes = [Variable(ByteLookup(code, row, self.chunks)(tables, 1)) for row in rows]
        if self.draws:
            with code.loop(tables[reduce(Value.maximum, rows).greatest()].to(U64)) as bound:
                own = tables + (bound * 3 + 2) * size
                for bit, (row, total) in enumerate(zip(rows, codes, strict=True)):
                    look_up = ByteLookup(code, row, self.chunks)
                    passed = _exceeds(code, strip, bit, [look_up(own, 1), look_up(own, 2)])
                    total.value = total.value + passed.select(look_up(own), 0)
        return transposed([total.value.view(U32) for total in codes])[: self.code_bits]


def _exceeds(code: KernelBuilder, strip: DrawPointer, bit: int, limits: list[Value]) -> Value:
    """Return where the draws exceed the limits, for the samples at this bit of every byte.

    `limits` holds the low bytes and then the high bytes.
    """
    places = (bit * draw_tables.APART + x for x in (0, draw_tables.LENGTH))
    low, high = (strip.load(code, place) ^ draw_tables.SIGN for place in places)
    limit_low, limit_high = (limit ^ draw_tables.SIGN for limit in limits)
    return (high > limit_high) | ((high >= limit_high) & (low > limit_low))


def _ranges(codes: Outcomes) -> Integers:
    """Return the range of counts outside which each neuron's outcomes stay the same.

    The result is indexed as [neuron, first or last].
    """
    return varying_ranges(np.concatenate([codes.values, codes.bounds], axis=-1))


@dataclass(frozen=True)
class ReadoutPlan:
    """A ReadoutPlan holds how the sample-parallel kernel simulates one layer's readout.

    The kernel computes a small integer, the *code*, for each read of the analog array. The value
    read is the base of the neuron (readout circuit) plus the channel's step times the code.

    Attributes:
        form: The way in which codes are computed.
        records: The result of `form.records`.
        tables: The result of `form.tables`.
        bases: The lowest value of each neuron.
        steps: The value of one unit of the code, for each channel or once for all.
    """

    form: ReadoutForm
    records: NDArray[np.int32]
    tables: NDArray[np.uint8]
    bases: Integers
    steps: Integers


def _rising_form(codes: Outcomes, may_shift: bool) -> ReadoutForm | None:
    """Return one of the fast forms for these codes, or None if none applies.

    They require codes that never fall as the count rises, and that are deterministic or one bit.
    """
    size = codes.values.shape[1] - 1
    top = int(codes.values.max())
    rises = np.diff(codes.values, axis=1)
    if (rises < 0).any() or (np.diff(codes.values) < 0).any():
        return None
    if codes.draws:
        doubts = codes.bounds < DRAWS
        few = (
            doubts.sum(axis=1).max() <= _MOST_DOUBTS
            and len(np.unique(codes.bounds)) <= _MOST_BOUNDS
        )
        simple = top == 1 and np.array_equal(doubts, np.diff(codes.values) == 1)
        return (
            NoisyComparatorForm(size, 1)
            if may_shift and few and simple and doubts.shape[2] == 1
            else None
        )
    if (rises == 1).all():
        return ExactForm(size, size)
    if may_shift and top <= 1:
        return ComparatorForm(size, 1)
    ramps = (np.diff(rises, axis=1, prepend=0) == 1).sum(axis=1).max()
    if may_shift and rises.max() == ramps == 1:
        return ClipForm(size, 2 ** top.bit_length() - 1)
    return next((StepFunctionForm(size, stairs) for stairs in _STAIRS if stairs >= top), None)


def _table_form(codes: Outcomes) -> ReadoutForm | None:
    """Return the `LookupForm` for these codes, or None if they exceed its size limits."""
    size = codes.values.shape[1] - 1
    top = int(codes.values.max())
    chunks = chunks_of(int(np.ptp(_ranges(codes), axis=1).max()) + 1)
    if max(top, codes.bounds.shape[2]) > 255 or chunks > _MOST_CHUNKS:
        return None
    return LookupForm(size, next(x for x in (1, 15, 255) if x >= top), chunks, codes.draws)


def reading_of(
    outcomes: Outcomes, neurons: Integers, may_shift: bool, may_look_up: bool
) -> ReadoutPlan | None:
    """Return the ReadoutPlan for tiles read by `neurons[border, channel, tile]`, or None.

    None means that no form applies. `may_shift` allows the forms that add a constant to the count,
    and `may_look_up` allows `LookupForm`.
    """
    bases = outcomes.values.min(axis=(1, 2))
    above = outcomes.values - bases[:, None, None]
    own = np.gcd.reduce(above, axis=(1, 2))
    steps = np.array([np.gcd.reduce(own) or 1])
    if len(np.unique(own[own > 0])) > 1:  # use a step per channel if each channel's neurons agree
        of_tiles = own[neurons]
        largest = of_tiles.max(axis=(0, 2))
        if ((of_tiles == largest[:, None]) | (of_tiles == 0)).all():
            steps = largest
    own = np.maximum(own, 1) if len(steps) > 1 else steps
    codes = Outcomes(above // own[:, None, None], outcomes.bounds)
    form = _rising_form(codes, may_shift)
    if form is None and may_shift and may_look_up:
        form = _table_form(codes)
    if form is None:
        return None
    records = np.ascontiguousarray(form.records(codes), np.int32)
    return ReadoutPlan(form, records, form.tables(codes), bases, steps)
