"""The host's side of the bit-sliced kernel: its arguments for one layer on one chip."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import Counts, SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.jit import aligned, call, target
from capmin_compiler.runtime.cpu.planes import SAMPLES, Layout
from capmin_compiler.runtime.cpu.sliced.bits import Bits
from capmin_compiler.runtime.cpu.sliced.kernel import (
    CHANNELS,
    PATTERN_BYTES,
    RUN,
    Arguments,
    SlicedKernel,
    triples_of,
)
from capmin_compiler.runtime.cpu.sliced.readings import Integers, Reading, reading_of
from capmin_compiler.runtime.frozen import value_tables
from capmin_compiler.runtime.fusion import Binarization, pooled
from capmin_compiler.runtime.memo import Memo

_LARGEST_ARRAY = 64
"""Beyond this a tile's table leaves the first-level cache."""

_FEWEST_CHANNELS = 8


def has_sliceable_shape(layer: SubMacLayer) -> bool:
    small = layer.array_size <= _LARGEST_ARRAY and layer.groups == 1
    return small and layer.channels >= _FEWEST_CHANNELS and not layer.has_zero_weights


def _with_spare_cells(layer: SubMacLayer, cells: NDArray[Any]) -> NDArray[Any]:
    """[row, tile, cell], filled up to whole triples."""
    spare = 3 * triples_of(layer.array_size) - layer.array_size
    return np.pad(cells, [(0, 0), (0, 0), (0, spare)])


