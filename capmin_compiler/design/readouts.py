"""The back half of a compilation: from histograms and a method to a readout on every layer."""

from collections.abc import Sequence
from dataclasses import replace

from capmin_compiler.hardware.costs import costs_of
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.methods.method import Method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.readout import Readout


def with_readouts(
    model: LoweredModel, method: Method, readouts: Sequence[Readout], neurons: Sequence[Neuron] = ()
) -> LoweredModel:
    """The model with these readouts. Without neurons, they are a user's own tables."""
    design, counts = model.design, model.design.sub_macs(model.layers)
    total = None if None in counts else sum(count or 0 for count in counts)
    records = [
        replace(r, neuron=neurons[i] if neurons else None) for i, r in enumerate(design.layers)
    ]
    costs = costs_of(neurons, design.circuit, method.array_size, total)
    layers = [replace(layer, readout=r) for layer, r in zip(model.layers, readouts, strict=True)]
    return replace(model, layers=tuple(layers)).with_design(
        options=method, layers=tuple(records), costs=costs, from_mapping=not neurons
    )


def with_neurons(exact: LoweredModel, method: Method, neurons: Sequence[Neuron]) -> LoweredModel:
    spread = method.spread.on(exact.design.circuit)
    return with_readouts(exact, method, [neuron.readout(spread) for neuron in neurons], neurons)


def with_method(
    exact: LoweredModel, method: Method, pooled: Histogram | None = None
) -> LoweredModel:
    """The model with the method's neurons. `pooled` replaces every layer's histogram."""
    if pooled is None and method.ranges == "global":
        pooled = exact.summed_histogram()
    histograms = exact.array_histograms() if pooled is None else [pooled] * len(exact.layers)
    return with_neurons(exact, method, method.neurons(histograms, exact.design.circuit))
