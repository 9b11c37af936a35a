"""Builds the memory images, the golden vectors and the Verilog parameters of one analog layer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.export.hex_files import HexFile
from capmin_compiler.export.thresholds import IntegerThresholds
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import Floats, fixed_sums
from capmin_compiler.ops.window import Geometry, Window

_IMAGE_AXES = ("image", "channel", "y", "x")
_SIGN = "A sign in two's complement: 1 is +1, 3 is -1, and 0 is 0."
_LONGEST_NAME = 40


def stem_of(layer: AnalogLayer) -> str:
    """Return the start of a layer's file names. It holds only letters, digits and underscores."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", layer.name)[-_LONGEST_NAME:].strip("_")
    return f"layer{layer.index:02}_{name}".rstrip("_")


def array_files(placement: Placement) -> dict[str, HexFile]:
    """Return the images of a layer's array, by the ends of their names."""
    layer = placement.layer
    size = layer.array_size
    shape = placement.column_passes, placement.row_passes, placement.columns, placement.stack
    cells = np.zeros((*shape, size), np.int8)
    cells[
        placement.pass_of_channels()[:, None],
        np.arange(layer.tiles) // placement.stack,
        placement.column_of_channels()[:, None],
        placement.slot_of_tiles(),
    ] = layer.tiled(layer.array_weights)
    return {
        "weights": HexFile(
            np.concatenate([cells > 0, cells != 0], axis=-1).view(np.uint8),
            ("column pass", "row pass", "column", "slot"),
            f"The cells of one slot. Bit i is 1 if cell i holds +1, and bit {size} + i is 1 if it"
            " holds +1 or -1. If both are 0, the cell is idle.",
        ),
        "rows": HexFile.of(
            layer.tiled(np.arange(layer.reduction_length), -1),
            32,
            ("tile", "cell"),
            "Which input of a window drives the cell's row, numbered in the order (input channel of"
            " the group, kernel y, kernel x). It is -1 for a row that is not used.",
        ),
    }


@dataclass(frozen=True)
class LayerExport:
    """Holds one layer of the golden model, with its tensors on the exported samples.

    Attributes:
        layer: The layer.
        placement: Where its tiles run.
        thresholds: What follows its sums, or None if its output is not thresholded.
        x: Its input, with one image or matrix row for each entry of the first axis.
        y: Its output, or the tensor of signs that follows if there are `thresholds`.
        with_tiles: Whether each tile's level and reading are exported.
    """

    layer: AnalogLayer
    placement: Placement
    thresholds: IntegerThresholds | None
    x: Floats
    y: NDArray[Any]
    with_tiles: bool

    @property
    def _geometry(self) -> Geometry:
        return self.layer.geometry(self.x.shape)

    @property
    def _pool(self) -> Geometry:
        """Return the pooling. Without any, its window is one position."""
        size = self._geometry.output
        window = self.thresholds.pool if self.thresholds else None
        return window.on(size[2 - window.rank :]) if window else Window((1, 1)).on(size)

    def _tables(self) -> dict[str, HexFile]:
        """Return the readout's table, and what follows the sums."""
        layer = self.layer
        readout = layer.readout
        files = {
            "table": HexFile.of(
                readout.fixed_values[readout.by_sum.argmax(axis=1)][:-1],
                32,
                (f"the tile's count + {layer.array_size}",),
                "The value that is read, in 256ths of a level, in two's complement.",
            )
        }
        if self.thresholds:
            files["thresholds"] = HexFile.of(
                self.thresholds.table,
                32,
                ("channel", "sum polarity, low, high, output polarity"),
                "In two's complement. With m for the largest of a pool's sums, each times the sum"
                " polarity, the output is ((m >= low) + (m >= high) - 1) times the output"
                " polarity.",
            )
        else:
            files["scales"] = HexFile.of(
                np.stack([layer.scale, layer.bias], axis=-1),
                32,
                ("channel", "scale, bias"),
                "A float32. The output is not thresholded. It is sum * (scale / 256) + bias,"
                " rounded to float32 after each operation.",
            )
        return files

    def _vectors(self) -> dict[str, HexFile]:
        """Return the golden vectors, which the reference arithmetic computes."""
        layer = self.layer
        images = layer.image_shape(self.x.shape)
        size = self._geometry.output
        rows = images[0] * self._geometry.positions
        reads = (
            np.zeros((2, rows, layer.channels, layer.tiles), np.int64) if self.with_tiles else None
        )
        sums = fixed_sums(layer, self.x, Noise(), reads=reads)

        def by_image(array: NDArray[Any]) -> NDArray[Any]:
            return np.moveaxis(array.reshape(images[0], *size, *array.shape[1:]), 3, 1)

        y = self.y.reshape(images[0], layer.channels, *self._pool.output)
        files = {
            "inputs": HexFile.of(
                np.sign(self.x).astype(int).reshape(images), 2, _IMAGE_AXES, _SIGN
            ),
            "sums": HexFile.of(
                by_image(sums),
                32,
                _IMAGE_AXES,
                "The sum of the tiles' results, in 256ths and in two's complement.",
            ),
            "outputs": HexFile.of(np.sign(y).astype(int), 2, _IMAGE_AXES, _SIGN)
            if self.thresholds
            else HexFile.of(y, 32, _IMAGE_AXES, "A float32."),
        }
        if reads is not None:
            axes = (*_IMAGE_AXES, "tile")
            level = "The tile's level: its count plus the array size, halved and rounded down."
            files["levels"] = HexFile.of(by_image(reads[0]), 12, axes, level)
            files["readings"] = HexFile.of(by_image(reads[1]), 32, axes, "The entry of the table.")
        return files

    def files(self) -> dict[str, HexFile]:
        """Return the layer's own files, by the ends of their names."""
        return self._tables() | self._vectors()

    def parameters(self) -> Mapping[str, int]:
        """Return the layer's sizes, under the names of the Verilog model's parameters."""
        layer = self.layer
        window = self._geometry
        pool = self._pool
        placement = self.placement
        groups = {
            "images input_channels height width": layer.image_shape(self.x.shape),
            "channels groups kernel_height kernel_width": (
                layer.channels,
                layer.groups,
                *window.kernel,
            ),
            "stride_y stride_x dilation_y dilation_x": (*window.strides, *window.dilations),
            "pad_top pad_left output_height output_width": (*window.before, *window.output),
            "cells tiles alternate parity": (
                layer.array_size,
                layer.tiles,
                layer.alternate,
                layer.parity,
            ),
            "columns stack resident": (
                placement.columns,
                placement.stack,
                placement.accelerator.resident,
            ),
            "slot_shift column_passes row_passes": (
                placement.slot_shift,
                placement.column_passes,
                placement.row_passes,
            ),
            "thresholded check_tiles": (self.thresholds is not None, self.with_tiles),
            "pool_height pool_width pool_top pool_left": (*pool.kernel, *pool.before),
            "pooled_height pooled_width": pool.output,
        }
        return {
            name: int(value)
            for names, values in groups.items()
            for name, value in zip(names.split(), values, strict=True)
        }
