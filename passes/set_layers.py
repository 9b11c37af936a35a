"""This module writes layers, with their chosen readouts, back into a lowered model."""

from collections.abc import Sequence

from onnx import ModelProto

from capmin_compiler.ops import nodes
from capmin_compiler.ops.bodies import function_body
from capmin_compiler.ops.submac import SubMacLayer


def set_layers(model: ModelProto, layers: Sequence[SubMacLayer]) -> ModelProto:
    """Return a copy of `model` whose sub-MAC nodes, in order, hold `layers`.

    The copy also gets the ONNX function bodies that those layers need.
    """
    result = ModelProto()
    result.CopyFrom(model)
    stored = {tensor.name: tensor for tensor in result.graph.initializer}
    lowered = [node for node in result.graph.node if node.domain == nodes.DOMAIN]
    for node, layer in zip(lowered, layers, strict=True):
        new, tensors = nodes.to_node(layer, node.input[0], node.output[0])
        del node.attribute[:]
        node.attribute.extend(new.attribute)
        for name, tensor in zip(node.input[1:], tensors, strict=True):
            tensor.name = name
            stored[name].CopyFrom(tensor)
    opset = next(found.version for found in result.opset_import if found.domain == "")
    random = not all(layer.readout.is_deterministic for layer in layers)
    by_sum = any(layer.readout.odd_p_map is not None for layer in layers)
    del result.functions[:]
    for op_type in sorted({node.op_type for node in lowered}):
        result.functions.append(function_body(op_type, opset, random, layers[0].alternate, by_sum))
    return result
