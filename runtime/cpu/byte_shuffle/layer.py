"""This module prepares the arguments of the byte-shuffle kernel for one layer, and calls it.

The kernel holds one output channel in each byte of a vector, and can run any analog layer. Its
loops are in `loops.py`, and its arithmetic is in `kernel.py`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import Counts, SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.arrays import aligned, aligned_copy
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.byte_shuffle.kernel import Arguments, SubMacBody
from capmin_compiler.runtime.cpu.byte_shuffle.loops import LoopBody, LoopNest, pad_groups
from capmin_compiler.runtime.cpu.byte_shuffle.popcount import StepPacking
from capmin_compiler.runtime.cpu.byte_shuffle.sums import RUN, burst_of, size_class_of
from capmin_compiler.runtime.cpu.jit import target
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, PackedSigns, SignLayout
from capmin_compiler.runtime.cpu.readout import ReadoutEmitter
from capmin_compiler.runtime.fusion.planner import Binarization
from capmin_compiler.runtime.memo import Memo
from capmin_compiler.runtime.tables import ReadTables

_Placed = tuple[LoopNest, dict[str, Any]]
"""The loop nest and these arguments depend on a sample's layout and shape, not the batch size."""


def _source(tiling: StepPacking, reading: ReadoutEmitter) -> SubMacBody:
    """Return the kernel variant for a layer, including the size of its register block.

    The register block is the samples and channels that are computed together. It is as large as the
    registers allow, but smaller where the readout dominates the cost.
    """
    lanes = target().lanes
    layer = tiling.layer
    rows = 4 if lanes == 64 else 2
    vectors = 2 if layer.channels // layer.groups > lanes else 1
    if reading.kind == "gather" or reading.span * reading.row_chunks > 22:
        rows = 1
        vectors = 1
    elif reading.span or reading.stairs > 7 or tiling.counting.wide:
        vectors = 1
    classes = tuple(size_class_of(top) for top in reading.largest)
    reading = replace(reading, largest=classes)
    by_sum = bool(layer.neurons and layer.neurons.by_sum)
    variant = layer.alternate, layer.stuck is not None, by_sum, layer.draws_in_strips
    return SubMacBody(tiling.counting, reading, rows, vectors, lanes, layer.tiles > RUN, *variant)


