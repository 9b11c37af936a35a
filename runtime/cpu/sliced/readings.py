"""From a tile's count of matches to a small code, for readouts that never fall.

Each form is a class with both its halves: `records` on the host, a row of words for each neuron,
and `read` in the kernel. A tile then reads as its lowest value, plus its code times a step.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import or_, xor

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.runtime.cpu.sliced.slices import Adder, Number, Vectors, at_least, filled
from capmin_compiler.runtime.cpu.vectors import Code, Memory

Integers = NDArray[np.int64]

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
    def count_bits(self) -> int:
        return self.size.bit_length()

    @property
    def code_bits(self) -> int:
        return self.top.bit_length()

    def _shift_to(self, bounds: Integers) -> Integers:
        return _masks(2**self.count_bits - bounds, self.count_bits)

    @abstractmethod
    def records(self, codes: Integers) -> Integers:
        """From the codes of [neuron, level]."""

    @abstractmethod
    def read(self, code: Code, count: Number, record: Memory) -> Number: ...


class Level(Form):
    """The exact readout."""

    def records(self, codes: Integers) -> Integers:
        return codes[:, :1]

    def read(self, code: Code, count: Number, record: Memory) -> Number:
        return count[: self.code_bits]


class Edge(Form):
    """One comparator."""

    shifts = True

    def records(self, codes: Integers) -> Integers:
        return self._shift_to((codes == 0).sum(axis=1))

    def read(self, code: Code, count: Number, record: Memory) -> Number:
        return count[-1:]


class Clip(Form):
    """Levels within a range, whose lowest is not 0."""

    shifts = True

    def records(self, codes: Integers) -> Integers:
        lowest, highest_code = (codes == 0).sum(axis=1) - 1, codes[:, -1]
        return np.hstack([self._shift_to(lowest), _masks(~highest_code, self.code_bits)])

    def read(self, code: Code, count: Number, record: Memory) -> Number:
        low, high, reached = count[: self.code_bits], count[self.code_bits : -1], count[-1]
        inverted = [filled(code, record[self.count_bits + i]) for i in range(self.code_bits)]
        excess = Adder(code, self.code_bits + 1)
        excess.add(low)
        excess.add(inverted)
        above = reduce(or_, high, excess.total()[-1])
        inside, beyond = reached & ~above, reached & above
        return [(bit & inside) | (~mask & beyond) for bit, mask in zip(low, inverted, strict=True)]


class Stairs(Form):
    """`top` equal stairs, each at any level. Level 4k + r is passed by looking k and r up."""

    def records(self, codes: Integers) -> Integers:
        edges = (codes[:, :, None] <= np.arange(self.top)).sum(axis=1)
        return np.stack(np.divmod(edges, 4), axis=-1).reshape(len(codes), -1)

    def read(self, code: Code, count: Number, record: Memory) -> Number:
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
class Reading:
    """A tile reads as `bases[border, channel, tile]`, plus its channel's step times its code."""

    form: Form
    records: NDArray[np.int32]
    bases: Integers
    steps: Integers


def _form_of(codes: Integers, may_shift: bool) -> Form | None:
    size, top, rises = codes.shape[1] - 1, int(codes.max()), np.diff(codes)
    if (rises == 1).all():
        return Level(size, size)
    if may_shift and top <= 1:
        return Edge(size, 1)
    one_ramp = rises.max() == 1 and (np.diff(rises) == 1).sum(axis=1).max() <= 1
    if may_shift and one_ramp and not rises[:, 0].any():
        return Clip(size, 2 ** top.bit_length() - 1)
    return next((Stairs(size, stairs) for stairs in _STAIRS if stairs >= top), None)


def reading_of(tables: Integers, neurons: Integers, may_shift: bool) -> Reading | None:
    """For `tables[neuron, level]` and `neurons[border, channel, tile]`, if any form serves."""
    rises = np.diff(tables)
    if (rises < 0).any():
        return None
    own = np.gcd.reduce(rises, axis=1)
    if len(np.unique(own[own > 0])) <= 1:
        own = np.full_like(own, max(1, own.max()))
        steps = own[:1]
    else:  # neurons have their own values, which serves if each channel's neurons agree
        of_tiles = own[neurons]
        steps = of_tiles.max(axis=(0, 2))
        if ((of_tiles != steps[:, None]) & (of_tiles > 0)).any():
            return None
    codes = (tables - tables[:, :1]) // np.maximum(own, 1)[:, None]
    if (form := _form_of(codes, may_shift)) is None:
        return None
    records = np.ascontiguousarray(form.records(codes), np.int32)
    return Reading(form, records, tables[:, 0][neurons], steps)
