"""A network's first, real-valued Conv, fused with its pooling and thresholds.

Float sums depend on their order. This kernel adds in (channel, kh, kw) order and the bias last,
and `fusion` uses it only after seeing it give onnxruntime's bits on this machine.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape, Window
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.jit import aligned_copy, target
from capmin_compiler.runtime.cpu.planes import Grid, Planes
from capmin_compiler.runtime.cpu.vectors import F32, Code, Value, Variable
from capmin_compiler.runtime.cpu.walk import Block, Place, Walk, pad_groups
from capmin_compiler.runtime.fusion import Binarization


@dataclass(frozen=True)
class _RealSource:
    """So many `cells` are unrolled at a time."""

    rows: int
    width: int
    cells: int

    def at(self, code: Code, place: Place, arguments: Any) -> Block:
        x, image, corners, cells, length, weights, bias = arguments
        corner = x + place.sample * image + corners[place.position]

        def block(row: Value, channel: Value) -> list[list[Value]]:
            images = [corner + (row + r) * image for r in range(self.rows)]
            sums = [Variable(code.constant(F32, 0, self.width)) for _ in images]
            with code.loop(length, step=self.cells) as first:
                for cell in (first + index for index in range(self.cells)):
                    w = (weights + channel * length + cell * self.width).load(self.width)
                    for pixels, total in zip(images, sums, strict=True):
                        total.value = w.multiply_add(pixels[cells[cell]], total.value)
            return [[total.value + (bias + channel).load(self.width)] for total in sums]

        return block


class RealConvKernel:
    """A 2-D Conv with one group, on inputs whose samples have the given `shape`."""

    def __init__(
        self,
        weights: Floats,
        bias: Floats,
        window: Window,
        shape: Shape,
        after: Binarization | None,
    ) -> None:
        self._shape, self._geometry = shape, window.on(shape[1:])
        self._source = _RealSource(
            4, 64 if target().lanes == 64 else 16, math.gcd(weights[0].size, 9)
        )
        width = self._source.width
        if after:
            weights, bias = weights * after.flips[:, None, None, None], bias * after.flips
        self._walk = Walk(len(weights), 1, width, self._geometry.output, after)
        self._grid = grid = Grid(shape[0], self._geometry.size, (window.reach, window.reach))
        cells = grid.cells(self._geometry)
        blocks = pad_groups(weights, 1, width).reshape(-1, width, len(cells)).swapaxes(1, 2)
        self._arguments = (
            grid.channels * grid.steps[0],
            grid.corners(self._geometry),
            cells,
            len(cells),
            aligned_copy(blocks),
            pad_groups(bias, 1, width),
        )

    def __call__(self, x: Floats, batch: Batch | None = None) -> Planes | ChannelsLast:
        require(
            x.shape[1:] == self._shape,
            f"The first layer takes samples of shape {list(self._shape)}, not {list(x.shape[1:])}."
            " Give data of the size that the model was made for.",
            ModelError,
        )
        (channels, height, width), margin = self._shape, self._grid.margin[0]
        rows = len(x) + -len(x) % self._source.rows
        padded = np.zeros((rows, channels, height + 2 * margin, width + 2 * margin), np.float32)
        padded[: len(x), :, margin : margin + height, margin : margin + width] = x
        return self._walk.run(self._source, len(x), (padded, *self._arguments))
