"""This pass rewrites the integer layers of quantised models as a plain Conv, Gemm or MatMul.

- ConvInteger and MatMulInteger become the product of their operands, less their zero points.
- QLinearConv, QLinearMatMul and QGemm become that product, plus the bias, rescaled and quantised
  in the order in which onnxruntime does it. The products are whole numbers, so they stay exact.
- MatMulNBits becomes a MatMul with its weights unpacked.

A layer behind DynamicQuantizeLinear is left as it is, because its scale mixes a batch's samples.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.passes.analysis.weight_planes import weight_planes
from capmin_compiler.passes.editing import (
    NodePass,
    NodeReplacer,
    attribute,
    constant,
    is_op,
    operand,
)

# For each op: the plain op, and the positions of the input, its zero point, the weights, their zero
# point and the bias.
_LAYERS: dict[tuple[str, str], tuple[str, int, int, int, int, int]] = {
    ("", "ConvInteger"): ("Conv", 0, 2, 1, 3, 4),
    ("", "MatMulInteger"): ("MatMul", 0, 2, 1, 3, 4),
    ("", "QLinearConv"): ("Conv", 0, 2, 3, 5, 8),
    ("", "QLinearMatMul"): ("MatMul", 0, 2, 3, 5, 8),
    ("com.microsoft", "QGemm"): ("Gemm", 0, 2, 3, 5, 6),
}
_PACKED = ("com.microsoft", "MatMulNBits")


def is_dynamically_quantised(node: ir.Node) -> bool:
    """Return whether a layer's input gets its scale from the whole batch, at run time."""
    x = operand(node, 0)
    maker = None if x is None else x.producer()
    return node.op_type == "DynamicQuantizeMatMul" or is_op(maker, "DynamicQuantizeLinear")


def is_integer_layer(node: ir.Node) -> bool:
    """Return whether the node is of a kind that this pass rewrites."""
    known = (node.domain, node.op_type) in (*_LAYERS, _PACKED)
    return known and not is_dynamically_quantised(node)


def _unpacked(packed: NDArray[Any], bits: int, rows: int) -> NDArray[np.float32]:
    """Return bytes as [row, number], with several numbers of `bits` in a byte, lowest first."""
    shifts = np.arange(0, 8, bits, dtype=np.uint8)
    numbers = packed.reshape(rows, -1, 1) >> shifts & (2**bits - 1)
    return np.asarray(numbers.reshape(rows, -1), np.float32)


def _packed_weights(node: ir.Node) -> NDArray[Any] | None:
    """Return a MatMulNBits's weights as [channel, cell], unless they vary or are reordered."""
    packed, scales, zeros = (constant(operand(node, index)) for index in (1, 2, 3))
    bits = attribute(node, "bits", 4)
    unknown_zeros = zeros is None and operand(node, 3) is not None
    if packed is None or scales is None or unknown_zeros or operand(node, 4) or 8 % bits:
        return None
    channels = attribute(node, "N")
    scales = scales.reshape(channels, -1, 1)
    blocks = scales.shape[1]
    if zeros is None:
        zeros = np.full((channels, blocks), 2 ** (bits - 1), np.float32)
    elif zeros.dtype == np.uint8:
        zeros = _unpacked(zeros, bits, channels)[:, :blocks]
    integers = _unpacked(packed, bits, channels).reshape(channels, blocks, -1)
    weights = ((integers - zeros.reshape(scales.shape)) * scales).reshape(channels, -1)
    return np.asarray(weights[:, : attribute(node, "K")], scales.dtype)


def has_splittable_weights(node: ir.Node) -> bool:
    """Return whether an integer layer's weights are constant, with one scale for each channel."""
    if node.op_type != _PACKED[1]:
        return constant(operand(node, _LAYERS[node.domain, node.op_type][3])) is not None
    return (weights := _packed_weights(node)) is not None and weight_planes(weights) is not None


def _expand_packed(node: ir.Node) -> bool:
    """Replace a MatMulNBits with a MatMul, if its weights can be unpacked."""
    if (weights := _packed_weights(node)) is None:
        return False
    edit = NodeReplacer(node)
    stored = edit.constant(np.ascontiguousarray(weights.T))
    y = edit.op("MatMul", node.inputs[0], stored, name=node.name)
    return edit.finish(y if (bias := operand(node, 5)) is None else edit.op("Add", y, bias))


def _expand_integers(node: ir.Node) -> bool:
    """Replace a layer that multiplies integers, if its input has one scale and one zero point."""
    op_type, *places = _LAYERS[node.domain, node.op_type]
    x, x_zero, weights, weight_zero, bias = (operand(node, place) for place in places)
    zero = constant(x_zero)
    if x is None or weights is None or weights.shape is None:
        return False
    if x_zero is not None and (zero is None or zero.size > 1):
        return False
    if (
        x.dtype is None and x_zero is not None and x_zero.dtype
    ):  # inference stops at onnxruntime's own ops
        x.dtype = x_zero.dtype
    edit = NodeReplacer(node)
    spatial = len(weights.shape) - 2 if op_type == "Conv" else 0

    def real(value: ir.Value | None, trailing_axes: int = 0) -> ir.Value:
        """Cast to float. With trailing axes, also turn a vector into a column."""
        value = edit.op("Cast", value, to=ir.DataType.FLOAT)
        shape = [-1] + [1] * trailing_axes
        return edit.op("Reshape", value, edit.constant(shape, np.int64)) if trailing_axes else value

    operands = [real(x), real(weights)]
    if x_zero is not None:
        operands[0] = edit.op("Sub", operands[0], real(x_zero))
    if weight_zero is not None:
        behind = spatial + 1 if op_type == "Conv" else attribute(node, "transB", 0)
        operands[1] = edit.op("Sub", operands[1], real(weight_zero, behind))
    kept = [one for one in node.attributes.values() if one.name != "alpha"]
    y = edit.insert(ir.Node("", op_type, operands, kept, name=node.name))
    if node.op_type.endswith("Integer"):
        return edit.finish(edit.op("Cast", edit.op("Round", y), to=ir.DataType.INT32))

    if bias is not None:
        y = edit.op("Add", y, real(bias, spatial))
    x_scale = edit.op(
        "Mul", edit.constant(attribute(node, "alpha", 1), np.float32), real(node.inputs[1])
    )
    factor = edit.op("Mul", x_scale, real(node.inputs[4], spatial))
    y_scale, y_zero = (operand(node, index + (op_type == "Gemm")) for index in (6, 7))
    if y_scale is None:
        return edit.finish(edit.op("Mul", y, factor))
    y = edit.op("Mul", y, edit.op("Div", factor, real(y_scale)))
    return edit.finish(edit.op("QuantizeLinear", y, edit.constant(1, np.float32), y_zero))


class ExpandIntegerLayers(NodePass):
    """This pass replaces integer layers with standard ops, except for those named in `exclude`."""

    def __init__(self, exclude: Collection[str] = ()) -> None:
        super().__init__()
        self._exclude = exclude

    def rewrite(self, node: ir.Node) -> bool:
        """Expand the node if it is an integer layer."""
        if node.name in self._exclude or not is_integer_layer(node):
            return False
        return _expand_packed(node) if node.op_type == _PACKED[1] else _expand_integers(node)
