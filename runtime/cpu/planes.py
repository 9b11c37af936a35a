"""Signs as the kernels keep them between layers, and the kernels that make them from floats.

The 32 samples of a block lie side by side, one byte each. A cell of a convolution is then a
fixed offset from its position, whatever the stride, dilation or grouping.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Geometry, Pair, Shape
from capmin_compiler.runtime.cpu.jit import aligned, call
from capmin_compiler.runtime.cpu.vectors import U8, U32, Code, Memory, Value, transpose
from capmin_compiler.runtime.thresholds import Thresholds

Offsets = NDArray[np.int64]

SAMPLES = 32
COLUMNS = 16
"""Floats are thresholded in vectors of this many channels."""

IDLE = 2
"""A sign is stored as IDLE * (sign + 1)."""


@dataclass(frozen=True)
class Grid:
    """Where the elements of an image with margins lie: [channel, y, x]."""

    channels: int
    size: Pair
    margin: Pair = (0, 0)

    @cached_property
    def padded(self) -> Pair:
        return self.size[0] + 2 * self.margin[0], self.size[1] + 2 * self.margin[1]

    @cached_property
    def steps(self) -> tuple[int, int, int]:
        """The distance to the next channel, row and column."""
        height, width = self.padded
        return height * width, width, 1

    def _grid(self, count: Pair, step: Pair, start: Pair) -> Offsets:
        y, x = (np.arange(count[axis]) * step[axis] + start[axis] for axis in (0, 1))
        return (y[:, None] * self.steps[1] + x * self.steps[2]).ravel()

    def _of_channels(self, offsets: Offsets) -> Offsets:
        return (np.arange(self.channels)[:, None] * self.steps[0] + offsets).ravel()

    @cached_property
    def pixels(self) -> Offsets:
        return self._grid(self.size, (1, 1), self.margin)

    @cached_property
    def elements(self) -> Offsets:
        """Every element, in (channel, y, x) order."""
        return self._of_channels(self.pixels)

    def corners(self, geometry: Geometry) -> Offsets:
        """Where the window starts at each output position."""
        start = (self.margin[0] - geometry.before[0], self.margin[1] - geometry.before[1])
        return self._grid(geometry.output, geometry.strides, start)

    def cells(self, geometry: Geometry) -> Offsets:
        """From a corner to each cell, in (channel, kh, kw) order."""
        return self._of_channels(self._grid(geometry.kernel, geometry.dilations, (0, 0)))


class Layout(Grid):
    """One block: [y, x, channel, sample], with idle margins for the padding of any consumer.

    A window is then a few runs of memory, which the CPU fetches ahead. Two channels follow the
    real ones: an idle one that fills short tiles, and a dump for what a vector computes beyond
    the last channel.
    """

    @cached_property
    def steps(self) -> tuple[int, int, int]:
        pixel = (self.channels + 2) * SAMPLES
        return SAMPLES, self.padded[1] * pixel, pixel

    @property
    def idle(self) -> int:
        return self.channels * SAMPLES

    @property
    def dump(self) -> int:
        return self.idle + SAMPLES

    @property
    def block(self) -> int:
        return self.padded[0] * self.steps[1]

    def allocate(self, images: int) -> NDArray[np.uint8]:
        data = aligned((-(-images // SAMPLES), *self.padded, self.steps[2]), np.uint8)
        (top, left), (height, width) = self.margin, self.size
        data[:, :top] = data[:, top + height :] = IDLE
        data[:, :, :left] = data[:, :, left + width :] = IDLE
        data[..., self.idle : self.dump] = IDLE
        return data


@dataclass(frozen=True)
class Planes:
    """The signs of a tensor of the given `shape`."""

    data: NDArray[np.uint8]
    layout: Layout
    shape: Shape
    images: int


def block_of(planes: Memory, sample: Value, block_size: Value) -> Memory:
    """The start of the block that holds a sample."""
    return planes + (sample >> SAMPLES.bit_length() - 1) * block_size


def store_signs(
    code: Code, rows: list[Memory], thresholds: list[Memory], offsets: Memory, out: Memory
) -> None:
    """Threshold 16 floats of each of a block's samples, and store column i at `out + offsets[i]`.

    Four samples share a 32-bit lane, so that words are transposed and not bytes.
    """
    low, high, falling = (memory.load(COLUMNS) for memory in thresholds)
    words, ones = [], 0x01010101
    for first in range(0, SAMPLES, 4):
        word = code.constant(U32, IDLE * ones, COLUMNS)
        for byte, row in enumerate(rows[first : first + 4]):
            values, step = row.load(COLUMNS), IDLE << 8 * byte
            word = (values < low).select(word - step, word)
            word = (values >= high).select(word + step, word)
        negated = code.constant(U32, 2 * IDLE * ones, COLUMNS) - word
        words.append((falling > 0).select(negated, word))
    for index, column in enumerate(transpose(words)):
        (out + offsets[index]).store(column.view(U8))


@dataclass(frozen=True)
class _BinarizeKernel:
    def emit(
        self,
        code: Code,
        x: Memory,
        images: Value,
        width: Value,
        thresholds: tuple[Memory, ...],
        offsets: Memory,
        out: Memory,
        block: Value,
    ) -> None:
        # Whole blocks are filled, by repeating the last image, since kernels read whole blocks.
        with code.loop(images, step=SAMPLES) as first:
            rows = [x + (first + i).minimum(images - 1) * width for i in range(SAMPLES)]
            target = block_of(out, first, block)
            with code.loop(width, step=COLUMNS) as j:
                limits = [memory + j for memory in thresholds]
                store_signs(code, [row + j for row in rows], limits, offsets + j, target)


class Binarizer:
    """Turns float images of one layout into planes."""

    def __init__(self, layout: Layout, thresholds: Thresholds) -> None:
        self._layout, count = layout, len(layout.elements)
        self._spare = -count % COLUMNS
        self._offsets = np.pad(layout.elements, (0, self._spare), constant_values=layout.dump)
        self._thresholds = tuple(
            np.pad(np.repeat(array, count // len(array)), (0, self._spare))
            for array in thresholds.arrays
        )

    def __call__(self, x: Floats, shape: Shape) -> Planes:
        x = np.require(x, np.float32, ["C", "A", "W"]).reshape(-1, len(self._layout.elements))
        x = np.pad(x, [(0, 0), (0, self._spare)]) if self._spare else x
        data = self._layout.allocate(len(x))
        call(
            _BinarizeKernel(),
            x,
            *x.shape,
            self._thresholds,
            self._offsets,
            data,
            self._layout.block,
        )
        return Planes(data, self._layout, shape, len(x))
