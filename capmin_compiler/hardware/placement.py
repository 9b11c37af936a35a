"""Places a layer on an accelerator: which neuron and cells run each tile, and how often.

Costs, a chip's errors, stuck cells, calibration and transistor chips all take this from here. The
schedule is weight-stationary: a block of weights is loaded once, and then all positions of a batch
pass through it.
"""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.levels import Integers
from capmin_compiler.ops.submac import SubMacLayer


@dataclass(frozen=True)
class Placement:
    """Says where the tiles of one layer run.

    The fabric, which is the grid of all cells, has columns, and each column is a stack of slots. A
    slot holds one tile's cells and its neuron. A layer that is larger than the fabric runs in
    passes: a column pass takes a block of output channels, and a row pass takes a block of each
    channel's tiles.
    """

    accelerator: Accelerator
    layer: SubMacLayer

    @property
    def columns(self) -> int:
        """Return the number of columns in the fabric that the layer runs on."""
        return self.layer.channels if self.accelerator.resident else self.accelerator.columns

    @property
    def stack(self) -> int:
        """Return the number of slots in a column of that fabric."""
        return self.layer.tiles if self.accelerator.resident else self.accelerator.stack

    @property
    def cells(self) -> int:
        """Return the number of cells in that fabric."""
        return self.columns * self.stack * self.layer.array_size

    @property
    def _group_channels(self) -> int:
        """Return the channels that take the same inputs, and so can share the fabric's rows."""
        return self.layer.channels // self.layer.groups

    @property
    def used_columns(self) -> int:
        """Return the most columns that hold weights at one time."""
        return self.columns if self.accelerator.resident else self.columns_on_a_driver

    @property
    def used_slots(self) -> int:
        """Return the most slots of a column that hold weights at one time."""
        return min(self.layer.tiles, self.stack)

    @property
    def columns_on_a_driver(self) -> int:
        """Return how many working columns share a row's driver and its pulse."""
        return min(self.accelerator.columns, self._group_channels)

    @property
    def drives_of_a_row(self) -> int:
        """Return how often each of an output's rows is driven, for all channels at a position."""
        return self.layer.groups * -(-self._group_channels // self.accelerator.columns)

    @property
    def column_passes(self) -> int:
        return 1 if self.accelerator.resident else self.drives_of_a_row

    @property
    def row_passes(self) -> int:
        return -(-self.layer.tiles // self.stack)

    @property
    def utilisation(self) -> float:
        """Return the share of the fabric's cells that hold a weight, averaged over the passes."""
        return self.layer.weights.size / (self.row_passes * self.column_passes * self.cells)

    def column_of_channels(self) -> Integers:
        """Return the column that computes each output channel."""
        channels = np.arange(self.layer.channels)
        if self.accelerator.resident:
            return channels
        return channels % self._group_channels % self.columns

    def pass_of_channels(self) -> Integers:
        """Return the column pass in which each output channel is computed."""
        group, within = np.divmod(np.arange(self.layer.channels), self._group_channels)
        passes = group * (self.column_passes // self.layer.groups) + within // self.columns
        return np.asarray(passes * (not self.accelerator.resident))

    @property
    def slot_shift(self) -> int:
        """Return by how many slots each row pass starts further on than the one before.

        With alternation the odd tiles are negated, so that a neuron's error cancels between its
        tiles. In an even stack a slot would only ever get tiles of one sign, so each row pass then
        starts one slot further on.
        """
        return int(self.layer.alternate and self.stack % 2 == 0)

    def slot_of_tiles(self) -> Integers:
        """Return the slot of its column in which each of a channel's tiles runs."""
        tiles = np.arange(self.layer.tiles)
        return (tiles + self.slot_shift * (tiles // self.stack)) % self.stack

    def neurons(self) -> Integers:
        """Return the number of the fabric's neuron that reads each tile, as [channel, tile]."""
        return self.column_of_channels()[:, None] * self.stack + self.slot_of_tiles()

    def draws(self, seed: int, purpose: int, count: int) -> np.ndarray:
        """Return `count` uniform random numbers for the slot of each tile, as [channel, tile, n].

        The numbers belong to the slot, so all tiles that pass through it get the same, in every
        layer. They stand for something that differs between slots, such as a cell's fault.
        """
        array = self.layer.array if self.accelerator.resident else 0
        columns = self.column_of_channels()
        shape = (self.used_slots, count)
        drawn = [
            np.random.default_rng([seed, purpose, array, column + 1]).random(shape, np.float32)
            for column in range(self.used_columns)
        ]
        return np.asarray(np.array(drawn)[columns[:, None], self.slot_of_tiles()])
