"""This module tabulates random draws for the sample-parallel kernel.

A *draw* is the 16-bit random number that decides one noisy read. A *strip* is the draws of 512
consecutive images, which are states of one Lehmer generator (see `ops.draws`). The generator has a
single cycle, so the kernel can load the draws of any strip from a table of that cycle, starting at
the strip's seed.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.draws import STRIP, cycle
from capmin_compiler.runtime.cpu.vectors import KernelBuilder, Pointer, Value

APART = 32
"""The draws of neighbouring samples within a byte lie this many generator steps apart."""

LENGTH = 2**16 + STRIP
"""A table has this many entries: the whole cycle, and one more strip so that no load wraps."""

SIGN = 0x80
"""Stored bytes have this bit flipped, because x86 compares signed bytes in one instruction."""


@dataclass(frozen=True)
class DrawPointer:
    """A DrawPointer lets the emitted code load the random numbers for one noisy read per sample.

    These numbers, the *draws*, are states of a generator whose whole cycle is kept in tables. Each
    output channel, and each tile (array-sized part) of its dot product, has its own start there.

    Attributes:
        tables: The tables from `draw_bytes` or `below`.
        start: The step of the cycle at which the draws start.
    """

    tables: Pointer
    start: Value

    def load(self, code: KernelBuilder, place: Value | int) -> Value:
        """Load one byte for every eight samples, from `place` entries after the start.

        The second 256 samples of a strip come after all the steps of the first 256, so a 64-byte
        vector takes two loads.
        """
        first = self.tables + self.start + place
        if code.lanes <= APART:
            return first.load(code.lanes)
        return first.load(APART).pick(range(code.lanes), (first + 8 * APART).load(APART))


@cache
def steps_to() -> NDArray[np.uint16]:
    """Return a table from each value of a draw to its position in the generator's cycle."""
    return np.argsort(cycle()).astype(np.uint16)


@cache
def draw_bytes() -> NDArray[np.uint8]:
    """Return the low and high bytes of the draws, as [low or high, step], with `SIGN` flipped."""
    draws = np.resize(cycle(), LENGTH)
    return np.stack([draws & 255, draws >> 8]).astype(np.uint8) ^ np.uint8(SIGN)


@lru_cache(32)
def below(bound: int) -> NDArray[np.uint8]:
    """Return a byte for each step whose bits say which of eight samples draw less than `bound`."""
    flags = (np.resize(cycle(), LENGTH + STRIP) < bound).view(np.uint8)
    found = np.zeros(LENGTH, np.uint8)
    for bit in range(8):
        found += flags[bit * APART :][:LENGTH] * np.uint8(2**bit)
    return found
