"""This analysis describes a layer as digital logic would compute it: its size and its widths."""

from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.diagnostics import input_scale
from capmin_compiler.passes.analysis.layer_inputs import LayerInputs
from capmin_compiler.passes.analysis.layer_sizes import (
    LayerSize,
    input_bits_of,
    size_of,
    varying_input,
    weight_bits_of,
    weights_digest,
)
from capmin_compiler.passes.analysis.linear_layers import (
    LINEAR_OPS,
    has_binary_weights,
    linear_layer,
)
from capmin_compiler.passes.analysis.weight_planes import weight_planes
from capmin_compiler.passes.editing import is_op


@dataclass(frozen=True)
class LayerRecord:
    """A LayerRecord describes a layer that stays digital, or that is split into bit planes.

    Attributes:
        name: The name of the layer's node.
        op_type: The ONNX op of that node.
        reason: Why the layer was not lowered, as a clause for the user.
        size: Its work for one sample, or None if its op or the shapes do not determine that.
            Its `weights` is 0 if an earlier recorded layer has the same ones.
        binary_input: Whether the layer's input is binary.
        binary_weights: Whether the layer's weights are binary.
        input_bits: The width of its inputs, if the graph shows that they are quantised.
        weight_bits: The same for its weights.
        low_bit: Whether bit planes are switched on, and the layer can be split into them.
    """

    name: str
    op_type: str
    reason: str
    size: LayerSize | None
    binary_input: bool
    binary_weights: bool
    input_bits: int | None
    weight_bits: int | None
    low_bit: bool


def _bits_from_planes(node: ir.Node) -> int | None:
    """Return the width of weights that are too few to show their grid, or that have two scales."""
    found = weight_planes(linear_layer(node).weights) if is_op(node, *LINEAR_OPS) else None
    if found is None:
        return None
    values = np.sum(found.planes, axis=0)
    whole = np.array_equal(values, np.rint(values))
    return max(int(np.ptp(values)).bit_length(), 1) if whole else len(found.planes)


class LayerRecorder:
    """Makes the records of a graph's layers. It must see each before the graph is changed."""

    def __init__(self, inputs: LayerInputs) -> None:
        self._inputs = inputs
        self._stored = set[bytes]()

    def __call__(self, node: ir.Node, reason: str, low_bit: bool = False) -> LayerRecord:
        size = size_of(node)
        if size and (digest := weights_digest(node)):
            size = replace(size, weights=0) if digest in self._stored else size
            self._stored.add(digest)
        sets = self._inputs.sets
        return LayerRecord(
            name=node.name or "",
            op_type=node.op_type,
            reason=reason.rstrip("."),
            size=size,
            binary_input=input_scale(sets, varying_input(node)) is not None,
            binary_weights=has_binary_weights(node),
            input_bits=input_bits_of(node, sets, self._inputs.grids),
            weight_bits=weight_bits_of(node) or (_bits_from_planes(node) if low_bit else None),
            low_bit=low_bit,
        )
