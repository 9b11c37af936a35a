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
from capmin_compiler.runtime.cpu.byte_shuffle.residual import Residual
from capmin_compiler.runtime.cpu.packed_signs import PackedSigns
from capmin_compiler.runtime.cpu.sample_parallel.bits import SignBits, as_bits, as_planes, slab_size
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
        residual: The residual Add fused into the layer, if any.
        as_skip: Whether the float output is used only by a skip connection, and so keeps the
            channels as its last axis.
        of_weights: A cache shared by all versions of the layer that have the same weights.
        own: A cache for this version alone.
        has_sliced: Whether the sample-parallel kernel has already run a batch.
    """

    layer: SubMacLayer
    after: Binarization | None
    residual: Residual | None
    as_skip: bool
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
        # A mostly empty vector costs as much as a full one, so small batches do not pay. But one
        # short final batch does not justify compiling and packing for the byte-shuffle kernel.
        pays = self.has_sliced or 3 * signs.images >= slab_size()
        if not (pays and self.after and not self.residual and has_sliceable_shape(self.layer)):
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
        return ByteShuffleLayer(layer, self.after, self.residual, self.of_weights)

    def __call__(self, signs: PackedSigns | SignBits, batch: Batch, skip: Any = None) -> Any:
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
            planes = self._shuffled(chip)(bits.planes, whole, picked=bits.apart)
            assert isinstance(planes, PackedSigns)
            return replace(out, apart=bits.apart, planes=planes)
        y = self._shuffled(chip)(
            as_planes(signs), batch, as_planes(skip) if isinstance(skip, SignBits) else skip
        )
        return y.channels_first() if isinstance(y, ChannelsLast) and not self.as_skip else y


def layer_maker(
    after: Binarization | None, residual: Residual | None = None, as_skip: bool = False
) -> KernelFactory:
    """Return a function that builds the CPU kernel for a layer.

    With `as_skip`, the float output is used only as the skip path of a residual block, so it stays
    in the channels-last layout in which the kernel writes it.
    """
    memos = WeightCache()
    return lambda layer: _Layer(layer, after, residual, as_skip, memos.of(layer))
