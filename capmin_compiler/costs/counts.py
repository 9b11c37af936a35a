"""Counts what a placed layer does in one inference: its reads, memory traffic and cycles."""

import math
from dataclasses import dataclass
from typing import Self

from capmin_compiler.costs.energy import PlaneWork
from capmin_compiler.hardware.placement import Placement


@dataclass(frozen=True)
class LayerCounts:
    """Holds the counts of one analog layer for one inference.

    The fabric here is the accelerator's whole grid of tiles, with a column for each output channel.
    A layer that does not fit is cut into blocks, and running one block is called a pass. Weights
    are loaded once for a whole batch, so the counts of loading are divided by the batch size.

    Attributes:
        reads: The number of tiles that are read.
        weight_bits_loaded: The bits that go from the weight memory into the fabric.
        input_bits_read: The bits that go from the buffer to the fabric's rows.
        partial_sum_bits: The bits of unfinished sums, each written to the buffer and read again.
        compute_cycles: The cycles in which the fabric computes.
        load_cycles: The cycles in which weights are loaded into it. Each loads one column.
        utilisation: The share of the fabric's cells that hold a weight, averaged over the passes.
        row_passes: The number of blocks that each channel's tiles are split into.
        column_passes: The number of blocks that the output channels are split into.
    """

    reads: int
    weight_bits_loaded: float
    input_bits_read: int
    partial_sum_bits: int
    compute_cycles: int
    load_cycles: float
    utilisation: float
    row_passes: int
    column_passes: int

    @classmethod
    def of(
        cls, placement: Placement, positions: int, one_bit: bool, plane: PlaneWork | None = None
    ) -> Self:
        """Count a layer with so many output positions, whose reads give `one_bit` or a sum.

        The planes of one input pass through the weights that the first of them has loaded. Each
        further plane of the weights takes up the sums that the one before has left in the buffer.
        """
        layer = placement.layer
        chip = placement.accelerator
        loads = 0 if chip.resident or (plane and plane.input_plane) else 1 / chip.batch
        input_reads = layer.groups if chip.resident else placement.column_passes
        outputs = layer.channels * positions
        # A single position's sums stay in the columns' registers from one row pass to the next.
        width = sum_bits(placement, one_bit) + (plane.extra_bits if plane else 0)
        spills = placement.row_passes - 1
        if plane:
            spills = 0 if plane.input_plane else spills + bool(loads and plane.weight_plane)
        spills *= chip.batch * positions > 1
        return cls(
            reads=outputs * layer.tiles,
            weight_bits_loaded=_tidy(stored_bits(placement) * loads),
            input_bits_read=layer.reduction_length * positions * input_reads,
            partial_sum_bits=outputs * spills * width,
            compute_cycles=placement.row_passes * placement.column_passes * positions,
            load_cycles=_tidy(layer.channels * placement.row_passes * loads),
            utilisation=placement.utilisation,
            row_passes=placement.row_passes,
            column_passes=placement.column_passes,
        )

    @property
    def cycles(self) -> float:
        return self.compute_cycles + self.load_cycles


def _tidy(count: float) -> float:
    """Return a count as an int if it is whole, so that it is printed as one."""
    return round(count) if math.isclose(count, round(count)) else count


def stored_bits(placement: Placement) -> int:
    """Return the bits of a layer's weights. If any weight is 0, each needs two."""
    return placement.layer.weights.size * (1 + placement.layer.has_zero_weights)


def sum_bits(placement: Placement, one_bit: bool) -> int:
    """Return the width of an output's sum, if each read gives `one_bit` or else a whole level."""
    layer = placement.layer
    return (layer.tiles * (1 if one_bit else layer.array_size)).bit_length()
