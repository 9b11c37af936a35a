"""This module gives the fusion planner the CPU's kernels.

Besides analog layers and binarizers, the CPU can fuse a real-valued first Conv and a residual Add.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from onnx import NodeProto, TensorProto, numpy_helper

from capmin_compiler.ops.nodes import attributes_of, window_of
from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.runtime.backend import Batch, Kernel, KernelFactory, KernelStep, LayerStep
from capmin_compiler.runtime.cpu.layer import layer_maker
from capmin_compiler.runtime.cpu.packed_signs import Binarizer, PackedSigns, SignLayout
from capmin_compiler.runtime.cpu.real_conv import RealConvKernel
from capmin_compiler.runtime.cpu.residual_match import ResidualMatch, join_at
from capmin_compiler.runtime.fusion.planner import (
    Binarization,
    FusionPlanner,
    require_declared_shape,
    signs_of,
)
from capmin_compiler.runtime.graph import Graph

_MAX_REAL_CELLS = 256


def binarizer(consumer: SubMacLayer, after: Binarization) -> Kernel:
    """Return a kernel that turns floats into the packed signs that `consumer` takes."""

    @cache
    def of_size(channels: int, height: int, width: int) -> Binarizer:
        require_declared_shape(len(after.thresholds.low) in (1, channels), consumer)
        return Binarizer(SignLayout(channels, (height, width), after.margin), after.thresholds)

    def run(x: Floats, batch: Batch) -> PackedSigns:
        if after.flatten:
            return of_size(x.shape[1], 1, x[0, 0].size)(x, (len(x), x[0].size))
        return of_size(*consumer.image_shape(x.shape)[1:])(x, x.shape)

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

        Only a residual Add and a small real-valued Conv have such a kernel.
        """
        if join := join_at(self.graph, node):
            return partial(self._joined, join)
        if make := _real_conv(self.graph, node):
            return lambda after, result: KernelStep((node.input[0],), result, make(after))
        return None

    def _joined(self, join: ResidualMatch, after: Binarization, result: str) -> KernelStep:
        """Return the step that runs a layer with its residual Add, and plan its skip path."""
        self.absorbed.update(node.output[0] for node in (join.layer, *join.absorbed))
        skip = join.skip
        if join.skips_signs:
            skip = signs_of(skip, 2)
            self.skipped_as_signs[skip] += 1
        else:
            source = self.input_of(self.graph.producers[skip])
            make = layer_maker(None, as_skip=True)
            self.in_place_of[skip] = LayerStep((source,), skip, make, skip)
        sources = self.input_of(join.layer), skip
        return LayerStep(sources, result, layer_maker(after, join.residual), join.layer.output[0])
