"""Prices one read of a tile on an accelerator, for the analog design and the two digital ones.

All three designs share the memories and the schedule, so this is all in which they differ.
"""

from dataclasses import dataclass

from capmin_compiler.costs.energy import LayerWork, bit_sums_pj, column_sums_pj, neuron_pj, sums_pj
from capmin_compiler.hardware.logic import count_bits
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.placement import Placement

_DRIVER_OVERHEAD = 1.2
"""A row's driver takes this multiple of the energy that its load does."""

_IDLE_DRIVER_SHARE = 0.5
"""An idle row's driver still takes this share of its energy, since the pulse reaches its gates."""


@dataclass(frozen=True)
class TilePrices:
    """Holds what one design's tile costs in one layer.

    Attributes:
        neurons_pj: The energy of a read in the array and the neuron, or in XNORs and adders.
        rows_pj: The read's share of the energy of driving the rows.
        sums_pj: The energy of adding the reading to its sum, without the wires.
        value_bits: The width of a reading.
        cell_um2: The area of one cell, with its stored bit.
        analog_ns: The time of an analog read. It is 0 for a digital tile.
        adders_in_series: The adders that a change passes through in one cycle.
    """

    neurons_pj: float
    rows_pj: float
    sums_pj: float
    value_bits: int
    cell_um2: float
    analog_ns: float
    adders_in_series: int

    @property
    def is_analog(self) -> bool:
        return self.analog_ns > 0


def _rows_pj(placement: Placement, drivers: float, load_pj: float) -> float:
    """Return a read's share of the rows' energy.

    `drivers` is the share of their energy that the drivers take, and `load_pj` is the mean energy
    that one cell and its wire take from its row.
    """
    layer = placement.layer
    driver_pj = drivers * placement.accelerator.row_driver_pj
    for_a_row = driver_pj * placement.drives_of_a_row / layer.channels + _DRIVER_OVERHEAD * load_pj
    return for_a_row * layer.reduction_length / layer.tiles


def analog_tile(
    work: LayerWork, placement: Placement, circuit: NeuronCircuit, sizing: Sizing
) -> TilePrices:
    """Return the prices of a tile that the circuit's neuron reads."""
    assert sizing.latency_ns is not None
    chip = placement.accelerator
    cell_um2 = chip.cell_um2(circuit.tile_um2(sizing) or 0, work.size)
    parts = neuron_pj(work, circuit, sizing.latency_ns)
    driven = min(1, work.active.rows / work.filled) if circuit.idle_rows_rest else 1
    load_pj = (circuit.row_pj + chip.wire_pj(cell_um2**0.5)) * driven
    drivers = _IDLE_DRIVER_SHARE + (1 - _IDLE_DRIVER_SHARE) * driven
    neurons = placement.used_columns * placement.used_slots
    unshared = sum(parts.values()) - parts.get("rows", 0) - circuit.pulse_pj
    return TilePrices(
        neurons_pj=unshared + circuit.pulse_pj / placement.columns_on_a_driver,
        rows_pj=_rows_pj(placement, drivers, load_pj),
        sums_pj=sums_pj(work, circuit, neurons, placement.used_slots),
        value_bits=1 if work.reads_one_bit else max(2, work.value_bits),
        cell_um2=cell_um2,
        analog_ns=sizing.latency_ns + circuit.reset_ns,
        adders_in_series=work.tiles.bit_length(),
    )


def digital_tile(
    work: LayerWork, placement: Placement, circuit: NeuronCircuit, sign_only: bool
) -> TilePrices:
    """Return the prices of a tile of XNORs and adders.

    The exact design adds the tiles of a column in one wide tree, and clocks its accumulator once
    for each row pass. With `sign_only`, a tile passes on only the sign of its sum, and the signs
    are counted as the analog design's are.
    """
    chip = placement.accelerator
    cell_um2 = chip.cell_um2(circuit.tree_um2(work.size) or 0, work.size)
    if sign_only:
        value_bits = 1
        width = work.tiles.bit_length()
        sums = bit_sums_pj(circuit)
    else:
        value_bits = work.size.bit_length()
        width = work.exact_sum_bits
        sums = column_sums_pj(
            circuit, value_bits, count_bits(work.size), width, placement.used_slots
        )
    rising = work.activity / 2
    return TilePrices(
        neurons_pj=circuit.tree_pj(work.size, work.activity) * work.filled,
        rows_pj=_rows_pj(placement, rising, rising * chip.wire_pj(cell_um2**0.5)),
        sums_pj=sums + circuit.adders_pj(width) / work.tiles,
        value_bits=value_bits,
        cell_um2=cell_um2,
        analog_ns=0,
        adders_in_series=count_bits(work.size) + width,
    )
