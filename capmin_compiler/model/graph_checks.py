"""This module checks the standard ONNX nodes and tensors of a lowered graph.

The runtime reads them before onnxruntime does, so it cannot rely on onnxruntime's checks. Running
onnx.checker on the whole model would refuse the extra ops that onnxruntime runs.
"""

import onnx
from onnx import ModelProto, numpy_helper

from capmin_compiler.ops.errors import ModelError, first_line
from capmin_compiler.ops.standard import reads, subgraphs


def _check(model: ModelProto) -> None:
    """Raise if a tensor is unreadable, or a node is out of order or breaks its op's schema."""
    context = onnx.checker.C.CheckerContext()
    context.ir_version = model.ir_version
    context.opset_imports = {"": max(o.version for o in model.opset_import if o.domain == "")}
    for tensor in model.graph.initializer:
        numpy_helper.to_array(tensor)
    known = {value.name for value in (*model.graph.input, *model.graph.initializer)}
    for node in model.graph.node:
        made = [name for name in node.output if name]
        if not known.issuperset(reads(node)) or known.intersection(made):
            raise ValueError(f"node {node.name!r} is out of order")
        known.update(made)
        if node.domain == "" and onnx.defs.has(node.op_type) and not any(subgraphs(node)):
            onnx.checker.check_node(node, context)


def check_structure(model: ModelProto) -> None:
    """Raise a ModelError if the graph's tensors or standard nodes are damaged."""
    try:
        _check(model)
    except (KeyError, TypeError, ValueError, onnx.checker.ValidationError) as error:
        raise ModelError(
            f"The graph is damaged: {first_line(error)}. Compile the source model again."
        ) from error
