"""This module defines packed signs, the format of activations between layers, and makes them.

Each sign (-1, 0 or +1) takes one byte. Samples are grouped in *blocks* of 32, and a block stores
the 32 signs of each element side by side. Every input cell of a convolution then lies at a fixed
offset from the corner of its window, whatever the stride, dilation or grouping.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Geometry, Pair, Shape
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.vectors import U8, U32, KernelBuilder, Pointer, Value, transpose
from capmin_compiler.runtime.fusion.thresholds import Thresholds

Offsets = NDArray[np.int64]

SAMPLES = 32
"""A block holds this many samples."""
COLUMNS = 16
"""Floats are thresholded in vectors of this many channels."""

IDLE = 2
"""This byte marks an idle cell, whose input is 0. A sign is stored as IDLE * (sign + 1)."""


@dataclass(frozen=True)
class ImageOffsets:
    """Computes the offsets of the elements of a padded image stored as [channel, y, x].

    Attributes:
        channels: The number of channels.
        size: The height and width without margins.
        margin: The rows of padding above and below, and the columns of padding on each side.
    """

    channels: int
    size: Pair
    margin: Pair = (0, 0)

    @cached_property
    def padded(self) -> Pair:
        """Return the height and width including the margins."""
        return self.size[0] + 2 * self.margin[0], self.size[1] + 2 * self.margin[1]

    @cached_property
    def steps(self) -> tuple[int, int, int]:
        """Return the strides: the distances to the next channel, row and column."""
        height, width = self.padded
        return height * width, width, 1

    def _grid(self, count: Pair, step: Pair, start: Pair) -> Offsets:
        """Return the offsets of `count` rows and columns of pixels, `step` apart from `start`."""
        y, x = (np.arange(count[axis]) * step[axis] + start[axis] for axis in (0, 1))
        return (y[:, None] * self.steps[1] + x * self.steps[2]).ravel()

    def _of_channels(self, offsets: Offsets) -> Offsets:
        """Return the given offsets repeated for every channel."""
        return (np.arange(self.channels)[:, None] * self.steps[0] + offsets).ravel()

    @cached_property
    def pixels(self) -> Offsets:
        """Return the offset of every pixel of channel 0, without the margins."""
        return self._grid(self.size, (1, 1), self.margin)

    @cached_property
    def elements(self) -> Offsets:
        """Return the offset of every element, in (channel, y, x) order."""
        return self._of_channels(self.pixels)

    def corners(self, geometry: Geometry) -> Offsets:
        """Return the offset of the window's top left corner at each output position."""
        start = (self.margin[0] - geometry.before[0], self.margin[1] - geometry.before[1])
        return self._grid(geometry.output, geometry.strides, start)

    def cells(self, geometry: Geometry) -> Offsets:
        """Return the offset from a window's corner to each cell, in (channel, kh, kw) order."""
        return self._of_channels(self._grid(geometry.kernel, geometry.dilations, (0, 0)))


