"""Counter-based random draws: a pure function of seed, layer, row, channel and tile.

A row is one output position of one sample, numbered through the whole data set. Rows and
channels are hashed to 32-bit keys once. For each tile, two multiply-and-fold rounds on
those keys then serve four neighbouring channels: each takes one byte of the second round as
its draw's high byte, and the same byte of the first round as its low byte.
"""

import hashlib
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.errors import require

Variation = Literal["read", "chip"]
Words = NDArray[np.uint32]

TILE_STEP = 0x9E3779B9
FIRST_MULTIPLIER = 0x85EBCA6B
SECOND_MULTIPLIER = 0xC2B2AE35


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

    def row_keys(self, layer: int, first: int, count: int) -> Words:
        rows = np.arange(first, first + count) * (self.variation == "read")
        return _hash(rows, self.key(layer, "row"))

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
