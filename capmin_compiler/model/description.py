"""A lowered model as plain data: the source of `inspect`'s JSON, tables and page."""

from dataclasses import asdict
from typing import Any

import numpy as np

from capmin_compiler.design.readouts import sub_macs_by_layer
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import NEVER, latch
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import FORMAT_VERSION, Design, LayerRecord
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.tables import ReadTables

CODESIGN_NEEDS = (
    "Beyond the paper's circuit, co-design needs an offset current source that is set per layer"
    " and follows V0 - V as the cells do, a table per layer from spike times to values, adders"
    " that wide, and the layer's inputs wired to the rows in the stored order. ½·C·Vth² leaves"
    " out the energy that the offset source draws."
)


def method_of(design: Design) -> str:
    """The design in a few words, naming the drive."""
    options = design.options
    if design.from_mapping:
        return "your own table"
    kept = (
        f"levels {options.clip[0]}:{options.clip[1]}"
        if options.clip
        else f"k = {options.chosen_levels}"
    )
    names = {
        "exact": "exact",
        "capmin": f"CapMin, {kept}",
        "capmin-v": f"CapMin-V, {kept}, {options.chosen_merges} merges",
        "codesign": f"co-design, T = {design.costs.charge_cycles:g} cycles",
    }
    offset = f", offset σ = {options.offset_sigma:g}" if options.offset_sigma else ""
    return f"{names[options.method]}, {options.chosen_drive} drive, σ = {options.sigma:g}{offset}"


def _worst_diagonal(readout: Readout, neuron: Neuron | None) -> float:
    """The least chance that a level in the range reads as it does without variation."""
    low, high = readout.clip
    nominal = (
        readout.likeliest
        if neuron is None
        else np.array(neuron.values)[neuron.spikes_of(neuron.crossings)]
    )
    chances = (readout.p_map * (readout.values == nominal[:, None])).sum(axis=1)
    return float(chances[low : high + 1].min())


def _neuron(neuron: Neuron | None) -> dict[str, Any]:
    if neuron is None:
        return {"offset": None, "currents": None, "spike_cycles": None}
    return {
        "offset": neuron.offset,
        "currents": [current - neuron.offset for current in neuron.currents],
        "spike_cycles": [
            None if cycle == NEVER else cycle for cycle in latch(neuron.crossings).tolist()
        ],
    }


def _layer(layer: SubMacLayer, record: LayerRecord, sub_macs: int | None) -> dict[str, Any]:
    readout, (low, high) = layer.readout, layer.readout.clip
    padded = readout.reads_levels
    return {
        "name": layer.name,
        "op_type": "SubMacConv" if layer.window.rank else "SubMacGemm",
        "weight_shape": [
            layer.channels,
            layer.reduction_length // layer.window.taps,
            *layer.window.kernel_shape,
        ],
        "reduction_length": layer.reduction_length,
        "array_size": layer.array_size,
        "tiles": layer.tiles,
        "sub_macs": sub_macs,
        "clip": [low, high],
        "clipped_share": float(sum(record.histogram[:low] + record.histogram[high + 1 :])),
        "worst_diagonal": _worst_diagonal(readout, record.neuron),
        "readings": len(readout.values),
        "value_bits": int(ReadTables.of(readout).codes.max()).bit_length(),
        "reordered": layer.order is not None,
        "histogram": list(record.histogram),
        "p_map": (readout.square() if padded else readout.p_map).tolist(),
        "values": list(range(layer.array_size + 1)) if padded else readout.values.tolist(),
        **_neuron(record.neuron),
    }


def describe(model: LoweredModel) -> dict[str, Any]:
    design = model.design
    layers = zip(model.layers, design.layers, sub_macs_by_layer(model), strict=True)
    return {
        "format_version": FORMAT_VERSION,
        "method": method_of(design),
        "options": asdict(design.options),
        "circuit": asdict(design.circuit),
        "preprocessing": asdict(design.preprocessing),
        "calibration_samples": design.calibration_samples,
        "search": design.search and asdict(design.search),
        "layers": [_layer(*layer) for layer in layers],
        "skipped": [asdict(layer) for layer in design.skipped],
        "hardware": asdict(design.costs)
        | {"drive": None if design.from_mapping else design.options.chosen_drive},
    }
