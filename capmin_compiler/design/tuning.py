"""This module fits a design to samples: its row order, trims, scales and biases.

A method that needs these steps, such as co-design, is called a tuned method.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.readouts import with_setups
from capmin_compiler.design.row_order import narrowing_order
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import patches_of
from capmin_compiler.simulation.engine import Engine

TUNING_SAMPLES = 2000

_COMPARISON_SAMPLES = 1000
_PATCHES = 4096
_MAX_GAIN = 8.0


@dataclass(frozen=True)
class _Moments:
    """Holds the statistics of one layer's output.

    Attributes:
        mean: Each channel's mean.
        deviation: Each channel's standard deviation.
    """

    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]


def _moments(
    model: LoweredModel, layer: AnalogLayer, samples: Samples, noise: Noise, engine: Engine
) -> _Moments:
    """Return the mean and standard deviation of each channel of a layer's output.

    If only a MaxPool reads that output, they are measured after it, since noise raises a maximum.
    """
    value = model.layer_values[layer.index][1]
    users = model.graph().consumers[value]
    if layer.window.rank and [node.op_type for node in users] == ["MaxPool"]:
        value = users[0].output[0]
    count = 0
    total = np.zeros(layer.channels)
    squares = np.zeros(layer.channels)
    for result in engine.stream(model, samples, noise, outputs=[value]):
        y = result.outputs[0]
        positions = int(np.prod(y.shape[y.ndim - layer.window.rank :]))
        y = y.reshape(-1, layer.channels, positions).astype(np.float64)
        count += y.size // layer.channels
        total += y.sum(axis=(0, 2))
        squares += np.einsum("ncp,ncp->c", y, y)
    mean = total / count
    return _Moments(mean, np.sqrt(np.maximum(squares / count - mean**2, 0)))


def _reordered(
    model: LoweredModel, layer: AnalogLayer, samples: Samples, engine: Engine
) -> AnalogLayer:
    """Return the layer with a row order that narrows its level histogram on these samples.

    A layer that shares an earlier layer's array takes that layer's order.
    """
    if layer.shares is not None:
        return replace(layer, order=model.layers[layer.shares].order)
    if layer.tiles == 1:
        return layer
    outputs = layer.outputs or layer.channels
    rows = outputs * layer.groups // layer.channels
    samples = samples.limit(max(_PATCHES // rows, 64))
    rng = np.random.default_rng(0)
    parts = []
    for result in engine.stream(model, samples, outputs=[model.layer_values[layer.index][0]]):
        for x in result.outputs[0]:
            x = x.reshape(-1, *x.shape[-layer.window.rank - 1 :])
            signs = np.sign(x).astype(np.int8).reshape(layer.image_shape(x.shape))
            patches = patches_of(signs, layer.geometry(x.shape)).reshape(-1, layer.reduction_length)
            parts.append(rng.permutation(patches)[: -(-_PATCHES // len(samples))])
    return replace(
        layer, order=narrowing_order(layer.weights, np.concatenate(parts), layer.array_size)
    )


@dataclass(frozen=True)
class Tuner:
    """Fits designs of one model to samples, and holds what all of those designs share.

    Attributes:
        exact: The model with exact readouts, in the row order that its designs use.
        samples: The samples that the designs are fitted to.
        targets: The exact model's output statistics for each layer, which tuning restores.
    """

    exact: LoweredModel
    samples: Samples
    targets: tuple[_Moments, ...]

    @classmethod
    def prepare(cls, exact: LoweredModel, samples: Samples, engine: Engine) -> Self:
        """Return a tuner, after ordering each layer's rows and counting its levels in that order.

        The layers also store their source scales and biases, so that tuning can be undone.
        """
        samples = samples.in_memory()
        targets = []
        for layer in exact.layers:
            targets.append(_moments(exact, layer, samples, Noise(), engine))
            exact = exact.with_layer(_reordered(exact, layer, samples, engine))
            engine.progress("Ordering rows", layer.index + 1, len(exact.layers))
        exact = profiled(exact, samples, engine.quiet())
        exact = exact.with_layers(
            replace(
                layer,
                source_scale=tuple(layer.scale.tolist()),
                source_bias=tuple(layer.bias.tolist()),
            )
            for layer in exact.layers
        )
        return cls(exact, samples, tuple(targets))

    @classmethod
    def keeping_order(cls, exact: LoweredModel, samples: Samples, engine: Engine) -> Self:
        """Return a tuner that leaves the model's row order and histograms as they are."""
        targets = (_moments(exact, layer, samples, Noise(), engine) for layer in exact.layers)
        return cls(exact, samples, tuple(targets))

    def _last_sums(self, model: LoweredModel, engine: Engine) -> NDArray[np.float64]:
        """Return the last analog layer's output on the samples that compare two designs."""
        noise = Noise(model.design.options.scenario.seed)
        last = model.layer_values[-1][1]
        results = engine.stream(
            model, self.samples.limit(_COMPARISON_SAMPLES), noise, outputs=[last]
        )
        return np.concatenate([result.outputs[0] for result in results]).astype(np.float64)

    def tune(self, model: LoweredModel, engine: Engine) -> LoweredModel:
        """Return the design with its scales and biases fitted, and the best set-up for each array.

        The method may offer alternative set-ups, such as neighbouring trims. They are tried array
        by array, and one is kept if it brings the last analog layer's output nearer to the exact
        model's.
        """
        method = model.design.options.method
        target = model.design.options.target(model.design.circuit)
        best = self.rescaled(model, engine)

        @cache
        def sums(of: LoweredModel) -> NDArray[np.float64]:
            return self._last_sums(of, engine)

        for layer, histogram in zip(model.layers, model.array_histograms(), strict=True):
            setups = best.setups
            alternatives = method.alternatives(setups[layer.index], histogram, target)
            for alternative in alternatives if layer.shares is None else ():
                pairs = zip(model.layers, setups, strict=True)
                mixed = [alternative if other.array == layer.array else own for other, own in pairs]
                tried = self.rescaled(with_setups(model, method, mixed), engine)
                best = min(best, tried, key=lambda x: np.square(sums(x) - sums(self.exact)).sum())
        return best

    def rescaled(self, model: LoweredModel, engine: Engine) -> LoweredModel:
        """Return the model with each channel's scale and bias fitted, one layer after another.

        Each channel's output gets the mean and standard deviation that it has in the exact model.
        """
        noise = Noise(model.design.options.scenario.seed)
        for layer, target in zip(model.layers, self.targets, strict=True):
            found = _moments(model, layer, self.samples, noise, engine)
            varies = np.minimum(found.deviation, target.deviation) > 1e-3 * np.abs(layer.scale)
            gain = np.ones(layer.channels)
            gain[varies] = target.deviation[varies] / found.deviation[varies]
            gain = gain.clip(1 / _MAX_GAIN, _MAX_GAIN)
            scale = layer.scale * gain
            bias = (layer.bias - found.mean) * gain + target.mean
            model = model.with_layer(
                replace(layer, scale=scale.astype(np.float32), bias=bias.astype(np.float32))
            )
        return model
