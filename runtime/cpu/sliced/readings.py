"""From a tile's count of matches to a small code.

Each form is a class with both its halves: `records` on the host, a row of words for each neuron,
and `read` in the kernel. A tile then reads as its lowest value, plus its code times a step.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import or_, xor

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.readout import DRAWS, varying_rows
from capmin_compiler.runtime.cpu.reading import CHUNK, Shuffler, chunks_of
from capmin_compiler.runtime.cpu.sliced import strips
from capmin_compiler.runtime.cpu.sliced.outcomes import Integers, Outcomes
from capmin_compiler.runtime.cpu.sliced.slices import (
    Adder,
    Number,
    Vectors,
    at_least,
    filled,
    transposed,
)
from capmin_compiler.runtime.cpu.sliced.strips import Strip
from capmin_compiler.runtime.cpu.vectors import U8, U32, U64, Code, Memory, Value, Variable

_MOST_DOUBTS, _MOST_BOUNDS = 2, 24
"""Of one neuron, and of all. More would leave the cache."""

_MOST_CHUNKS = 9

# Rounding the number of stairs up to one of these keeps the compiled variants few.
_STAIRS = (3, 5, 7, 9, 11, 13, 15, 19, 23, 31)


def _masks(numbers: Integers, bits: int) -> Integers:
    return -(numbers[:, None] >> np.arange(bits) & 1)


@dataclass(frozen=True)
class Form(ABC):
    """For an array of `size` cells, and codes up to `top`."""

    size: int
    top: int

    shifts = False
    """Whether a record starts with the bits of a constant, which is added to the count.

    The sum then has a bit above the count's own, which says that the level has reached a bound.
    """

    @property
    def draws(self) -> bool:
        return False

    @property
    def count_bits(self) -> int:
        return self.size.bit_length()

    @property
    def code_bits(self) -> int:
        return self.top.bit_length()

    def shift_to(self, bounds: Integers) -> Integers:
        return _masks(2**self.count_bits - bounds, self.count_bits + 1)

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        """What its strips are read from."""
        return np.zeros(1, np.uint8)

    @abstractmethod
    def records(self, codes: Outcomes) -> Integers: ...

    @abstractmethod
    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number: ...


class Level(Form):
    """The exact readout."""

    def records(self, codes: Outcomes) -> Integers:
        return codes.values[:, 0]

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        return count[: self.code_bits]


class Edge(Form):
    """One comparator."""

    shifts = True

    def records(self, codes: Outcomes) -> Integers:
        return self.shift_to((codes.values[..., -1] == 0).sum(axis=1))

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        return count[-1:]


class Doubt(Edge):
    """A comparator that is in doubt at its first level or two. Only there does it draw."""

    @property
    def draws(self) -> bool:
        return True

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        return np.stack([strips.below(int(x)) for x in np.unique(codes.bounds) if x < DRAWS])

    def records(self, codes: Outcomes) -> Integers:
        """After the shift: how many doubts there are, and where each one's table starts."""
        bounds = codes.bounds[..., 0]
        first = np.argsort(bounds == DRAWS, axis=1, kind="stable")[:, :_MOST_DOUBTS]
        tables = np.searchsorted(np.unique(bounds), np.take_along_axis(bounds, first, axis=1))
        doubts = (bounds < DRAWS).sum(axis=1, keepdims=True)
        return np.hstack([super().records(codes), doubts, tables * strips.LENGTH])

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        one, doubts = Variable(count[-1]), record + self.count_bits + 1
        with code.loop(doubts[0].to(U64)) as index:
            parity = filled(code, code.constant(U32, 0) - index.to(U32))
            elsewhere = reduce(or_, count[1:-1], count[0] ^ parity)
            zeros = strip.load(code, doubts[index + 1]).view(U32)
            one.value = one.value & (elsewhere | ~zeros)
        return [one.value]


