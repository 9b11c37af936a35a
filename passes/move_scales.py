"""This pass moves a per-sample scale from a binary layer's input to its output.

The layer's input is then binary, so the layer can be lowered. The rule is layer(s · x) = s ·
layer(x), with the bias added afterwards, where x is binary and s is never negative. Ops that only
rearrange or max-pool each sample's elements may lie between the product and the layer.

With bit planes, x may also be integers of a few bits, and a matrix product may have a scale for
each row of its input, such as each token.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import onnx_ir as ir

from capmin_compiler.ops.errors import ModelError
from capmin_compiler.passes.analysis.layer_inputs import LayerInputs, analysed
from capmin_compiler.passes.analysis.linear_layers import (
    LINEAR_OPS,
    StaysDigitalError,
    has_binary_weights,
    linear_layer,
)
from capmin_compiler.passes.analysis.weight_planes import weight_planes
from capmin_compiler.passes.editing import (
    NodePass,
    NodeReplacer,
    attribute,
    constant,
    is_op,
    operand,
)


def _sample_size(value: ir.Value | None) -> int | None:
    """Return the number of elements in one sample of the value, or None if it is unknown."""
    if value is None or value.shape is None or not all(isinstance(d, int) for d in value.shape[1:]):
        return None
    return math.prod(dim for dim in value.shape[1:] if isinstance(dim, int))


def _keeps_samples(node: ir.Node) -> bool:
    """Return whether the node only rearranges or max-pools the elements within each sample."""
    if is_op(node, "Flatten", "Reshape", "Squeeze", "Unsqueeze"):
        size = _sample_size(node.inputs[0])
        return size is not None and size == _sample_size(node.outputs[0])
    if is_op(node, "Transpose"):
        return bool(attribute(node, "perm", [1])[0] == 0)
    return (is_op(node, "MaxPool") and len(node.outputs) == 1) or is_op(node, "Identity")


def _keeps_tokens(node: ir.Node) -> bool:
    """Return whether the node only changes the float type, or stacks all tokens as one matrix."""
    x, y = operand(node, 0), node.outputs[0]
    if is_op(node, "Cast"):
        return all(value and value.dtype and value.dtype.is_floating_point() for value in (x, y))
    if not is_op(node, "Flatten", "Reshape") or not (x and x.shape and y.shape):
        return False
    return len(y.shape) == 2 and isinstance(x.shape[-1], int) and x.shape[-1] == y.shape[-1]


class ScaledInput(NamedTuple):
    """Holds a layer's input as `values` times, or over, a `scale` that is computed at run time.

    `product` is the Mul or Div, and `path` the nodes between it and the layer.
    """

    values: ir.Value
    scale: ir.Value
    product: ir.Node
    path: list[ir.Node]


def _has_usable_weights(node: ir.Node, bit_serial: bool) -> bool:
    """Return whether the layer's weights are binary or, with `bit_serial`, can be split."""
    if has_binary_weights(node):
        return True
    with suppress(StaysDigitalError, ModelError):
        return bit_serial and weight_planes(linear_layer(node).weights) is not None
    return False


def scaled_input(
    node: ir.Node, analysis: Callable[[], LayerInputs], bit_serial: bool
) -> ScaledInput | None:
    """Return the factors of a layer's input, if the layer can be lowered once the scale is moved.

    `analysis` is called only if the graph has the right form, since it takes time.
    """
    path = list[ir.Node]()
    x = node.inputs[0]
    while x is not None and (before := x.producer()) is not None:
        if not (_keeps_samples(before) or (bit_serial and _keeps_tokens(before))):
            break
        path.insert(0, before)
        x = before.inputs[0]
    product = None if x is None else x.producer()
    if product is None or not is_op(product, "Mul", "Div"):
        return None
    if attribute(node, "transA") or node.outputs[0].shape is None:
        return None
    orders = (product.inputs, product.inputs[::-1])[: 2 if is_op(product, "Mul") else 1]
    for values, scale in orders:
        if values is None or scale is None or constant(scale) is not None:
            continue
        if values.shape is None or scale.shape is None:
            continue
        if len(scale.shape) not in (0, len(values.shape)):
            continue
        if _sample_size(scale) == 1:
            commutes = all(_keeps_samples(step) or is_op(step, "Cast") for step in path)
        else:
            commutes = bit_serial and node.op_type != "Conv" and all(map(_keeps_tokens, path))
            commutes &= scale.shape[1:] == (*values.shape[1:-1], 1)
        if not commutes or not _has_usable_weights(node, bit_serial):
            continue
        inputs = analysis()
        any_sign = bit_serial and not any(is_op(step, "MaxPool") for step in path)
        usable = inputs.is_low_bit(values) if bit_serial else inputs.is_binary(values)
        if usable and (any_sign or inputs.sets.bounds(scale).low.min() >= 0):
            return ScaledInput(values, scale, product, path)
    return None


class MoveScales(NodePass):
    """This pass applies a run-time scale after a layer instead of before it.

    It skips the layers named in `exclude`, and requires folded constants and inferred shapes.
    """

    def __init__(self, exclude: Collection[str] = (), bit_serial: bool = False) -> None:
        super().__init__()
        self._exclude = exclude
        self._bit_serial = bit_serial

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Reset the value analysis, which is built on first use, then visit every node."""
        self._analysis = cache(partial(analysed, model.graph, False, False))
        return super().call(model)

    def rewrite(self, node: ir.Node) -> bool:
        """Move the scale past the node, if it is a layer that can then be lowered."""
        if not is_op(node, *LINEAR_OPS) or node.name in self._exclude:
            return False
        if (found := scaled_input(node, self._analysis, self._bit_serial)) is None:
            return False
        x, scale, product, path = found
        shape = node.outputs[0].shape
        assert shape is not None

        edit = NodeReplacer(node)
        name = node.name
        for step in path:
            x = edit.insert(
                ir.Node("", step.op_type, [x, *step.inputs[1:]], step.attributes.values())
            )
        y = edit.insert(
            ir.Node("", node.op_type, [x, node.inputs[1]], node.attributes.values(), name=name)
        )
        y.producer().meta.update(node.meta)  # type: ignore[union-attr]
        if scale.dtype != node.outputs[0].dtype and any(is_op(step, "Cast") for step in path):
            scale = edit.op("Cast", scale, to=node.outputs[0].dtype)
        if _sample_size(found.scale) == 1 or len(shape) == 2:
            scale = edit.op(
                "Reshape", scale, edit.constant([-1] + [1] * (len(shape) - 1), np.int64)
            )
        y = edit.op(product.op_type, y, scale)
        if (bias := operand(node, 2)) is not None:
            if is_op(node, "Conv"):
                bias = edit.op(
                    "Reshape", bias, edit.constant([-1] + [1] * (len(shape) - 2), np.int64)
                )
            beta = edit.op(
                "Cast", edit.constant(attribute(node, "beta", 1.0)), to=node.outputs[0].dtype
            )
            y = edit.op("Add", y, edit.op("Mul", bias, beta))
        return edit.finish(y)
