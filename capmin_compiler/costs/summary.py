"""Collects the costs of a design, and of the two designs that it is compared with.

The baseline is the paper's threshold neuron before capacitor minimization: it keeps as many levels
as the array has cells (k = a). The digital reference design computes the same network with XNOR
gates and adders of the same process.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from capmin_compiler.common.records import to_json
from capmin_compiler.costs.chip_figures import ChipCosts
from capmin_compiler.costs.energy import (
    DigitalWork,
    EnergyTotals,
    LayerWork,
    analog_whole,
    digital_whole_of,
    neuron_pj,
)
from capmin_compiler.hardware.circuit import contemporary_of
from capmin_compiler.hardware.logic import LogicKeys
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class Costs:
    """Holds the energy, area and time of a design, its baseline and its digital reference design.

    Figures are per read of one array (a sub-MAC), unless a name says otherwise, and None if they
    cannot be known. The prefixes `baseline_` and `digital_` mark the same figure for the other two
    designs. A name with `per_inference` is the sum over one inference.

    Attributes:
        charge_cycles: T, the clock cycles that one cell's current takes to reach the threshold.
        capacitance_pf: The membrane capacitance of one neuron.
        latency_ns: The duration of a read.
        energy_pj: The energy that the capacitor stores, ½·C·Vth², which is the paper's measure.
        sub_macs: The number of reads in an inference.
        supply_energy_pj: The energy that the supplies deliver.
        area_um2: The area of one neuron. `digital_area_um2` is that of a tile's XNORs and adders.
        cycle_ns: The time from one read to the next, including the reset.
        low_supply_v: The lowered supply of the logic, at which the `low_supply_` totals apply.
        whole: The energy totals that include the digital logic.
        chip: The costs of the whole chip, if the design has an accelerator. All other figures
            count the computation only.
    """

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
    chip: ChipCosts | None = None

    def flat(self) -> dict[str, Any]:
        """Return the figures as one flat dict, as under `hardware` in the JSON output.

        The keys of each `EnergyTotals` get the prefix of its field, such as `baseline_`.
        """
        keys: dict[str, Any] = to_json(replace(self, chip=None))
        del keys["chip"]
        for prefix in ("", "baseline_", "digital_"):
            keys |= {prefix + key: x for key, x in keys.pop(f"{prefix}whole").items()}
        return keys

    @property
    def fullest_energy_pj(self) -> float | None:
        """Return the most complete energy figure that is known, which ranks a model's designs."""
        if self.chip and self.chip.own.energy_per_inference_pj:
            return self.chip.own.energy_per_inference_pj
        whole = self.whole
        return whole.total_energy_per_inference_pj or whole.tile_energy_pj or self.supply_energy_pj

    @property
    def gain_over_digital(self) -> float | None:
        """Return the digital reference design's energy divided by this design's, if known.

        On an accelerator, the ratio is to the better digital design on the same chip. Otherwise it
        is for an inference's computation or, if the size of that is not known, for a tile.
        """
        if self.chip and self.chip.own.energy_per_inference_pj:
            own, *logic = (x.energy_per_inference_pj or 0 for x in self.chip.designs.values())
            return min(logic) / own
        digital = (
            self.digital_whole.total_energy_per_inference_pj or self.digital_whole.tile_energy_pj
        )
        return digital / self.fullest_energy_pj if digital and self.fullest_energy_pj else None


