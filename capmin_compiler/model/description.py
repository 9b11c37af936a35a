"""A lowered model as typed records: the source of `inspect`'s JSON, tables and page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from capmin_compiler.common.records import to_json
from capmin_compiler.hardware.clock import NEVER, latch
from capmin_compiler.hardware.costs import Costs
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.table import TableCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.model.metadata import Design, LayerRecord, stored_design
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

    @property
    def is_untimed(self) -> bool:
        """Whether its neuron reads without spike times."""
        return not (self.design.from_mapping or isinstance(self.design.circuit, ThresholdCircuit))

    @property
    def label(self) -> str:
        """The design in a few words, naming the drive."""
        design, options = self.design, self.design.options
        if design.from_mapping:
            return "your own table"
        name = options.label(self.costs.charge_cycles) + ", alternating" * bool(options.alternate)
        name += ", retrained" * bool(design.retraining)
        if isinstance(design.circuit, TableCircuit):
            return f"{name}, on your spike times, σ = {options.sigma:g}"
        if self.is_untimed:
            return f"{name}, {design.circuit.kind} neuron"
        offset = f", offset σ = {options.offset_sigma:g}" if options.offset_sigma else ""
        return f"{name}, {options.chosen_drive} drive, σ = {options.sigma:g}{offset}"

    def to_json(self) -> dict[str, Any]:
        design = self.design
        drive = None if design.from_mapping else design.options.chosen_drive
        known = None if design.from_mapping else not design.options.lacks_a_circuit
        parts = (
            *("options", "circuit", "preprocessing", "calibration_samples", "search", "retraining"),
            *("classes", "score", "label_column", "measure", "skipped"),
        )
        return {
            "format_version": stored_design(design, self.costs)[0],
            "method": self.label,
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
    chances = (readout.p_map * (readout.values == nominal[:, None])).sum(axis=1)
    return float(chances[low : high + 1].min())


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
    describe_layer = partial(_layer, timed=isinstance(design.circuit, ThresholdCircuit))
    described = list(map(describe_layer, layers, design.layers, design.sub_macs(layers)))
    return Description(design, described, costs)
