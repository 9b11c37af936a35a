"""This module emits the byte-shuffle kernel's loops over samples, groups, positions and channels.

Inside these loops, a `LoopBody` computes a *register block*: the float outputs of the few samples
and channels that fit in registers. The loops either store these, or max-pool and threshold them at
once, so that no float tensor is written to memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.packed_signs import (
    COLUMNS,
    SAMPLES,
    PackedSigns,
    SignLayout,
    block_of,
    store_signs,
)
from capmin_compiler.runtime.cpu.vectors import KernelBuilder, Pointer, Value
from capmin_compiler.runtime.fusion.planner import Binarization, pooled


@dataclass(frozen=True)
class LoopIndices:
    """LoopIndices tell the body of the byte-shuffle kernel's loops which outputs to compute.

    The outer loops run over the samples, 32 at a time, then over the convolution groups and the
    output positions. Each field is a `Value`: an index that is known only when the kernel runs.

    Attributes:
        sample: The index, within the input, of the first of the current 32 samples.
        group: The convolution group.
        position: The output position, before pooling.
    """

    sample: Value
    group: Value
    position: Value


Block = Callable[[Value, Value], list[list[Value]]]
"""A Block emits one register block and returns its float vectors, as [row][vector].

It takes the first row (a sample within the block of 32) and the first channel. Channels are
numbered with each group's padding included.
"""


class LoopBody(Protocol):
    """A LoopBody emits the code that computes a layer's float outputs inside a `LoopNest`.

    It computes one *register block* at a time: the few samples and output channels that fit in
    vector registers together.
    """

    @property
    def rows(self) -> int:
        """Return the number of samples in a register block."""

    @property
    def width(self) -> int:
        """Return the number of channels in a register block."""

    def at(self, code: KernelBuilder, place: LoopIndices, arguments: Any) -> Block:
        """Emit the set-up for these loop indices, and return the emitter of a register block."""


@dataclass(frozen=True)
class _LoopNestKernel:
    """This kernel loops over a layer's outputs, and stores what a `LoopBody` computes for them.

    Attributes:
        source: The loop body, which computes a few samples and channels at a time.
        binarize: Whether the outputs are pooled and thresholded into packed signs.
    """

    source: LoopBody
    binarize: bool

    def emit(
        self,
        code: KernelBuilder,
        sizes: tuple[Value, ...],
        positions: Pointer,
        floats: Pointer,
        sink: tuple[Any, ...],
        arguments: Any,
    ) -> None:
        """Emit the loops. A `tap` is one position of the pooling window.

        `floats` is the output. With `binarize` it is scratch memory instead, and `sink` holds the
        thresholds and the destination of the signs.
        """
        images, groups, channels, outputs, window = sizes
        with (
            code.loop(images, step=SAMPLES) as sample,
            code.loop(groups) as group,
            code.loop(outputs) as output,
        ):
            count = (images - sample).minimum(SAMPLES)
            first = group * channels
            if self.binarize:
                rows = floats
                stride = channels
            else:
                stride = outputs * groups * channels
                rows = floats + sample * stride + output * groups * channels + first
            with code.loop(window) as tap:
                place = LoopIndices(sample, group, positions[output * window + tap])
                block = self.source.at(code, place, arguments)
                with (
                    code.loop(channels, step=self.source.width) as channel,
                    code.loop(count, step=self.source.rows) as row,
                ):
                    for index, vectors in enumerate(block(row, first + channel)):
                        self._store(vectors, rows + (row + index) * stride + channel, tap)
            if self.binarize:
                _binarize(code, rows, channels, first, sample, output, sink)

    def _store(self, vectors: list[Value], target: Pointer, tap: Value) -> None:
        """Emit the store of one row. With `binarize`, keep the maximum over the taps so far."""
        for index, y in enumerate(vectors):
            slot = target + index * y.lanes
            if self.binarize:
                earlier = slot.load(y.lanes)
                y = (tap > 0).select((earlier > y).select(earlier, y), y)
            slot.store(y)


def _binarize(
    code: KernelBuilder,
    rows: Pointer,
    channels: Value,
    first: Value,
    sample: Value,
    output: Value,
    sink: tuple[Any, ...],
) -> None:
    """Emit code that thresholds one group's pooled floats and stores their packed signs."""
    thresholds, offsets, pixels, out, block = sink
    target = block_of(out, sample, block) + pixels[output]
    with code.loop(channels, step=COLUMNS) as channel:
        samples = [rows + channels * i + channel for i in range(SAMPLES)]
        limits = [memory + first + channel for memory in thresholds]
        store_signs(code, samples, limits, offsets + first + channel, target)


def pad_groups(array: Any, groups: int, width: int, fill: int = 0) -> Any:
    """Pad axis 0, the channels, so that every group holds whole register blocks."""
    grouped = array.reshape(groups, -1, *array.shape[1:])
    spare = [(0, 0), (0, -grouped.shape[1] % width)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(grouped, spare, constant_values=fill).reshape(-1, *array.shape[1:])


class LoopNest:
    """A LoopNest runs a `LoopBody` over all samples, positions and channels of a layer's output.

    It is built for outputs of one spatial `size`, and for a body that computes `width` channels at
    a time. If `after` is given, it also pools and thresholds the results into signs.
    """

    def __init__(
        self, channels: int, groups: int, width: int, size: Shape, after: Binarization | None
    ) -> None:
        self._channels = channels
        self._groups = groups
        self._after = after
        self._padded = -(-channels // groups // width) * width
        self._positions, output = pooled(size, after)
        self._size = output[2 - len(size) :]
        if after:
            self._layout = layout = SignLayout(channels, output, after.margin)
            arrays = (np.broadcast_to(array, channels) for array in after.thresholds.arrays)
            self._thresholds = tuple(pad_groups(array, groups, width) for array in arrays)
            offsets = np.arange(channels) * layout.steps[0]
            self._offsets = pad_groups(offsets, groups, width, layout.dump)

    def run(
        self, source: LoopBody, images: int, arguments: tuple[Any, ...]
    ) -> PackedSigns | ChannelsLast:
        """Run the loop body on `images` images, and return packed signs or channels-last floats."""
        kernel = partial(call, _LoopNestKernel(source, self._after is not None))
        sizes = (images, self._groups, self._padded, *self._positions.shape)
        shape = (images, self._channels, *self._size)
        if self._after:
            layout = self._layout
            data = self._layout.allocate(images)
            sink = (self._thresholds, self._offsets, layout.pixels, data, layout.block)
            kernel(
                sizes,
                self._positions,
                aligned((SAMPLES, self._padded), np.float32),
                sink,
                arguments,
            )
            return PackedSigns(
                data,
                layout,
                (images, len(layout.elements)) if self._after.flatten else shape,
                images,
            )
        sizes_of_floats = (
            images + -images % SAMPLES,
            len(self._positions),
            self._groups * self._padded,
        )
        floats = aligned(sizes_of_floats, np.float32)
        kernel(sizes, self._positions, floats, (0,), arguments)
        return ChannelsLast(floats, self._groups, self._channels, shape)
