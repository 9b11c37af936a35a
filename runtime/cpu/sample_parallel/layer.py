"""This module prepares the sample-parallel kernel's arguments for one layer on one chip.

It also calls the kernel, once for each slab (as many samples as a vector has bits). Below, s is a
tile's dot product and a is the array size. A *border* is one of the ways in which a window can
overlap the padding, and a *tap* is one position of a window.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.draws import STRIP, Noise, strip_factors
from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import Counts, SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.elementwise.rows import SumRows, channels_last_rows
from capmin_compiler.runtime.cpu.jit import call, target
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, SignLayout
from capmin_compiler.runtime.cpu.sample_parallel.bits import SignBits, slab_size
from capmin_compiler.runtime.cpu.sample_parallel.draw_tables import steps_to
from capmin_compiler.runtime.cpu.sample_parallel.kernel import (
    CHANNELS,
    PATTERN_BYTES,
    RUN,
    Arguments,
    SampleParallelKernel,
    triples_of,
)
from capmin_compiler.runtime.cpu.sample_parallel.outcomes import Integers, Outcomes
from capmin_compiler.runtime.cpu.sample_parallel.readouts import ReadoutPlan, reading_of
from capmin_compiler.runtime.fusion.planner import Binarization, pooled
from capmin_compiler.runtime.memo import Memo

_FEWEST_CHANNELS = 8
_LARGEST_SHUFFLED_ARRAY = 64
"""Up to this array size, the byte-shuffle kernel is faster with a table that all tiles share."""


def has_sliceable_shape(layer: SubMacLayer) -> bool:
    """Return whether the layer has one group and enough channels for the sample-parallel kernel."""
    return layer.groups == 1 and layer.channels >= _FEWEST_CHANNELS


def _with_spare_cells(layer: SubMacLayer, cells: NDArray[Any]) -> NDArray[Any]:
    """Pad the last axis of [row, tile, cell] with zeros to the kernel's triples of cells."""
    spare = 3 * triples_of(layer.array_size) - layer.array_size
    return np.pad(cells, [(0, 0), (0, 0), (0, spare)])


