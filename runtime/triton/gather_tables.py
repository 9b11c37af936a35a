"""This module packs the weights and builds the tables that pair each sign with its weight."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.fusion.planner import Binarization, pooled
from capmin_compiler.runtime.triton.kernels import PITCH, WORD_BITS
from capmin_compiler.runtime.triton.launching import uploaded
from capmin_compiler.runtime.triton.signs import Signs


def _by_word(layer: SubMacLayer, cells: NDArray[Any]) -> NDArray[Any]:
    """Rearrange [row, cell] into [row, word, bit], padding each tile's last word with zeros."""
    spare = [(0, 0), (0, 0), (0, -layer.array_size % WORD_BITS)]
    return np.pad(layer.tiled(cells), spare).reshape(len(cells), -1, WORD_BITS)


def _words(bits: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Pack the 32 bits along the last axis into one int32, lowest bit first."""
    return np.ascontiguousarray(np.packbits(bits, axis=-1, bitorder="little")).view("<i4")[..., 0]


def packed_weights(layer: SubMacLayer) -> NDArray[np.int32]:
    """Return the layer's weights as bits, in words laid out [group, word, plus or active, channel].

    A plus bit marks a weight of +1, and an active bit marks a weight that is not 0.
    """
    cells = _by_word(layer, layer.array_weights)
    words = _words(np.stack([cells > 0, cells != 0], axis=2))
    grouped = words.reshape(layer.groups, -1, *words.shape[1:])
    return np.pad(grouped.transpose(0, 2, 3, 1), [(0, 0)] * 3 + [(0, -grouped.shape[1] % PITCH)])


@dataclass(frozen=True)
class GatherTables:
    """GatherTables tell the GPU kernels where to find the input that each weight multiplies.

    They hold for one input shape and batch size. A *cell* is one product of an input and a weight,
    and the kernels pack 32 cells into a *word*. A *tap* is one element of the pooling window.

    There are four index tables. `cells[group, word, bit]` is the offset of a cell's sign from the
    corner of the convolution window. `corners[tap, output]` is the pixel of that corner.
    `insides[tap, word, output]` has a bit set for each cell that lies inside the input.
    `positions[tap, output]` is the index of the convolution's output position.

    Attributes:
        tables: The index tables on the device, by the name of the kernel argument.
        size: The spatial size of the output, after the pooling.
        positions: The number of output positions per image, before the pooling.
    """

    tables: dict[str, torch.Tensor]
    size: Shape
    positions: int

    @classmethod
    def of(cls, layer: SubMacLayer, after: Binarization | None, signs: Signs) -> Self:
        """Build the tables of a layer for inputs with the shape and layout of `signs`."""
        geometry = layer.geometry(signs.shape)
        rank = layer.window.rank
        channels, images, pixels = signs.data.shape
        y, x = (
            np.arange(geometry.output[axis])[:, None] * geometry.strides[axis]
            + np.arange(geometry.kernel[axis]) * geometry.dilations[axis]
            - geometry.before[axis]
            for axis in (0, 1)
        )
        y, x = (
            both.reshape(geometry.positions, -1)
            for both in np.broadcast_arrays(y[:, None, :, None], x[None, :, None, :])
        )
        (height, width) = geometry.size
        taps = layer.window.taps
        pixel = y * width + x
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        within = pixel[0] - pixel[0, 0] if rank else np.arange(pixels)
        cells = (np.arange(channels)[:, None] * images * pixels + within).reshape(layer.groups, -1)
        kinds, borders = np.unique(inside, axis=0, return_inverse=True)
        insides = _words(_by_word(layer, np.tile(kinds, layer.reduction_length // taps)))
        positions, output = pooled(geometry.output[2 - rank :], after)
        arrays = {
            "cells": _by_word(layer, cells),
            "corners": pixel[positions.T, 0],
            "insides": insides[borders.ravel()[positions.T]].swapaxes(1, 2),
            "positions": positions.T,
        }
        tables = {
            name: uploaded(a.astype(np.int32), signs.data.device) for name, a in arrays.items()
        }
        return cls(tables, output[2 - rank :], geometry.positions)
