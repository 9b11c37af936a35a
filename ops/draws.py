"""Counter-based random draws: a pure function of seed, layer, row, channel and tile.

A row is one output position of one sample, numbered through the whole data set. Rows and
channels are hashed to 32-bit keys once. For each tile, two multiply-and-fold rounds on
those keys then serve four neighbouring channels: each takes one byte of the second round as
its draw's high byte, and the same byte of the first round as its low byte.

Draws *in strips* take one such hash for 512 images. It seeds Lehmer's generator modulo 65,537,
which runs along them. All strips are then pieces of one cycle, which a kernel can keep in a table.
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
"""No power of it within a strip is a ratio a/b with ab < 120, so no two images correlate by 1%."""


@cache
def cycle() -> NDArray[np.uint16]:
    """The generator's states. Here and in every draw, 0 stands for 65,536."""
    states = np.ones(1, np.int64)
    while len(states) < MODULUS - 1:
        states = np.r_[states, states * pow(_ROOT, len(states), MODULUS) % MODULUS]
    return states.astype(np.uint16)


def strip_factors() -> NDArray[np.uint16]:
    """By image. Image 256i + 8j + k takes 256i + j + 32k steps, which suits samples in bits."""
    return cycle()[:STRIP].reshape(2, 8, 32).swapaxes(1, 2).flatten()


def advanced(draws: NDArray[np.int64], factors: NDArray[np.uint16]) -> NDArray[np.int64]:
    return np.asarray(np.where(draws, draws, MODULUS - 1) * factors % MODULUS % (MODULUS - 1))


def _fold(words: Words) -> Words:
    return words ^ (words >> np.uint32(16))


def _rounds(words: Words) -> tuple[Words, Words]:
    first = _fold(words * np.uint32(FIRST_MULTIPLIER))
    return first, _fold(first * np.uint32(SECOND_MULTIPLIER))


def _hash(counters: NDArray[np.int64], key: Words) -> Words:
    low, high = counters.astype(np.uint32), (counters >> 32).astype(np.uint32)
    inner = _rounds(_fold(low ^ key[0]))[1]
    return _rounds(_fold(inner ^ (high + key[1])))[1]


@dataclass(frozen=True)
class Noise:
    """Which draws a run takes. On a `chip`, every row shares the draws of row 0."""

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
        digest = hashlib.blake2b(f"{self.seed} {layer} {purpose}".encode(), digest_size=8).digest()
        return np.frombuffer(digest, "<u4")

    def row_keys(self, layer: int, rows: NDArray[np.int64]) -> Words:
        return _hash(rows * (self.variation == "read"), self.key(layer, "row"))

    def in_strips(
        self, layer: int, rows: NDArray[np.int64], positions: int
    ) -> tuple[Words, NDArray[np.uint16]]:
        """For each row, the key of its strip and the factor that advances that strip's draws."""
        image, position = np.divmod(rows * (self.variation == "read"), positions)
        keys = self.row_keys(layer, image // STRIP * positions + position)
        return keys, strip_factors()[image % STRIP]

    def channel_keys(self, layer: int, groups: int, channels: int) -> Words:
        """[group, quad]: one key for every four of a group's `channels`."""
        quads = (np.arange(groups)[:, None] << 32) + np.arange(-(-channels // 4))
        return _hash(quads, self.key(layer, "channel"))


def draw(row_keys: Words, channel_keys: Words, channels: int, tiles: int) -> NDArray[np.int64]:
    """[tile, row, channel]: the 16-bit draws of one group."""
    counters = row_keys + np.arange(tiles, dtype=np.uint32)[:, None] * np.uint32(TILE_STEP)
    low, high = (
        words.astype("<u4").view(np.uint8)[..., :channels].astype(np.int64)
        for words in _rounds(counters[..., None] ^ channel_keys)
    )
    return high * 256 + low
