"""This pass rewrites the quantizers of Brevitas, QONNX and FINN as standard ops.

The rules follow the ops' specifications:

- BipolarQuant(x, scale) is scale where x >= 0, and -scale elsewhere.
- Quant and IntQuant(x, scale, zero point, bits) round and clip x / scale + zero point, and
  dequantize that integer. If there is one signed bit, the integer is ±1.
- FloatQuant rounds x / scale to a float of a few bits, and saturates.
- Trunc, in both of its versions, rounds to an integer, drops its low bits, and dequantizes it.
- MultiThreshold counts the thresholds of its channel that x reaches, then scales and shifts.

The layers in `finn_layers` are rewritten in the same traversal, because each op may need the output
shapes of the ops before it.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.passes.editing import ExpressionBuilder, NodePass, attribute, constant
from capmin_compiler.passes.finn_layers import DOMAINS, has_rank, try_finn_layer

_ROUNDING = {"ROUND": "Round", "HALF_EVEN": "Round", "FLOOR": "Floor", "CEIL": "Ceil"}
# These modes round the magnitude. Each maps to the offset to add and the op that then rounds.
_SYMMETRIC = {
    "UP": (0, "Ceil"),
    "DOWN": (0, "Floor"),
    "ROUND_TO_ZERO": (0, "Floor"),
    "HALF_UP": (0.5, "Floor"),
    "HALF_DOWN": (-0.5, "Ceil"),
}
_THRESHOLDS_ONE_BY_ONE = 4


def _mode(node: ir.Node) -> str:
    """Return the node's rounding mode in upper case, or the default mode of its op."""
    return str(
        attribute(node, "rounding_mode", "FLOOR" if node.op_type == "Trunc" else "ROUND")
    ).upper()


def _rounded(op: ExpressionBuilder, x: ir.Value) -> ir.Value:
    """Build nodes that round `x` in the quantizer's rounding mode."""
    if (mode := _mode(op.node)) in _ROUNDING:
        return op(_ROUNDING[mode], x)
    shift, rounding = _SYMMETRIC[mode]
    return op("Mul", op("Sign", x), op(rounding, op("Add", op("Abs", x), shift)))


def _bipolar(op: ExpressionBuilder, x: ir.Value, scale: ir.Value) -> ir.Value:
    """Build BipolarQuant: `scale` where x >= 0, and -`scale` elsewhere."""
    return op("Where", op("GreaterOrEqual", x, 0), scale, op("Neg", scale))


def _clipped(op: ExpressionBuilder, x: ir.Value, width: ir.Value) -> ir.Value:
    """Build nodes that clip `x` to the range of an integer of `width` bits."""
    signed = attribute(op.node, "signed", 1)
    narrow = attribute(op.node, "narrow", 0)
    bits = constant(width)
    if bits is not None and bits.size == 1:
        half = 2.0 ** (bits.item() - 1)
        return op("Clip", x, *((narrow - half, half - 1) if signed else (0, 2 * half - 1 - narrow)))
    top = op("Pow", 2, op("Sub", op.cast(width), signed))
    low = op("Sub", narrow, top) if signed else 0
    return op("Min", op("Max", x, low), op("Sub", top, 1 if signed else 1 + narrow))


def _quant(
    op: ExpressionBuilder, x: ir.Value, scale: ir.Value, zero: ir.Value, width: ir.Value
) -> ir.Value:
    """Build Quant or IntQuant: quantize `x` to `width` bits, then dequantize it."""
    zero = op.cast(zero)
    bits = constant(width)
    shifted = op("Add", op("Div", x, scale), zero)
    if bits is not None and (bits == 1).all() and attribute(op.node, "signed", 1):
        integer = _bipolar(op, shifted, op.constant(1, op.dtype.numpy()))
    else:
        integer = _rounded(op, _clipped(op, shifted, width))
    return op("Mul", op("Sub", integer, zero), scale)


def _log2(op: ExpressionBuilder, x: ir.Value) -> ir.Value:
    return op("Div", op("Log", x), np.log(2))


def _trunc(
    op: ExpressionBuilder, x: ir.Value, scale: ir.Value, zero: ir.Value, *sizes: ir.Value
) -> ir.Value:
    """Build Trunc, which drops the low bits of a quantized value.

    `sizes` is (input bits, output bits) in the version with five inputs, and (input bits, output
    scale, output bits) in the version with six.
    """
    zero, integer = op.cast(zero), op("Round", op("Add", op("Div", x, scale), op.cast(zero)))
    if len(sizes) == 2:
        divisor = op("Pow", 2, op("Sub", *map(op.cast, sizes)))
        return op("Mul", op("Sub", _rounded(op, op("Div", integer, divisor)), zero), scale)
    _, out_scale, width = sizes
    divisor = op("Pow", 2, op("Round", _log2(op, op("Div", out_scale, scale))))
    integer = _rounded(op, _clipped(op, op("Div", integer, divisor), width))
    return op("Mul", op("Sub", integer, op("Div", zero, divisor)), out_scale)


