"""Rewrites the quantizers of Brevitas and QONNX as standard ops.

- BipolarQuant(x, scale) is scale where x >= 0, and -scale elsewhere.
- Quant and IntQuant(x, scale, zero point, bits) round and clip x / scale + zero point, and map
  the integer back. With one signed bit the integer is ±1.
"""

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, Rewrite, attribute, constant

_DOMAINS = ("qonnx.custom_op.general", "onnx.brevitas", "finn.custom_op.general")
_ROUNDING = {"ROUND": "Round", "HALF_EVEN": "Round", "FLOOR": "Floor", "CEIL": "Ceil"}


class ExpandQonnx(NodePass):
    def rewrite(self, node: ir.Node) -> bool:
        if node.domain not in _DOMAINS or None in node.inputs:
            return False
        if node.op_type == "BipolarQuant" and len(node.inputs) == 2:
            edit, (x, scale) = Rewrite(node), node.inputs
            return edit.finish(_bipolar(edit, x, scale))
        return node.op_type in ("Quant", "IntQuant") and len(node.inputs) == 4 and _try_quant(node)


def _dtype(node: ir.Node) -> np.dtype[np.generic]:
    types = (value.dtype for value in node.inputs[:2] if value is not None and value.dtype)
    return next(types, ir.DataType.FLOAT).numpy()


def _bipolar(edit: Rewrite, x: ir.Value | None, scale: ir.Value | None) -> ir.Value:
    positive = edit.op("GreaterOrEqual", x, edit.constant(0, _dtype(edit.node)))
    return edit.op("Where", positive, scale, edit.op("Neg", scale))


def _try_quant(node: ir.Node) -> bool:
    x, scale, zero_point, _ = node.inputs
    width = constant(node.inputs[3])
    rounding = _ROUNDING.get(str(attribute(node, "rounding_mode", "ROUND")).upper())
    if width is None or width.size != 1 or not 1 <= width.item() <= 64 or rounding is None:
        return False
    edit, dtype, bits = Rewrite(node), _dtype(node), int(width.item())
    signed, narrow = attribute(node, "signed", 1), attribute(node, "narrow", 0)
    zero_point = edit.op("Cast", zero_point, to=ir.DataType.from_numpy(dtype))
    shifted = edit.op("Add", edit.op("Div", x, scale), zero_point)
    if bits == 1 and signed:
        integer = _bipolar(edit, shifted, edit.constant(1, dtype))
    else:
        half = 2.0 ** (bits - 1)
        bounds = (narrow - half, half - 1) if signed else (0, 2 * half - 1 - narrow)
        integer = edit.op(
            rounding, edit.op("Clip", shifted, *(edit.constant(b, dtype) for b in bounds))
        )
    return edit.finish(edit.op("Mul", edit.op("Sub", integer, zero_point), scale))
