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
from capmin_compiler.runtime.cpu.jit import aligned, compiled
from capmin_compiler.runtime.cpu.vectors import U8, Code, Memory, Value, transpose
from capmin_compiler.runtime.thresholds import Thresholds

Offsets = NDArray[np.int64]

SAMPLES = 32
SQUARE = 16
"""Samples and channels are transposed in squares of this side."""

IDLE = 2
"""A sign is stored as IDLE * (sign + 1)."""


@dataclass(frozen=True)
class Layout:
    """One block: [channel, y, x, sample], with idle margins for the padding of any consumer.

    Two channels follow the real ones: an idle one that fills short tiles, and a dump for what
    a vector computes beyond the last channel.
    """

    channels: int
    size: Pair
    margin: Pair = (0, 0)

    @property
    def row(self) -> int:
        return (self.size[1] + 2 * self.margin[1]) * SAMPLES

    @property
    def plane(self) -> int:
        return (self.size[0] + 2 * self.margin[0]) * self.row

    @property
    def idle(self) -> int:
        return self.channels * self.plane

    @property
    def dump(self) -> int:
        return self.idle + self.plane

    @property
    def block(self) -> int:
        return self.dump + self.plane

    def _grid(self, count: Pair, step: Pair, start: Pair) -> Offsets:
        y, x = (np.arange(count[axis]) * step[axis] + start[axis] for axis in (0, 1))
        return (y[:, None] * self.row + x * SAMPLES).ravel()

    def _of_channels(self, offsets: Offsets) -> Offsets:
        return (np.arange(self.channels)[:, None] * self.plane + offsets).ravel()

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

    def allocate(self, images: int) -> NDArray[np.uint8]:
        data = aligned((-(-images // SAMPLES), self.block), np.uint8)
        data[:, self.idle if self.margin == (0, 0) else 0 :] = IDLE
        return data


@dataclass(frozen=True)
class Planes:
    """The signs of a tensor of the given `shape`."""

    data: NDArray[np.uint8]
    layout: Layout
    shape: Shape


def block_of(planes: Memory, sample: Value, block_size: Value) -> Memory:
    """The start of the block that holds a sample."""
    return planes + (sample >> SAMPLES.bit_length() - 1) * block_size


def _signs(code: Code, values: Value, low: Value, high: Value, falling: Value) -> Value:
    step = code.constant(U8, IDLE, SQUARE)
    rising = step - (values < low).select(step, 0) + (values >= high).select(step, 0)
    return (falling > 0).select(step + step - rising, rising)


def store_signs(
    code: Code, rows: list[Memory], thresholds: list[Memory], offsets: Memory, out: Memory
) -> None:
    """Threshold 16 floats of each of 16 samples, and store column i at `out + offsets[i]`."""
    limits = [memory.load(SQUARE) for memory in thresholds]
    square = transpose([_signs(code, row.load(SQUARE), *limits) for row in rows])
    for index, column in enumerate(square):
        (out + offsets[index]).store(column)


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
        with code.loop((images + (SAMPLES - 1)) & -SAMPLES, step=SQUARE) as first:
            rows = [x + (first + i).minimum(images - 1) * width for i in range(SQUARE)]
            target = block_of(out, first, block) + (first & SAMPLES - 1)
            with code.loop(width, step=SQUARE) as j:
                limits = [memory + j for memory in thresholds]
                store_signs(code, [row + j for row in rows], limits, offsets + j, target)


class Binarizer:
    """Turns float images of one layout into planes."""

    def __init__(self, layout: Layout, thresholds: Thresholds) -> None:
        self._layout, count = layout, len(layout.elements)
        self._spare = -count % SQUARE
        self._offsets = np.pad(layout.elements, (0, self._spare), constant_values=layout.dump)
        self._thresholds = tuple(
            np.pad(np.repeat(array, count // len(array)), (0, self._spare))
            for array in thresholds.arrays
        )
        self._kernel = compiled(_BinarizeKernel())

    def __call__(self, x: Floats, shape: Shape) -> Planes:
        x = np.require(x, np.float32, ["C", "A", "W"]).reshape(-1, len(self._layout.elements))
        x = np.pad(x, [(0, 0), (0, self._spare)]) if self._spare else x
        data = self._layout.allocate(len(x))
        self._kernel(x, *x.shape, self._thresholds, self._offsets, data, self._layout.block)
        return Planes(data, self._layout, shape)
