"""What a design costs beside the k = a baseline: each part's price, times its count."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit


@dataclass(frozen=True)
class Load:
    """One layer's work. `positions` is None where the input's size is not known."""

    setup: NeuronSetup | None
    histogram: Histogram
    channels: int
    tiles: int
    positions: int | None

    @property
    def reads(self) -> int:
        return self.channels * self.tiles * (self.positions or 1)


@dataclass(frozen=True)
class Costs:
    """Per sub-MAC, unless a name says otherwise. A figure is None where it cannot be known."""

    charge_cycles: float | None
    capacitance_pf: float | None
    latency_ns: float | None
    energy_pj: float | None
    energy_per_inference_pj: float | None
    baseline_capacitance_pf: float
    baseline_latency_ns: float
    baseline_energy_pj: float
    sub_macs: int | None
    supply_energy_pj: float | None
    area_um2: float | None
    supply_energy_per_inference_pj: float | None
    latency_per_inference_ns: float | None
    baseline_supply_energy_pj: float | None
    baseline_area_um2: float
    baseline_supply_energy_per_inference_pj: float | None
    baseline_latency_per_inference_ns: float | None


def _read_pj(load: Load, circuit: NeuronCircuit, latency_ns: float) -> float:
    assert load.setup is not None
    parts = circuit.energies_pj(load.setup, latency_ns).values()
    return sum(float((load.histogram * part).sum()) for part in parts) + circuit.digital_pj


def _turns(load: Load, neurons: int | None) -> int:
    """Layers and positions follow each other, and so do the tiles that share a neuron."""
    return (load.tiles * -(-load.channels // neurons) if neurons else 1) * (load.positions or 0)


def _figures(loads: Sequence[Load], circuit: NeuronCircuit, sizing: Sizing) -> dict[str, Any]:
    """Those that both a design and the baseline have."""
    counts, counted = [load.reads for load in loads], all(load.positions for load in loads)
    energy = area = time = None
    if sizing.latency_ns is not None and counted:
        time = sizing.latency_ns * sum(_turns(load, circuit.neurons) for load in loads)
    if sizing.capacitance_pf is not None:
        area = 1e3 * sizing.capacitance_pf / circuit.capacitor_ff_per_um2 + circuit.neuron_um2
    if any(load.setup for load in loads) and area and sizing.latency_ns:
        reads = [_read_pj(load, circuit, sizing.latency_ns) for load in loads]
        energy = float(np.average(reads, weights=counts))
    return {
        "capacitance_pf": sizing.capacitance_pf,
        "latency_ns": sizing.latency_ns,
        "energy_pj": sizing.stored_pj,
        "supply_energy_pj": energy,
        "area_um2": area,
        "supply_energy_per_inference_pj": energy * sum(counts) if energy and counted else None,
        "latency_per_inference_ns": time,
    }


def _baseline_circuit(circuit: NeuronCircuit) -> ThresholdCircuit:
    """The paper's neuron by its formula, with the one capacitor that k = a needs."""
    if not isinstance(circuit, ThresholdCircuit):
        return ThresholdCircuit(neurons=circuit.neurons)
    unset = dict.fromkeys(("capacitance_pf", "spike_times_ns", "trim", "trim_range", "trim_bits"))
    keys: dict[str, Any] = asdict(circuit) | unset
    return ThresholdCircuit(**keys)


def costs_of(loads: Sequence[Load], circuit: NeuronCircuit, array_size: int) -> Costs:
    ideal = _baseline_circuit(circuit)
    setup = ideal.baseline(array_size)
    exact = [replace(load, setup=setup) for load in loads]
    sizing = circuit.sizing([load.setup for load in loads if load.setup], array_size)
    own = _figures(loads, circuit, sizing)
    baseline = _figures(exact, ideal, ideal.sizing([setup], array_size))
    sub_macs = sum(x.reads for x in loads) if loads and all(x.positions for x in loads) else None
    return Costs(
        charge_cycles=sizing.charge_cycles,
        energy_per_inference_pj=own["energy_pj"] * sub_macs
        if own["energy_pj"] and sub_macs
        else None,
        sub_macs=sub_macs,
        **own,
        **{f"baseline_{name}": value for name, value in baseline.items()},
    )
