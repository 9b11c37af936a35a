"""An analog layer on the CPU: for each batch, the faster of the two kernels that can run it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Batch, Maker
from capmin_compiler.runtime.cpu.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.planes import Planes
from capmin_compiler.runtime.cpu.residual import Residual
from capmin_compiler.runtime.cpu.shuffled import ShuffledLayer
from capmin_compiler.runtime.cpu.sliced.bits import Bits, as_bits, as_planes, slab_size
from capmin_compiler.runtime.cpu.sliced.layer import SlicedLayer, has_sliceable_shape
from capmin_compiler.runtime.cpu.sliced.outcomes import Outcomes
from capmin_compiler.runtime.frozen import frozen
from capmin_compiler.runtime.fusion import Binarization, require_declared_shape
from capmin_compiler.runtime.memo import Memo, WeightMemos

_MOST_FROZEN_STAIRS = 7
"""With more, the shuffling kernel draws sooner than it climbs each tile's own stairs."""


@dataclass
class _Layer:
    layer: SubMacLayer
    after: Binarization | None
    residual: Residual | None
    as_skip: bool
    of_weights: Memo
    own: Memo = field(default_factory=Memo)
    has_sliced: bool = False

    def _on_chip(self, chip: Noise | None) -> SubMacLayer:
        return self.own(("frozen", chip), partial(frozen, self.layer, chip)) if chip else self.layer

    def _sliced(self, signs: Planes | Bits, chip: Noise | None, counts: bool) -> SlicedLayer | None:
        # A vector that is mostly empty costs as much as a full one. But a last, short batch is not
        # worth compiling and packing for the other kernel.
        pays = self.has_sliced or 3 * signs.images >= slab_size()
        if not (pays and self.after and not self.residual and has_sliceable_shape(self.layer)):
            return None
        settings = self._on_chip(chip), self.after, signs.layout, signs.shape, counts
        key = "sliced", chip, signs.layout, signs.shape[1:], counts
        return self.own(key, partial(SlicedLayer.of, *settings, self.of_weights))

    def _shuffled(self, chip: Noise | None) -> ShuffledLayer:
        return self.own(("shuffled", chip), partial(self._new_shuffled, chip))

    def _new_shuffled(self, chip: Noise | None) -> ShuffledLayer:
        layer = self._on_chip(chip)
        if layer is not self.layer:
            rises = np.diff(Outcomes.of(layer).values, axis=1)
            if np.count_nonzero(rises, axis=1).max() > _MOST_FROZEN_STAIRS:
                layer = self.layer
        return ShuffledLayer(layer, self.after, self.residual, self.of_weights)

    def __call__(self, signs: Planes | Bits, batch: Batch, skip: Any = None) -> Any:
        layer, histogram = self.layer, batch.histogram(self.layer)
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
            assert isinstance(planes, Planes)
            return replace(out, apart=bits.apart, planes=planes)
        y = self._shuffled(chip)(
            as_planes(signs), batch, as_planes(skip) if isinstance(skip, Bits) else skip
        )
        return y.channels_first() if isinstance(y, ChannelsLast) and not self.as_skip else y


def layer_maker(
    after: Binarization | None, residual: Residual | None = None, as_skip: bool = False
) -> Maker:
    """Floats that only serve `as_skip` for a residual block stay as the kernel writes them."""
    memos = WeightMemos()
    return lambda layer: _Layer(layer, after, residual, as_skip, memos.of(layer))
