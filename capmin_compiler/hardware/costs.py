"""What a design costs, beside the k = a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import NEVER, latch, smallest_charge_cycles, spike_cycles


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


def baseline_charge_cycles(circuit: Circuit, array_size: int) -> float:
    """T at k = a, where every current has a spike time of its own."""
    return smallest_charge_cycles([(circuit.currents(array_size)[:-1], array_size)])


def _latency_cycles(
    charge_cycles: float, circuit: Circuit, array_size: int, neurons: Sequence[Neuron]
) -> int:
    """The cycle of one cell's current. With measured currents, a kept level may be slower still."""
    if circuit.currents_ua is None:
        return int(latch(charge_cycles))
    slowest = int(spike_cycles(charge_cycles, circuit.currents(array_size)[-2]))
    fired = {int(cycle) for neuron in neurons for cycle in latch(neuron.crossings[:-1])}
    kept = {cycle for neuron in neurons for cycle in neuron.spike_cycles}
    return max([slowest, *(fired & kept - {NEVER})])


def costs_of(
    neurons: Sequence[Neuron], circuit: Circuit, array_size: int, sub_macs: int | None
) -> Costs:
    """Without neurons, as for a user's table, only a fixed capacitance gives figures."""
    baseline = baseline_charge_cycles(circuit, array_size)
    cycles = neurons[0].charge_cycles if neurons else circuit.fixed_charge_cycles
    capacitance = latency = energy = total = None
    if cycles is not None:
        capacitance = circuit.capacitance_pf or circuit.capacitance_for(cycles)
        latency = _latency_cycles(cycles, circuit, array_size, neurons) / circuit.clock_ghz
        energy = circuit.energy_pj(capacitance)
        total = None if sub_macs is None else energy * sub_macs
    return Costs(
        charge_cycles=cycles,
        capacitance_pf=capacitance,
        latency_ns=latency,
        energy_pj=energy,
        energy_per_inference_pj=total,
        baseline_capacitance_pf=circuit.capacitance_for(baseline),
        baseline_latency_ns=_latency_cycles(baseline, circuit, array_size, ()) / circuit.clock_ghz,
        baseline_energy_pj=circuit.energy_pj(circuit.capacitance_for(baseline)),
        sub_macs=sub_macs,
    )
