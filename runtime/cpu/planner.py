"""This module gives the fusion planner the CPU's kernels.

Besides analog layers and binarizers, the CPU can fuse a real-valued first Conv and elementwise
nodes.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from onnx import NodeProto, TensorProto, numpy_helper

from capmin_compiler.ops.nodes import attributes_of, window_of
from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.runtime.backend import Batch, Kernel, KernelFactory, KernelStep
from capmin_compiler.runtime.cpu.elementwise.program import SignOutput
from capmin_compiler.runtime.cpu.elementwise.regions import with_regions
from capmin_compiler.runtime.cpu.layer import layer_maker
from capmin_compiler.runtime.cpu.packed_signs import Binarizer, PackedSigns, SignLayout
from capmin_compiler.runtime.cpu.real_conv import RealConvKernel
from capmin_compiler.runtime.fusion.planner import (
    Binarization,
    FusionPlanner,
    require_declared_shape,
)
from capmin_compiler.runtime.graph import Graph

_MAX_REAL_CELLS = 256


def binarizer(consumer: SubMacLayer, after: Binarization, channels_last: bool = False) -> Kernel:
    """Return a kernel that turns floats into the packed signs that `consumer` takes.

    With `channels_last`, it reads fastest from floats that lie so in memory.
    """

    @cache
    def of_size(channels: int, height: int, width: int) -> Binarizer:
        require_declared_shape(len(after.thresholds.low) in (1, channels), consumer)
        return Binarizer(
            SignLayout(channels, (height, width), after.margin), after.thresholds, channels_last
        )

    def run(x: Floats, batch: Batch) -> PackedSigns:
        if after.flatten:
            return of_size(x.shape[1], 1, x[0, 0].size)(x, (len(x), x[0].size))
        floats = np.moveaxis(x, 1, -1) if channels_last else x
        return of_size(*consumer.image_shape(x.shape)[1:])(floats, x.shape)

    return run


def _real_conv(graph: Graph, node: NodeProto) -> Callable[[Binarization], Kernel] | None:
    """Return a function that builds this node's fused kernel, or None if there is none.

    The node must be a small Conv, and the kernel must match onnxruntime bit for bit on random
    inputs.
    """
    shape = graph.sample_shape(node.input[0])
    attributes = attributes_of(node)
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
    weights = arrays[0]
    bias = arrays[1] if len(arrays) > 1 else np.zeros(len(arrays[0]), np.float32)
    window = window_of({"kernel_shape": weights.shape[2:]} | attributes)
    found = RealConvKernel(weights, bias, window, shape, None)(probe)
    if isinstance(found, PackedSigns) or not np.array_equal(found, expected):
        return None
    return lambda after: RealConvKernel(weights, bias, window, shape, after)


class CpuPlanner(FusionPlanner):
    """This planner cuts a graph into fused CPU kernels and standard nodes."""

    def binarizer(self, consumer: SubMacLayer, after: Binarization) -> Kernel:
        """Return a kernel that turns floats into the packed signs that `consumer` takes."""
        return binarizer(consumer, after)

    def analog(self, after: Binarization | None) -> KernelFactory:
        """Return a function that builds an analog layer's kernel, with `after` fused into it."""
        return layer_maker(after)

    def digital(self, node: NodeProto) -> Callable[[Binarization, str], KernelStep] | None:
        """Return a function that plans this node as a fused kernel, or None if there is none.

        Only a small real-valued Conv has such a kernel.
        """
        if make := _real_conv(self.graph, node):
            return lambda after, result: KernelStep((node.input[0],), result, make(after))
        return None

    def plan(self) -> list[NodeProto | KernelStep]:
        """Return the fused steps, with the elementwise nodes that remain gathered into regions."""
        items = super().plan()
        sources = {x.result: x.sources[0] for x in items if isinstance(x, KernelStep)}
        outputs = {}
        for node in self.graph.nodes:
            layer = self.graph.layers.get(node.output[0])
            if layer and (after := self.binarizations.get(name := self.input_of(node))):
                source, shape = sources[name], self.graph.sample_shape(node.input[0]) or ()
                own = self.graph.sample_shape(source) or (1,)
                # A matrix product over more than two axes has several images in each sample.
                if len(shape) == layer.window.rank + 1 and math.prod(own) == math.prod(shape):
                    channels, *size = (own[0], math.prod(own[1:])) if after.flatten else shape
                    height, width = (1, 1, *size)[-2:]
                    layout = SignLayout(channels, (height, width), after.margin)
                    outputs[name] = SignOutput(source, after.thresholds, layout, shape)
        return with_regions(self.graph, items, outputs, partial(layer_maker, None, as_rows=True))
