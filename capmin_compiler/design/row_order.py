"""This module orders a layer's rows, which decides the cells that share a tile (one array read).

The order changes only the wiring, never the exact sum.

A tile's mean square sum is the total of C[i, j] over its pairs of cells, where C is the elementwise
product of the weights' and the inputs' second moments. Putting cells that cancel into one tile
narrows the level histogram, so the same few spike times resolve it better.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.submac import Floats, patches_of
from capmin_compiler.simulation.engine import Engine

_PATCHES = 4096
_FEWEST_SAMPLES = 64

MAX_CELLS = 12_000
"""The most products in one output for which an order is searched.

The search holds a number for every pair of them, which would take too much memory beyond this.
A larger layer gets a random order, which gives part of the benefit.
"""


def narrowing_order(
    weights: NDArray[np.int8], patches: NDArray[np.int8], array_size: int
) -> NDArray[np.int64]:
    """Return a permutation of the cells that narrows the layer's level histogram.

    The cells are placed greedily, the most correlated first. Each goes to the tile with room whose
    mean square sum it raises least. `weights` is [channel, cell], and `patches` holds sample inputs
    as [patch, cell].
    """
    cells = weights.shape[1]
    if cells > MAX_CELLS:
        return np.random.default_rng(0).permutation(cells)
    # Sums of these small integers are exact in float32, so the order is the same on any machine.
    w = weights.astype(np.float32)
    x = patches.astype(np.float32)
    coupling = w.T @ w
    coupling *= x.T @ x
    np.fill_diagonal(coupling, 0)
    room = np.diff(np.minimum(np.arange(0, cells + array_size, array_size), cells))
    cost = np.zeros((len(room), cells))
    tile_of = np.empty(cells, np.int64)
    for cell in np.argsort(-np.abs(coupling).sum(axis=1, dtype=np.float64), kind="stable"):
        tile = tile_of[cell] = np.where(room > 0, cost[:, cell], np.inf).argmin()
        room[tile] -= 1
        cost[tile] += coupling[cell]
    return np.argsort(tile_of, kind="stable")


class _PatchSample:
    """Collects a few thousand random input patches of one layer, from the first samples.

    Attributes:
        missing: The number of samples that it still takes.
        patches: The patches so far, each entry as [patch, cell].
    """

    def __init__(self, layer: AnalogLayer, samples: int) -> None:
        rows = (layer.outputs or layer.channels) * layer.groups // layer.channels
        self._layer = layer
        self._rng = np.random.default_rng(0)
        self.missing = min(samples, max(_PATCHES // rows, _FEWEST_SAMPLES))
        self._per_sample = -(-_PATCHES // self.missing)
        self.patches: list[NDArray[np.int8]] = []

    def add(self, batch: Floats) -> None:
        layer = self._layer
        for x in batch[: self.missing]:
            x = x.reshape(-1, *x.shape[-layer.window.rank - 1 :])
            signs = np.sign(x).astype(np.int8).reshape(layer.image_shape(x.shape))
            patches = patches_of(signs, layer.geometry(x.shape)).reshape(-1, layer.reduction_length)
            self.patches.append(patches[self._rng.permutation(len(patches))[: self._per_sample]])
            self.missing -= 1


def with_narrowing_orders(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """Return the model with row orders that narrow its layers' level histograms on these samples.

    A layer that shares an earlier layer's array takes that layer's order.
    """
    own = (layer for layer in model.layers if layer.shares is None and layer.tiles > 1)
    found = {layer.index: _PatchSample(layer, len(samples)) for layer in own}
    inputs = [name for name, _ in model.layer_values]
    names = list(dict.fromkeys(inputs))
    for result in engine.stream(model, samples, outputs=names):
        for index, sample in found.items():
            sample.add(result.outputs[names.index(inputs[index])])
        if not any(sample.missing for sample in found.values()):
            break
    orders = {}
    for index, sample in found.items():
        layer = model.layers[index]
        patches = np.concatenate(sample.patches)
        orders[index] = narrowing_order(layer.weights, patches, layer.array_size)
        engine.progress("Ordering rows", len(orders), len(found))
    return model.with_layers(replace(x, order=orders.get(x.array)) for x in model.layers)
