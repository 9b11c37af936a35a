"""Plans the CPU's steps, keeping activations as signs from one layer to the next where it can."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, numpy_helper

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.nodes import attributes_of, window_of
from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.ops.window import Pair
from capmin_compiler.runtime.backend import Batch, Kernel, KernelStep
from capmin_compiler.runtime.chains import Chain, Link, chain_before, has_one_use
from capmin_compiler.runtime.cpu.joins import join_at
from capmin_compiler.runtime.cpu.layer import SubMacKernel
from capmin_compiler.runtime.cpu.planes import Binarizer, Layout, Planes
from capmin_compiler.runtime.cpu.real_conv import RealConvKernel
from capmin_compiler.runtime.cpu.walk import Binarization
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.thresholds import Thresholds, chain_of, directions, find_thresholds

_MAX_REAL_CELLS = 256


def margin_for(layers: list[SubMacLayer]) -> Pair:
    reach = max(layer.window.reach for layer in layers)
    return reach * (layers[0].window.rank == 2), reach


def binarizer(consumer: SubMacLayer, after: Binarization) -> Kernel:
    """A kernel from floats to the planes that `consumer` takes."""

    @cache
    def of_size(channels: int, height: int, width: int) -> Binarizer:
        require(
            len(after.thresholds.low) in (1, channels),
            f"The input of layer {consumer.name!r} does not have the shape that the model"
            " declares. Compile the source model again.",
            ModelError,
        )
        return Binarizer(Layout(channels, (height, width), after.margin), after.thresholds)

    def run(x: Floats, batch: Batch) -> Planes:
        if after.flatten:
            return of_size(x.shape[1], 1, x[0, 0].size)(x, (len(x), x[0].size))
        return of_size(*consumer.image_shape(x.shape)[1:])(x, x.shape)

    return run


def to_floats(layer: SubMacLayer) -> Kernel:
    """A kernel from planes to the layer's output as ONNX lays it out."""
    kernel: Callable[..., Any] = SubMacKernel(layer)
    return lambda planes, batch: kernel(planes, batch).channels_first()


def _binarization(graph: Graph, chain: Chain, margin: Pair) -> Binarization | None:
    shape = graph.sample_shape(chain.source) or (1,)
    channels = shape[0] if chain.per_channel or chain.pool else 1

    def function(links: list[Link]) -> Callable[[Floats], Floats]:
        nodes, wiring = [link.node for link in links], [link.source for link in links]
        return chain_of(graph, nodes, wiring, len(shape) + 1)

    # Where the ops before the pool fall, the pool picks the least value: the greatest negated one.
    flips = directions(function(chain.before), channels)
    whole = function(chain.before + chain.after)
    thresholds = find_thresholds(lambda x: whole(x * flips), channels)
    if thresholds is None:
        return None
    return Binarization(thresholds, margin, chain.flatten, flips, chain.pool)


def _real_conv(graph: Graph, node: NodeProto) -> Callable[[Binarization], Kernel] | None:
    """A maker of this node's fused kernel, if it is a small Conv whose bits we reproduce."""
    shape, attributes = graph.sample_shape(node.input[0]), attributes_of(node)
    constants = [graph.constants.get(name) for name in node.input[1:] if name]
    if (node.domain, node.op_type) != ("", "Conv") or attributes.get("group", 1) != 1:
        return None
    arrays = [numpy_helper.to_array(tensor) for tensor in constants if tensor is not None]
    if (
        not shape
        or len(shape) != 3
        or len(arrays) != len(constants)
        or arrays[0][0].size > _MAX_REAL_CELLS
    ):
        return None
    probe = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    session = open_session(graph.extract([node], {node.input[0]: TensorProto.FLOAT}, node.output))
    with onnxruntime_errors():
        (expected,) = session.run(None, {node.input[0]: probe})
    weights, bias = (
        arrays[0],
        arrays[1] if len(arrays) > 1 else np.zeros(len(arrays[0]), np.float32),
    )
    window = window_of({"kernel_shape": weights.shape[2:]} | attributes)
    found = RealConvKernel(weights, bias, window, shape, None)(probe)
    if isinstance(found, Planes) or not np.array_equal(found.channels_first(), expected):
        return None
    return lambda after: RealConvKernel(weights, bias, window, shape, after)


