"""This module converts a SubMacLayer (an analog layer) to an ONNX node and back.

docs/format.md specifies the nodes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import AttributeProto, NodeProto, TensorProto, helper, numpy_helper

from capmin_compiler.ops.errors import CapminError, ModelError, first_line, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Window

DOMAIN = "ai.capmin"
VERSION = 1

_GEMM_ATTRIBUTES = {
    "array_size": AttributeProto.INT,
    "clip": AttributeProto.INTS,
    "layer": AttributeProto.INT,
    "p_map": AttributeProto.TENSOR,
    "parity": AttributeProto.INT,
    "reduction_length": AttributeProto.INT,
    "values": AttributeProto.FLOATS,
}
_WINDOW_ATTRIBUTES = {
    "auto_pad": AttributeProto.STRING,
    "dilations": AttributeProto.INTS,
    "group": AttributeProto.INT,
    "kernel_shape": AttributeProto.INTS,
    "strides": AttributeProto.INTS,
    "pads": AttributeProto.INTS,
}
_OPTIONAL_ATTRIBUTES = {"alternate": AttributeProto.INT, "odd_p_map": AttributeProto.TENSOR}
ATTRIBUTES = {"SubMacGemm": _GEMM_ATTRIBUTES, "SubMacConv": _GEMM_ATTRIBUTES | _WINDOW_ATTRIBUTES}


def attributes_of(node: NodeProto) -> dict[str, Any]:
    """Return any node's attributes as Python values, with text as str and lists as tuples."""
    values = {a.name: helper.get_attribute_value(a) for a in node.attribute}
    for name, value in values.items():
        if isinstance(value, bytes):
            values[name] = value.decode(errors="replace")
        elif isinstance(value, list):
            values[name] = tuple(value)
    return values


def window_of(attributes: Mapping[str, Any]) -> Window:
    """Return the Window that the attributes of a convolution or pooling node describe."""
    names = ("kernel_shape", "strides", "dilations", "pads", "auto_pad")
    return Window(**{name: attributes[name] for name in names if name in attributes})


def to_node(layer: SubMacLayer, source: str, result: str) -> tuple[NodeProto, list[TensorProto]]:
    """Return a layer's ONNX node and the initializers that the node reads.

    `source` and `result` are the names of the node's input and output tensors.
    """
    zeros = layer.weights == 0 if layer.has_zero_weights else np.zeros((1, 1), bool)
    arrays: dict[str, NDArray[Any]] = {
        "signs": np.packbits(layer.weights > 0, axis=1, bitorder="little"),
        "zeros": np.packbits(zeros, axis=1, bitorder="little"),
        "order": np.array([] if layer.order is None else layer.order, np.int32),
        "scale": layer.scale,
        "bias": layer.bias,
    }
    tensors = [numpy_helper.from_array(v, f"{DOMAIN}/{layer.index}/{k}") for k, v in arrays.items()]
    attributes: dict[str, Any] = {
        "array_size": layer.array_size,
        "clip": layer.readout.clip,
        "layer": layer.index,
        "p_map": numpy_helper.from_array(layer.readout.p_map),
        "parity": int(layer.parity),
        "reduction_length": layer.reduction_length,
        "values": layer.readout.values.tolist(),
    }
    if layer.alternate:  # otherwise omitted, because file format 2 has no such attribute
        attributes["alternate"] = 1
    if layer.readout.odd_p_map is not None:
        attributes["odd_p_map"] = numpy_helper.from_array(layer.readout.odd_p_map)
    if layer.window.rank:
        attributes |= vars(layer.window) | {"group": layer.groups}
        if layer.window.auto_pad != "NOTSET":
            del attributes["pads"]  # ONNX's Conv, in the function body, allows only one of them
    op_type = "SubMacConv" if layer.window.rank else "SubMacGemm"
    inputs = [source, *(tensor.name for tensor in tensors)]
    node = helper.make_node(op_type, inputs, [result], layer.name, domain=DOMAIN, **attributes)
    return node, tensors


