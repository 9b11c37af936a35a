"""Plans a back end's steps, keeping activations as signs between layers where it can."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.ops.window import Geometry, Pair, Shape, Window
from capmin_compiler.runtime.backend import Batch, Kernel, KernelStep, LayerStep, Maker
from capmin_compiler.runtime.chains import Chain, Link, chain_before, has_one_use
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.thresholds import Thresholds, chain_of, directions, find_thresholds


@dataclass(frozen=True)
class Binarization:
    """What follows a layer: negate by `flips`, max-pool, threshold, and perhaps flatten.

    The layers that take the signs reach `margin` beyond them.
    """

    thresholds: Thresholds
    margin: Pair
    flatten: bool = False
    flips: Floats = field(default_factory=lambda: np.ones(1, np.float32))
    pool: Window | None = None

    @classmethod
    def of_sign(cls, consumers: list[SubMacLayer]) -> "Binarization":
        return cls(Thresholds.of_sign(), _margin_for(consumers))


def require_declared_shape(fits: bool, layer: SubMacLayer) -> None:
    """The kernels check no bounds, so their hosts must."""
    require(
        fits,
        f"The input of layer {layer.name!r} does not have the shape that the model declares."
        " Compile the source model again.",
        ModelError,
    )


def _margin_for(layers: list[SubMacLayer]) -> Pair:
    reach = max(layer.window.reach for layer in layers)
    return reach * (layers[0].window.rank == 2), reach


def pooled(size: Shape, after: Binarization | None) -> tuple[NDArray[np.int64], Pair]:
    """The position that each [output, tap] of the pooling takes, and the output's size.

    A tap on the padding repeats one inside, which leaves the maximum as it is.
    """
    pool: Geometry = (after.pool if after and after.pool else Window((1,) * len(size))).on(size)
    axes = []
    for axis in (0, 1):
        starts = np.arange(pool.output[axis])[:, None] * pool.strides[axis] - pool.before[axis]
        axes.append(np.clip(starts + np.arange(pool.kernel[axis]), 0, pool.size[axis] - 1))
    y, x = axes
    positions = y[:, None, :, None] * pool.size[1] + x[None, :, None, :]
    return positions.reshape(pool.positions, -1), pool.output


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


def _counting_apart(fused: Maker, plain: Maker) -> Maker:
    """For a pooling that drops or repeats positions, whose levels must each count once."""

    def make(layer: SubMacLayer) -> Callable[..., Any]:
        compute, count = fused(layer), plain(layer)

        def run(signs: Any, batch: Batch, *others: Any) -> Any:
            if batch.histograms is not None:
                count(signs, batch)
            return compute(signs, replace(batch, histograms=None), *others)

        return run

    return make


def signs_of(value: str, rank: int) -> str:
    """The name of a value's signs, as layers with windows of this rank take them."""
    return f"{value}\0signs{rank}"


class Planner(ABC):
    """A back end's subclass supplies the kernels. Nodes are known by their first output."""

    binarizer_pools = False

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.absorbed: set[str] = set()
        self.in_place_of: dict[str, KernelStep] = {}
        self.skipped_as_signs: Counter[str] = Counter()
        self._binarizers: dict[str, KernelStep] = {}
        self._layers: dict[tuple[str, int], list[SubMacLayer]] = defaultdict(list)
        for node in graph.nodes:
            if layer := graph.layers.get(node.output[0]):
                self._layers[node.input[0], layer.window.rank].append(layer)

    @abstractmethod
    def binarizer(self, consumer: SubMacLayer, after: Binarization) -> Kernel:
        """From floats to the signs that `consumer` takes."""

    @abstractmethod
    def analog(self, after: Binarization | None) -> Maker:
        """From signs to the next signs, or else to floats as ONNX lays them out."""

    def digital(self, node: NodeProto) -> Callable[[Binarization, str], KernelStep] | None:
        """If a kernel can run this standard node too, what plans it, given its result's name."""
        return None

    def plan(self) -> list[NodeProto | KernelStep]:
        # Backwards, since signs need no floats once the skip connection that takes them is fused.
        for value, rank in reversed(self._layers):
            self._feed(value, rank)
        items: list[NodeProto | KernelStep] = []
        for node in (node for node in self.graph.nodes if node.output[0] not in self.absorbed):
            name, step = node.output[0], self.in_place_of.get(node.output[0])
            if step is None and name in self.graph.layers:
                step = LayerStep((self.input_of(node),), name, self.analog(None), name)
            sources = step.sources if step else ()
            items += [self._binarizers.pop(name) for name in sources if name in self._binarizers]
            items.append(step or node)
        return items

    def input_of(self, node: NodeProto) -> str:
        return signs_of(node.input[0], self.graph.layers[node.output[0]].window.rank)

    def _feed(self, value: str, rank: int) -> None:
        """Plan how the signs of `value` come about for its layers with windows of this rank."""
        graph, layers, result = self.graph, self._layers[value, rank], signs_of(value, rank)
        margin, users = _margin_for(layers), len(layers) + self.skipped_as_signs[result]
        chain, after = Chain(value), None
        alone = len(graph.consumers[value]) == users and value not in graph.outputs
        # A matrix product over more than two axes has its channels last, not second.
        if alone and len(graph.sample_shape(value) or ()) == rank + 1:
            chain = chain_before(graph, value, with_pool=True)
            if chain.nodes and self._fuse(chain, result, margin):
                return
            chain = chain_before(graph, value, self.binarizer_pools)
            after = _binarization(graph, chain, margin)
        if after is None:
            chain, after = Chain(value), Binarization.of_sign(layers)
        self.absorbed.update(node.output[0] for node in chain.nodes)
        kernel = self.binarizer(layers[0], after)
        self._binarizers[result] = KernelStep((chain.source,), result, kernel)

    def _fuse(self, chain: Chain, result: str, margin: Pair) -> bool:
        """Let the node that starts the chain run all of it, if there is a kernel for it."""
        graph, name = self.graph, chain.source
        node, shape = graph.producers.get(name), graph.sample_shape(name)
        if node is None or shape is None or not has_one_use(graph, name):
            return False
        layer = graph.layers.get(name)
        analog = layer and (len(shape), shape[0]) == (layer.window.rank + 1, layer.channels)
        digital = None if analog else self.digital(node)
        if not (analog or digital) or (after := _binarization(graph, chain, margin)) is None:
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
