"""This pass splits the fused ops that onnxruntime's optimiser writes into standard ops.

- FusedConv becomes Conv, then an optional Add, then its activation.
- FusedGemm becomes Gemm, then its activation.
- FusedMatMul with constant 2-D weights becomes MatMul, with its transposes and its factor.
"""

from typing import Any

import onnx_ir as ir

from capmin_compiler.ops.errors import ModelError
from capmin_compiler.passes.editing import NodePass, NodeReplacer, attribute, constant, operand


class ExpandFused(NodePass):
    """This pass replaces FusedConv, FusedGemm and FusedMatMul with standard ops."""

    def rewrite(self, node: ir.Node) -> bool:
        """Expand a fused node. Raise ModelError for an op in onnxruntime's NCHWc layout."""
        if node.domain == "com.microsoft.nchwc":
            raise ModelError(
                "onnxruntime reordered its weights for one CPU (NCHWc), and the file does not say"
                " how. Give the model from before that step, or optimise it at the level"
                " ORT_ENABLE_EXTENDED."
            )
        if node.domain != "com.microsoft":
            return False
        if node.op_type == "FusedMatMul":
            return _try_matmul(node)
        return node.op_type in ("FusedConv", "FusedGemm") and _expand_layer(node)


def _expand_layer(node: ir.Node) -> bool:
    """Replace a FusedConv or FusedGemm with the plain layer and its activation."""
    edit = NodeReplacer(node)
    plain = {k: v for k, v in node.attributes.items() if not k.startswith("activation")}
    y = edit.op(node.op_type.removeprefix("Fused"), *node.inputs[:3], name=node.name, **plain)
    if (addend := operand(node, 3)) is not None:
        y = edit.op("Add", y, addend)
    parameters: dict[str, Any] = {
        name: attribute(node, f"activation_{name}") for name in ("alpha", "beta", "gamma")
    }
    listed = attribute(node, "activation_params", ())
    activation = attribute(node, "activation", "Identity")
    if activation == "Clip":
        dtype = (node.inputs[1] and node.inputs[1].dtype) or ir.DataType.FLOAT
        return edit.finish(edit.op("Clip", y, *(edit.constant(b, dtype.numpy()) for b in listed)))
    parameters.update(zip(parameters, listed, strict=False))
    return edit.finish(
        edit.op(activation, y, **{k: v for k, v in parameters.items() if v is not None})
    )


def _try_matmul(node: ir.Node) -> bool:
    """Replace a FusedMatMul that has constant 2-D weights, and return whether that was done."""
    x, weights = node.inputs
    array = constant(weights)
    batched = attribute(node, "transBatchA") or attribute(node, "transBatchB")
    rank = len(x.shape) if x is not None and x.shape is not None else 0
    if array is None or array.ndim != 2 or batched or (attribute(node, "transA") and rank < 2):
        return False
    edit = NodeReplacer(node)
    if attribute(node, "transA"):
        x = edit.op("Transpose", x, perm=[*range(rank - 2), rank - 1, rank - 2])
    if attribute(node, "transB"):
        weights = edit.op("Transpose", weights, perm=[1, 0])
    y = edit.op("MatMul", x, weights, name=node.name)
    return edit.finish(edit.op("Mul", y, edit.constant(attribute(node, "alpha", 1), array.dtype)))