def from_node(node: NodeProto, constants: Mapping[str, TensorProto]) -> SubMacLayer:
    """Return the layer that a node stores, after checking everything that a kernel relies on.

    `constants` maps names to the graph's initializers. A damaged node raises ModelError.
    """
    try:
        return _read(node, constants)
    except (CapminError, ValueError, TypeError, onnx.checker.ValidationError) as error:
        raise ModelError(
            f"Layer {node.name!r} is damaged: {first_line(error)}. Compile the source model again."
        ) from error


def _array(tensor: TensorProto | None, data_type: int, what: str) -> NDArray[Any]:
    """Return a tensor as an array, or raise if it is missing, external or of another type."""
    if tensor is None or tensor.data_type != data_type or tensor.external_data:
        raise ModelError(f"Its {what} is missing or has the wrong type.")
    return numpy_helper.to_array(tensor)


def _read(node: NodeProto, constants: Mapping[str, TensorProto]) -> SubMacLayer:
    """Validate and decode a node. `from_node` adds the layer's name to any error."""
    require(node.op_type in ATTRIBUTES, f"{DOMAIN} has no op {node.op_type!r}.")
    require(len(node.input) == 6 and len(node.output) == 1, "It needs 6 inputs and 1 output.")
    wanted = ATTRIBUTES[node.op_type]
    found = {a.name: a.type for a in node.attribute}
    wanted = wanted | {name: kind for name, kind in _OPTIONAL_ATTRIBUTES.items() if name in found}
    if "pads" in wanted:
        found.setdefault("pads", AttributeProto.INTS)
    wrong = sorted({name for name, _ in wanted.items() ^ found.items()})
    require(not wrong, f"These attributes are missing, unknown or of the wrong type: {wrong}.")
    attributes = attributes_of(node)

    p_map, odd_p_map = (
        _array(attributes[name], TensorProto.FLOAT, "P_map") if name in attributes else None
        for name in ("p_map", "odd_p_map")
    )
    readout = Readout(np.asarray(p_map), attributes["values"], odd_p_map)
    require(
        attributes["array_size"] == readout.array_size and attributes["clip"] == readout.clip,
        "Its array_size or clip disagrees with its P_map.",
    )
    require(
        {attributes["parity"], attributes.get("alternate", 0)} <= {0, 1},
        "Its parity and alternate must be 0 or 1.",
    )
    signs, zeros = (_array(constants.get(n), TensorProto.UINT8, "weight") for n in node.input[1:3])
    scale, bias = (
        _array(constants.get(n), TensorProto.FLOAT, "scale or bias") for n in node.input[4:]
    )
    order = _array(constants.get(node.input[3]), TensorProto.INT32, "order")
    length = attributes["reduction_length"]
    require(
        signs.ndim == 2
        and 0 < length * len(signs) <= MAX_TENSOR_ELEMENTS
        and signs.shape[1] == -(-length // 8)
        and (zeros.shape == signs.shape or (zeros.shape == (1, 1) and not zeros.any())),
        f"Its weights of shape {signs.shape} disagree with a reduction length of {length}.",
    )
    weights = np.unpackbits(signs, axis=1, count=length, bitorder="little").view(np.int8)
    weights += weights - np.int8(1)
    if zeros.any():
        weights[np.unpackbits(zeros, axis=1, count=length, bitorder="little").view(bool)] = 0
    window = window_of(attributes)
    require((window.rank > 0) == (node.op_type == "SubMacConv"), "Its kernel_shape is empty.")
    return SubMacLayer(
        name=node.name,
        index=attributes["layer"],
        weights=weights,
        scale=scale,
        bias=bias,
        readout=readout,
        window=window,
        groups=attributes.get("group", 1),
        parity=bool(attributes["parity"]),
        alternate=bool(attributes.get("alternate")),
        order=None if order.shape == (0,) else order.astype(np.int64),
    )
