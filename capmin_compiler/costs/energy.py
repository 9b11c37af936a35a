"""Computes the energy of one inference by part, for a design and its digital reference design.

The digital reference design computes the same network with XNOR gates and adders of the same
process. A tile is the part of a dot product that one array holds, and a read computes one tile's
sum (a sub-MAC) for one input.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.logic import RANDOM_ACTIVITY, LogicKeys, count_bits
from capmin_compiler.hardware.neuron_circuit import ActiveShares, NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup

_FACTOR_BITS = 8
"""The width of the factor by which a bit plane's sum is multiplied, where a shift will not do."""


@dataclass(frozen=True)
class PlaneWork:
    """Describes how one bit plane's sums join those of the other planes of its source layer.

    Attributes:
        input_plane: Which plane of the input it takes, from 0.
        weight_plane: Which plane of the weights it holds, from 0.
        input_planes: The number of planes of that input.
        extra_bits: The bits by which the source layer's sum is wider than a plane's.
        only_shifted: Whether the planes' factors are powers of two of each other. They are not once
            each plane's scale has been fitted.
    """

    input_plane: int
    weight_plane: int
    input_planes: int
    extra_bits: int
    only_shifted: bool

    @property
    def is_first(self) -> bool:
        """Return whether this plane carries the costs that its source layer has only once."""
        return not (self.input_plane or self.weight_plane)

    def joining_pj(self, logic: LogicKeys, sum_bits: int) -> float:
        """Return the energy of weighing one of the plane's sums, and adding it to the layer's."""
        weighing = logic.gates_of_pj(sum_bits * RANDOM_ACTIVITY)
        if not self.only_shifted:
            weighing = logic.multiply_add_pj(sum_bits * _FACTOR_BITS)
        return weighing + logic.accumulator_pj(sum_bits, sum_bits + self.extra_bits)


@dataclass(frozen=True)
class LayerWork:
    """Describes the work that one analog layer does in an inference.

    Attributes:
        setup: The neuron's configuration, or None if the readout has none, as with `--mapping`.
        histogram: The share of reads at each level.
        channels: The number of output channels.
        tiles: The number of tiles in each output's dot product.
        positions: The number of outputs per channel, or None if the input's size is not known.
        readings: The number of different values that a read can give.
        value_bits: The width of those values.
        activity: The share of a tile's inputs that differ from its previous read.
        filled: The share of a tile's cells that hold a weight.
        active: How much of the array takes part in a mean read.
        plane: How it joins the other bit planes of its source layer, if it is one.
    """

    setup: NeuronSetup | None
    histogram: Histogram
    channels: int
    tiles: int
    positions: int | None
    readings: int = 2
    value_bits: int = 1
    activity: float = RANDOM_ACTIVITY
    filled: float = 1.0
    active: ActiveShares = field(default_factory=ActiveShares)
    plane: PlaneWork | None = None

    @property
    def reads(self) -> int:
        """Return the number of reads in an inference, or at one position if those are unknown."""
        return self.channels * self.tiles * (self.positions or 1)

    @property
    def reads_one_bit(self) -> bool:
        """Return whether a read gives one of at most two values."""
        return self.readings <= 2

    @property
    def size(self) -> int:
        """Return the number of cells in an array."""
        return len(self.histogram) - 1

    @property
    def exact_sum_bits(self) -> int:
        """Return the width of an accumulator that holds an output's exact sum."""
        return (self.size * self.tiles).bit_length()


