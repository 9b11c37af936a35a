"""This module measures each layer's level histogram and input activity on samples."""

from dataclasses import replace

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.levels import Integers
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.submac import Floats, patches_of
from capmin_compiler.simulation.engine import Engine

_ACTIVITY_SAMPLES = 256


def _input_counts(layer: AnalogLayer, x: Floats) -> Integers:
    """Count how many of a layer's inputs change, are not zero, and are not padding, in a batch.

    Each row of the result is (the count, the number that it is a share of). The weights stay in
    the array, so consecutive reads take a Conv's neighbouring windows, or else consecutive matrix
    rows and samples.
    """
    window = layer.window
    rows = np.sign(x).reshape(-1, *x.shape[-window.rank - 1 :])
    geometry = layer.geometry(rows.shape)
    if geometry.output[1] > 1:
        differs = rows[..., window.strides[-1] :] != rows[..., : -window.strides[-1]]
    else:
        differs = rows[1:] != rows[:-1]
    inside = patches_of(np.ones((1, 1, *layer.image_shape(rows.shape)[2:]), np.int8), geometry)
    return np.array([(np.count_nonzero(one), one.size) for one in (differs, rows, inside)])


def _with_input_shares(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """Return the model with each layer's `activity`, `density` and `unpadded`."""
    counts = np.zeros((len(model.layers), 3, 2), np.int64)
    names = [name for name, _ in model.layer_values]
    wanted = list(dict.fromkeys(names))
    samples = samples.limit(_ACTIVITY_SAMPLES)
    for result in engine.stream(model, samples, outputs=wanted):
        for layer, name in zip(model.layers, names, strict=True):
            counts[layer.index] += _input_counts(layer, result.outputs[wanted.index(name)])
    layers = []
    for layer, own in zip(model.layers, counts.tolist(), strict=True):
        activity, density, unpadded = (part / whole if whole else None for part, whole in own)
        inputs = layer.inputs or own[1][1] // len(samples)
        layers.append(
            replace(layer, activity=activity, density=density, unpadded=unpadded, inputs=inputs)
        )
    return model.with_layers(layers)


def profiled(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """Return the model with the level histograms that it has on these samples.

    If the circuit prices digital logic, it also measures how busy each layer's inputs are.
    """
    counts = np.zeros((len(model.layers), model.design.options.array_size + 1), np.int64)
    for result in engine.stream(model, samples, count_levels=True, task="Counting levels"):
        counts += [result.histograms[layer.index] for layer in model.layers]
    layers = [
        replace(
            layer,
            histogram=tuple((found / found.sum()).tolist()),
            outputs=layer.outputs or int(found.sum()) // (len(samples) * layer.tiles),
        )
        for layer, found in zip(model.layers, counts, strict=True)
    ]
    model = model.with_layers(layers).with_design(calibration_samples=len(samples))
    return _with_input_shares(model, samples, engine) if model.design.circuit.has_logic else model
