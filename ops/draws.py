"""This module defines the random draws that choose the readings of a noisy readout.

A draw is a 16-bit number. It is counter-based: a pure function of seed, layer, row, channel and
tile. A row is one output position of one sample, and rows are numbered through the whole data set.

Rows and channels are hashed to 32-bit keys once. For each tile, two rounds of multiplication and
xor-shift on those keys then serve four neighbouring channels. Each channel takes one byte of the
second round as its draw's high byte, and the same byte of the first round as its low byte.

Drawing *in strips* needs only one such hash for a strip of 512 consecutive images. The hash seeds a
Lehmer generator modulo 65,537, which supplies the draws of those images. Every strip is then a
section of the generator's single cycle, which a kernel can keep in a table.
"""

import hashlib
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.errors import require

Variation = Literal["read", "chip"]
Words = NDArray[np.uint32]

TILE_STEP = 0x9E3779B9
FIRST_MULTIPLIER = 0x85EBCA6B
SECOND_MULTIPLIER = 0xC2B2AE35

STRIP = 512
MODULUS = 65537
_ROOT = 5001
"""This is the multiplier of the Lehmer generator.

None of its powers within a strip equals a ratio a/b (modulo MODULUS) with ab < 120, so the
correlation between the draws of any two images stays below 1%.
"""


@cache
def cycle() -> NDArray[np.uint16]:
    """Return the 65,536 states of the Lehmer generator in order, starting from 1.

    Here and in every draw, 0 stands for 65,536.
    """
    states = np.ones(1, np.int64)
    while len(states) < MODULUS - 1:
        states = np.r_[states, states * pow(_ROOT, len(states), MODULUS) % MODULUS]
    return states.astype(np.uint16)


def strip_factors() -> NDArray[np.uint16]:
    """Return, for each image of a strip, the factor that turns the strip's seed into its draw.

    Image 256i + 8j + k advances the generator by 256i + j + 32k steps. That order suits the
    bit-sliced kernel, which stores each sample as one bit of a vector.
    """
    return cycle()[:STRIP].reshape(2, 8, 32).swapaxes(1, 2).flatten()


def advanced(draws: NDArray[np.int64], factors: NDArray[np.uint16]) -> NDArray[np.int64]:
    """Advance the generator from the states `draws`, by multiplying them by `factors`."""
    return np.asarray(np.where(draws, draws, MODULUS - 1) * factors % MODULUS % (MODULUS - 1))


def _fold(words: Words) -> Words:
    """Mix the high 16 bits of each word into its low 16 bits with an xor."""
    return words ^ (words >> np.uint32(16))


def _rounds(words: Words) -> tuple[Words, Words]:
    """Apply two rounds of multiplication and xor-shift, and return the result of each."""
    first = _fold(words * np.uint32(FIRST_MULTIPLIER))
    return first, _fold(first * np.uint32(SECOND_MULTIPLIER))


def _hash(counters: NDArray[np.int64], key: Words) -> Words:
    """Hash 64-bit counters to 32-bit words, using a key of two words."""
    low = counters.astype(np.uint32)
    high = (counters >> 32).astype(np.uint32)
    inner = _rounds(_fold(low ^ key[0]))[1]
    return _rounds(_fold(inner ^ (high + key[1])))[1]


@dataclass(frozen=True)
class Noise:
    """A Noise selects the random draws of a simulation run.

    Attributes:
        seed: The non-negative integer from which all draws are derived.
        variation: "read" draws anew for every read. "chip" models errors that are fixed for a chip,
            so every row uses the draws of row 0.
    """

    seed: int = 0
    variation: Variation = "read"

    def __post_init__(self) -> None:
        require(
            isinstance(self.seed, int | np.integer) and self.seed >= 0,
            f"--seed must be a whole number from 0 up, not {self.seed!r}.",
        )
        require(
            self.variation in ("read", "chip"),
            f"--variation must be read or chip, not {self.variation!r}.",
        )

    def key(self, layer: int, purpose: str) -> Words:
        """Return a hash key of two words for this seed, layer and purpose ("row" or "channel")."""
        digest = hashlib.blake2b(f"{self.seed} {layer} {purpose}".encode(), digest_size=8).digest()
        return np.frombuffer(digest, "<u4")

    def row_keys(self, layer: int, rows: NDArray[np.int64]) -> Words:
        """Return a 32-bit key for each of `rows`."""
        return _hash(rows * (self.variation == "read"), self.key(layer, "row"))

    def in_strips(
        self, layer: int, rows: NDArray[np.int64], positions: int
    ) -> tuple[Words, NDArray[np.uint16]]:
        """Return each row's strip key, and the factor that advances the strip's draws to it.

        `positions` is the number of output positions, and so of rows, in one image.
        """
        image, position = np.divmod(rows * (self.variation == "read"), positions)
        keys = self.row_keys(layer, image // STRIP * positions + position)
        return keys, strip_factors()[image % STRIP]

    def channel_keys(self, layer: int, groups: int, channels: int) -> Words:
        """Return one key for every four channels of a group, indexed [group, channel // 4].

        `channels` is the number of output channels in one group of the convolution.
        """
        quads = (np.arange(groups)[:, None] << 32) + np.arange(-(-channels // 4))
        return _hash(quads, self.key(layer, "channel"))


def draw(row_keys: Words, channel_keys: Words, channels: int, tiles: int) -> NDArray[np.int64]:
    """Return the 16-bit draws of one group of channels, indexed [tile, row, channel]."""
    counters = row_keys + np.arange(tiles, dtype=np.uint32)[:, None] * np.uint32(TILE_STEP)
    low, high = (
        words.astype("<u4").view(np.uint8)[..., :channels].astype(np.int64)
        for words in _rounds(counters[..., None] ^ channel_keys)
    )
    return high * 256 + low