def _patterns(layer: SubMacLayer) -> NDArray[Any]:
    """Return the table offset that each three weights select, as [tile, channel, triple].

    The three weights are read as a number, in which -1, +1 and 0 are the digits 0, 1 and 2.
    """
    weights = layer.array_weights
    base = 2 + layer.has_zero_weights
    digits = (weights > 0).view(np.uint8) + 2 * (weights == 0).view(np.uint8)
    digits = _with_spare_cells(layer, layer.tiled(digits))
    numbers = digits[..., ::3] + base * digits[..., 1::3] + base**2 * digits[..., 2::3]
    offsets = np.ascontiguousarray(numbers.swapaxes(0, 1), np.uint8 if base == 2 else np.uint16)
    return offsets * (2 * target().lanes // PATTERN_BYTES)


@dataclass(frozen=True)
class _Addressing:
    """This class tells the sample-parallel kernel where a layer's inputs and outputs are stored.

    It depends only on the shapes and weights, so simulated chips share it. A *tile* is the part of
    a dot product that fits on the analog array; s is its sum and a is the array size. A *border* is
    one of the ways in which a window can overlap the padding, and a *tap* is one position of the
    pooling window.

    Attributes:
        cells: The offset in elements from a window's corner to each cell of each tile.
        masks: Two masks for each [border, tile, cell]: whether the cell is active, and whether it
            always matches.
        places: The window's corner and border for each [output, tap] of the pooling.
        shifts: An offset for each [border, channel, tile]. The sum s + a is twice the count of
            matches, plus this offset and what any stuck cells add.
        positions: The convolution's output position for each [output, tap] of the pooling.
        all_positions: The number of output positions before pooling.
        layout: The layout of the output.
        size: The spatial size of the output, after pooling.
    """

    cells: Integers
    masks: NDArray[np.int32]
    places: Integers
    shifts: Integers
    positions: Integers
    all_positions: int
    layout: SignLayout
    size: Shape

    @classmethod
    def of(
        cls, layer: SubMacLayer, after: Binarization | None, layout: SignLayout, shape: Shape
    ) -> "_Addressing":
        """Compute the addresses and masks of a layer for inputs of this layout and shape."""
        geometry = layer.geometry(shape)
        rank = layer.window.rank
        cells = layout.cells(geometry) if rank else layout.elements
        corners = layout.corners(geometry) if rank else np.zeros(1, np.int64)
        taps = cells[: layer.window.taps]
        inside = np.isin(corners[:, None] + taps, layout.pixels)
        kinds, borders = np.unique(inside, axis=0, return_inverse=True)
        idle = layer.tiled(~np.tile(kinds, len(cells) // len(taps)), idle=True)
        # An idle cell (input 0) counts as half a match, so every second one is made to match.
        always = idle & (np.cumsum(idle, axis=-1) % 2 == 0)
        masks = np.stack([_with_spare_cells(layer, flags) for flags in (~idle, always)], axis=-1)
        masks[:, :, -1] = True
        shifts = idle.sum(axis=-1)[:, None] % 2
        if layer.has_zero_weights:  # a zero weight also counts as half a match
            zeros = layer.tiled(layer.weights == 0).swapaxes(0, 1).astype(np.float32)
            active = (~idle).transpose(1, 2, 0).astype(np.float32)
            shifts = shifts + (zeros @ active).T.astype(np.int64)
        positions, output = pooled(geometry.output[2 - rank :], after)
        return cls(
            cells=np.ascontiguousarray(
                _with_spare_cells(layer, layer.tiled(cells[None] // SAMPLES))
            ),
            masks=np.ascontiguousarray(-masks.astype(np.int32)),
            places=np.stack([corners[positions] // SAMPLES, borders.ravel()[positions]], axis=-1),
            shifts=shifts,
            positions=positions,
            all_positions=geometry.positions,
            layout=SignLayout(layer.channels, output, after.margin if after else (0, 0)),
            size=output[2 - rank :],
        )


def _bounds(
    layer: SubMacLayer, after: Binarization, reading: ReadoutPlan, top: int, base: Integers
) -> tuple[Integers, NDArray[np.bool_]] | None:
    """Convert the float thresholds into thresholds on the integer sum of the tiles' codes.

    Return the sum at which the sign changes for each [border, channel], and whether each channel's
    output falls as the sum rises. Return None if a sign can be 0.

    `top` is the most that a tile adds, and `base` is the total if all codes are 0. The
    bisection uses the same float operations as the byte-shuffle kernel, so that the two agree.
    """
    scale = layer.fixed_scale * after.flips
    bias = layer.bias * after.flips
    limits = np.stack([after.thresholds.low, after.thresholds.high])[:, None]
    most = layer.tiles * top
    falls = scale < 0
    before = np.full((2, *base.shape), -1)
    with np.errstate(over="ignore"):
        for bit in reversed(range((most + 1).bit_length())):
            trial = np.minimum(before + 2**bit, most)
            y = (base + 2 * reading.steps * trial).astype(np.float32) * scale + bias
            before = np.where((y >= limits) == falls, trial, before)
    return (before[0] + 1, falls) if np.array_equal(*before) else None


def _empty_sums(
    layer: SubMacLayer, wiring: _Addressing, base: Integers, steps: Any, top: int
) -> SumRows:
    """Return what turns the layer's sums of codes into its output. `base` is [border, channel]."""
    base = base[wiring.places[:, 0, 1]]

    def by_row(first: Any, second: Any, dtype: Any) -> NDArray[Any]:
        return np.stack(np.broadcast_arrays(first, second, base)[:2], axis=-1).astype(dtype, "C")

    return SumRows(
        data=np.zeros(0, np.uint32),
        bits=max(1, (layer.tiles * top).bit_length()),
        whole_terms=by_row(base, steps, np.int32),
        real_terms=by_row(layer.fixed_scale, layer.bias, np.float32),
        rows=channels_last_rows(layer.channels, len(base)),
        images=0,
    )


@dataclass(frozen=True)
class SampleParallelLayer:
    """A SampleParallelLayer runs an analog layer, its pooling and its thresholds on many samples.

    It takes and returns signs at one bit each (`SignBits`), or returns its sums if no thresholds
    follow. Each sample is one bit of a vector, so a bitwise instruction works on all of a vector's
    samples at once.

    `of` computes the addresses of the inputs in advance. An instance therefore works only for the
    sample shape and the memory layout (`SignLayout`) that it was built for. The number of samples
    may change from call to call.

    Attributes:
        layer: The layer to run.
        kernel: The variant of the kernel.
        wiring: The addresses of the inputs and outputs, and the masks that exclude the padding.
        arguments: The kernel's arguments, with placeholders for those that change between calls.
        flatten: Whether each output sample is flattened to one axis.
        sums: If no thresholds follow the layer, its output without the data of any batch.
    """

    layer: SubMacLayer
    kernel: SampleParallelKernel
    wiring: _Addressing
    arguments: Arguments[Any, int]
    flatten: bool
    sums: SumRows | None

    @classmethod
    def of(
        cls,
        layer: SubMacLayer,
        after: Binarization | None,
        layout: SignLayout,
        shape: Shape,
        histogram: bool,
        memo: Memo,
    ) -> "SampleParallelLayer | None":
        """Prepare the layer, or return None if this kernel cannot run its readout or thresholds."""
        draws = not (layer.neurons or layer.readout).is_deterministic
        if (draws and not layer.draws_in_strips) or (histogram and layer.has_zero_weights):
            return None
        wiring = memo(
            ("wiring", layout, shape[1:]), partial(_Addressing.of, layer, after, layout, shape)
        )
        # The kernel only counts matches. `shifts[border, channel, tile]` is what that count misses
        # because of idle cells, zero weights and stuck cells: s + a = 2 * count + shift.
        shifts = wiring.shifts if layer.stuck is None else wiring.shifts + layer.stuck
        outcomes, neurons = Outcomes.of(layer).by_count(layer, shifts)
        large = layer.array_size > _LARGEST_SHUFFLED_ARRAY
        looks_up = bool(layer.neurons or layer.has_zero_weights or large)
        if (reading := reading_of(outcomes, neurons, not histogram, looks_up)) is None:
            return None
        kernel = SampleParallelKernel(
            reading.form, histogram, layer.alternate, 2 + layer.has_zero_weights, after is None
        )
        # `rests` is the dot product that each tile reports when its code is 0, in units of 1 / ONE.
        # It is constant, so it goes into the thresholds and the kernel adds up only the codes.
        # `kernel.top` is the most that one tile can add to that sum of codes.
        rests = 2 * reading.bases[neurons] + ONE * ((shifts & layer.parity) - layer.array_size)
        signs = layer.tile_signs.astype(np.int64)
        base = rests @ signs - 2 * reading.steps * kernel.top * np.count_nonzero(signs < 0)
        base = np.broadcast_to(base, (len(wiring.shifts), layer.channels))
        starts = (neurons * reading.records.shape[1]).astype(np.int32).mT
        top_bit = max((layer.tiles * kernel.top).bit_length(), kernel.run_bits)
        first_sums = inversions = np.zeros_like(base)
        sums = None
        if after is None:
            sums = _empty_sums(layer, wiring, base, 2 * reading.steps, kernel.top)
        elif (found := _bounds(layer, after, reading, kernel.top, base)) is None:
            return None
        else:
            # `bounds` is the sum of codes at which the output's sign changes. `falls` marks
            # channels with a negative scale (after `after.flips`), whose output falls as that sum
            # rises.
            bounds, falls = found
            # A sum starts at 2**top_bit - bound, so its bit `top_bit` says if it reached the bound.
            first_sums = 2**top_bit - bounds
            inversions = np.stack(np.broadcast_arrays(falls, after.thresholds.falling), axis=-1)
        arguments = Arguments[Any, int](
            cells=wiring.cells,
            masks=wiring.masks,
            patterns=memo("patterns", partial(_patterns, layer)),
            neurons=np.broadcast_to(starts, (len(starts), layer.tiles, layer.channels)).copy(),
            neurons_per_border=layer.tiles * layer.channels if len(starts) > 1 else 0,
            records=reading.records,
            tables=reading.tables,
            steps_to=steps_to() if draws else np.zeros(1, np.uint16),
            row_keys=np.zeros(1, np.uint32),
            channel_keys=np.zeros(1, np.uint32),
            first_step=0,
            starts=np.ascontiguousarray(first_sums, np.int32),
            inversions=-inversions.astype(np.int32),
            places=wiring.places,
            pixels=wiring.layout.pixels // SAMPLES,
            outputs=wiring.places.shape[0],
            taps=wiring.places.shape[1],
            channels=layer.channels,
            tiles=layer.tiles,
            sum_bits=top_bit + bool(after),
            signs=None,
            real=None,
            out=None,
            codes=None,
            sums=None,
            counts=None,
        )
        return cls(layer, kernel, wiring, arguments, bool(after and after.flatten), sums)

    def first_image(self, batch: Batch, images: int) -> int | None:
        """Return the index of the batch's first image in the whole data set.

        Return None if the kernel cannot make this batch's random draws. They must vary from read to
        read, and the batch must start at a multiple of the slab size.
        """
        first, rest = divmod(
            batch.first_row(images * self.wiring.all_positions), self.wiring.all_positions
        )
        fits = not rest and first % slab_size() == 0 and batch.noise.variation == "read"
        return first if fits or not self.kernel.form.draws else None

    def __call__(
        self, bits: SignBits, histogram: Counts | None, noise: Noise, first: int
    ) -> SignBits | SumRows:
        """Run the layer on a batch that starts at image `first`, and return its signs or sums.

        The levels are added to `histogram`, if one is given.
        """
        a = self.arguments
        form = self.kernel.form
        wiring = self.wiring
        lanes = target().lanes
        size = (len(wiring.layout.elements),) if self.flatten else (a.channels, *wiring.size)
        out: SignBits | SumRows
        if self.sums:
            sizes = len(bits.data), len(self.sums.rows), a.sum_bits, lanes // 4
            out = replace(self.sums, data=aligned(sizes, np.uint32), images=bits.images)
        else:
            out = SignBits.allocate(wiring.layout, (bits.images, *size), bits.images)
        key = self.layer.index
        a = a._replace(
            codes=aligned((CHANNELS, RUN * form.code_bits, lanes), np.uint8),
            sums=aligned((CHANNELS, a.sum_bits, lanes), np.uint8),
            counts=np.zeros((form.size + 1, lanes // 8), np.int64),
        )
        if form.draws:
            a = a._replace(channel_keys=noise.channel_keys(key, 1, a.channels + lanes))
        for signs, real, slab in zip(bits.data, bits.real(), out.data, strict=True):
            if form.draws:
                rows = first // STRIP * wiring.all_positions + wiring.positions.ravel()
                a = a._replace(
                    row_keys=noise.row_keys(key, rows),
                    first_step=steps_to()[strip_factors()[first % STRIP]],
                )
            call(self.kernel, *a._replace(signs=signs, real=real, out=slab))
            first += slab_size()
        if histogram is not None:
            histogram += a.counts.sum(axis=1)
        return out
