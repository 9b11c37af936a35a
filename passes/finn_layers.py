"""This module rewrites the channels-last and dataflow layers of QONNX and FINN as standard ops.

The pass ExpandQonnx calls it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx_ir as ir
from onnx_ir.passes import common

from capmin_compiler.passes.editing import ExpressionBuilder, attribute

DOMAINS = ("qonnx.custom_op.general", "onnx.brevitas", "finn.custom_op.general")

_CHANNELS_LAST = "qonnx.custom_op.channels_last"
_END = 2**62


def has_rank(model: ir.Model, value: ir.Value | None) -> bool:
    """Return whether the value's rank is known, running shape inference first if it is not.

    Inference stops at non-standard ops, so it has to be repeated as they are rewritten.
    """
    if value is not None and value.shape is None:
        common.ShapeInferencePass(check_type=False, strict_mode=False)(model)
    return value is not None and value.shape is not None


def _to_first(op: ExpressionBuilder, x: ir.Value | None, rank: int) -> ir.Value:
    """Transpose `x` from channels-last to channels-first."""
    return op("Transpose", x, perm=[0, rank - 1, *range(1, rank - 1)])


def _to_last(op: ExpressionBuilder, x: ir.Value, rank: int) -> ir.Value:
    """Transpose `x` from channels-first to channels-last."""
    return op("Transpose", x, perm=[0, *range(2, rank), 1])


def _channels_last(op: ExpressionBuilder, rank: int) -> ir.Value:
    """Build a channels-last op as the standard op between two Transposes.

    A Conv's weights have their channels last too, so they are also transposed.
    """
    node = op.node
    op_type = op.node.op_type.removesuffix("NHWC")
    moved = [_to_first(op, x, rank) for x in node.inputs[: 2 if op_type == "Conv" else 1]]
    inputs = [*moved, *node.inputs[len(moved) :]]
    y = op.insert(ir.Node("", op_type, inputs, node.attributes.values(), name=node.name))
    return _to_last(op, y, rank)


def _xnor_popcount(op: ExpressionBuilder) -> ir.Value:
    """Build XnorPopcountMatMul, which counts the matching bits of two matrices of 0 and 1.

    The count is (p + n) / 2, where p is their product as ±1 matrices and n is the reduction length.
    """
    x, weights = (op("Sub", op("Mul", value, 2), 1) for value in op.node.inputs)
    length = op.cast(op("Gather", op("Shape", weights), op.integers(0)))
    return op("Mul", op("Add", op("MatMul", x, weights, name=op.node.name), length), 0.5)


def _quantised_pool(op: ExpressionBuilder) -> ir.Value:
    """Build QuantAvgPool2d: sum each window, and drop low bits so that it fits in `obits` bits."""
    size, stride, bits, kept = (
        attribute(op.node, name, 1) for name in ("kernel", "stride", "ibits", "obits")
    )
    last = attribute(op.node, "data_layout") == "NHWC"
    x = op.node.inputs[0]
    mean = op(
        "AveragePool",
        _to_first(op, x, 4) if last else x,
        kernel_shape=[size] * 2,
        strides=[stride] * 2,
    )
    dropped = max(0, ((2**bits - 1) * size**2).bit_length() - kept)
    y = op("Floor", op("Div", op("Round", op("Mul", mean, size**2)), 2**dropped))
    return _to_last(op, y, 4) if last else y


def _im2col(op: ExpressionBuilder) -> ir.Value:
    """Build Im2Col, whose output is indexed [image, y, x, (kh, kw, channel)]."""
    node = op.node
    top, left, bottom, right = attribute(node, "pad_amount", [0] * 4)
    pads = op.integers([0, top, left, 0, 0, bottom, right, 0])
    x = op("Pad", node.inputs[0], pads, attribute(node, "pad_value", 0))
    kernel = np.array(attribute(node, "kernel_size"))
    dilations = attribute(node, "dilations", [1, 1])
    taps = []
    for tap in np.ndindex(*kernel):
        ends = (np.array(tap) - kernel + 1) * dilations
        bounds = (
            np.array(tap) * dilations,
            np.where(ends, ends, _END),
            [1, 2],
            attribute(node, "stride"),
        )
        taps.append(op("Slice", x, *map(op.integers, bounds)))
    return op("Concat", *taps, axis=3)


_OPS: dict[str, Callable[[Any], ir.Value]] = {
    "DebugMarker": lambda op: op("Identity", op.node.inputs[0]),
    "Im2Col": _im2col,
    "MaxPoolNHWC": lambda op: _channels_last(op, 4),
    "QuantAvgPool2d": _quantised_pool,
    "XnorPopcountMatMul": _xnor_popcount,
}


def try_finn_layer(model: ir.Model, node: ir.Node) -> bool:
    """Replace the node if it is a supported QONNX or FINN layer, and return whether it was."""
    if node.domain in DOMAINS and node.op_type in _OPS and None not in node.inputs:
        op = ExpressionBuilder(node)
        return op.finish(_OPS[node.op_type](op))
    if (
        node.domain != _CHANNELS_LAST
        or len(node.outputs) != 1
        or not has_rank(model, x := node.inputs[0])
    ):
        return False
    assert x is not None
    op = ExpressionBuilder(node)
    return op.finish(_channels_last(op, len(x.shape or ())))