class SignLayout(ImageOffsets):
    """A SignLayout computes where each activation is stored in a `PackedSigns` tensor.

    Each sign takes one byte, and each *block* of 32 samples is stored as [y, x, channel, sample].
    In this order a convolution window is a few contiguous ranges of memory, which the CPU
    prefetches. The margins hold the sign 0, and are wide enough for the padding of every layer that
    reads them.

    Two extra channels follow the real ones. The *idle* channel is always 0, and supplies the inputs
    of the analog array's unused cells. The *dump* channel receives what a vector computes beyond
    the last real channel.
    """

    @cached_property
    def steps(self) -> tuple[int, int, int]:
        """Return the distances in bytes to the next channel, row and column."""
        pixel = (self.channels + 2) * SAMPLES
        return SAMPLES, self.padded[1] * pixel, pixel

    @property
    def idle(self) -> int:
        """Return the offset of the idle channel within a pixel."""
        return self.channels * SAMPLES

    @property
    def dump(self) -> int:
        """Return the offset of the dump channel within a pixel."""
        return self.idle + SAMPLES

    @property
    def block(self) -> int:
        """Return the size of one block in bytes."""
        return self.padded[0] * self.steps[1]

    def allocate(self, images: int) -> NDArray[np.uint8]:
        """Return whole blocks for `images`, with only the margins and the idle channel filled."""
        data = aligned((-(-images // SAMPLES), *self.padded, self.steps[2]), np.uint8)
        (top, left) = self.margin
        (height, width) = self.size
        data[:, :top] = data[:, top + height :] = IDLE
        data[:, :, :left] = data[:, :, left + width :] = IDLE
        data[..., self.idle : self.dump] = IDLE
        return data


@dataclass(frozen=True)
class PackedSigns:
    """PackedSigns hold the activations between two layers as signs (-1, 0 or +1), one byte each.

    The samples are stored in *blocks* of 32, with the 32 signs of each element side by side.

    Attributes:
        data: The bytes, as [block, y, x, channel and sample].
        layout: The layout of each block.
        shape: The tensor's shape in the ONNX graph.
        images: The number of real images. The last block may have room for more.
    """

    data: NDArray[np.uint8]
    layout: SignLayout
    shape: Shape
    images: int


def block_of(planes: Pointer, sample: Value, block_size: Value) -> Pointer:
    """Return the start of the block that holds a sample."""
    return planes + (sample >> SAMPLES.bit_length() - 1) * block_size


def store_signs(
    code: KernelBuilder,
    rows: list[Pointer],
    thresholds: list[Pointer],
    offsets: Pointer,
    out: Pointer,
) -> None:
    """Emit code that thresholds 16 floats of each sample of a block, and stores their signs.

    `rows` points to each sample's floats, and the signs of column i go to `out + offsets[i]`. Four
    samples share a 32-bit lane, so that the transposition moves words instead of bytes.
    """
    low, high, falling = (memory.load(COLUMNS) for memory in thresholds)
    words = []
    ones = 0x01010101
    for first in range(0, SAMPLES, 4):
        word = code.constant(U32, IDLE * ones, COLUMNS)
        for byte, row in enumerate(rows[first : first + 4]):
            values = row.load(COLUMNS)
            step = IDLE << 8 * byte
            word = (values < low).select(word - step, word)
            word = (values >= high).select(word + step, word)
        negated = code.constant(U32, 2 * IDLE * ones, COLUMNS) - word
        words.append((falling > 0).select(negated, word))
    for index, column in enumerate(transpose(words)):
        (out + offsets[index]).store(column.view(U8))


@dataclass(frozen=True)
class _BinarizeKernel:
    """This kernel thresholds a matrix of floats, one image per row, into packed signs."""

    def emit(
        self,
        code: KernelBuilder,
        x: Pointer,
        images: Value,
        width: Value,
        thresholds: tuple[Pointer, ...],
        offsets: Pointer,
        out: Pointer,
        block: Value,
    ) -> None:
        """Emit the loops over blocks of images and over the `width` elements of an image."""
        # Whole blocks are filled, by repeating the last image, since kernels read whole blocks.
        with code.loop(images, step=SAMPLES) as first:
            rows = [x + (first + i).minimum(images - 1) * width for i in range(SAMPLES)]
            target = block_of(out, first, block)
            with code.loop(width, step=COLUMNS) as j:
                limits = [memory + j for memory in thresholds]
                store_signs(code, [row + j for row in rows], limits, offsets + j, target)


class Binarizer:
    """A Binarizer thresholds float images of one size into signs, stored as `PackedSigns`.

    The floats are in ONNX's layout or, with `channels_last`, as [image, y, x, channel].
    """

    def __init__(
        self, layout: SignLayout, thresholds: Thresholds, channels_last: bool = False
    ) -> None:
        self._layout = layout
        count = len(layout.elements)
        self._spare = -count % COLUMNS
        order = np.arange(count).reshape(layout.channels, -1).ravel("F" if channels_last else "C")
        self._offsets = np.pad(
            layout.elements[order], (0, self._spare), constant_values=layout.dump
        )
        self._thresholds = tuple(
            np.pad(np.repeat(array, count // len(array))[order], (0, self._spare))
            for array in thresholds.arrays
        )

    def __call__(self, x: Floats, shape: Shape) -> PackedSigns:
        """Return the packed signs of `x`, as a tensor of the given shape."""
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
        return PackedSigns(data, self._layout, shape, len(x))
