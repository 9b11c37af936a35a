"""This module measures each layer's level histogram and input activity on samples."""

from dataclasses import replace

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.simulation.engine import Engine

_ACTIVITY_SAMPLES = 256


def _activities(model: LoweredModel, samples: Samples, engine: Engine) -> list[float | None]:
    """Return, for each layer, the share of its inputs that differ from the read before.

    The weights stay in the array. Consecutive reads take a Conv's neighbouring windows, or else
    consecutive matrix rows and samples. An entry is None if there were no two reads to compare.
    """
    changed, compared = np.zeros((2, len(model.layers)))
    names = [name for name, _ in model.layer_values]
    wanted = list(dict.fromkeys(names))
    for result in engine.stream(model, samples.limit(_ACTIVITY_SAMPLES), outputs=wanted):
        for layer, name in zip(model.layers, names, strict=True):
            x = np.sign(result.outputs[wanted.index(name)])
            window = layer.window
            rows = x.reshape(-1, *x.shape[-window.rank - 1 :])
            if layer.geometry(rows.shape).output[1] > 1:
                differs = rows[..., window.strides[-1] :] != rows[..., : -window.strides[-1]]
            else:
                differs = rows[1:] != rows[:-1]
            changed[layer.index] += np.count_nonzero(differs)
            compared[layer.index] += differs.size
    return [float(x / count) if count else None for x, count in zip(changed, compared, strict=True)]


def profiled(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """Return the model with the level histograms that it has on these samples.

    If the circuit prices digital logic, each layer's input activity is measured too.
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
    if model.design.circuit.has_logic:
        pairs = zip(layers, _activities(model, samples, engine), strict=True)
        layers = [replace(layer, activity=activity) for layer, activity in pairs]
    return model.with_layers(layers).with_design(calibration_samples=len(samples))