@dataclass(frozen=True)
class DigitalWork:
    """Describes the work that a layer which stays digital does in an inference.

    Attributes:
        macs: The number of multiply-adds.
        binary_input: Whether its inputs have one bit.
        binary_weights: Whether its weights have one bit.
        input_bits: The width of its inputs, if the graph shows it.
        weight_bits: The width of its weights, likewise.
        channels: The number of outputs at one position. Files before version 4 lack this and the
            next three.
        inputs: The number of elements in its input.
        outputs: The number of sums that it computes.
        weights: The number of its weights, or 0 if it uses those of an earlier layer again.
        low_bit: Whether it can be split into bit planes, in a design that uses them.
    """

    macs: int
    binary_input: bool
    binary_weights: bool
    input_bits: int | None = None
    weight_bits: int | None = None
    channels: int | None = None
    inputs: int | None = None
    outputs: int | None = None
    weights: int | None = None
    low_bit: bool = False

    @property
    def could_be_analog(self) -> bool:
        """Return whether the arrays could hold the layer, though it was kept digital."""
        return self.low_bit or (self.binary_input and self.binary_weights)

    def widths(self, logic: LogicKeys) -> tuple[int, int]:
        """Return the bits of an input and of a weight. The circuit gives those that are unknown."""
        return (
            1 if self.binary_input else self.input_bits or logic.input_bits,
            1 if self.binary_weights else self.weight_bits or logic.weight_bits,
        )

    def energy_pj(self, logic: LogicKeys) -> float:
        """Return the energy of the layer's multiply-adds."""
        return self.macs * logic.multiply_add_pj(math.prod(self.widths(logic)))


@dataclass(frozen=True)
class Breakdown:
    """Holds the energy of one inference by part, in pJ.

    Attributes:
        array: The analog arrays or, in the digital reference design, the XNORs and adder trees.
        comparator: The neurons' comparators or latches.
        reset: Resetting the neurons after each read.
        rows: Driving the arrays' input rows.
        clocks: The neurons' clocks.
        sums: The logic that adds up the tiles, applies the thresholds and loads the trims.
        digital_layers: The layers that stay digital.
    """

    array: float = 0.0
    comparator: float = 0.0
    reset: float = 0.0
    rows: float = 0.0
    clocks: float = 0.0
    sums: float = 0.0
    digital_layers: float = 0.0

    @property
    def total(self) -> float:
        """Return the sum of all parts."""
        return float(sum(getattr(self, part) for part in PARTS))


PARTS = tuple(part.name for part in fields(Breakdown))


@dataclass(frozen=True)
class EnergyTotals:
    """Holds the energy of one tile and of a whole inference. Unknown figures are None.

    Attributes:
        tile_energy_pj: The mean energy of a read, with its share of the digital sums.
        energy_breakdown_pj: The energy of an inference by part.
        total_energy_per_inference_pj: The sum of those parts.
        low_supply_tile_energy_pj: The tile's energy if all logic runs at the circuit's
            `low_supply_v`. The neurons keep their supply.
        low_supply_total_energy_per_inference_pj: The same for an inference.
    """

    tile_energy_pj: float | None = None
    energy_breakdown_pj: Breakdown | None = None
    total_energy_per_inference_pj: float | None = None
    low_supply_tile_energy_pj: float | None = None
    low_supply_total_energy_per_inference_pj: float | None = None


def neuron_pj(work: LayerWork, circuit: NeuronCircuit, latency_ns: float) -> dict[str, float]:
    """Return the analog energy of one read by part, averaged over the layer's levels."""
    assert work.setup is not None
    parts = circuit.energies_pj(work.setup, latency_ns, work.active)
    return {name: float((work.histogram * part).sum()) for name, part in parts.items()}


def bit_sums_pj(logic: LogicKeys) -> float:
    """Return the energy of adding a one-bit reading to its sum.

    A gate passes the bit on to a counter, which half of the bits advance.
    """
    return logic.gates_of_pj(1) + logic.counter_pj(1 / 2)


def column_sums_pj(
    logic: LogicKeys, value_bits: int, added_bits: int, sum_bits: int, slots: int
) -> float:
    """Return a read's share of the energy of adding up a column of `slots` readings.

    They go through one adder tree, and the accumulator, which takes `added_bits` of a reading in
    its adders, is clocked once for all of them.
    """
    clocked = 1 / slots
    accumulator = logic.accumulator_pj(added_bits, sum_bits)
    return (1 - clocked) * logic.adders_pj(value_bits) + clocked * accumulator


