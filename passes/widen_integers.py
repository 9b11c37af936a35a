"""This pass stores the 4-bit integers that DequantizeLinear reads in 8 bits.

onnxruntime cannot take or return 4-bit arrays, so such weights could not be folded into constants.
The values stay the same.
"""

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, NodeReplacer, constant, is_op, operand

_WIDER = {ir.DataType.INT4: np.int8, ir.DataType.UINT4: np.uint8}


class WidenIntegers(NodePass):
    """This pass widens 4-bit constants, and the results of QuantizeLinear. It requires types."""

    def rewrite(self, node: ir.Node) -> bool:
        """Replace the node if it is a DequantizeLinear of 4-bit integers."""
        x = operand(node, 0)
        if not is_op(node, "DequantizeLinear") or x is None or x.dtype not in _WIDER:
            return False
        wide = _WIDER[x.dtype]
        maker = x.producer() if is_op(x.producer(), "QuantizeLinear") else None
        zeros = [operand(one, 2) for one in (node, maker) if one]
        if any(constant(value) is None for value in [*zeros, None if maker else x] if value):
            return False
        edit = NodeReplacer(node)

        def widened(value: ir.Value | None) -> ir.Value | None:
            numbers = constant(value)
            return None if numbers is None else edit.constant(numbers.astype(wide))

        integers = widened(x)
        if maker:
            kept = {name: one.value for name, one in maker.attributes.items()}
            kept["output_dtype"] = ir.DataType.from_numpy(np.dtype(wide))
            integers = edit.op("QuantizeLinear", *maker.inputs[:2], widened(zeros[1]), **kept)
            ends = (edit.constant(end, wide) for end in (x.dtype.min, x.dtype.max))
            integers = edit.op("Clip", integers, *ends)
        inputs = [integers, node.inputs[1], widened(zeros[0])]
        return edit.finish(edit.insert(ir.Node("", node.op_type, inputs, node.attributes.values())))
