"""Writes designed layers into a lowered model.

It works on the stored form directly, since a sweep calls it for every point.
"""

from collections.abc import Sequence

from onnx import ModelProto

from capmin_compiler.ops import nodes
from capmin_compiler.ops.submac import SubMacLayer


def set_layers(model: ModelProto, layers: Sequence[SubMacLayer]) -> ModelProto:
    """A copy of `model` whose sub-MAC nodes, in order, hold `layers`."""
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
    return result
