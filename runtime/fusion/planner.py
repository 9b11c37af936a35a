"""This module plans a back end's steps so that activations stay signs between layers if possible.

The ops between two analog layers are replaced by thresholds and fused into the kernel of the first,
which then writes signs instead of floats. Where that is not possible, a separate kernel, the
*binarizer*, converts floats to signs.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.ops.window import Geometry, Pair, Shape, Window
from capmin_compiler.runtime.backend import Batch, Kernel, KernelFactory, KernelStep, LayerStep
from capmin_compiler.runtime.fusion.chains import Chain, ChainNode, chain_before, has_one_use
from capmin_compiler.runtime.fusion.thresholds import (
    Thresholds,
    chain_of,
    directions,
    find_thresholds,
)
from capmin_compiler.runtime.graph import Graph


@dataclass(frozen=True)
class Binarization:
    """A binarization describes how floats become signs: negate, max-pool, threshold and flatten.

    Attributes:
        thresholds: The thresholds of each channel.
        margin: How far, as (rows, columns), the next layers' windows extend beyond the signs.
        flatten: Whether each sample's signs are flattened into a vector.
        flips: A factor of +1 or -1 for each channel, applied before the pooling.
        pool: The window of the max-pooling, if there is one.
    """

    thresholds: Thresholds
    margin: Pair
    flatten: bool = False
    flips: Floats = field(default_factory=lambda: np.ones(1, np.float32))
    pool: Window | None = None

    @classmethod
    def of_sign(cls, consumers: list[SubMacLayer]) -> "Binarization":
        """Return the binarization that only takes the sign of each value for these layers."""
        return cls(Thresholds.of_sign(), _margin_for(consumers))


def require_declared_shape(fits: bool, layer: SubMacLayer) -> None:
    """Raise a ModelError unless the layer's input `fits` the shape that the model declares.

    The kernels do not check bounds, so the code that launches them must.
    """
    require(
        fits,
        f"The input of layer {layer.name!r} does not have the shape that the model declares."
        " Compile the source model again.",
        ModelError,
    )


def _margin_for(layers: list[SubMacLayer]) -> Pair:
    """Return how far, as (rows, columns), the layers' windows can extend beyond their input."""
    reach = max(layer.window.reach for layer in layers)
    return reach * (layers[0].window.rank == 2), reach


def pooled(size: Shape, after: Binarization | None) -> tuple[NDArray[np.int64], Pair]:
    """Return the input position of each [output, tap] of the pooling, and the output's size.

    A tap is one element of the pooling window. A tap on the padding repeats a position inside the
    input, which does not change the maximum. Without pooling, each output has one tap.
    """
    pool: Geometry = (after.pool if after and after.pool else Window((1,) * len(size))).on(size)
    axes = []
    for axis in (0, 1):
        starts = np.arange(pool.output[axis])[:, None] * pool.strides[axis] - pool.before[axis]
        axes.append(np.clip(starts + np.arange(pool.kernel[axis]), 0, pool.size[axis] - 1))
    y, x = axes
    positions = y[:, None, :, None] * pool.size[1] + x[None, :, None, :]
    return positions.reshape(pool.positions, -1), pool.output


def binarization_of(graph: Graph, chain: Chain, margin: Pair) -> Binarization | None:
    """Return the binarization equivalent to a chain, or None if no thresholds can be found."""
    shape = graph.sample_shape(chain.source) or (1,)
    channels = shape[0] if chain.per_channel or chain.pool else 1

    def function(links: list[ChainNode]) -> Callable[[Floats], Floats]:
        nodes = [link.node for link in links]
        wiring = [link.source for link in links]
        return chain_of(graph, nodes, wiring, len(shape) + 1)

    # In channels where the ops before the pool are decreasing, the pool selects the smallest input.
    # Negating those channels turns that into a maximum.
    flips = directions(function(chain.before), channels)
    whole = function(chain.before + chain.after)
    thresholds = find_thresholds(lambda x: whole(x * flips), channels)
    if thresholds is None:
        return None
    return Binarization(thresholds, margin, chain.flatten, flips, chain.pool)


def _counting_apart(fused: KernelFactory, plain: KernelFactory) -> KernelFactory:
    """Return a kernel factory that computes with `fused` but counts levels with `plain`.

    This is needed if the fused pooling skips or repeats positions, because the histogram must count
    the levels of each position exactly once.
    """

    def make(layer: SubMacLayer) -> Callable[..., Any]:
        compute = fused(layer)
        count = plain(layer)

        def run(signs: Any, batch: Batch) -> Any:
            if batch.histograms is not None:
                count(signs, batch)
            return compute(signs, replace(batch, histograms=None))

        return run

    return make


def signs_of(value: str, rank: int) -> str:
    """Return the name of the tensor with a value's signs, for layers with windows of this rank."""
    return f"{value}\0signs{rank}"