def sums_pj(work: LayerWork, circuit: NeuronCircuit, neurons: int | None, slots: int = 1) -> float:
    """Return the digital energy per read of an analog layer.

    It covers adding the reading to the sum, and the read's share of the comparison with the
    threshold and of loading the trims. The layer runs on so many `neurons`, or on one for each
    channel, and so many `slots` of a column are read at once.
    """
    assert work.setup is not None
    neurons = neurons or work.channels
    sum_bits = work.tiles.bit_length()
    if work.reads_one_bit:
        read = bit_sums_pj(circuit)
    elif circuit.is_own_readout:  # it needs no counter, and is added up as logic's tiles are
        sum_bits += work.value_bits
        read = column_sums_pj(circuit, work.value_bits, work.value_bits, sum_bits, slots)
    else:
        cycles = work.setup.counted_cycles
        sum_bits += work.value_bits
        read = (
            circuit.counter_pj(cycles) / neurons
            + circuit.register_pj(cycles.bit_length())
            + circuit.gates_of_pj(cycles.bit_length() + work.value_bits)
            + circuit.accumulator_pj(work.value_bits, sum_bits)
        )
    trims = neurons * circuit.register_pj(count_bits(len(circuit.trim_settings)))
    finishing = circuit.adders_pj(sum_bits)
    if work.plane:  # only the whole layer's sum is compared with the threshold
        finishing *= work.plane.is_first
        finishing += work.plane.joining_pj(circuit, sum_bits)
    shares = finishing / work.tiles + trims / work.reads
    return (circuit.digital_pj or read) + shares


def _digital_pj(work: LayerWork, circuit: NeuronCircuit) -> dict[str, float]:
    """Return the energy of one tile of the digital reference design, by part."""
    sums = circuit.accumulator_pj(count_bits(work.size), work.exact_sum_bits)
    return {
        "array": circuit.tree_pj(work.size, work.activity) * work.filled,
        "sums": sums + circuit.adders_pj(work.exact_sum_bits) / work.tiles,
    }


def _whole(
    reads: Sequence[dict[str, float]],
    logic: Sequence[str],
    works: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    with_planes: bool = True,
) -> EnergyTotals:
    """Return the totals, given the mean energy of a read in each layer by part.

    The parts named in `logic` may run at the low supply. If any layer's size is unknown, only the
    figures per tile are given. Unless `with_planes`, an inference leaves out the bit planes.
    """
    share = circuit.low_supply_share

    def summed(counts: Sequence[int]) -> dict[str, float]:
        return {name: float(np.dot([read[name] for read in reads], counts)) for name in reads[0]}

    def lowered(found: dict[str, float]) -> float | None:
        return share and sum(pj * (share if name in logic else 1) for name, pj in found.items())

    counts = [work.reads for work in works]
    tile = {name: pj / sum(counts) for name, pj in summed(counts).items()}
    parts = summed([work.reads * (with_planes or not work.plane) for work in works])
    if not (all(digital) and all(work.positions for work in works)):
        return EnergyTotals(sum(tile.values()), low_supply_tile_energy_pj=lowered(tile))
    parts["digital_layers"] = sum((x.energy_pj(circuit) for x in digital if x), 0.0)
    breakdown = Breakdown(**parts)
    return EnergyTotals(
        sum(tile.values()), breakdown, breakdown.total, lowered(tile), lowered(parts)
    )


def analog_whole(
    works: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    latency_ns: float,
) -> EnergyTotals:
    """Return the energy totals of the analog design, including its digital logic."""
    reads = [
        neuron_pj(work, circuit, latency_ns)
        | {"sums": sums_pj(work, circuit, min(circuit.neurons or work.channels, work.channels))}
        for work in works
    ]
    return _whole(reads, ("sums", "digital_layers"), works, digital, circuit)


def digital_whole_of(
    works: Sequence[LayerWork], digital: Sequence[DigitalWork | None], circuit: NeuronCircuit
) -> EnergyTotals:
    """Return the energy totals of the digital reference design.

    Logic needs no bit planes, so `digital` must include the source layers that were split.
    """
    reads = [_digital_pj(work, circuit) for work in works]
    return _whole(reads, PARTS, works, digital, circuit, with_planes=False)
