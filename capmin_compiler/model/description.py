"""A lowered model as typed records: the source of `inspect`'s JSON, tables and page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from capmin_compiler.common.records import to_json
from capmin_compiler.costs.summary import Costs
from capmin_compiler.hardware.clock import NEVER, latch
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.table import TableCircuit
from capmin_compiler.model.metadata import Design, LayerRecord, stored_design, stored_options
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.tables import ReadTables


@dataclass(frozen=True)
class LayerDescription:
    name: str
    op_type: str
    weight_shape: list[int]
    reduction_length: int
    array_size: int
    tiles: int
    sub_macs: int | None
    clip: tuple[int, int]
    clipped_share: float
    worst_diagonal: float
    readings: int
    value_bits: int
    reordered: bool
    alternate: bool
    histogram: tuple[float, ...]
    p_map: list[list[float]]
    values: list[float]
    offset: float | None
    currents: list[float] | None
    spike_cycles: list[int | None] | None
    trim: int | None
    array: int


@dataclass(frozen=True)
class Description:
    design: Design
    layers: list[LayerDescription]
    costs: Costs
    options: dict[str, Any]
    format_version: int

    @property
    def is_untimed(self) -> bool:
        """Whether its neuron reads without spike times."""
        return not (self.design.from_mapping or self.design.circuit.times_spikes)

    @property
    def label(self) -> str:
        """The design in a few words, naming the drive."""
        design, method = self.design, self.design.options.method
        if design.from_mapping:
            return "your own table"
        name = design.options.label(self.costs.charge_cycles)
        name += ", alternating" * any(layer.alternate for layer in self.layers)
        name += ", retrained" * bool(design.retraining)
        if isinstance(design.circuit, TableCircuit):
            return f"{name}, on your spike times, σ = {method.sigma:g}"
        if self.is_untimed:
            return f"{name}, {design.circuit.kind} neuron"
        offset = f", offset σ = {method.offset_sigma:g}" if method.offset_sigma else ""
        return f"{name}, {method.chosen_drive} drive, σ = {method.sigma:g}{offset}"

    def to_json(self) -> dict[str, Any]:
        design = self.design
        drive = None if design.from_mapping else design.options.method.chosen_drive
        known = None if design.from_mapping else not design.options.lacks_a_circuit
        parts = (
            *("circuit", "preprocessing", "calibration_samples", "search", "retraining"),
            *("classes", "score", "label_column", "measure", "skipped"),
        )
        return {
            "format_version": self.format_version,
            "method": self.label,
            "options": self.options,
            **{name: to_json(getattr(design, name)) for name in parts},
            "layers": to_json(self.layers),
            "hardware": self.costs.flat() | {"drive": drive, "circuit_known": known},
        }


def _worst_diagonal(readout: Readout, neuron: NeuronSetup | None) -> float:
    """The least chance that a level in the range reads as it does without variation."""
    low, high = readout.clip
    nominal = (
        readout.likeliest
        if neuron is None
        else np.array(neuron.values)[neuron.spikes_of(neuron.crossings)]
    )
    probabilities = (readout.p_map * (readout.values == nominal[:, None])).sum(axis=1)
    return float(probabilities[low : high + 1].min())


def _layer(
    layer: SubMacLayer, record: LayerRecord, sub_macs: int | None, timed: bool
) -> LayerDescription:
    readout, (low, high) = layer.readout, layer.readout.clip
    neuron = record.neuron if timed else None
    padded, inputs = readout.reads_levels, layer.reduction_length // layer.window.taps
    offset = currents = cycles = None
    if neuron is not None:
        offset, currents = neuron.offset, [current - neuron.offset for current in neuron.currents]
        cycles = [None if cycle == NEVER else cycle for cycle in latch(neuron.crossings).tolist()]
    return LayerDescription(
        name=layer.name,
        op_type="SubMacConv" if layer.window.rank else "SubMacGemm",
        weight_shape=[layer.channels, inputs, *layer.window.kernel_shape],
        reduction_length=layer.reduction_length,
        array_size=layer.array_size,
        tiles=layer.tiles,
        sub_macs=sub_macs,
        clip=(low, high),
        clipped_share=float(sum(record.histogram[:low] + record.histogram[high + 1 :])),
        worst_diagonal=_worst_diagonal(readout, neuron),
        readings=len(readout.values),
        value_bits=ReadTables.of(readout).value_bits,
        reordered=layer.order is not None,
        alternate=layer.alternate,
        histogram=record.histogram,
        p_map=(readout.square() if padded else readout.p_map).tolist(),
        values=list(range(layer.array_size + 1)) if padded else readout.values.tolist(),
        offset=offset,
        currents=currents,
        spike_cycles=cycles,
        array=layer.array,
        trim=None if neuron is None else neuron.trim,
    )


def describe(layers: Sequence[SubMacLayer], design: Design, costs: Costs) -> Description:
    describe_layer = partial(_layer, timed=design.circuit.times_spikes)
    described = list(map(describe_layer, layers, design.layers, design.sub_macs(layers)))
    version, _ = stored_design(design, layers, costs)
    return Description(design, described, costs, stored_options(design, layers), version)
