"""This module emits arithmetic on numbers in which each sample is one bit of a vector.

A `Number` is a list of vectors, lowest bit first. Vector i holds bit i of every sample's number.
"""

from collections.abc import Iterable

from capmin_compiler.runtime.cpu.vectors import U32, KernelBuilder, Pointer, Value

Number = list[Value]


class VectorPointer:
    """This class wraps a `Pointer` so that indices count whole vectors of 32-bit words."""

    def __init__(self, code: KernelBuilder, memory: Pointer) -> None:
        self._code = code
        self._words = code.lanes // 4
        self.memory = memory.view(U32)

    @classmethod
    def scratch(cls, code: KernelBuilder, count: int) -> "VectorPointer":
        """Return uninitialised stack memory for `count` vectors."""
        return cls(code, code.scratch(U32, count * code.lanes // 4))

    def __add__(self, index: Value | int) -> "VectorPointer":
        return VectorPointer(self._code, self.memory + index * self._words)

    def __getitem__(self, index: Value | int) -> Value:
        return (self + index).memory.load(self._words)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        (self + index).memory.store(value)


def filled(code: KernelBuilder, word: Value | int) -> Value:
    """Return a vector that repeats a 32-bit word.

    The word 0 gives every sample the bit 0, and the word -1 gives every sample the bit 1.
    """
    scalar = word if isinstance(word, Value) else code.constant(U32, word)
    return scalar.repeat(code.lanes // 4)


class Adder:
    """An Adder emits the carry-save addition of many numbers, modulo 2**width.

    A number is a list of vectors, lowest bit first, in which vector i holds bit i of every sample.

    As soon as three bits of the same weight are waiting, a full adder combines them, so that few
    registers are in use.
    """

    def __init__(self, code: KernelBuilder, width: int) -> None:
        self._code = code
        self._columns: list[list[Value]] = [[] for _ in range(width)]

    def add(self, bits: Iterable[Value], first: int = 0) -> None:
        """Add a number whose lowest bit has the weight 2**first."""
        for position, bit in enumerate(bits, first):
            self._add_bit(bit, position)

    def _add_bit(self, bit: Value, position: int) -> None:
        if position == len(self._columns):
            return
        column = self._columns[position]
        column.append(bit)
        if len(column) == 3:
            total, carry = self._code.add_bits(*column)
            column[:] = [total]
            self._add_bit(carry, position + 1)

    def total(self) -> Number:
        """Propagate the remaining carries, and return the sum."""
        for position, column in enumerate(self._columns):
            if len(column) == 2:
                self._add_bit(column[0] & column[1], position + 1)
                column[:] = [column[0] ^ column[1]]
        return [column[0] if column else filled(self._code, 0) for column in self._columns]


def at_least(code: KernelBuilder, number: Number, bound: int) -> Value:
    """Return a mask of the samples whose number is at least the constant `bound`."""
    if bound >= 2 ** len(number):
        return filled(code, 0)
    reached = filled(code, -1)
    for position, bit in enumerate(number):
        reached = bit & reached if bound >> position & 1 else bit | reached
    return reached


def equal(code: KernelBuilder, number: Number, constant: int) -> Value:
    """Return a mask of the samples whose number equals the constant."""
    same = filled(code, -1)
    for position, bit in enumerate(number):
        same = same & (bit if constant >> position & 1 else ~bit)
    return same


def transposed(number: Number) -> list[Value]:
    """Convert a number of up to eight bits into eight vectors with one byte per sample, or back.

    Bit k of each byte of vector b is swapped with bit b of the same byte of vector k.
    """
    vectors = number + [number[0] ^ number[0]] * (8 - len(number))
    for step, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)):
        for low in (index for index in range(8) if not index & step):
            differ = ((vectors[low] >> step) ^ vectors[low + step]) & mask
            vectors[low + step] = vectors[low + step] ^ differ
            vectors[low] = vectors[low] ^ (differ << step)
    return vectors
