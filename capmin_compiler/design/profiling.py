"""What samples do in a lowered model: its level histograms, and how often inputs change."""

from dataclasses import replace

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.simulation.engine import Engine

_ACTIVITY_SAMPLES = 256


def _activities(model: LoweredModel, samples: Samples, engine: Engine) -> list[float | None]:
    """Weights stand still while a Conv's windows, or a matrix's rows and the samples, pass by."""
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
    """The model with the level histograms that it has on these samples."""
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
