"""The energy of a whole inference by part, for a design and for its digital rival."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.logic import RANDOM_ACTIVITY, count_bits
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup


@dataclass(frozen=True)
class LayerWork:
    """One analog layer's work. `positions` is None where the input's size is not known.

    A read gives one of `readings` values of `value_bits`. `activity` is the share of a tile's
    inputs that differ from its read before, and `filled` the share of its cells with a weight.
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

    @property
    def reads(self) -> int:
        return self.channels * self.tiles * (self.positions or 1)

    @property
    def size(self) -> int:
        return len(self.histogram) - 1

    @property
    def exact_sum_bits(self) -> int:
        return (self.size * self.tiles).bit_length()


@dataclass(frozen=True)
class DigitalWork:
    """Of a layer that stays digital: its multiply-adds in one inference."""

    macs: int
    binary_input: bool
    binary_weights: bool


@dataclass(frozen=True)
class Breakdown:
    """In pJ. The rival's `array` is its XNORs and adder trees."""

    array: float = 0.0
    comparator: float = 0.0
    reset: float = 0.0
    rows: float = 0.0
    clocks: float = 0.0
    sums: float = 0.0
    digital_layers: float = 0.0

    @property
    def total(self) -> float:
        return float(sum(getattr(self, part) for part in PARTS))


PARTS = tuple(part.name for part in fields(Breakdown))


@dataclass(frozen=True)
class EnergyTotals:
    """A tile is a mean sub-MAC with its share of the sums.

    At the low supply, all logic runs there, and the neurons stay as they are.
    """

    tile_energy_pj: float | None = None
    energy_breakdown_pj: Breakdown | None = None
    total_energy_per_inference_pj: float | None = None
    low_supply_tile_energy_pj: float | None = None
    low_supply_total_energy_per_inference_pj: float | None = None


def neuron_pj(load: LayerWork, circuit: NeuronCircuit, latency_ns: float) -> dict[str, float]:
    """Of a mean read, by part."""
    assert load.setup is not None
    parts = circuit.energies_pj(load.setup, latency_ns)
    return {name: float((load.histogram * part).sum()) for name, part in parts.items()}


def _sums_pj(load: LayerWork, circuit: NeuronCircuit) -> float:
    """For each read: its way into the sum, and its share of the threshold and of the trim."""
    assert load.setup is not None
    neurons = min(circuit.neurons or load.channels, load.channels)
    sum_bits = load.tiles.bit_length()
    if load.readings <= 2:  # a gate passes the bit on to a counter, which half of the bits advance
        read = circuit.gates_of_pj(1) + circuit.counter_pj(1 / 2)
    else:
        cycles = load.setup.counted_cycles
        sum_bits += load.value_bits
        read = (
            circuit.counter_pj(cycles) / neurons
            + circuit.register_pj(cycles.bit_length())
            + circuit.gates_of_pj(cycles.bit_length() + load.value_bits)
            + circuit.accumulator_pj(load.value_bits, sum_bits)
        )
    trims = neurons * circuit.register_pj(count_bits(len(circuit.trim_settings)))
    shares = circuit.threshold_pj(sum_bits) / load.tiles + trims / load.reads
    return (circuit.digital_pj or read) + shares


def _digital_pj(load: LayerWork, circuit: NeuronCircuit) -> dict[str, float]:
    sums = circuit.accumulator_pj(count_bits(load.size), load.exact_sum_bits)
    return {
        "array": circuit.tree_pj(load.size, load.activity) * load.filled,
        "sums": sums + circuit.threshold_pj(load.exact_sum_bits) / load.tiles,
    }


def _whole(
    reads: Sequence[dict[str, float]],
    logic: Sequence[str],
    loads: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
) -> EnergyTotals:
    """From each layer's mean read. The parts in `logic` may run at the low supply."""
    count = sum(load.reads for load in loads)
    share = circuit.low_supply_share
    parts = {
        name: float(np.dot([read[name] for read in reads], [load.reads for load in loads]))
        for name in reads[0]
    }

    def lowered(found: dict[str, float]) -> float | None:
        return share and sum(pj * (share if name in logic else 1) for name, pj in found.items())

    tile = {name: pj / count for name, pj in parts.items()}
    if not (all(digital) and all(load.positions for load in loads)):
        return EnergyTotals(sum(tile.values()), low_supply_tile_energy_pj=lowered(tile))
    parts["digital_layers"] = sum(
        (x.macs * circuit.multiply_add_pj(x.binary_input, x.binary_weights) for x in digital if x),
        0.0,
    )
    breakdown = Breakdown(**parts)
    return EnergyTotals(
        sum(tile.values()), breakdown, breakdown.total, lowered(tile), lowered(parts)
    )


def analog_whole(
    loads: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    latency_ns: float,
) -> EnergyTotals:
    reads = [neuron_pj(x, circuit, latency_ns) | {"sums": _sums_pj(x, circuit)} for x in loads]
    return _whole(reads, ("sums", "digital_layers"), loads, digital, circuit)


def digital_whole_of(
    loads: Sequence[LayerWork], digital: Sequence[DigitalWork | None], circuit: NeuronCircuit
) -> EnergyTotals:
    return _whole([_digital_pj(load, circuit) for load in loads], PARTS, loads, digital, circuit)
