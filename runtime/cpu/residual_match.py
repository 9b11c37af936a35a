"""This module finds the residual Adds that `byte_shuffle/residual.py` can compute exactly."""

from dataclasses import dataclass

import numpy as np
from onnx import NodeProto, numpy_helper

from capmin_compiler.ops.nodes import attributes_of
from capmin_compiler.runtime.cpu.byte_shuffle.residual import Affine, Residual
from capmin_compiler.runtime.fusion.chains import has_one_use
from capmin_compiler.runtime.fusion.thresholds import chain_of
from capmin_compiler.runtime.graph import Graph


@dataclass(frozen=True)
class ResidualMatch:
    """A ResidualMatch describes a residual Add that can be fused into an analog layer's kernel.

    Attributes:
        layer: The sub-MAC node whose kernel performs the Add.
        skip: The name of the tensor on the skip path.
        skips_signs: Whether that tensor holds signs. Otherwise it is another layer's output.
        residual: The scale and shift of each of the Add's two inputs.
        absorbed: The BatchNormalization nodes that the kernel replaces.
    """

    layer: NodeProto
    skip: str
    skips_signs: bool
    residual: Residual
    absorbed: list[NodeProto]


def _batch_norm(graph: Graph, node: NodeProto, channels: int) -> Affine | None:
    """Return a BatchNormalization as an Affine, or None if that is not exact.

    A run on random inputs must match onnxruntime bit for bit on this machine.
    """
    arrays = [
        numpy_helper.to_array(graph.constants[name])
        for name in node.input[1:]
        if name in graph.constants
    ]
    if (
        len(node.output) != 1
        or [(a.shape, a.dtype) for a in arrays] != [((channels,), np.dtype("f4"))] * 4
    ):
        return None
    gamma, beta, mean, variance = arrays
    probe = np.random.default_rng(0).standard_normal((64, channels), np.float32) * 100
    with np.errstate(all="ignore"):
        gain = 1 / np.sqrt(variance + np.float32(attributes_of(node).get("epsilon", 1e-5))) * gamma
        affine = Affine(gain, beta - mean * gain)
        found = probe * affine.gain + affine.shift
    return (
        affine if np.array_equal(chain_of(graph, [node], node.input[:1], 4)(probe), found) else None
    )


def _layer_path(
    graph: Graph, value: str, channels: int
) -> tuple[NodeProto, Affine, list[NodeProto]] | None:
    """Find the 2-D sub-MAC layer whose output goes only to `value`, through at most a BatchNorm.

    Return the layer's node, the BatchNorm as an Affine (or the identity) and the nodes in between.
    Return None if there is no such layer.
    """
    node = graph.producers.get(value)
    between = []
    affine: Affine | None = Affine(np.ones(channels, np.float32), np.zeros(channels, np.float32))
    if (
        node
        and (node.domain, node.op_type) == ("", "BatchNormalization")
        and has_one_use(graph, value)
    ):
        value = node.input[0]
        between = [node]
    layer = graph.layers.get(value)
    if (
        not layer
        or (layer.window.rank, layer.groups, layer.channels) != (2, 1, channels)
        or not has_one_use(graph, value)
    ):
        return None
    if between:
        affine = _batch_norm(graph, between[0], channels)
    return (graph.producers[value], affine, between) if affine else None


def _sign_size(graph: Graph, value: str) -> float | None:
    """Return c if `value` is exactly c times the signs that a 2-D layer takes, or else None."""
    layers = (graph.layers.get(user.output[0]) for user in graph.consumers[value])
    node = graph.producers.get(value)
    if not any(layer and layer.window.rank == 2 for layer in layers):
        return None
    while node and (node.domain, node.op_type) == ("", "MaxPool"):
        node = graph.producers.get(node.input[0])
    if node is None or node.domain or node.op_type not in ("Sign", "Where"):
        return None
    branches = [graph.constants.get(name) for name in node.input[1:]]
    sizes: list[list[float]] = [
        np.unique(np.abs(numpy_helper.to_array(t))).tolist() if t else [] for t in branches
    ] or [[1.0]]
    return float(sizes[0][0]) if len(sizes[0]) == 1 and sizes[0] == sizes[-1] else None


def join_at(graph: Graph, node: NodeProto) -> ResidualMatch | None:
    """Return this node's ResidualMatch, or None if it is not an Add that can be fused."""
    shape = graph.sample_shape(node.output[0])
    if (
        (node.domain, node.op_type) != ("", "Add")
        or not shape
        or [graph.sample_shape(n) for n in node.input] != [shape] * 2
    ):
        return None
    paths = [_layer_path(graph, name, shape[0]) for name in node.input]
    for own, other, name in ((paths[0], paths[1], node.input[1]), (paths[1], None, node.input[0])):
        if own and other:
            return ResidualMatch(
                own[0], other[0].output[0], False, Residual(own[1], other[1]), own[2] + other[2]
            )
        if own and (size := _sign_size(graph, name)) is not None:
            skip = Affine(np.full(1, size, np.float32), np.zeros(1, np.float32))
            return ResidualMatch(own[0], name, True, Residual(own[1], skip), own[2])
    return None
