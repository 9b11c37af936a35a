"""Finds the integer thresholds that turn a layer's sums into the next layer's signs."""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capmin_compiler.hardware.levels import Integers
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.window import Window
from capmin_compiler.passes.analysis.layer_inputs import analysed
from capmin_compiler.passes.analysis.layer_sizes import is_layer, varying_input
from capmin_compiler.runtime.fusion.chains import chain_before, has_one_use
from capmin_compiler.runtime.fusion.planner import Binarization, binarization_of

_LARGEST_SUM = 2**31 - 1


@dataclass(frozen=True)
class IntegerThresholds:
    """Holds what follows a layer's sums, if that is only pooling and a sign.

    Attributes:
        signs: The name of the tensor whose signs result.
        table: For each channel: the polarity of the sums, the two thresholds, and the polarity of
            the result. With m for the largest of a pool's sums, each times the first polarity, the
            result is (m >= first threshold) + (m >= second threshold) - 1, times the second.
        pool: The window of the pooling, if there is one.
    """

    signs: str
    table: Integers
    pool: Window | None


def _on_sums(layer: AnalogLayer, after: Binarization) -> Integers:
    """Convert thresholds on a layer's floats into thresholds on its integer sums, by bisection."""
    scale = layer.fixed_scale * after.flips
    bias = layer.bias * after.flips
    polarity = np.where(scale < 0, -1, 1)
    limits = np.stack([after.thresholds.low, after.thresholds.high])
    below = np.full((2, layer.channels), -_LARGEST_SUM - 1)
    with np.errstate(over="ignore"):
        for bit in reversed(range(32)):
            trial = np.minimum(below + 2**bit, _LARGEST_SUM - 1)
            y = (trial * polarity).astype(np.float32) * scale + bias
            below = np.where(y >= limits, below, trial)
    result = 1 - 2 * after.thresholds.falling.astype(np.int64)
    return np.stack(np.broadcast_arrays(polarity, *(below + 1), result), axis=-1)


def _binary_inputs(model: LoweredModel) -> list[str]:
    """Return the names of the binary tensors that the analog and the digital layers read."""
    graph = ir.from_proto(model.structure).graph
    inputs = analysed(graph, binary_input=False, bit_serial=False)
    digital = (varying_input(node) for node in graph if is_layer(node) and not node.domain)
    found = [value.name for value in digital if value and value.name and inputs.is_binary(value)]
    return [*(signs for signs, _ in model.layer_values), *found]


def integer_thresholds(model: LoweredModel) -> dict[int, IntegerThresholds]:
    """Return the thresholds of each layer whose output serves only for its signs, by its index."""
    graph = model.graph()
    found = {}
    for signs in _binary_inputs(model):
        chain = chain_before(graph, signs, with_pool=True)
        layer = graph.layers.get(chain.source)
        if layer is None or not has_one_use(graph, chain.source):
            continue
        # A matrix product over more than two axes has its channels last, not second.
        plain = len(graph.sample_shape(chain.source) or ()) == layer.window.rank + 1
        if plain and (after := binarization_of(graph, chain, (0, 0))):
            table = _on_sums(model.layers[layer.index], after)
            found[layer.index] = IntegerThresholds(signs, table, after.pool)
    return found
