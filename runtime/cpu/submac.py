"""The sub-MAC kernel: count, read and add up the tiles of a register block."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from capmin_compiler.ops.draws import TILE_STEP
from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import Counts, SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.counting import Counting, Tiling
from capmin_compiler.runtime.cpu.jit import aligned, aligned_copy, target
from capmin_compiler.runtime.cpu.planes import SAMPLES, Layout, Planes, block_of
from capmin_compiler.runtime.cpu.reading import Reading
from capmin_compiler.runtime.cpu.residual import Residual, with_skip
from capmin_compiler.runtime.cpu.sums import BYTE, RUN, Sum, burst_of, size_class_of
from capmin_compiler.runtime.cpu.vectors import (
    F32,
    U8,
    U16,
    U32,
    U64,
    Code,
    Memory,
    Value,
    Variable,
)
from capmin_compiler.runtime.cpu.walk import Binarization, Block, Place, Source, Walk, pad_groups
from capmin_compiler.runtime.tables import ReadTables

_Array = TypeVar("_Array")
_Number = TypeVar("_Number")

_REMEMBERED_SHAPES = 8


class _Arguments(NamedTuple, Generic[_Array, _Number]):
    """Arrays and ints on the host; memories and values inside the kernel."""

    weights: _Array
    step_tables: _Array
    read_tables: tuple[_Array, ...]
    scale: _Array
    bias: _Array
    padding: _Array
    tiles: _Number
    steps: _Number
    burst: _Number
    odd: _Number
    low: _Number
    last_row: _Number
    code_weight: _Number
    parity_weight: _Number
    base: _Number
    bins: _Number
    cells: _Array
    corners: _Array
    positions: _Number
    block: _Number
    planes: _Array
    images: _Number
    packed: _Array
    row_keys: _Array
    channel_keys: _Array
    counts: _Array


_Placed = tuple[Walk, _Arguments[Any, int], Shape]
"""The walk, the arguments and the output's shape, for one layout and shape of the input."""


