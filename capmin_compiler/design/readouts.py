"""The back half of a compilation: from histograms and options to a readout on every layer."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capmin_compiler.hardware.costs import costs_of
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.methods.capmin import Histogram, capmin_neurons, most_frequent
from capmin_compiler.methods.capmin_v import capmin_v_neuron
from capmin_compiler.methods.method import Options
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.ops.readout import Readout


def sub_macs_by_layer(model: LoweredModel) -> list[int | None]:
    """Sub-MACs per inference, where the model or the calibration data fixes the input's size."""
    pairs = zip(model.layers, model.design.layers, strict=True)
    return [record.outputs and record.outputs * layer.tiles for layer, record in pairs]


def summed_histogram(model: LoweredModel) -> Histogram:
    """Each level's share of all the model's sub-MACs."""
    weights = [count or 1 for count in sub_macs_by_layer(model)]
    return np.asarray(
        np.average([record.histogram for record in model.design.layers], axis=0, weights=weights)
    )


def with_readouts(
    model: LoweredModel,
    options: Options,
    readouts: Sequence[Readout],
    neurons: Sequence[Neuron] = (),
) -> LoweredModel:
    """The model with these readouts. Without neurons, they are a user's own tables."""
    design, counts = model.design, sub_macs_by_layer(model)
    total = None if None in counts else sum(count or 0 for count in counts)
    records = [
        replace(r, neuron=neurons[i] if neurons else None) for i, r in enumerate(design.layers)
    ]
    costs = costs_of(neurons, design.circuit, options.array_size, total)
    return replace(
        model,
        layers=tuple(
            replace(layer, readout=r) for layer, r in zip(model.layers, readouts, strict=True)
        ),
        design=replace(
            design, options=options, layers=tuple(records), costs=costs, from_mapping=not neurons
        ),
    )


def with_neurons(model: LoweredModel, options: Options, neurons: Sequence[Neuron]) -> LoweredModel:
    return with_readouts(
        model, options, [neuron.readout(options.spread) for neuron in neurons], neurons
    )


def capmin_design(
    exact: LoweredModel, options: Options, pooled: Histogram | None = None
) -> LoweredModel:
    """Exact, CapMin or CapMin-V. `pooled` replaces every layer's histogram."""
    if pooled is None and options.ranges == "global":
        pooled = summed_histogram(exact)
    histograms = [
        np.array(record.histogram) if pooled is None else pooled for record in exact.design.layers
    ]
    kept = [
        np.arange(options.clip[0], options.clip[1] + 1)
        if options.clip
        else most_frequent(histogram, options.chosen_levels)
        for histogram in histograms
    ]
    circuit = exact.design.circuit
    neurons = capmin_neurons(kept, histograms, options.chosen_drive, circuit)
    if (fewest := min(len(neuron.values) for neuron in neurons)) < options.chosen_levels:
        warnings.warn(
            f"At the fixed {circuit.capacitance_pf:g} pF, spike times collide:"
            f" {options.chosen_levels} kept levels share {fewest} spike times, and those that"
            " collide read alike.",
            CapminWarning,
            stacklevel=2,
        )
    if merges := options.chosen_merges:
        reassign = options.chosen_drive == "paper" and options.chosen_levels <= options.array_size
        pairs = zip(neurons, histograms, strict=True)
        neurons = [
            capmin_v_neuron(n, histogram, merges, options.spread, reassign)
            for n, histogram in pairs
        ]
    return with_neurons(exact, options, neurons)
