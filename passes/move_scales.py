"""This pass moves a per-sample scale from a binary layer's input to its output.

The layer's input is then binary, so the layer can be lowered. The rule is layer(s · x) = s ·
layer(x), with the bias added afterwards, where x is binary and s is never negative. Ops that only
rearrange or max-pool each sample's elements may lie between the product and the layer.
"""

import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.diagnostics import input_scale
from capmin_compiler.passes.analysis.value_sets import ValueSets
from capmin_compiler.passes.editing import (
    NodePass,
    NodeReplacer,
    attribute,
    constant,
    is_op,
    operand,
)
from capmin_compiler.passes.lower_layers import has_binary_weights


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


class MoveScales(NodePass):
    """This pass applies a per-sample scale after a binary layer instead of before it.

    It skips the layers named in `exclude`, and requires folded constants and inferred shapes.
    """

    def __init__(self, exclude: Sequence[str] = ()) -> None:
        super().__init__()
        self._exclude = exclude

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Reset the value analysis, which is built on first use, then visit every node."""
        self._graph = model.graph
        self._sets: ValueSets | None = None
        return super().call(model)

    def _factors(self, product: ir.Node) -> tuple[ir.Value, ir.Value] | None:
        """Split a Mul or Div into (binary tensor, non-negative per-sample scale), if possible."""
        for signs, scale in (product.inputs, product.inputs[::-1])[
            : 2 if is_op(product, "Mul") else 1
        ]:
            if (
                signs is None
                or scale is None
                or constant(scale) is not None
                or _sample_size(scale) != 1
            ):
                continue
            if (
                signs.shape is None
                or scale.shape is None
                or len(scale.shape) not in (0, len(signs.shape))
            ):
                continue
            sets = self._sets = self._sets or ValueSets(self._graph)
            if input_scale(sets, signs) is not None and sets.bounds(scale).low.min() >= 0:
                return signs, scale
        return None

    def rewrite(self, node: ir.Node) -> bool:
        """Move the scale past the node, if it is a binary layer with a scaled binary input."""
        if not is_op(node, "Conv", "Gemm", "MatMul") or node.name in self._exclude:
            return False
        path = list[ir.Node]()
        x = node.inputs[0]
        while x is not None and (before := x.producer()) is not None and _keeps_samples(before):
            path.insert(0, before)
            x = before.inputs[0]
        product = None if x is None else x.producer()
        shape = node.outputs[0].shape
        if (
            product is None
            or not is_op(product, "Mul", "Div")
            or attribute(node, "transA")
            or shape is None
        ):
            return False
        if (factors := self._factors(product)) is None or not has_binary_weights(node):
            return False

        edit = NodeReplacer(node)
        (x, scale) = factors
        name = node.name
        for step in path:
            x = edit.insert(
                ir.Node("", step.op_type, [x, *step.inputs[1:]], step.attributes.values())
            )
        y = edit.insert(
            ir.Node("", node.op_type, [x, node.inputs[1]], node.attributes.values(), name=name)
        )
        y.producer().meta.update(node.meta)  # type: ignore[union-attr]
        column = edit.constant([-1] + [1] * (len(shape) - 1), np.int64)
        y = edit.op(product.op_type, y, edit.op("Reshape", scale, column))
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
