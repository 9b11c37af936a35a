"""This module finds the nodes before a sub-MAC layer that thresholds can replace.

Such nodes form a *chain*: a sequence of nodes that each have one non-constant input. A chain
consists of monotone ops with at most one constant per channel, at most one MaxPool, and at most one
flattening.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from onnx import NodeProto, TensorProto, numpy_helper

from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.nodes import attributes_of, window_of
from capmin_compiler.ops.window import Window
from capmin_compiler.runtime.graph import Graph

# For each op type, the input positions in which it is monotone while the others are constant.
_MONOTONE = {
    **dict.fromkeys(["Add", "Sub", "Mul", "Max", "Min"], (0, 1)),
    **dict.fromkeys(["Greater", "GreaterOrEqual", "Less", "LessOrEqual"], (0, 1)),
    **dict.fromkeys(["BatchNormalization", "Cast", "Clip", "Div", "Identity"], (0,)),
    **dict.fromkeys(["Neg", "Not", "Relu", "Sign", "Where"], (0,)),
}
# With constants up to this size, a chain that is finite at both ends of its input range cannot
# produce NaN in between.
_LARGEST_CONSTANT = 1e7


@dataclass(frozen=True)
class ChainNode:
    """A ChainNode is one node of a `Chain`, the ops before a layer that thresholds can replace.

    Attributes:
        node: The ONNX node.
        source: The name of its one non-constant input.
    """

    node: NodeProto
    source: str


@dataclass
class Chain:
    """A Chain is a sequence of nodes before an analog layer that can be fused into one kernel.

    The layer uses only the sign of the chain's result. Monotone ops, such as BatchNorm, can
    therefore be replaced by thresholds on the chain's input, after an optional MaxPool.

    Attributes:
        source: The name of the chain's input.
        before: The monotone ops before the MaxPool, in execution order.
        pool: The MaxPool's window, if there is one.
        after: The monotone ops after the MaxPool, or all of them if there is no MaxPool.
        flatten: Whether the chain flattens each sample.
        per_channel: Whether any op has a separate constant for each channel.
        nodes: All nodes of the chain, from the last to the first.
    """

    source: str
    before: list[ChainNode] = field(default_factory=list)
    pool: Window | None = None
    after: list[ChainNode] = field(default_factory=list)
    flatten: bool = False
    per_channel: bool = False
    nodes: list[NodeProto] = field(default_factory=list)


def _varying_input(graph: Graph, node: NodeProto) -> str | None:
    """Return the node's one non-constant input, or None if a chain cannot pass through the node."""
    varying = [i for i, name in enumerate(node.input) if name and name not in graph.constants]
    if node.domain or len(node.output) != 1 or len(varying) != 1:
        return None
    return node.input[varying[0]] if varying[0] in _MONOTONE.get(node.op_type, (0,)) else None


def _is_per_channel(graph: Graph, link: ChainNode) -> bool | None:
    """Return whether a monotone node has a separate constant for each channel.

    Return None if the node is not a monotone op that thresholds can replace.
    """
    node = link.node
    shape = graph.sample_shape(link.source)
    attributes = attributes_of(node)
    if node.op_type not in _MONOTONE or shape is None or attributes.get("training_mode"):
        return None
    exact_types = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.BOOL, TensorProto.INT64)
    if graph.element_type(node.output[0]) not in exact_types:
        return None  # whether onnxruntime rounds to float16 depends on the neighbouring nodes
    from_bool = graph.element_type(link.source) == TensorProto.BOOL
    if node.op_type == "Cast" and attributes.get("to") != TensorProto.FLOAT and not from_bool:
        return None  # a cast to bool is not monotone, and a cast to an integer can overflow
    per_channel = False
    for name in set(node.input) - {link.source, ""}:
        constant = numpy_helper.to_array(graph.constants[name])
        if node.op_type != "Clip" and not np.all(np.abs(constant) <= _LARGEST_CONSTANT):
            return None
        if node.op_type == "Div" and not np.all(np.abs(constant) >= 1 / _LARGEST_CONSTANT):
            return None
        column = (shape[0],) + (1,) * (len(shape) - 1)
        if node.op_type == "BatchNormalization" or constant.shape in (column, (1, *column)):
            per_channel = True
        elif constant.size != 1 or constant.ndim > len(shape) + 1:
            return None
    return per_channel


def _pool_window(graph: Graph, node: NodeProto) -> Window | None:
    """Return the window of a MaxPool that can be fused, or None for any other node.

    The windows must not overlap, so that no layer output is computed twice, and each must cover at
    least one input position.
    """
    attributes = attributes_of(node)
    if node.op_type != "MaxPool" or attributes.get("ceil_mode"):
        return None
    try:
        window = window_of(attributes)
    except ModelError:
        return None
    plain = set(window.dilations) == {1} and window.reach < min(window.kernel_shape)
    fits = len(graph.sample_shape(node.input[0]) or ()) == window.rank + 1
    return window if plain and fits and window.strides == window.kernel_shape else None


def _flattens(graph: Graph, link: ChainNode) -> bool:
    """Return whether the node flattens each sample into a vector."""
    before = graph.sample_shape(link.source)
    after = graph.sample_shape(link.node.output[0])
    return (
        link.node.op_type in ("Flatten", "Reshape")
        and bool(before)
        and after == (math.prod(before or ()),)
    )


def has_one_use(graph: Graph, name: str) -> bool:
    """Return whether exactly one node reads the value and it is not an output of the graph."""
    return len(graph.consumers[name]) == 1 and name not in graph.outputs


def chain_before(graph: Graph, value: str, with_pool: bool) -> Chain:
    """Return the longest chain that ends in `value` and starts at a float32 value.

    No node outside the chain reads its intermediate values. It includes a MaxPool only if
    `with_pool` is set.
    """
    nodes: list[NodeProto] = []
    before: list[ChainNode] = []
    after: list[ChainNode] = []
    best = Chain(value)
    pool = None
    flatten = False
    per_channel = False
    while (node := graph.producers.get(value)) and (source := _varying_input(graph, node)):
        link = ChainNode(node, source)
        if (own := _is_per_channel(graph, link)) is not None:
            (before if pool else after).insert(0, link)
            per_channel |= own
        elif with_pool and not pool and _pool_window(graph, node):
            pool = _pool_window(graph, node)
        elif not (flatten or per_channel or pool) and _flattens(graph, link):
            flatten = True
        else:
            break
        nodes.append(node)
        value = source
        if graph.element_type(value) == TensorProto.FLOAT:
            best = Chain(value, [*before], pool, [*after], flatten, per_channel, [*nodes])
        if not has_one_use(graph, value):
            break
    return best