def _range_records(form: Form, lowest: Integers, more: Integers, bits: int) -> Integers:
    return np.hstack([form.shift_to(lowest), _masks(~more, bits)])


def _within_range(code: Code, count: Number, masks: Memory, bits: int) -> Number:
    """A shifted count, from 0 up to the number whose inverse the masks hold."""
    low, high, reached = count[:-1][:bits], count[bits:-1], count[-1]
    inverted = [filled(code, masks[i]) for i in range(bits)]
    excess = Adder(code, bits + 1)
    excess.add(low)
    excess.add(inverted)
    above = reduce(or_, high, excess.total()[-1])
    inside, beyond = reached & ~above, reached & above
    return [(bit & inside) | (~mask & beyond) for bit, mask in zip(low, inverted, strict=True)]


class Clip(Form):
    """Levels within a range."""

    shifts = True

    def records(self, codes: Outcomes) -> Integers:
        lowest = (codes.values == 0).sum(axis=(1, 2)) - 1
        return _range_records(self, lowest, codes.values[:, -1, 0], self.code_bits)

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        return _within_range(code, count, record + self.count_bits + 1, self.code_bits)


class Stairs(Form):
    """`top` equal stairs, each at any level. Level 4k + r is passed by looking k and r up."""

    def records(self, codes: Outcomes) -> Integers:
        edges = (codes.values <= np.arange(self.top)).sum(axis=1)
        return np.stack(np.divmod(edges, 4), axis=-1).reshape(len(edges), -1)

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        most = (self.size + 1) // 4 + 2
        fours, rests = Vectors.scratch(code, most), Vectors.scratch(code, 4)
        for bound in range(most):
            fours[bound] = at_least(code, count[2 : self.count_bits], bound)
        for bound in range(4):
            rests[bound] = at_least(code, count[:2], bound)
        # Stair n flips the code's bits up to the lowest one that is set in n.
        flips: list[Number] = [[] for _ in range(self.code_bits)]
        for stair in range(1, self.top + 1):
            near, rest = fours + record[2 * stair - 2], rests[record[2 * stair - 1]]
            own = flips[(stair & -stair).bit_length() - 1]
            own[:] = [reduce(xor, own, near[1] | (near[0] & rest))]
        bits = [flips[-1][0]]
        for (flip,) in reversed(flips[:-1]):
            bits.insert(0, flip ^ bits[0])
        return bits


@dataclass(frozen=True)
class Table(Form):
    """Any codes of up to a byte. A neuron's range of levels becomes bytes, which look it up.

    Each bound that a draw reaches adds a rise. Bounds that only higher rows have are left out.
    """

    chunks: int
    in_doubt: bool

    shifts = True

    @property
    def draws(self) -> bool:
        return self.in_doubt

    @property
    def _row_bits(self) -> int:
        return min(self.count_bits, (self.chunks * CHUNK - 1).bit_length())

    def tables(self, codes: Outcomes) -> NDArray[np.uint8]:
        return strips.draw_bytes()

    def records(self, codes: Outcomes) -> Integers:
        """After the range come bytes by row: the bounds needed up to it, and its first code.

        Then for each bound come its rise, and its low and its high byte.
        """
        lowest, highest = _ranges(codes).T
        rows = np.minimum(lowest[:, None] + np.arange(self.chunks * CHUNK), highest[:, None])
        values, bounds = (
            np.take_along_axis(x, rows[..., None], axis=1).mT for x in (codes.values, codes.bounds)
        )
        rises, (high, low) = np.diff(values, axis=1), np.divmod(bounds - 1, 256)
        last = (np.arange(1, rises.shape[1] + 1)[:, None] * (rises != 0)).max(axis=1, initial=0)
        steps = np.stack([rises, low ^ strips.SIGN, high ^ strips.SIGN], axis=2)
        parts = np.maximum.accumulate(last, axis=1), values[:, 0], steps.reshape(len(rows), -1)
        words = np.ascontiguousarray(np.hstack(parts).astype(np.uint8)).view(np.int32)
        return np.hstack([_range_records(self, lowest, highest - lowest, self._row_bits), words])

    def read(self, code: Code, count: Number, record: Memory, strip: Strip) -> Number:
        masks, size = record + self.count_bits + 1, self.chunks * CHUNK
        rows = [x.view(U8) for x in transposed(_within_range(code, count, masks, self._row_bits))]
        tables = (masks + self._row_bits).view(U8)
        codes = [Variable(Shuffler(code, row, self.chunks)(tables, 1)) for row in rows]
        if self.draws:
            with code.loop(tables[reduce(Value.maximum, rows).greatest()].to(U64)) as bound:
                own = tables + (bound * 3 + 2) * size
                for bit, (row, total) in enumerate(zip(rows, codes, strict=True)):
                    look_up = Shuffler(code, row, self.chunks)
                    passed = _exceeds(code, strip, bit, [look_up(own, 1), look_up(own, 2)])
                    total.value = total.value + passed.select(look_up(own), 0)
        return transposed([total.value.view(U32) for total in codes])[: self.code_bits]


