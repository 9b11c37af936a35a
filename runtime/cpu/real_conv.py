"""This module runs a network's first, real-valued Conv together with its pooling and thresholds.

Float sums depend on the order of addition. This kernel adds in (channel, kh, kw) order and adds the
bias last. The planner uses it only after checking that it matches onnxruntime bit for bit on this
machine.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape, Window
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.byte_shuffle.loops import pad_groups
from capmin_compiler.runtime.cpu.jit import call, target
from capmin_compiler.runtime.cpu.packed_signs import (
    IDLE,
    SAMPLES,
    ImageOffsets,
    PackedSigns,
    SignLayout,
)
from capmin_compiler.runtime.cpu.vectors import (
    F32,
    U8,
    U32,
    KernelBuilder,
    Pointer,
    Value,
    Variable,
)
from capmin_compiler.runtime.fusion.planner import Binarization, pooled


@dataclass(frozen=True)
class _Kernel:
    """This kernel runs a float Conv and max-pooling on 32 samples, one in each vector element.

    Attributes:
        width: The number of output channels computed together.
        cells: The number of input cells that one iteration of the inner loop handles.
        binarize: Whether it stores packed signs instead of floats.
    """

    width: int
    cells: int
    binarize: bool

    def emit(self, code: KernelBuilder, x: Pointer, out: Pointer, sizes: Any, *arrays: Any) -> None:
        """Emit the loops over outputs, channels, positions of the pooling window and cells."""
        (outputs, taps, channels, length) = sizes
        (corners, cells, weights, bias, *sink) = arrays
        with code.loop(outputs) as output, code.loop(channels, step=self.width) as first:
            best = [Variable(code.constant(F32, -math.inf, SAMPLES)) for _ in range(self.width)]
            with code.loop(taps) as tap:
                corner = x + corners[output * taps + tap]
                own = weights + first * length
                sums = [Variable(code.constant(F32, 0, SAMPLES)) for _ in best]
                with code.loop(length, step=self.cells) as start:
                    for cell in (start + index for index in range(self.cells)):
                        pixels = (corner + cells[cell]).load(SAMPLES)
                        for index, total in enumerate(sums):
                            weight = own[cell * self.width + index]
                            total.value = pixels.multiply_add(weight, total.value)
                for most, total in zip(best, sums, strict=True):
                    most.value = (most.value > total.value).select(most.value, total.value)
            for index, most in enumerate(best):
                y = most.value + bias[first + index]
                channel = first + index
                if self.binarize:
                    _store_signs(code, y, out, output, channel, *sink)
                else:
                    (out + (channel * outputs + output) * SAMPLES).store(y)


def _store_signs(
    code: KernelBuilder, y: Value, out: Pointer, output: Value, channel: Value, *sink: Pointer
) -> None:
    """Emit code that thresholds one channel of one output pixel and stores its packed signs."""
    pixels, offsets, low, high, falling = sink
    idle = code.constant(U32, IDLE, SAMPLES)
    signs = (y < low[channel]).select(idle - IDLE, idle)
    signs = (y >= high[channel]).select(signs + IDLE, signs).to(U8)
    negated = code.constant(U8, 2 * IDLE, SAMPLES) - signs
    (out + pixels[output] + offsets[channel]).store((falling[channel] > 0).select(negated, signs))


class RealConvKernel:
    """This callable runs a 2-D Conv with one group, on samples of the given `shape`.

    It returns floats. If `after` gives the pooling and thresholds that follow the Conv, it applies
    them too and returns packed signs.
    """

    def __init__(
        self,
        weights: Floats,
        bias: Floats,
        window: Window,
        shape: Shape,
        after: Binarization | None,
    ) -> None:
        geometry = window.on(shape[1:])
        width = {64: 8, 32: 2}.get(target().lanes, 1)
        self._shape = shape
        self._after = after
        self._kernel = _Kernel(width, math.gcd(weights[0].size, 9), after is not None)
        self._grid = grid = ImageOffsets(shape[0], geometry.size, (window.reach, window.reach))
        positions, size = pooled(geometry.output, after)
        self._layout = layout = SignLayout(len(weights), size, after.margin if after else (0, 0))
        sink = []
        if after:
            weights = weights * after.flips[:, None, None, None]
            bias = bias * after.flips
            offsets = pad_groups(np.arange(len(weights)) * SAMPLES, 1, width, layout.dump)
            limits = (np.broadcast_to(x, len(weights)) for x in after.thresholds.arrays)
            sink = [layout.pixels, offsets, *(pad_groups(x, 1, width) for x in limits)]
        cells = grid.cells(geometry) * SAMPLES
        weights = pad_groups(weights, 1, width)
        self._sizes = (*positions.shape, len(weights), len(cells))
        self._arrays = (
            np.ascontiguousarray(grid.corners(geometry)[positions] * SAMPLES),
            cells,
            np.ascontiguousarray(weights.reshape(-1, width, len(cells)).swapaxes(1, 2)),
            pad_groups(bias, 1, width),
            *sink,
        )

    def __call__(self, x: Floats, batch: Batch | None = None) -> PackedSigns | Floats:
        require(
            x.shape[1:] == self._shape,
            f"The first layer takes samples of shape {list(self._shape)}, not {list(x.shape[1:])}."
            " Give data of the size that the model was made for.",
            ModelError,
        )
        (channels, height, width) = self._shape
        margin = self._grid.margin[0]
        layout = self._layout
        padded = aligned((channels, *self._grid.padded, SAMPLES), np.float32)
        padded.fill(0)
        floats = -(-len(x) // SAMPLES), self._sizes[2], *layout.size, SAMPLES
        out: Any = layout.allocate(len(x)) if self._after else np.empty(floats, np.float32)
        for first, block in zip(range(0, len(x), SAMPLES), out, strict=True):
            images = x[first : first + SAMPLES].transpose(1, 2, 3, 0)
            padded[:, margin : margin + height, margin : margin + width, : images.shape[3]] = images
            call(self._kernel, padded, block, self._sizes, *self._arrays)
        if not self._after:
            return np.concatenate(np.moveaxis(out, -1, 1))[: len(x), : layout.channels]
        sample = (len(layout.elements),) if self._after.flatten else (layout.channels, *layout.size)
        return PackedSigns(out, layout, (len(x), *sample), len(x))
