"""What the supply delivers, the area, and the time of an inference, beside the k = a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capmin_compiler.hardware.circuit import Circuit, Numbers
from capmin_compiler.hardware.costs import Costs, baseline_charge_cycles
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import latch, spike_cycles


@dataclass(frozen=True)
class Load:
    """One layer's work. `positions` is None where the input's size is not known."""

    neuron: Neuron | None
    histogram: Histogram
    channels: int
    tiles: int
    positions: int | None


@dataclass(frozen=True)
class SupplyCosts:
    """Energy is per sub-MAC, and area per neuron. A figure is None where it cannot be known."""

    supply_energy_pj: float | None
    area_um2: float | None
    supply_energy_per_inference_pj: float | None
    latency_per_inference_ns: float | None
    baseline_supply_energy_pj: float | None
    baseline_area_um2: float
    baseline_supply_energy_per_inference_pj: float | None
    baseline_latency_per_inference_ns: float | None


def read_lengths(neuron: Neuron, latency_cycles: int) -> Numbers:
    """By level, in cycles: up to the latching edge, or the last edge that decides a reading."""
    last = min([latency_cycles, *neuron.last_cycles[-1:].tolist()])
    return np.minimum(latch(neuron.crossings), last).astype(np.float64)


def array_energies_pj(neuron: Neuron, circuit: Circuit, cycles: Numbers) -> Numbers:
    """By level: V0 · I_on · (n + offset) · ∫ (1 - V/V0) dt.

    n includes what the offset sinks, and the second `offset` is its replica branch. Where the
    offset outweighs the cells, the capacitor stays at 0 V.
    """
    currents = np.array(neuron.currents)
    charge_cycles = neuron.charge_cycles * (neuron.stretch if circuit.trim == "capacitor" else 1)
    decay = (currents - neuron.offset).clip(1e-9) * circuit.time_constants / charge_cycles
    nanoseconds = -np.expm1(-decay * cycles) / decay / circuit.clock_ghz
    microwatts = circuit.v0_v * circuit.i_on_ua * (currents + abs(neuron.offset))
    return np.asarray(microwatts * nanoseconds / 1e3)


def _read_energy_pj(neuron: Neuron, load: Load, circuit: Circuit, latency_ns: float) -> float:
    cycles = read_lengths(neuron, round(latency_ns * circuit.clock_ghz))
    comparator = circuit.comparator_uw * cycles / circuit.clock_ghz / 1e3
    by_level = array_energies_pj(neuron, circuit, cycles) + comparator
    return float(load.histogram @ by_level) + circuit.reset_pj + circuit.digital_pj


def _energies_pj(
    loads: Sequence[Load], circuit: Circuit, latency_ns: float | None
) -> tuple[float | None, float | None]:
    """Of a sub-MAC and of an inference."""
    if latency_ns is None or not loads or any(load.neuron is None for load in loads):
        return None, None
    reads = [_read_energy_pj(x.neuron, x, circuit, latency_ns) for x in loads if x.neuron]
    counts = [load.channels * load.tiles * (load.positions or 1) for load in loads]
    total = float(np.dot(reads, counts))
    return total / sum(counts), total if all(load.positions for load in loads) else None


def _inference_ns(
    loads: Sequence[Load], circuit: Circuit, latency_ns: float | None
) -> float | None:
    """Layers and positions follow each other, and so do the tiles that share a neuron."""
    if latency_ns is None or not all(load.positions for load in loads):
        return None
    reads = 0
    for load in loads:
        turns = load.tiles * -(-load.channels // circuit.neurons) if circuit.neurons else 1
        reads += turns * (load.positions or 0)
    return reads * latency_ns


def _area_um2(circuit: Circuit, capacitance_pf: float) -> float:
    return 1e3 * capacitance_pf / circuit.capacitor_ff_per_um2 + circuit.neuron_um2


def _baseline_neuron(circuit: Circuit, array_size: int) -> Neuron:
    currents, cycles = circuit.currents(array_size), baseline_charge_cycles(circuit, array_size)
    latched = np.unique(spike_cycles(cycles, currents, circuit.delay_cycles)).tolist()
    neuron = Neuron(cycles, tuple(currents.tolist()), 0, tuple(latched), (0.0,) * len(latched))
    return replace(neuron, delay_cycles=circuit.delay_cycles)


def supply_costs(
    loads: Sequence[Load], circuit: Circuit, array_size: int, costs: Costs
) -> SupplyCosts:
    ideal = replace(circuit, spike_times_ns=None)
    exact = [replace(load, neuron=_baseline_neuron(ideal, array_size)) for load in loads]
    baseline, baseline_total = _energies_pj(exact, ideal, costs.baseline_latency_ns)
    energy = total = area = None
    if costs.capacitance_pf is not None:
        energy, total = _energies_pj(loads, circuit, costs.latency_ns)
        area = _area_um2(circuit, costs.capacitance_pf)
    return SupplyCosts(
        supply_energy_pj=energy,
        area_um2=area,
        supply_energy_per_inference_pj=total,
        latency_per_inference_ns=_inference_ns(loads, circuit, costs.latency_ns),
        baseline_supply_energy_pj=baseline,
        baseline_area_um2=_area_um2(circuit, costs.baseline_capacitance_pf),
        baseline_supply_energy_per_inference_pj=baseline_total,
        baseline_latency_per_inference_ns=_inference_ns(loads, circuit, costs.baseline_latency_ns),
    )