class ByteShuffleLayer:
    """A ByteShuffleLayer runs any analog layer on the CPU, with one channel per byte of a vector.

    It takes `PackedSigns` and returns floats. If `after` gives the pooling and thresholds that
    follow the layer, it applies them too and returns packed signs. `memo` caches what depends only
    on the weights and shapes.
    """

    def __init__(
        self,
        layer: SubMacLayer,
        after: Binarization | None = None,
        memo: Memo | None = None,
    ) -> None:
        self._memo = memo or Memo()
        self._layer = layer
        self._after = after
        self._tiling = StepPacking(layer)
        tables = ReadTables.of(layer.neurons or layer.readout)
        reading, read_tables = ReadoutEmitter.of(tables)
        self.source = _source(self._tiling, reading)

        def padded(array: Any, fill: int = 0) -> Any:
            return pad_groups(array, layer.groups, self.source.width, fill)

        def by_vector(array: Any) -> Any:
            """Rearrange [channel, tile] to [vector, tile, lane]."""
            return padded(array).reshape(-1, self.source.lanes, array.shape[1]).swapaxes(1, 2)

        def packed_weights() -> NDArray[np.uint8]:
            weights = padded(self._tiling.packed_weights())
            return aligned_copy(
                weights.reshape(-1, self.source.width, weights.shape[1]).swapaxes(1, 2)
            )

        flips = after.flips if after else np.ones(1, np.float32)
        unused = np.zeros(1, np.uint32)
        records = np.zeros((1, 1, 1, 1), np.uint8)  # [vector, tile, entry, lane]
        if layer.neurons and reading.by_neuron:
            assigned = by_vector(layer.neurons.assignment)
            records = reading.neuron_records(tables)[assigned].swapaxes(2, 3)
        stuck = unused if layer.stuck is None else by_vector(layer.stuck)
        classes = self.source.reading.largest
        odd_tiles = layer.tiles // 2 * layer.alternate
        complement = sum(top << 8 * part for part, top in enumerate(classes))
        base = (layer.tiles - 2 * odd_tiles) * (2 * tables.base - layer.array_size * ONE)
        base -= odd_tiles * (2 * tables.step * complement + ONE * layer.parity)
        self._arguments = Arguments[Any, int](
            weights=self._memo(("weights", self.source.width), packed_weights),
            step_tables=self._tiling.tables,
            read_tables=tuple(aligned_copy(array) for array in read_tables),
            neurons=aligned_copy(records),
            neurons_per_lane=records[0].size // self.source.lanes,
            neurons_per_tile=records[0, 0].size if records.shape[1] > 1 else 0,
            stuck=aligned_copy(stuck.astype(np.uint16 if self.source.counting.wide else np.uint8)),
            scale=padded(layer.fixed_scale * flips),
            bias=padded(layer.bias * flips),
            padding=padded(np.zeros(layer.channels, np.uint8), fill=1),
            tiles=layer.tiles,
            steps=self._tiling.steps,
            burst=burst_of(classes if layer.alternate else reading.largest),
            odd=layer.array_size % 2,
            low=tables.low + self._tiling.level_offset,
            last_row=tables.high - tables.low,
            code_weight=2 * tables.step,
            parity_weight=ONE * layer.parity,
            base=base % 2**32,
            bins=layer.array_size + self._tiling.level_offset + 2,
            cells=None,
            corners=None,
            positions=0,
            block=0,
            planes=None,
            images=0,
            packed=None,
            row_keys=unused,
            row_factors=unused,
            channel_keys=unused,
            counts=np.zeros(1, np.int64),
        )

    def flip(self, channels: NDArray[np.int64], cells: NDArray[np.int64]) -> None:
        """Negate the weights at these channels and cells, in place in the packed array."""
        layer = self._layer
        weights = self._arguments.weights
        group, within = np.divmod(channels, layer.channels // layer.groups)
        block, lane = np.divmod(within, self.source.width)
        steps, bits = self._tiling.sign_bits(cells)
        np.bitwise_xor.at(
            weights, (group * (len(weights) // layer.groups) + block, steps, lane), bits
        )

    def _place(self, layout: SignLayout, shape: Shape) -> _Placed:
        """Return the loop nest and the address arguments for inputs of this layout and shape."""
        layer = self._layer
        rank = self._layer.window.rank
        geometry = layer.geometry(shape)
        cells = layout.cells(geometry) if rank else layout.elements
        walk = LoopNest(
            layer.channels,
            layer.groups,
            self.source.width,
            geometry.output[2 - rank :],
            self._after,
        )
        arguments = {
            "cells": np.ascontiguousarray(
                self._tiling.spread(cells.reshape(layer.groups, -1), layout.idle)
            ),
            "corners": layout.corners(geometry) if rank else np.zeros(1, np.int64),
            "positions": geometry.positions,
            "block": layout.block,
        }
        return walk, arguments

    def __call__(
        self,
        planes: PackedSigns,
        batch: Batch,
        picked: Counts | None = None,
    ) -> PackedSigns | ChannelsLast:
        """Run the layer on one batch, and add to the batch's histogram if it has one.

        `planes` holds all the batch's images, or only those whose indices are in `picked`.
        """
        layer = self._layer
        histogram = batch.histogram(self._layer)
        key = ("placed", self.source.width, planes.layout, planes.shape[1:])
        images = planes.images
        walk, placed = self._memo(key, partial(self._place, planes.layout, planes.shape))
        a = self._arguments._replace(**placed)
        shape = layer.output_shape(planes.shape)
        packed = aligned((a.tiles * a.steps, SAMPLES), np.uint8)
        a = a._replace(planes=planes.data, images=images, packed=packed)
        if self.source.reading.span:
            own = np.arange(images) if picked is None else picked
            first = batch.first_row((images if picked is None else batch.size) * a.positions)
            rows = np.pad(own, (0, -images % self.source.rows))[:, None] * a.positions + first
            keys, factors = layer.row_keys(
                batch.noise, (rows + np.arange(a.positions)).ravel(), a.positions
            )
            a = a._replace(
                row_keys=keys,
                row_factors=keys if factors is None else factors,
                channel_keys=batch.noise.channel_keys(
                    layer.draw_key(batch.noise), layer.groups, len(a.scale) // layer.groups
                ).ravel(),
            )
        source: LoopBody = self.source
        if histogram is not None:
            source = replace(self.source, histogram=True, rows=1)
            a = a._replace(
                counts=np.zeros(a.bins ** (1 if self.source.counting.wide else 2), np.int64)
            )
        y = walk.run(source, images, tuple(a))
        if histogram is not None:
            histogram += self._levels(a.counts)
        return y if isinstance(y, PackedSigns) else replace(y, shape=shape)

    def _levels(self, counts: Counts) -> Counts:
        """Convert the kernel's raw counts into a histogram of the levels 0 to the array size."""
        if not self.source.counting.wide:
            pairs = counts.reshape(self._arguments.bins, -1)
            counts = pairs.sum(axis=0) + pairs.sum(axis=1)
        return counts[self._tiling.level_offset :][: self._layer.array_size + 1]