@dataclass(frozen=True)
class SubMacSource:
    counting: Counting
    reading: Reading
    rows: int
    vectors: int
    lanes: int
    several_runs: bool
    histogram: bool = False

    @property
    def width(self) -> int:
        return self.vectors * self.lanes

    @property
    def _counts_parity(self) -> bool:
        """With zero weights the parity differs between channels, so packing cannot know it."""
        return self.counting.cells == 2

    def at(self, code: Code, place: Place, arguments: Any) -> Block:
        a = _Arguments[Memory, Value](*arguments)
        if not self.counting.wide:
            a = a._replace(steps=code.constant(U64, self.counting.steps))
        source = block_of(a.planes, place.sample, a.block)
        cells = a.cells + place.group * a.tiles * a.steps * self.counting.cells
        parities = self.counting.pack(
            code, source + a.corners[place.position], cells, a.tiles, a.steps, a.odd, a.packed
        )
        starts = code.scratch(U32, SAMPLES)
        starts.store(parities * (0 if self._counts_parity else a.parity_weight) + a.base)

        def block(row: Value, channel: Value) -> list[list[Value]]:
            totals = [
                [Variable(starts[row + r].repeat(self.lanes)) for _ in range(self.vectors)]
                for r in range(self.rows)
            ]
            with code.loop(a.tiles if self.several_runs else 1, step=RUN) as first:
                self._add_run(code, a, place, row, channel, first, totals)
            offsets = [channel + v * self.lanes for v in range(self.vectors)]
            return [
                [
                    total.value.to(F32) * (a.scale + c).load(self.lanes)
                    + (a.bias + c).load(self.lanes)
                    for total, c in zip(vectors, offsets, strict=True)
                ]
                for vectors in totals
            ]

        return block

    def _add_run(
        self,
        code: Code,
        a: _Arguments[Memory, Value],
        place: Place,
        row: Value,
        channel: Value,
        first: Value,
        totals: list[list[Variable]],
    ) -> None:
        classes = self.reading.largest + (BYTE,) * self._counts_parity
        sums = [[[Sum(code, size) for size in classes] for _ in vectors] for vectors in totals]
        last = (first + RUN).minimum(a.tiles)
        with code.loop(last, start=first, step=a.burst) as start:
            with code.loop((start + a.burst).minimum(last), start=start) as tile:
                self._add_tile(code, a, place, row, channel, tile, sums)
            for running in (running for vectors in sums for parts in vectors for running in parts):
                running.carry()

        factors = [a.code_weight << 8 * part for part in range(len(self.reading.largest))]
        for r, v in np.ndindex(self.rows, self.vectors):
            for running, factor in zip(sums[r][v], [*factors, a.parity_weight], strict=False):
                totals[r][v].value = totals[r][v].value + running.total() * factor

    def _add_tile(
        self,
        code: Code,
        a: _Arguments[Memory, Value],
        place: Place,
        row: Value,
        channel: Value,
        tile: Value,
        sums: list[list[list[Sum]]],
    ) -> None:
        packed = a.packed + tile * a.steps * SAMPLES + row
        weights = a.weights + (channel * a.tiles + tile * self.width) * a.steps
        shape = (self.rows, self.vectors)
        # Each block of rows fetches its share of the weights that the next channels will need.
        tile_bytes = a.steps * self.width
        ahead = weights + tile_bytes * a.tiles + (tile_bytes * row >> SAMPLES.bit_length() - 1)
        for line in range(0, self.counting.steps * self.width * self.rows // SAMPLES, 64):
            (ahead + line).prefetch()
        counted = self.counting.count(code, a.step_tables, packed, weights, a.steps, shape)
        vectors = itertools.chain.from_iterable(counted)
        for (r, v), (level, parity) in zip(np.ndindex(shape), vectors, strict=True):
            sample, lane = place.sample + row + r, channel + v * self.lanes
            if self.histogram:
                self._count_levels(code, a, level, sample, lane)
            counter = None
            if self.reading.span:
                key = a.row_keys[sample * a.positions + place.position] + tile.to(U32) * TILE_STEP
                counter = (a.channel_keys + (lane >> 2)).load(self.lanes // 4) ^ key
            clamped = level.minus_or_zero(a.low).minimum(a.last_row)
            parts = self.reading.read(code, clamped, counter, a.read_tables)
            for running, part in zip(sums[r][v], [*parts, parity], strict=False):
                running.add(part)

    def _count_levels(
        self, code: Code, a: _Arguments[Memory, Value], level: Value, sample: Value, lane: Value
    ) -> None:
        """Byte levels are counted two at a time, as pairs. Spare lanes go to the last bin."""
        real = (a.padding + lane).load(self.lanes) < (sample < a.images).to(U8)
        words = real.select(level, a.bins - 1).view(U16)
        if not self.counting.wide:
            words = (words >> 8) * a.bins + (words & 255)
        indices = code.scratch(U16, words.lanes)
        indices.store(words)
        with code.loop(words.lanes, step=8) as first:
            for index in range(8):
                count = a.counts + (indices + first)[index]
                count.store(count[0] + 1)


def _source(tiling: Tiling, reading: Reading) -> SubMacSource:
    """The register block: as large as the registers allow, and small where reading dominates."""
    lanes, layer = target().lanes, tiling.layer
    rows, vectors = (4 if lanes == 64 else 2), (2 if layer.channels // layer.groups > lanes else 1)
    if reading.kind == "gather" or reading.span * reading.row_chunks > 22:
        rows, vectors = 1, 1
    elif reading.span or tiling.counting.wide:
        vectors = 1
    classes = tuple(size_class_of(top) for top in reading.largest)
    reading = replace(reading, largest=classes)
    return SubMacSource(tiling.counting, reading, rows, vectors, lanes, layer.tiles > RUN)


class SubMacKernel:
    """One layer, from planes to floats or, given what comes `after` it, to the next planes.

    With a `residual`, each call also takes the skip path.
    """

    def __init__(
        self,
        layer: SubMacLayer,
        after: Binarization | None = None,
        residual: Residual | None = None,
    ) -> None:
        self._layer, self._after, self._tiling = layer, after, Tiling(layer)
        tables = ReadTables.of(layer.readout)
        reading, read_tables = Reading.of(tables)
        self.source = _source(self._tiling, reading)
        self._placed: dict[tuple[Layout, Shape], _Placed] = {}

        def padded(array: Any, fill: int = 0) -> Any:
            return pad_groups(array, layer.groups, self.source.width, fill)

        weights = padded(self._tiling.packed_weights())
        flips = after.flips if after else np.ones(1, np.float32)
        if residual:  # the flips then come after the sum
            self._factors, flips = residual.factors(flips, self.source.width), np.abs(flips)
        unused = np.zeros(1, np.uint32)
        self._arguments = _Arguments[Any, int](
            weights=aligned_copy(
                weights.reshape(-1, self.source.width, weights.shape[1]).swapaxes(1, 2)
            ),
            step_tables=self._tiling.tables,
            read_tables=tuple(aligned_copy(array) for array in read_tables),
            scale=padded(layer.fixed_scale * flips),
            bias=padded(layer.bias * flips),
            padding=padded(np.zeros(layer.channels, np.uint8), fill=1),
            tiles=layer.tiles,
            steps=self._tiling.steps,
            burst=burst_of(reading.largest),
            odd=layer.array_size % 2,
            low=tables.low + self._tiling.level_offset,
            last_row=tables.rows - 1,
            code_weight=2 * tables.step,
            parity_weight=ONE * layer.parity,
            base=layer.tiles * (2 * tables.base - layer.array_size * ONE),
            bins=layer.array_size + self._tiling.level_offset + 2,
            cells=None,
            corners=None,
            positions=0,
            block=0,
            planes=None,
            images=0,
            packed=None,
            row_keys=unused,
            channel_keys=unused,
            counts=np.zeros(1, np.int64),
        )

    def _place(self, layout: Layout, shape: Shape) -> _Placed:
        layer, rank = self._layer, self._layer.window.rank
        images, geometry = layer.image_shape(shape)[0], layer.geometry(shape)
        require(  # the kernel checks no bounds
            math.prod(shape) == images * len(layout.elements),
            f"The input of layer {layer.name!r} does not have the shape that the model declares."
            " Compile the source model again.",
            ModelError,
        )
        cells = layout.cells(geometry) if rank else layout.elements
        walk = Walk(
            layer.channels,
            layer.groups,
            self.source.width,
            geometry.output[2 - rank :],
            self._after,
        )
        arguments = self._arguments._replace(
            cells=np.ascontiguousarray(
                self._tiling.spread(cells.reshape(layer.groups, -1), layout.idle)
            ),
            corners=layout.corners(geometry) if rank else np.zeros(1, np.int64),
            positions=geometry.positions,
            block=layout.block,
            images=images,
        )
        return walk, arguments, layer.output_shape(shape)

    def __call__(
        self, planes: Planes, batch: Batch, skip: Planes | ChannelsLast | None = None
    ) -> Planes | ChannelsLast:
        layer, histogram = self._layer, batch.histogram(self._layer)
        key = planes.layout, planes.shape
        if (placed := self._placed.get(key)) is None:
            if len(self._placed) >= _REMEMBERED_SHAPES:
                self._placed.clear()
            placed = self._placed[key] = self._place(*key)
        walk, a, shape = placed
        images, packed = a.images, aligned((a.tiles * a.steps, SAMPLES), np.uint8)
        a = a._replace(planes=planes.data, packed=packed)
        if self.source.reading.span:
            first, spare = batch.first_row(images * a.positions), -images % self.source.rows
            a = a._replace(
                row_keys=batch.noise.row_keys(layer.index, first, (images + spare) * a.positions),
                channel_keys=batch.noise.channel_keys(
                    layer.index, layer.groups, len(a.scale) // layer.groups
                ).ravel(),
            )
        source: Source = self.source
        if histogram is not None:
            source = replace(self.source, histogram=True, rows=1)
            a = a._replace(
                counts=np.zeros(a.bins ** (1 if self.source.counting.wide else 2), np.int64)
            )
        arguments = tuple(a)
        if skip is not None:
            source, arguments = with_skip(source, arguments, self._factors, skip, shape)
        y = walk.run(source, images, arguments)
        if histogram is not None:
            histogram += self._levels(a.counts)
        return y if isinstance(y, Planes) else replace(y, shape=shape)

    def _levels(self, counts: Counts) -> Counts:
        if not self.source.counting.wide:
            pairs = counts.reshape(self._arguments.bins, -1)
            counts = pairs.sum(axis=0) + pairs.sum(axis=1)
        return counts[self._tiling.level_offset :][: self._layer.array_size + 1]