def _turns(work: LayerWork, neurons: int | None) -> int:
    """Return how many reads of a layer must run one after another in an inference.

    Positions run in sequence, and so do the tiles that share a neuron. Layers run in sequence too,
    so callers add up their results.
    """
    return (work.tiles * -(-work.channels // neurons) if neurons else 1) * (work.positions or 0)


def _figures(
    works: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    sizing: Sizing,
) -> dict[str, Any]:
    """Return the fields of `Costs` that both a design and the baseline have, without a prefix."""
    counts = [work.reads for work in works]
    counted = all(work.positions for work in works)
    energy = None
    area = circuit.tile_um2(sizing)
    time = None
    whole = EnergyTotals()
    cycle = None if sizing.latency_ns is None else sizing.latency_ns + circuit.reset_ns
    if cycle is not None and counted:
        time = cycle * sum(_turns(work, circuit.neurons) for work in works)
    if any(work.setup for work in works) and area is not None and sizing.latency_ns:
        reads = [sum(neuron_pj(work, circuit, sizing.latency_ns).values()) for work in works]
        energy = float(np.average(reads, weights=counts)) + circuit.digital_pj
        if circuit.has_logic:
            whole = analog_whole(works, digital, circuit, sizing.latency_ns)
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
    works: Sequence[LayerWork], digital: Sequence[DigitalWork | None], circuit: NeuronCircuit
) -> dict[str, Any]:
    """Return the digital reference design's fields of `Costs`, without their prefix.

    That design has as many digital tiles as the analog one has neurons, and the same schedule.
    """
    whole = EnergyTotals()
    area = None
    cycle = None
    time = None
    if works and circuit.has_logic:
        whole = digital_whole_of(works, digital, circuit)
        area = circuit.tree_um2(works[0].size)
        cycle = circuit.tile_ns(works[0].size, max(work.exact_sum_bits for work in works))
    if cycle and all(work.positions for work in works):
        time = cycle * sum(_turns(work, circuit.neurons) for work in works)
    return {"whole": whole, "area_um2": area, "cycle_ns": cycle, "latency_per_inference_ns": time}


def baseline_circuit(circuit: NeuronCircuit) -> ThresholdCircuit:
    """Return the baseline's circuit: a threshold neuron without a fixed capacitor, table or trim.

    Its spike times follow the paper's formula, on the one capacitor that k = a needs. For another
    kind of neuron, it is the circuit that `baseline` names or else the ideal one, with the given
    circuit's logic and number of neurons.
    """
    if not isinstance(circuit, ThresholdCircuit):
        name = getattr(circuit, "baseline", None)
        require(
            name in (None, "sky130"),
            f'The circuit\'s baseline is {name!r}. Give "sky130", or none.',
        )
        shared = {x.name: getattr(circuit, x.name) for x in fields(LogicKeys)}
        circuit = replace(
            contemporary_of(circuit, name) if name else ThresholdCircuit(),
            neurons=circuit.neurons,
            **shared,
        )
    unset = dict.fromkeys(("capacitance_pf", "spike_times_ns", "trim", "trim_range", "trim_bits"))
    keys: dict[str, Any] = asdict(circuit) | unset
    return ThresholdCircuit(**keys)


def sizing_of(works: Sequence[LayerWork], circuit: NeuronCircuit, array_size: int) -> Sizing:
    """Return the capacitance and latency of the neuron that serves all of these layers."""
    setups = [work.setup for work in works if work.setup]
    if setups or circuit.times_spikes:  # no other kind can read exactly
        return circuit.sizing(setups, array_size)
    return Sizing(None, None)


def costs_of(
    works: Sequence[LayerWork],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    array_size: int,
    split: Sequence[DigitalWork | None] = (),
) -> Costs:
    """Return the costs of a design, given the work of its analog and digital layers.

    `digital` has None for a layer whose size is not known. `split` has the source layers of the bit
    planes, on which the digital reference design is priced.
    """
    ideal = baseline_circuit(circuit)
    setup = ideal.baseline(array_size)
    exact = [
        replace(x, setup=setup, readings=array_size + 1, value_bits=array_size.bit_length())
        for x in works
    ]
    sizing = sizing_of(works, circuit, array_size)
    own = _figures(works, digital, circuit, sizing)
    baseline = _figures(exact, digital, ideal, ideal.sizing([setup], array_size))
    sub_macs = sum(x.reads for x in works) if works and all(x.positions for x in works) else None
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
            for name, value in _digital_design(works, [*digital, *split], circuit).items()
        },
        **{f"baseline_{name}": value for name, value in baseline.items()},
    )
