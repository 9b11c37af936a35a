"""Draws in strips, as tables. A slab's draws start anywhere on the generator's one cycle."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.draws import STRIP, cycle
from capmin_compiler.runtime.cpu.vectors import Code, Memory, Value

APART = 32
"""The steps from one bit of a byte of samples to the next."""

LENGTH = 2**16 + STRIP
"""Of a table, which runs on past the cycle's end for a strip."""

SIGN = 0x80
"""Stored bytes have this bit flipped, since x86 compares signed ones at once."""


@dataclass(frozen=True)
class Strip:
    """One channel's draws for one tile, inside the kernel: where they `start` in the `tables`."""

    tables: Memory
    start: Value

    def load(self, code: Code, place: Value | int) -> Value:
        """A byte for every eight samples. The strip's second half follows all of its first."""
        first = self.tables + self.start + place
        if code.lanes <= APART:
            return first.load(code.lanes)
        return first.load(APART).pick(range(code.lanes), (first + 8 * APART).load(APART))


@cache
def steps_to() -> NDArray[np.uint16]:
    """Where on the cycle each draw stands."""
    return np.argsort(cycle()).astype(np.uint16)


@cache
def draw_bytes() -> NDArray[np.uint8]:
    """[low or high, step]."""
    draws = np.resize(cycle(), LENGTH)
    return np.stack([draws & 255, draws >> 8]).astype(np.uint8) ^ np.uint8(SIGN)


@lru_cache(32)
def below(bound: int) -> NDArray[np.uint8]:
    """[step]: a bit for each of eight samples whose draw is less than the bound."""
    flags = (np.resize(cycle(), LENGTH + STRIP) < bound).view(np.uint8)
    found = np.zeros(LENGTH, np.uint8)
    for bit in range(8):
        found += flags[bit * APART :][:LENGTH] * np.uint8(2**bit)
    return found