class FusionPlanner(ABC):
    """A FusionPlanner decides which nodes of a graph are fused into which kernels.

    Its aim is that analog layers pass each other signs instead of floats. Where they cannot, a
    separate kernel, the *binarizer*, converts floats to signs.

    Each fast back end has a subclass that supplies the kernels. A node is identified by the name of
    its first output.

    Attributes:
        binarizer_pools: Whether the back end's binarizer can also max-pool.
        graph: The graph to plan.
        absorbed: The nodes that have been fused into some kernel and no longer run on their own.
        in_place_of: The fused step that replaces a node.
        binarizations: What each separate binarizer does, by the name of its result.
    """

    binarizer_pools = False

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.absorbed: set[str] = set()
        self.in_place_of: dict[str, KernelStep] = {}
        self.binarizations: dict[str, Binarization] = {}
        self._binarizers: dict[str, KernelStep] = {}
        self._layers: dict[tuple[str, int], list[SubMacLayer]] = defaultdict(list)
        for node in graph.nodes:
            if layer := graph.layers.get(node.output[0]):
                self._layers[node.input[0], layer.window.rank].append(layer)

    @abstractmethod
    def binarizer(self, consumer: SubMacLayer, after: Binarization) -> Kernel:
        """Return a kernel that converts floats to the signs that the layer `consumer` takes."""

    @abstractmethod
    def analog(self, after: Binarization | None) -> KernelFactory:
        """Return the kernel factory for an analog layer that takes signs.

        With `after`, its kernels output the next signs. Otherwise they output floats in ONNX's
        layout.
        """

    def digital(self, node: NodeProto) -> Callable[[Binarization, str], KernelStep] | None:
        """Return a function that plans a fused step for a standard node, or None without a kernel.

        The function takes the binarization that follows the node and the name of the step's result.
        """
        return None

    def plan(self) -> list[NodeProto | KernelStep]:
        """Return the kernel steps and the remaining standard nodes in execution order."""
        for value, rank in self._layers:
            self._feed(value, rank)
        items: list[NodeProto | KernelStep] = []
        for node in (node for node in self.graph.nodes if node.output[0] not in self.absorbed):
            name = node.output[0]
            step = self.in_place_of.get(node.output[0])
            if step is None and name in self.graph.layers:
                step = LayerStep((self.input_of(node),), name, self.analog(None), name)
            sources = step.sources if step else ()
            items += [self._binarizers.pop(name) for name in sources if name in self._binarizers]
            items.append(step or node)
        return items

    def input_of(self, node: NodeProto) -> str:
        """Return the name of the tensor of signs that an analog layer's node reads."""
        return signs_of(node.input[0], self.graph.layers[node.output[0]].window.rank)

    def _feed(self, value: str, rank: int) -> None:
        """Plan the step that produces the signs of `value` for layers with windows of this rank."""
        graph = self.graph
        layers = self._layers[value, rank]
        result = signs_of(value, rank)
        margin = _margin_for(layers)
        chain = Chain(value)
        after = None
        alone = len(graph.consumers[value]) == len(layers) and value not in graph.outputs
        # A matrix product over more than two axes has its channels last, not second.
        if alone and len(graph.sample_shape(value) or ()) == rank + 1:
            chain = chain_before(graph, value, with_pool=True)
            if chain.nodes and self._fuse(chain, result, margin):
                return
            chain = chain_before(graph, value, self.binarizer_pools)
            after = binarization_of(graph, chain, margin)
        if after is None:
            chain = Chain(value)
            after = Binarization.of_sign(layers)
        self.absorbed.update(node.output[0] for node in chain.nodes)
        kernel = self.binarizer(layers[0], after)
        self.binarizations[result] = after
        self._binarizers[result] = KernelStep((chain.source,), result, kernel)

    def _fuse(self, chain: Chain, result: str, margin: Pair) -> bool:
        """Fuse the chain into the node that produces its input, and return whether that worked."""
        graph = self.graph
        name = chain.source
        node = graph.producers.get(name)
        shape = graph.sample_shape(name)
        if node is None or shape is None or not has_one_use(graph, name):
            return False
        layer = graph.layers.get(name)
        analog = layer and (len(shape), shape[0]) == (layer.window.rank + 1, layer.channels)
        digital = None if analog else self.digital(node)
        if not (analog or digital) or (after := binarization_of(graph, chain, margin)) is None:
            return False
        if digital:
            step = digital(after, result)
        else:
            step = LayerStep((self.input_of(node),), result, self.analog(after), name)
        taken = np.sort(pooled(shape[1:], after)[0], axis=None) if after.pool else None
        uneven = taken is not None and not np.array_equal(taken, np.arange(np.prod(shape[1:])))
        if uneven and isinstance(step, LayerStep):
            step = replace(step, kernel=_counting_apart(step.kernel, self.analog(None)))
        self.in_place_of[name] = step
        self.absorbed.update(node.output[0] for node in chain.nodes)
        return True
