"""This module runs an analog layer on the CPU, choosing one of two kernels for each batch.

The sample-parallel kernel (`sample_parallel/`) is used where it applies and is faster. The
byte-shuffle kernel (`byte_shuffle/`) runs everything else.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Batch, KernelFactory
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.byte_shuffle.layer import ByteShuffleLayer
from capmin_compiler.runtime.cpu.elementwise.kernel import as_floats
from capmin_compiler.runtime.cpu.elementwise.rows import FloatRows, SumRows
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, PackedSigns
from capmin_compiler.runtime.cpu.sample_parallel.bits import (
    SignBits,
    as_bits,
    as_planes,
    fills_a_slab,
)
from capmin_compiler.runtime.cpu.sample_parallel.layer import (
    SampleParallelLayer,
    has_sliceable_shape,
)
from capmin_compiler.runtime.cpu.sample_parallel.outcomes import Outcomes
from capmin_compiler.runtime.frozen_chip import frozen
from capmin_compiler.runtime.fusion.planner import Binarization, require_declared_shape
from capmin_compiler.runtime.memo import Memo, WeightCache

_MOST_FROZEN_STAIRS = 7
"""The byte-shuffle kernel uses a frozen chip's tables only if none has more steps than this.

A frozen chip draws its errors once, which gives each tile a fixed table from level to value. With
more steps, repeating the draws is faster than comparing the level with each step.
"""


@dataclass
class _Layer:
    """This callable runs one analog layer, and builds its kernels when they are first needed.

    Attributes:
        layer: The layer to run.
        after: The pooling and thresholds fused after the layer, or None if it outputs floats.
        as_rows: Whether only the elementwise kernel reads the floats, which takes rows of samples.
        of_weights: A cache shared by all versions of the layer that have the same weights.
        own: A cache for this version alone.
        has_sliced: Whether the sample-parallel kernel has already run a batch.
    """

    layer: SubMacLayer
    after: Binarization | None
    as_rows: bool
    of_weights: Memo
    own: Memo = field(default_factory=Memo)
    has_sliced: bool = False

    def _on_chip(self, chip: Noise | None) -> SubMacLayer:
        """Return the layer with the chip's draws turned into fixed tables, where possible."""
        return self.own(("frozen", chip), partial(frozen, self.layer, chip)) if chip else self.layer

    def _sliced(
        self, signs: PackedSigns | SignBits, chip: Noise | None, counts: bool
    ) -> SampleParallelLayer | None:
        """Return the sample-parallel kernel, or None if it does not apply or would be slower."""
        # One short final batch does not justify compiling and packing for the other kernel.
        pays = self.has_sliced or fills_a_slab(signs.images)
        if not (pays and (self.after or self.as_rows) and has_sliceable_shape(self.layer)):
            return None
        settings = self._on_chip(chip), self.after, signs.layout, signs.shape, counts
        key = "sliced", chip, signs.layout, signs.shape[1:], counts
        return self.own(key, partial(SampleParallelLayer.of, *settings, self.of_weights))

    def _shuffled(self, chip: Noise | None) -> ByteShuffleLayer:
        """Return the byte-shuffle kernel for this chip, building it on first use."""
        return self.own(("shuffled", chip), partial(self._new_shuffled, chip))

    def _new_shuffled(self, chip: Noise | None) -> ByteShuffleLayer:
        layer = self._on_chip(chip)
        if layer is not self.layer:
            rises = np.diff(Outcomes.of(layer).values, axis=1)
            if np.count_nonzero(rises, axis=1).max() > _MOST_FROZEN_STAIRS:
                layer = self.layer
        return ByteShuffleLayer(layer, self.after, self.of_weights)

    def __call__(self, signs: PackedSigns | SignBits, batch: Batch) -> Any:
        """Run one batch, and return signs or, if no binarization is fused, floats.

        The sample-parallel kernel cannot represent a sign of 0, so the few images that have one go
        through the byte-shuffle kernel.
        """
        layer = self.layer
        histogram = batch.histogram(self.layer)
        require_declared_shape(
            layer.image_shape(signs.shape)[0] == signs.images
            and np.prod(signs.shape) == signs.images * len(signs.layout.elements),
            layer,
        )
        chip = batch.noise if batch.noise.variation == "chip" else None
        sliced = self._sliced(signs, chip, histogram is not None)
        first = sliced.first_image(batch, signs.images) if sliced else None
        if sliced and first is not None and (bits := as_bits(signs)):
            self.has_sliced = True
            out = sliced(bits, histogram, batch.noise, first)
            if bits.planes is None:
                return out
            whole = Batch(first, signs.images, batch.noise, batch.histograms)
            apart = self._shuffled(chip)(bits.planes, whole, picked=bits.apart)
            if isinstance(out, SumRows):
                assert isinstance(apart, ChannelsLast)
                floats = as_floats(out)
                columns = apart.channels_first().reshape(len(bits.apart), -1).T
                floats.data[floats.rows[:, None], bits.apart] = columns
                return floats
            assert isinstance(apart, PackedSigns)
            return replace(out, apart=bits.apart, planes=apart)
        if self.as_rows:
            return _in_rows(self._shuffled(chip), as_planes(signs), batch)
        y = self._shuffled(chip)(as_planes(signs), batch)
        return y.channels_first() if isinstance(y, ChannelsLast) else y


def _in_rows(kernel: ByteShuffleLayer, signs: PackedSigns, batch: Batch) -> FloatRows:
    """Run the byte-shuffle kernel, and return its floats as rows of samples.

    It takes one block of samples at a time, so that they are transposed while still in the cache.
    """
    first_image = batch.first_row(signs.images)
    whole = Batch(first_image, signs.images, batch.noise, batch.histograms)
    rows = None
    for block, first in enumerate(range(0, signs.images, SAMPLES)):
        picked = np.arange(first, min(first + SAMPLES, signs.images))
        shape = len(picked), *signs.shape[1:]
        y = kernel(
            PackedSigns(signs.data[block, None], signs.layout, shape, len(picked)), whole, picked
        )
        assert isinstance(y, ChannelsLast)
        rows = rows or FloatRows.for_layer(y, signs.images)
        rows.fill(y, first)
    assert rows is not None
    return rows


def layer_maker(after: Binarization | None, as_rows: bool = False) -> KernelFactory:
    """Return a function that builds the CPU kernel for a layer. `_Layer` explains the arguments."""
    memos = WeightCache()
    return lambda layer: _Layer(layer, after, as_rows, memos.of(layer))
