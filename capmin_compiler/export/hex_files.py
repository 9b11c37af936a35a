"""Writes arrays as the text files that Verilog's `$readmemh` reads, and describes each."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


@dataclass(frozen=True)
class HexFile:
    """Holds one file with a word on each line.

    Attributes:
        bits: The bits of each word, as [*axes, bit], with the lowest bit first.
        axes: The name of each axis. The last changes fastest from line to line.
        meaning: What a word holds, as a sentence for the manifest.
    """

    bits: NDArray[np.uint8]
    axes: tuple[str, ...]
    meaning: str

    @classmethod
    def of(cls, words: NDArray[Any], width: int, axes: tuple[str, ...], meaning: str) -> Self:
        """Return the file of integers in two's complement, or of float32 numbers as their bits."""
        if words.dtype == np.float32:  # the model takes -0 and numbers below 2^-126 as 0
            words = np.where(np.abs(words) < np.finfo(np.float32).tiny, 0, words).view(np.int32)
        octets = np.ascontiguousarray(words, "<i4")[..., None].view(np.uint8)
        return cls(np.unpackbits(octets, axis=-1, count=width, bitorder="little"), axes, meaning)

    def text(self) -> bytes:
        """Return the file's content."""
        bits = self.bits.reshape(-1, self.bits.shape[-1])
        nibbles = np.pad(bits, [(0, 0), (0, -bits.shape[1] % 4)]).reshape(len(bits), -1, 4)
        digits = _DIGITS[(nibbles @ np.array([1, 2, 4, 8], np.uint8))[:, ::-1]]
        return np.pad(digits, [(0, 0), (0, 1)], constant_values=ord("\n")).tobytes()

    def description(self) -> dict[str, Any]:
        """Return the file's entry in the manifest."""
        *shape, width = self.bits.shape
        return {"shape": shape, "axes": list(self.axes), "word_bits": width, "word": self.meaning}
