"""This module runs one analog layer from floats to floats, for training and for `--no-fuse`."""

from dataclasses import replace
from typing import Any

import numpy as np

from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.byte_shuffle.layer import ByteShuffleLayer
from capmin_compiler.runtime.cpu.elementwise.kernel import as_floats
from capmin_compiler.runtime.cpu.elementwise.rows import SumRows
from capmin_compiler.runtime.cpu.layer import layer_maker
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, PackedSigns
from capmin_compiler.runtime.cpu.planner import binarizer
from capmin_compiler.runtime.cpu.sample_parallel.bits import fills_a_slab
from capmin_compiler.runtime.cpu.sample_parallel.layer import has_sliceable_shape
from capmin_compiler.runtime.fusion.planner import Binarization

_FEWEST_OUTPUTS = 16


class UnfusedLayer:
    """This callable runs one layer from floats to floats, usually with the byte-shuffle kernel.

    That kernel is slow if many neurons differ and are noisy too. A large batch then goes to the
    sample-parallel kernel, which has to be set up anew whenever a weight has flipped.

    PyTorch trains fastest on images whose channels come last in memory, as they do in both kernels.
    For such an input the result has that layout too.
    """

    def __init__(self, layer: SubMacLayer) -> None:
        signs = Binarization.of_sign([layer])
        self._signs = {last: binarizer(layer, signs, last) for last in (False, True)}
        self._kernel = ByteShuffleLayer(layer)
        self._has_plain_images = layer.window.rank == 2 and layer.groups == 1
        self._is_slow = self._kernel.source.reading.kind == "gather" and layer.draws_in_strips
        self._is_slow &= has_sliceable_shape(layer) and layer.channels >= _FEWEST_OUTPUTS
        self._layer = replace(layer, weights=layer.weights.copy()) if self._is_slow else layer

    def flip(self, channels: Any, cells: Any, signs: Any) -> None:
        """Negate the given weights in place, as retraining needs."""
        self._kernel.flip(channels, cells)
        if self._is_slow:
            self._layer.weights[channels, cells] *= -1

    def _prefers_slabs(self, images: int) -> bool:
        return self._is_slow and fills_a_slab(images)

    def part_size(self, images: int, threads: int) -> int:
        """Return how many of so many images a thread should take at a time."""
        if self._prefers_slabs(images):
            return images
        # A convolution's floats should stay in the cache, and a matrix should be read only once.
        return SAMPLES if self._layer.window.rank else -(-images // threads)

    def _in_slabs(self, signs: PackedSigns, batch: Batch) -> ChannelsLast:
        layer = self._layer
        rows = layer_maker(None, as_rows=True)(layer)(signs, batch)
        floats = as_floats(rows) if isinstance(rows, SumRows) else rows
        by_position = floats.rows.reshape(layer.channels, -1).T
        data = replace(floats, rows=by_position.ravel()).to_onnx(by_position.shape)
        return ChannelsLast(data, 1, layer.channels, layer.output_shape(signs.shape))

    def __call__(self, x: Floats, batch: Batch) -> Floats:
        last = self._has_plain_images and not x.flags.c_contiguous and x.strides[1] == x.itemsize
        signs = self._signs[last](x, batch)
        in_slabs = self._prefers_slabs(signs.images) and signs.images == len(x)
        y = self._in_slabs(signs, batch) if in_slabs else self._kernel(signs, batch)
        assert isinstance(y, ChannelsLast)
        if not last:
            return y.channels_first()
        return np.asarray(y.data[: len(x), :, : y.channels].swapaxes(1, 2).reshape(y.shape))
