"""What a design costs, beside the k = a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import NEVER, latch, spike_cycles
from capmin_compiler.methods.capmin import baseline_charge_cycles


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


def _latency_cycles(
    charge_cycles: float, circuit: Circuit, array_size: int, neurons: Sequence[Neuron]
) -> int:
    """The cycle of one cell's current. With measured currents, a kept level may be slower still."""
    if circuit.currents_ua is None:
        return int(latch(charge_cycles))
    slowest = int(spike_cycles(charge_cycles, circuit.currents(array_size)[-2]))
    fired = {int(cycle) for neuron in neurons for cycle in latch(neuron.crossings[:-1])}
    return max(
        [
            slowest,
            *(
                cycle
                for neuron in neurons
                for cycle in neuron.spike_cycles
                if cycle in fired and cycle < NEVER
            ),
        ]
    )


def costs_of(
    neurons: Sequence[Neuron], circuit: Circuit, array_size: int, sub_macs: int | None
) -> Costs:
    """Without neurons, as for a user's table, only a fixed capacitance gives figures."""
    baseline = baseline_charge_cycles(circuit, array_size)
    fixed = circuit.capacitance_pf and circuit.charge_cycles(circuit.capacitance_pf)
    cycles = neurons[0].charge_cycles if neurons else fixed
    capacitance = circuit.capacitance_pf or (cycles and circuit.capacitance_for(cycles))
    energy = capacitance and circuit.energy_pj(capacitance)
    return Costs(
        charge_cycles=cycles,
        capacitance_pf=capacitance,
        latency_ns=cycles
        and _latency_cycles(cycles, circuit, array_size, neurons) / circuit.clock_ghz,
        energy_pj=energy,
        energy_per_inference_pj=energy and sub_macs and energy * sub_macs,
        baseline_capacitance_pf=circuit.capacitance_for(baseline),
        baseline_latency_ns=_latency_cycles(baseline, circuit, array_size, ()) / circuit.clock_ghz,
        baseline_energy_pj=circuit.energy_pj(circuit.capacitance_for(baseline)),
        sub_macs=sub_macs,
    )
