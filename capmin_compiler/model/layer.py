"""This module defines `AnalogLayer`, the record of a layer that runs on the analog arrays."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from capmin_compiler.hardware.neuron_circuit import ActiveShares
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.passes.bit_plane import BitPlane


@dataclass(frozen=True, eq=False, kw_only=True)
class AnalogLayer(SubMacLayer):
    """Holds a sub-MAC layer as the runtime computes it, and all that the compiler knows of it.

    Attributes:
        histogram: Each level's share of the layer's reads. A read (or sub-MAC) measures a level,
            which is the number of an array's cells that match.
        outputs: The number of outputs for one sample, or None if the input's size is not known.
        setup: How the neurons are configured. There is none for a user's own readout table.
        source_scale: The source model's scale of each channel, if tuning has changed `scale`.
        source_bias: The same for `bias`.
        activity: The share of the inputs that differ from the read before. It is measured only
            for a circuit that prices digital logic, as are `density` and `unpadded`.
        inputs: The number of elements in the input of one sample.
        density: The share of those elements that are not zero. For spikes it is the firing rate.
        unpadded: The share of a window's inputs that lie in the image and not in its padding.
        plane: Which bit plane of a source layer it is, or None if that layer was not split.
    """

    histogram: tuple[float, ...]
    outputs: int | None
    setup: NeuronSetup | None = None
    source_scale: tuple[float, ...] | None = None
    source_bias: tuple[float, ...] | None = None
    activity: float | None = None
    inputs: int | None = None
    density: float | None = None
    unpadded: float | None = None
    plane: BitPlane | None = None

    @classmethod
    def of(cls, layer: SubMacLayer, **known: Any) -> Self:
        """Return the record of a layer that was read from its node, with the fields `known`."""
        return cls(**{one.name: getattr(layer, one.name) for one in fields(SubMacLayer)} | known)

    @property
    def source(self) -> str:
        """Return the name of the source model's layer that this one computes, or a part of."""
        return self.plane.source if self.plane else self.name

    @property
    def setup_key(self) -> tuple[int, int]:
        """Return a key that is equal for layers that have one histogram and one set-up.

        Those are the layers of one array, except that each bit plane of an input has its own.
        """
        return self.array, self.plane.input_plane if self.plane else 0

    @property
    def positions(self) -> int | None:
        """Return how often each channel is computed for one sample, such as a Conv's pixels."""
        return None if self.outputs is None else self.outputs // self.channels

    @property
    def sub_macs(self) -> int | None:
        """Return the number of reads for one sample."""
        return None if self.outputs is None else self.outputs * self.tiles

    @property
    def filled(self) -> float:
        """Return the share of the tiles' cells that hold a weight. The last tile may be short."""
        return self.reduction_length / (self.tiles * self.array_size)

    @property
    def active_shares(self) -> ActiveShares:
        """Return how much of an array takes part in a mean read. It is all, unless measured."""
        if self.density is None:
            return ActiveShares()
        rows = self.density * (self.unpadded or 1) * self.filled
        return ActiveShares(rows, rows * np.count_nonzero(self.weights) / self.weights.size)