def _float_quant(op: ExpressionBuilder, x: ir.Value, scale: ir.Value, *form: ir.Value) -> ir.Value:
    """Build FloatQuant. `form` is (exponent bits, mantissa bits, exponent bias, largest value)."""
    exponent_bits, mantissa_bits, bias, limit = map(op.cast, form)
    x = op("Div", x, scale)
    # The logarithm may round across a power of two. That is harmless, because a value so close
    # rounds to that power with the step of either side.
    exponent = op("Floor", _log2(op, op("Add", op("Abs", x), np.finfo(np.float32).tiny)))
    step = op("Pow", 2, op("Sub", op("Max", exponent, op("Sub", 1, bias)), mantissa_bits))
    top = op("Pow", 2, op("Sub", op("Sub", op("Pow", 2, exponent_bits), 1), bias))
    top = op("Min", op("Mul", top, op("Sub", 2, op("Pow", 2, op("Neg", mantissa_bits)))), limit)
    y = op("Mul", step, _rounded(op, op("Div", x, step)))
    return op("Mul", op("Min", op("Max", y, op("Neg", top)), top), scale)


def _channels_are_last(node: ir.Node, shape: ir.Shape, table: NDArray[Any] | None) -> bool:
    """Return whether a MultiThreshold's input has its channels on the last axis.

    If the node has no `data_layout`, take the axis whose length matches the threshold table. If
    both the second and the last axis match, or neither does, use QONNX's default: last only for 3
    axes.
    """
    if layout := attribute(node, "data_layout", ""):
        return bool(layout.endswith("C") and layout != "NC")
    usual = len(shape) == 3
    channels = 1 if table is None else len(table)
    first = shape[1] == channels
    last = shape[-1] == channels
    if first and last and channels > 1:
        message = (
            f"The MultiThreshold {node.name!r} has no data_layout, and its thresholds fit both the"
            f" second axis and the last. The {'last' if usual else 'second'} is taken. If that is"
            " wrong, set the attribute."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    return usual if first == last else last


def _multi_threshold(op: ExpressionBuilder, x: ir.Value, thresholds: ir.Value) -> ir.Value:
    """Build MultiThreshold: count the thresholds that `x` reaches, then scale and shift."""
    assert x.shape is not None
    rank = len(x.shape)
    table = constant(thresholds)
    behind = 0 if rank < 3 or _channels_are_last(op.node, x.shape, table) else rank - 2
    if table is not None and 0 < table.shape[-1] <= _THRESHOLDS_ONE_BY_ONE:
        columns = (column.reshape(-1, *[1] * behind) for column in table.T)
        count = op("Sum", *(op.cast(op("GreaterOrEqual", x, column)) for column in columns))
    else:
        last = op.integers([-1])
        rows = (
            op("Unsqueeze", op.cast(thresholds), op.integers(range(1, behind + 1)))
            if behind
            else op.cast(thresholds)
        )
        count = op(
            "ReduceSum",
            op.cast(op("GreaterOrEqual", op("Unsqueeze", x, last), rows)),
            last,
            keepdims=0,
        )
    scale = attribute(op.node, "out_scale", 1.0)
    bias = attribute(op.node, "out_bias", 0.0)
    return op("Add", op("Mul", count, scale), bias)


# Each op maps to the function that expands it and the numbers of inputs that it may have.
_OPS: dict[str, tuple[Callable[..., ir.Value], tuple[int, ...]]] = {
    "BipolarQuant": (_bipolar, (2,)),
    "FloatQuant": (_float_quant, (6,)),
    "IntQuant": (_quant, (4,)),
    "MultiThreshold": (_multi_threshold, (2,)),
    "Quant": (_quant, (4,)),
    "Trunc": (_trunc, (5, 6)),
}


class ExpandQonnx(NodePass):
    """This pass replaces QONNX and FINN ops with standard ops.

    An op that it cannot express stays in the graph, and CheckOps reports it.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Keep the model for shape inference, then visit every node."""
        self._model = model
        return super().call(model)

    def rewrite(self, node: ir.Node) -> bool:
        """Replace the node if it is a supported quantizer or FINN layer."""
        if try_finn_layer(self._model, node):
            return True
        if node.domain not in DOMAINS or node.op_type not in _OPS or None in node.inputs:
            return False
        expand, counts = _OPS[node.op_type]
        if len(node.inputs) not in counts or _mode(node) not in _ROUNDING | _SYMMETRIC:
            return False
        if not attribute(node, "saturation", 1):
            return False
        if node.op_type == "MultiThreshold" and not has_rank(self._model, node.inputs[0]):
            return False
        op = ExpressionBuilder(node)
        return op.finish(expand(op, *node.inputs))
