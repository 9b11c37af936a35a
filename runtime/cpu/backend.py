"""This module defines the CPU back end, which `auto` selects when there is no GPU."""

import math
from typing import Any

from onnx import NodeProto

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import (
    Backend,
    KernelStep,
    LayerStep,
    ListStep,
    TrainableKernel,
)
from capmin_compiler.runtime.cpu.elementwise.regions import ROWS
from capmin_compiler.runtime.cpu.machine import host
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, PackedSigns
from capmin_compiler.runtime.cpu.planner import CpuPlanner
from capmin_compiler.runtime.cpu.sample_parallel.bits import as_bits, slab_size
from capmin_compiler.runtime.cpu.sample_parallel.layer import has_sliceable_shape
from capmin_compiler.runtime.cpu.unfused import UnfusedLayer
from capmin_compiler.runtime.executor import available_cores
from capmin_compiler.runtime.graph import Graph

_MOST_FLOATS_IN_A_SLAB = 2**23
_USUAL_INPUTS = 3


class CpuBackend(Backend):
    """This back end runs analog layers with vector kernels compiled for the host CPU.

    With `fuse` on, activations stay signs between layers. With it off, every layer takes and
    returns floats. The results are the same.
    """

    name = "cpu"

    def __init__(self, fuse: bool = True) -> None:
        self._fuse = fuse

    @property
    def hardware(self) -> str:
        """Describe the cores and the vector width, for a report."""
        return f"{available_cores()} cores of {host().cpu}, {slab_size()}-bit vectors"

    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        """Return the default batch size for this plan.

        It is one slab (as many samples as a vector has bits) if a layer can use the sample-parallel
        kernel and the plan has no large float tensors. Otherwise, small samples get a larger batch
        to amortise Python's overhead, and large ones a smaller batch that stays in the cache.
        """
        results = (x.results if isinstance(x, KernelStep) else x.output[:1] for x in plan)
        made = [name.removesuffix(ROWS) for names in results for name in names]
        floats = [math.prod(graph.sample_shape(name) or ()) for name in made]
        for item in plan:  # a sum of many bit planes needs them all in memory at once
            if isinstance(item, ListStep):
                shapes = (graph.sample_shape(name.removesuffix(ROWS)) for name in item.sources)
                floats.append(sum(math.prod(shape or ()) for shape in shapes) // _USUAL_INPUTS)
        slices = any(
            item.result != item.layer and has_sliceable_shape(graph.layers[item.layer])
            for item in plan
            if isinstance(item, LayerStep)
        )
        if slices and max(graph.input_elements, *floats) * slab_size() <= _MOST_FLOATS_IN_A_SLAB:
            return slab_size()
        return SAMPLES * (4 if graph.input_elements <= 1024 else 1)

    def kept(self, tensor: Any) -> tuple[Any, int]:
        """Return the tensor in its smallest form for reuse in later runs, and its size in bytes."""
        if not isinstance(tensor, PackedSigns):
            return super().kept(tensor)
        bits = as_bits(tensor)
        if bits and bits.nbytes < tensor.data.nbytes:
            return bits, bits.nbytes
        return tensor, tensor.data.nbytes

    def sub_mac(self, layer: SubMacLayer) -> TrainableKernel:
        """Return a kernel that runs the layer from floats to floats."""
        return UnfusedLayer(layer)

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        """Return the graph's steps in running order, fused unless `fuse` is off."""
        return CpuPlanner(graph).plan() if self._fuse else super().plan(graph)