def _patterns(layer: SubMacLayer) -> NDArray[np.uint8]:
    plus = _with_spare_cells(layer, layer.tiled((layer.array_weights > 0).view(np.uint8)))
    numbers = plus[..., ::3] + 2 * plus[..., 1::3] + 4 * plus[..., 2::3]
    return np.ascontiguousarray(numbers.swapaxes(0, 1) * (2 * target().lanes // PATTERN_BYTES))


@dataclass(frozen=True)
class _Wiring:
    """What follows from the shapes alone. `parities` are by [border, tile]."""

    cells: Integers
    masks: NDArray[np.int32]
    places: Integers
    parities: Integers
    layout: Layout
    size: Shape

    @classmethod
    def of(cls, layer: SubMacLayer, after: Binarization, layout: Layout, shape: Shape) -> "_Wiring":
        geometry, rank = layer.geometry(shape), layer.window.rank
        cells = layout.cells(geometry) if rank else layout.elements
        corners = layout.corners(geometry) if rank else np.zeros(1, np.int64)
        taps = cells[: layer.window.taps]
        inside = np.isin(corners[:, None] + taps, layout.pixels)
        kinds, borders = np.unique(inside, axis=0, return_inverse=True)
        idle = layer.tiled(~np.tile(kinds, len(cells) // len(taps)), idle=True)
        # An idle cell is half a match, so every second one matches.
        always = idle & (np.cumsum(idle, axis=-1) % 2 == 0)
        masks = np.stack([_with_spare_cells(layer, flags) for flags in (~idle, always)], axis=-1)
        masks[:, :, -1] = True
        positions, output = pooled(geometry.output[2 - rank :], after)
        return cls(
            cells=np.ascontiguousarray(
                _with_spare_cells(layer, layer.tiled(cells[None] // SAMPLES))
            ),
            masks=np.ascontiguousarray(-masks.astype(np.int32)),
            places=np.stack([corners[positions] // SAMPLES, borders.ravel()[positions]], axis=-1),
            parities=idle.sum(axis=-1) % 2,
            layout=Layout(layer.channels, output, after.margin),
            size=output[2 - rank :],
        )


def _bounds(
    layer: SubMacLayer, after: Binarization, reading: Reading, top: int, parities: Integers
) -> tuple[Integers, NDArray[np.bool_]] | None:
    """The sum of codes at which each border and channel changes its sign, and where it falls.

    They come from the very float operations of the other kernel. None if a sign can be 0.
    """
    scale, bias = layer.fixed_scale * after.flips, layer.bias * after.flips
    signs = layer.tile_signs.astype(np.int64)
    base = 2 * (reading.bases @ signs - reading.steps * top * np.count_nonzero(signs < 0))
    base = base + ONE * ((layer.parity * parities - layer.array_size) @ signs)[:, None]
    limits = np.stack([after.thresholds.low, after.thresholds.high])[:, None]
    most, falls = layer.tiles * top, scale < 0
    before = np.full((2, *base.shape), -1)
    with np.errstate(over="ignore"):
        for bit in reversed(range((most + 1).bit_length())):
            trial = np.minimum(before + 2**bit, most)
            y = (base + 2 * reading.steps * trial).astype(np.float32) * scale + bias
            before = np.where((y >= limits) == falls, trial, before)
    return (before[0] + 1, falls) if np.array_equal(*before) else None


class SlicedLayer:
    """A deterministic layer and what comes `after` it, for one layout and shape of its input."""

    def __init__(
        self, kernel: SlicedKernel, wiring: _Wiring, arguments: Arguments[Any, int], flatten: bool
    ) -> None:
        self._kernel, self._wiring, self._arguments, self._flatten = (
            kernel,
            wiring,
            arguments,
            flatten,
        )

    @classmethod
    def of(
        cls,
        layer: SubMacLayer,
        after: Binarization,
        layout: Layout,
        shape: Shape,
        histogram: bool,
        memo: Memo,
    ) -> "SlicedLayer | None":
        """None if the readout or the thresholds have no bit-sliced form."""
        if (tables := value_tables(layer)) is None:
            return None
        wiring = memo(
            ("wiring", layout, shape[1:]), partial(_Wiring.of, layer, after, layout, shape)
        )
        assigned = layer.neurons.assignment if layer.neurons else 0
        neurons = np.broadcast_to(assigned, (1, layer.channels, layer.tiles))
        if layer.neurons and layer.neurons.by_sum:
            neurons = 2 * neurons + wiring.parities[:, None]
        if (reading := reading_of(tables, neurons, may_shift=not histogram)) is None:
            return None
        kernel = SlicedKernel(reading.form, histogram, layer.alternate)
        if (found := _bounds(layer, after, reading, kernel.top, wiring.parities)) is None:
            return None
        bounds, falls = found
        top_bit = max((layer.tiles * kernel.top).bit_length(), kernel.run_bits)
        inversions = np.stack(np.broadcast_arrays(falls, after.thresholds.falling), axis=-1)
        arguments = Arguments[Any, int](
            cells=wiring.cells,
            masks=wiring.masks,
            patterns=memo("patterns", partial(_patterns, layer)),
            neurons=np.ascontiguousarray(neurons.mT * reading.records.shape[1], np.int32),
            neurons_per_border=neurons[0].size if len(neurons) > 1 else 0,
            records=reading.records,
            starts=(2**top_bit - bounds).astype(np.int32),
            inversions=-inversions.astype(np.int32),
            places=wiring.places,
            pixels=wiring.layout.pixels // SAMPLES,
            outputs=wiring.places.shape[0],
            taps=wiring.places.shape[1],
            channels=layer.channels,
            tiles=layer.tiles,
            sum_bits=top_bit + 1,
            signs=None,
            real=None,
            out=None,
            codes=None,
            sums=None,
            counts=None,
        )
        return cls(kernel, wiring, arguments, after.flatten)

    def __call__(self, bits: Bits, histogram: Counts | None) -> Bits:
        a, form, layout, lanes = (
            self._arguments,
            self._kernel.form,
            self._wiring.layout,
            target().lanes,
        )
        size = (len(layout.elements),) if self._flatten else (a.channels, *self._wiring.size)
        out = Bits.allocate(layout, (bits.images, *size), bits.images)
        a = a._replace(
            codes=aligned((CHANNELS, RUN * form.code_bits, lanes), np.uint8),
            sums=aligned((CHANNELS, a.sum_bits, lanes), np.uint8),
            counts=np.zeros((form.size + 1, lanes // 8), np.int64),
        )
        for signs, real, slab in zip(bits.data, bits.real(), out.data, strict=True):
            call(self._kernel, *a._replace(signs=signs, real=real, out=slab))
        if histogram is not None:
            histogram += a.counts.sum(axis=1)
        return out
