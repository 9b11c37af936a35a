"""What a design costs beside the k = a baseline and the digital rival."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from capmin_compiler.common.records import to_json
from capmin_compiler.costs.energy import (
    DigitalWork,
    EnergyTotals,
    LayerWork,
    analog_whole,
    digital_whole_of,
    neuron_pj,
)
from capmin_compiler.hardware.circuit import built_in
from capmin_compiler.hardware.logic import LogicKeys
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.ops.errors import require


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
    cycle_ns: float | None
    baseline_cycle_ns: float
    digital_area_um2: float | None
    digital_cycle_ns: float | None
    digital_latency_per_inference_ns: float | None
    low_supply_v: float | None
    whole: EnergyTotals
    baseline_whole: EnergyTotals
    digital_whole: EnergyTotals

    def flat(self) -> dict[str, Any]:
        """As in `hardware` of the JSON, where the keys of a Whole carry its prefix."""
        keys: dict[str, Any] = to_json(self)
        for prefix in ("", "baseline_", "digital_"):
            keys |= {prefix + key: x for key, x in keys.pop(f"{prefix}whole").items()}
        return keys

    @property
    def fullest_energy_pj(self) -> float | None:
        """What ranks the designs of one model: the most complete energy that is known."""
        whole = self.whole
        return whole.total_energy_per_inference_pj or whole.tile_energy_pj or self.supply_energy_pj

    @property
    def gain_over_digital(self) -> float | None:
        """For an inference or, where its size is not known, for a tile."""
        rival = (
            self.digital_whole.total_energy_per_inference_pj or self.digital_whole.tile_energy_pj
        )
        return rival / self.fullest_energy_pj if rival and self.fullest_energy_pj else None


def _turns(load: LayerWork, neurons: int | None) -> int:
    """Layers and positions follow each other, and so do the tiles that share a neuron."""
    return (load.tiles * -(-load.channels // neurons) if neurons else 1) * (load.positions or 0)


def _figures(
    loads: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    sizing: Sizing,
) -> dict[str, Any]:
    """Those that both a design and the baseline have."""
    counts = [load.reads for load in loads]
    counted = all(load.positions for load in loads)
    energy = None
    area = None
    time = None
    whole = EnergyTotals()
    cycle = None if sizing.latency_ns is None else sizing.latency_ns + circuit.reset_ns
    if cycle is not None and counted:
        time = cycle * sum(_turns(load, circuit.neurons) for load in loads)
    if sizing.capacitance_pf is not None:
        area = 1e3 * sizing.capacitance_pf / circuit.capacitor_ff_per_um2 + circuit.neuron_um2
    if any(load.setup for load in loads) and area and sizing.latency_ns:
        reads = [sum(neuron_pj(load, circuit, sizing.latency_ns).values()) for load in loads]
        energy = float(np.average(reads, weights=counts)) + circuit.digital_pj
        if circuit.has_logic:
            whole = analog_whole(loads, digital, circuit, sizing.latency_ns)
    return {
        "capacitance_pf": sizing.capacitance_pf,
        "latency_ns": sizing.latency_ns,
        "cycle_ns": cycle,
        "energy_pj": sizing.stored_pj,
        "supply_energy_pj": energy,
        "area_um2": area,
        "supply_energy_per_inference_pj": energy * sum(counts) if energy and counted else None,
        "latency_per_inference_ns": time,
        "whole": whole,
    }


def _digital_design(
    loads: Sequence[LayerWork], digital: Sequence[DigitalWork | None], circuit: NeuronCircuit
) -> dict[str, Any]:
    """It has as many tiles as the design has neurons, and they take the same turns."""
    whole = EnergyTotals()
    area = None
    cycle = None
    time = None
    if loads and circuit.has_logic:
        whole = digital_whole_of(loads, digital, circuit)
        area = circuit.tree_um2(loads[0].size)
        cycle = circuit.tile_ns(loads[0].size, max(load.exact_sum_bits for load in loads))
    if cycle and all(load.positions for load in loads):
        time = cycle * sum(_turns(load, circuit.neurons) for load in loads)
    return {"whole": whole, "area_um2": area, "cycle_ns": cycle, "latency_per_inference_ns": time}


def baseline_circuit(circuit: NeuronCircuit) -> ThresholdCircuit:
    """The paper's neuron by its formula, with the one capacitor that k = a needs."""
    if not isinstance(circuit, ThresholdCircuit):
        name = getattr(circuit, "baseline", None)
        require(
            name in (None, "sky130"),
            f'The circuit\'s baseline is {name!r}. Give "sky130", or none.',
        )
        shared = {x.name: getattr(circuit, x.name) for x in fields(LogicKeys)}
        circuit = replace(
            built_in(name) if name else ThresholdCircuit(), neurons=circuit.neurons, **shared
        )
    unset = dict.fromkeys(("capacitance_pf", "spike_times_ns", "trim", "trim_range", "trim_bits"))
    keys: dict[str, Any] = asdict(circuit) | unset
    return ThresholdCircuit(**keys)


def costs_of(
    loads: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    array_size: int,
) -> Costs:
    """`digital` has None for a layer whose size is not known."""
    ideal = baseline_circuit(circuit)
    setup = ideal.baseline(array_size)
    exact = [
        replace(x, setup=setup, readings=array_size + 1, value_bits=array_size.bit_length())
        for x in loads
    ]
    setups = [load.setup for load in loads if load.setup]
    sizing = Sizing(None, None)
    if setups or circuit.times_spikes:  # no other kind can read exactly
        sizing = circuit.sizing(setups, array_size)
    own = _figures(loads, digital, circuit, sizing)
    baseline = _figures(exact, digital, ideal, ideal.sizing([setup], array_size))
    sub_macs = sum(x.reads for x in loads) if loads and all(x.positions for x in loads) else None
    return Costs(
        charge_cycles=sizing.charge_cycles,
        energy_per_inference_pj=own["energy_pj"] * sub_macs
        if own["energy_pj"] and sub_macs
        else None,
        sub_macs=sub_macs,
        low_supply_v=circuit.low_supply_v,
        **own,
        **{
            f"digital_{name}": value
            for name, value in _digital_design(loads, digital, circuit).items()
        },
        **{f"baseline_{name}": value for name, value in baseline.items()},
    )
