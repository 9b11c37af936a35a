"""This module adds up the tiles' codes for the byte-shuffle kernel, in the narrowest lanes.

A code is the small integer that a tile reads as (see `cpu/readout.py`). Small codes are added
as bytes for a *burst*, which is as many tiles as cannot overflow a byte. Bursts are added as 16-bit
numbers for a *run* of up to `RUN` tiles.
"""

from capmin_compiler.runtime.cpu.vectors import U8, U16, U32, KernelBuilder, Value, Variable

BYTE = 31
_PAIR = 255
_WORD = 2**31 - 1
"""Each size class is named by the largest code that it holds. See `Accumulator`."""
RUN = 255
"""A run has this many tiles, so that a sum of their bytes fits in 16 bits."""


def size_class_of(largest: int) -> int:
    """Return the smallest size class that holds codes up to `largest`."""
    return next(limit for limit in (BYTE, _PAIR, _WORD) if largest <= limit)


class Accumulator:
    """An Accumulator emits the code that sums up to `RUN` vectors of small integers.

    Each vector holds what one tile (an array-sized part of a dot product) reads as in each channel.
    Narrow additions are faster, so `size_class`, an upper limit on the integers, selects the
    method. `BYTE` adds bytes, and the caller must call `carry` after every *burst*: as many vectors
    as cannot overflow a byte. `_PAIR` adds two neighbouring bytes as one 16-bit number, and adds
    the upper byte separately so that `total` can tell them apart. `_WORD` adds 32-bit numbers.
    """

    def __init__(self, code: KernelBuilder, size_class: int) -> None:
        self._class = size_class
        self._zero = code.constant(U8, 0, code.lanes)
        element, count = {BYTE: (U16, 1), _PAIR: (U16, 2), _WORD: (U32, 1)}[size_class]
        self._bytes = Variable(self._zero)
        self._settle = code.settle
        self._sums = [
            Variable(code.constant(element, 0, code.lanes // count)) for _ in range(count)
        ]

    def add(self, part: Value) -> None:
        """Emit the addition of one tile's vector."""
        if self._class == BYTE:
            self._bytes.value = self._settle(self._bytes.value + part)
        else:
            self._add(*([part.view(U16), part.view(U16) >> 8] if self._class == _PAIR else [part]))

    def carry(self) -> None:
        """Emit the end of a burst: add the byte sums to the 16-bit sums, and clear them."""
        if self._class == BYTE:
            self._add(self._bytes.value)
            self._bytes.value = self._zero

    def _add(self, *terms: Value) -> None:
        for total, term in zip(self._sums, terms, strict=True):
            total.value = total.value + term.to(total.value.element)

    def total(self) -> Value:
        """Return the sum of each lane as a 32-bit number."""
        if self._class != _PAIR:
            return self._sums[0].value.to(U32)
        both, odd = (total.value for total in self._sums)
        return (both - (odd << 8)).interleave(odd).to(U32)


def burst_of(largest: tuple[int, ...]) -> int:
    """Return how many tiles a burst can have, given the largest value of each part of a code."""
    return min(255 // max(top, 1) if top <= BYTE else RUN for top in largest)
