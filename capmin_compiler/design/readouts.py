"""This module does the second half of a compilation: it gives every analog layer a readout.

A method chooses each layer's neuron set-up from its level histogram. The circuit turns that set-up
into a readout, which says what each level is read as and with what probability.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.methods.method import Method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.readout import Readout


def with_readouts(
    model: LoweredModel,
    method: Method,
    readouts: Sequence[Readout],
    setups: Sequence[NeuronSetup] = (),
) -> LoweredModel:
    """Return the model with these readouts. Without `setups`, they count as a user's own tables."""
    options = replace(model.design.options, method=method)
    parity = options.lowering.parity and (model.design.circuit.adds_parity or not setups)
    layers = [
        replace(layer, readout=readout, parity=parity, setup=setup)
        for layer, readout, setup in zip_longest(model.layers, readouts, setups)
    ]
    circuit = model.design.circuit
    noisy = method.sigma or method.offset_sigma or circuit.has_errors("read")
    placed = model.design.accelerator or circuit.neurons
    return model.with_layers(layers).with_design(
        options=options,
        from_mapping=not setups,
        draws_in_strips=bool(noisy and (placed or circuit.has_errors("neuron"))),
    )


def with_setups(exact: LoweredModel, method: Method, setups: Sequence[NeuronSetup]) -> LoweredModel:
    """Return the model with these neuron set-ups, and the readouts that its circuit gives them."""
    current_variation = method.current_variation(exact.design.options.scenario.seed)
    circuit = exact.design.circuit
    readouts = [
        Readout(circuit.p_map(setup, current_variation), setup.values, circuit.odd_p_map(setup))
        for setup in setups
    ]
    return with_readouts(exact, method, readouts, setups)


def with_method(
    exact: LoweredModel, method: Method, pooled: Histogram | None = None
) -> LoweredModel:
    """Return the model with the set-ups and readouts that the method chooses.

    `pooled` is a histogram that the method uses for every layer, in the place of the layer's own.
    """
    circuit = exact.design.circuit
    if not method.applies_to(circuit):  # a sweep's exact point, if the neuron has no exact readout
        return with_readouts(exact, method, [layer.readout for layer in exact.layers])
    if pooled is None and method.ranges == "global":
        pooled = exact.summed_histogram()
    histograms = exact.array_histograms() if pooled is None else [pooled] * len(exact.layers)
    return with_setups(
        exact, method, method.setups(histograms, exact.design.options.target(circuit))
    )