class _Planner:
    """Nodes are known by their first output."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._layers: dict[tuple[str, int], list[SubMacLayer]] = defaultdict(list)
        for node in graph.nodes:
            if layer := graph.layers.get(node.output[0]):
                self._layers[node.input[0], layer.window.rank].append(layer)
        self._absorbed: set[str] = set()
        self._in_place_of: dict[str, KernelStep] = {}
        self._binarizers: dict[str, KernelStep] = {}
        self._skipped_as_signs: Counter[str] = Counter()

    def plan(self) -> list[NodeProto | KernelStep]:
        # Backwards, since signs need no floats once the skip connection that takes them is fused.
        for value, rank in reversed(self._layers):
            self._feed(value, rank)
        items: list[NodeProto | KernelStep] = []
        for node in (node for node in self._graph.nodes if node.output[0] not in self._absorbed):
            name, step = node.output[0], self._in_place_of.get(node.output[0])
            if step is None and name in self._graph.layers:
                step = KernelStep((self._input(node),), name, to_floats(self._graph.layers[name]))
            sources = step.sources if step else ()
            items += [self._binarizers.pop(name) for name in sources if name in self._binarizers]
            items.append(step or node)
        return items

    def _input(self, node: NodeProto) -> str:
        return _planes(node.input[0], self._graph.layers[node.output[0]].window.rank)

    def _feed(self, value: str, rank: int) -> None:
        """Plan how the planes of `value` come about for its layers with windows of this rank."""
        graph, layers, result = self._graph, self._layers[value, rank], _planes(value, rank)
        margin, users = margin_for(layers), len(layers) + self._skipped_as_signs[result]
        chain, after = Chain(value), None
        alone = len(graph.consumers[value]) == users and value not in graph.outputs
        # A matrix product over more than two axes has its channels last, not second.
        if alone and len(graph.sample_shape(value) or ()) == rank + 1:
            chain = chain_before(graph, value, with_pool=True)
            if chain.nodes and self._fuse(chain, result, margin):
                return
            chain = chain_before(graph, value, with_pool=False)
            after = _binarization(graph, chain, margin)
        if after is None:
            chain, after = Chain(value), Binarization(Thresholds.of_sign(), margin)
        self._absorbed.update(node.output[0] for node in chain.nodes)
        self._binarizers[result] = KernelStep((chain.source,), result, binarizer(layers[0], after))

    def _fuse(self, chain: Chain, result: str, margin: Pair) -> bool:
        """Let the node that starts the chain run all of it, if we have a kernel for it."""
        graph = self._graph
        node, shape = graph.producers.get(chain.source), graph.sample_shape(chain.source)
        if node is None or shape is None or not has_one_use(graph, chain.source):
            return False
        layer, join = graph.layers.get(chain.source), join_at(graph, node)
        sources: tuple[str, ...] = (node.input[0],)
        make: Callable[[Binarization], Kernel] | None
        if layer and (len(shape), shape[0]) == (layer.window.rank + 1, layer.channels):
            sources, make = (self._input(node),), partial(SubMacKernel, layer)
        elif join:
            sources = (
                self._input(join.layer),
                _planes(join.skip, 2) if join.skips_signs else join.skip,
            )
            make = partial(SubMacKernel, graph.layers[join.layer.output[0]], residual=join.residual)
        else:
            make = _real_conv(graph, node)
        if make is None or (after := _binarization(graph, chain, margin)) is None:
            return False

        self._in_place_of[chain.source] = KernelStep(sources, result, make(after))
        absorbed = [*chain.nodes, *([join.layer, *join.absorbed] if join else [])]
        self._absorbed.update(node.output[0] for node in absorbed)
        if join and join.skips_signs:
            self._skipped_as_signs[sources[1]] += 1
        elif join:
            source, kernel = (
                self._input(graph.producers[join.skip]),
                SubMacKernel(graph.layers[join.skip]),
            )
            self._in_place_of[join.skip] = KernelStep((source,), join.skip, kernel)
        return True


def _planes(value: str, rank: int) -> str:
    return f"{value}\0planes{rank}"


def fused_plan(graph: Graph) -> list[NodeProto | KernelStep]:
    return _Planner(graph).plan()