def _exceeds(code: Code, strip: Strip, bit: int, limits: list[Value]) -> Value:
    """Where the draws of this bit of every byte of samples exceed the limits, low byte first."""
    places = (bit * strips.APART + x for x in (0, strips.LENGTH))
    low, high = (strip.load(code, place) ^ strips.SIGN for place in places)
    limit_low, limit_high = (limit ^ strips.SIGN for limit in limits)
    return (high > limit_high) | ((high >= limit_high) & (low > limit_low))


def _ranges(codes: Outcomes) -> Integers:
    """[neuron, first or last]: the counts outside which it only repeats itself."""
    return np.array(list(map(varying_rows, np.concatenate([codes.values, codes.bounds], axis=-1))))


@dataclass(frozen=True)
class Reading:
    """A tile reads as its neuron's entry of `bases`, plus its channel's step times its code."""

    form: Form
    records: NDArray[np.int32]
    tables: NDArray[np.uint8]
    bases: Integers
    steps: Integers


def _rising_form(codes: Outcomes, may_shift: bool) -> Form | None:
    """The fast ones are for codes that never fall, and never draw or are one bit."""
    size, top = codes.values.shape[1] - 1, int(codes.values.max())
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
        return Doubt(size, 1) if may_shift and few and simple and doubts.shape[2] == 1 else None
    if (rises == 1).all():
        return Level(size, size)
    if may_shift and top <= 1:
        return Edge(size, 1)
    ramps = (np.diff(rises, axis=1, prepend=0) == 1).sum(axis=1).max()
    if may_shift and rises.max() == ramps == 1:
        return Clip(size, 2 ** top.bit_length() - 1)
    return next((Stairs(size, stairs) for stairs in _STAIRS if stairs >= top), None)


def _table_form(codes: Outcomes) -> Form | None:
    size, top = codes.values.shape[1] - 1, int(codes.values.max())
    chunks = chunks_of(int(np.ptp(_ranges(codes), axis=1).max()) + 1)
    if max(top, codes.bounds.shape[2]) > 255 or chunks > _MOST_CHUNKS:
        return None
    return Table(size, next(x for x in (1, 15, 255) if x >= top), chunks, codes.draws)


def reading_of(
    outcomes: Outcomes, neurons: Integers, may_shift: bool, may_look_up: bool
) -> Reading | None:
    """For the `neurons[border, channel, tile]`, if any form serves."""
    bases = outcomes.values.min(axis=(1, 2))
    above = outcomes.values - bases[:, None, None]
    own = np.gcd.reduce(above, axis=(1, 2))
    steps = np.array([np.gcd.reduce(own) or 1])
    if len(np.unique(own[own > 0])) > 1:  # its own step serves a channel whose neurons agree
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
    return Reading(form, records, form.tables(codes), bases, steps)
