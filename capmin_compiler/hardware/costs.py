"""What a design costs, beside the k = a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import (
    NEVER,
    Currents,
    latch,
    smallest_charge_cycles,
    spike_cycles,
)


@dataclass(frozen=True)
class Costs:
    """Latency and energy are per sub-MAC. A figure is None where it cannot be known."""

    charge_cycles: float | None
    capacitance_pf: float | None
    latency_ns: float | None
    energy_pj: float | None
    energy_per_inference_pj: float | None
    baseline_capacitance_pf: float
    baseline_latency_ns: float
    baseline_energy_pj: float
    sub_macs: int | None


def smallest_on(circuit: Circuit, needs: Sequence[tuple[Currents, int]]) -> float:
    """The least T of this circuit at which each set of currents has its number of spike times."""
    return smallest_charge_cycles(needs, circuit.delay_cycles, circuit.least_charge_cycles)


def baseline_charge_cycles(circuit: Circuit, array_size: int) -> float:
    """T at k = a, where every current has a spike time of its own."""
    return smallest_on(circuit, [(circuit.currents(array_size)[:-1], array_size)])


def full_read_cycles(charge_cycles: float, circuit: Circuit, array_size: int) -> int:
    """The cycle of one cell's current, or of the slowest level that fires in a table."""
    currents = circuit.currents(array_size)
    slowest = currents[-2] if circuit.spike_times_ns is None else currents[currents > 0].min()
    return int(spike_cycles(charge_cycles, slowest, circuit.delay_cycles))


def _latency_cycles(
    charge_cycles: float, circuit: Circuit, array_size: int, neurons: Sequence[Neuron]
) -> int:
    """With measured currents, a kept level may be slower than one cell's current."""
    if neurons and neurons[0].read_cycles:
        return neurons[0].read_cycles
    stretch = max((neuron.stretch for neuron in neurons), default=1)
    slowest = full_read_cycles(charge_cycles * stretch, circuit, array_size)
    if circuit.currents_ua is None:
        return slowest
    fired = {int(cycle) for neuron in neurons for cycle in latch(neuron.crossings[:-1])}
    kept = {cycle for neuron in neurons for cycle in neuron.spike_cycles}
    return max([slowest, *(fired & kept - {NEVER})])


def costs_of(
    neurons: Sequence[Neuron], circuit: Circuit, array_size: int, sub_macs: int | None
) -> Costs:
    """With a user's table, only a fixed capacitance gives its figures. A bank counts in full."""
    ideal = replace(circuit, spike_times_ns=None)
    baseline = baseline_charge_cycles(ideal, array_size)
    cycles = neurons[0].charge_cycles if neurons else circuit.fixed_charge_cycles
    capacitance = latency = energy = total = None
    if cycles is not None:
        latency = _latency_cycles(cycles, circuit, array_size, neurons) / circuit.clock_ghz
    if cycles is not None and (circuit.capacitance_pf or circuit.spike_times_ns is None):
        capacitance = circuit.capacitance_pf or circuit.capacitance_for(cycles)
        capacitance *= circuit.largest_trim if circuit.trim == "capacitor" else 1
        energy = circuit.energy_pj(capacitance)
        total = None if sub_macs is None else energy * sub_macs
    return Costs(
        charge_cycles=cycles,
        capacitance_pf=capacitance,
        latency_ns=latency,
        energy_pj=energy,
        energy_per_inference_pj=total,
        baseline_capacitance_pf=circuit.capacitance_for(baseline),
        baseline_latency_ns=_latency_cycles(baseline, ideal, array_size, ()) / circuit.clock_ghz,
        baseline_energy_pj=circuit.energy_pj(circuit.capacitance_for(baseline)),
        sub_macs=sub_macs,
    )
