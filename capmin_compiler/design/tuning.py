"""This module fits a design to samples: its row order, trims, scales and biases.

A method that needs these steps, such as co-design, is called a tuned method.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.readouts import with_setups
from capmin_compiler.design.row_order import with_narrowing_orders
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import Floats
from capmin_compiler.runtime.stepwise import Stepwise
from capmin_compiler.simulation.engine import Engine

TUNING_SAMPLES = 2000

_COMPARISON_SAMPLES = 1000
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


class _MomentSums:
    """Adds up one layer's output batch by batch, to give its `_Moments`."""

    def __init__(self, layer: AnalogLayer) -> None:
        self._layer = layer
        self._count = 0
        self._total = np.zeros(layer.channels)
        self._squares = np.zeros(layer.channels)

    def add(self, y: Floats) -> None:
        positions = int(np.prod(y.shape[y.ndim - self._layer.window.rank :]))
        exact = y.reshape(-1, self._layer.channels, positions).astype(np.float64)
        self._count += exact.size // self._layer.channels
        self._total += exact.sum(axis=(0, 2))
        self._squares += np.einsum("ncp,ncp->c", exact, exact)

    def moments(self) -> _Moments:
        mean = self._total / self._count
        return _Moments(mean, np.sqrt(np.maximum(self._squares / self._count - mean**2, 0)))


def _measured_values(model: LoweredModel) -> list[str]:
    """Return, for each layer, the name of the tensor whose statistics tuning restores.

    It is the layer's output or, if only a MaxPool reads that, the pool's, since noise raises a
    maximum.
    """
    consumers = model.graph().consumers
    names = []
    for layer, (_, output) in zip(model.layers, model.layer_values, strict=True):
        users = consumers[output]
        pooled = layer.window.rank and [node.op_type for node in users] == ["MaxPool"]
        names.append(users[0].output[0] if pooled else output)
    return names


def _targets(exact: LoweredModel, samples: Samples, engine: Engine) -> tuple[_Moments, ...]:
    """Return the statistics of every layer's output, from one run of the exact model."""
    sums = [_MomentSums(layer) for layer in exact.layers]
    for result in engine.stream(exact, samples, outputs=_measured_values(exact)):
        for own, y in zip(sums, result.outputs, strict=True):
            own.add(y)
    return tuple(own.moments() for own in sums)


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
        targets = _targets(exact, samples, engine)
        exact = profiled(with_narrowing_orders(exact, samples, engine), samples, engine.quiet())
        exact = exact.with_layers(
            replace(
                layer,
                source_scale=tuple(layer.scale.tolist()),
                source_bias=tuple(layer.bias.tolist()),
            )
            for layer in exact.layers
        )
        return cls(exact, samples, targets)

    @classmethod
    def keeping_order(cls, exact: LoweredModel, samples: Samples, engine: Engine) -> Self:
        """Return a tuner that leaves the model's row order and histograms as they are."""
        return cls(exact, samples, _targets(exact, samples, engine))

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
            first = next(x for x in model.layers if x.setup_key == layer.setup_key)
            for alternative in alternatives if layer is first else ():
                pairs = zip(model.layers, setups, strict=True)
                mixed = [alternative if x.setup_key == layer.setup_key else own for x, own in pairs]
                tried = self.rescaled(with_setups(model, method, mixed), engine)
                best = min(best, tried, key=lambda x: np.square(sums(x) - sums(self.exact)).sum())
        return best

    def rescaled(
        self,
        model: LoweredModel,
        engine: Engine,
        alone: bool = False,
        in_logic: frozenset[int] = frozenset(),
    ) -> LoweredModel:
        """Return the model with each channel's scale and bias fitted, one layer after another.

        Each channel's output gets the mean and standard deviation that it has in the exact model.
        With `alone`, each layer is fitted as if all others were exact. The layers whose indices are
        `in_logic` stand for digital ones, and are left as they are.
        """
        names = _measured_values(model)
        stepwise = Stepwise(engine.backend)
        noise = Noise(model.design.options.scenario.seed)
        for layer, target in zip(model.layers, self.targets, strict=True):
            if layer.index in in_logic:
                continue
            running = self.exact.with_layer(layer) if alone else model
            compute = partial(stepwise.compute, names[layer.index], layer.index)
            sums = _MomentSums(layer)
            for result in engine.stream(
                running, self.samples, noise, outputs=names, compute=compute
            ):
                sums.add(result.outputs[0])
            found = sums.moments()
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
