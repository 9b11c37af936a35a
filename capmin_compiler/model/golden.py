"""This module derives a design's golden model, which has no noise and no chip's errors."""

from dataclasses import replace

import numpy as np

from capmin_compiler.hardware.circuit import circuit_of
from capmin_compiler.methods.capmin import CapMin
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.readout import Readout


def _noiseless(layer: AnalogLayer) -> Readout:
    """Return the readout in which each sum gives the value that it has without variation.

    That is its likeliest value, unless the neuron's spike times say more. Of equally likely values
    it is the lowest.
    """
    readout = layer.readout
    if layer.setup and not readout.is_deterministic and (timing := layer.setup.spike_timing()):
        return Readout.from_table(timing.values)
    certain = np.eye(len(readout.values))[readout.by_sum.argmax(axis=1)]
    odd = None if readout.odd_p_map is None else certain[1::2]
    return Readout(certain[::2], readout.values, odd)


def golden_model(model: LoweredModel) -> LoweredModel:
    """Return the deterministic model of a design. It is made of tables, and has no circuit."""
    layers = (replace(layer, readout=_noiseless(layer), setup=None) for layer in model.layers)
    return model.with_layers(layers).with_design(
        options=replace(model.design.options, method=CapMin()),
        circuit=circuit_of(None),
        accelerator=None,
        from_mapping=True,
        draws_in_strips=False,
        search=None,
        findings=None,
    )
