"""Models stuck cells and wrongly stored weights. Both are drawn once for each chip."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.keys import fraction
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.submac import SubMacLayer

_Layer = TypeVar("_Layer", bound=SubMacLayer)


@dataclass(frozen=True)
class CellFaults:
    """Holds the circuit keys that say how common faulty cells are.

    Attributes:
        stuck_on_share: The share of cells that always conduct.
        stuck_off_share: The share of cells that never conduct.
        weight_flip_share: The share of stored weights that are inverted.
    """

    stuck_products: ClassVar[tuple[int, int]] = (-1, 1)
    """What a stuck-on and a stuck-off cell add to the tile's sum, whatever the input."""

    stuck_on_share: float = fraction("cell", 1)
    stuck_off_share: float = fraction("cell", 1)
    weight_flip_share: float = fraction("cell", 1)

    def check_faults(self) -> None:
        """Refuse shares of stuck cells that add up to more than 1."""
        require(
            self.stuck_on_share + self.stuck_off_share <= 1,
            "stuck_on_share and stuck_off_share add up to more than all cells. Lower them.",
        )

    def with_faults(
        self, layer: _Layer, seed: int, accelerator: Accelerator | None = None
    ) -> _Layer:
        """Return the layer with the faults of the chip that has this seed.

        For the same seed, a larger share keeps the faults of a smaller one and adds to them. On an
        accelerator, a stuck cell hits every tile that passes through it. Without one, every weight
        has a cell of its own.
        """

        def uniform_draws(purpose: int) -> np.ndarray:
            rng = np.random.default_rng([seed, purpose, layer.array])
            return rng.random(layer.weights.shape, np.float32)

        if self.weight_flip_share:
            flipped = uniform_draws(3) < self.weight_flip_share
            layer = replace(layer, weights=np.where(flipped, -layer.weights, layer.weights))
        if not (self.stuck_on_share or self.stuck_off_share):
            return layer
        if accelerator:
            drawn = Placement(accelerator, layer).draws(seed, 4, layer.array_size)
        else:
            drawn = layer.tiled(uniform_draws(4), idle=np.nan)  # the unused cells do not exist
        on = drawn < self.stuck_on_share
        off = (drawn >= 1 - self.stuck_off_share) & ~on
        if not (on | off).any():
            return layer
        products = on * np.int8(self.stuck_products[0]) + off * np.int8(self.stuck_products[1])
        sums = products.sum(axis=-1, dtype=np.int64)
        stuck = (on | off).reshape(layer.channels, -1)[:, layer.places]
        return replace(layer, weights=layer.weights * ~stuck, stuck=sums)
