"""The back end that `auto` picks without a GPU."""

from onnx import NodeProto

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Backend, Kernel, KernelStep
from capmin_compiler.runtime.cpu.fusion import binarizer, fused_plan, margin_for, to_floats
from capmin_compiler.runtime.cpu.planes import SAMPLES
from capmin_compiler.runtime.cpu.walk import Binarization
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.thresholds import Thresholds


class CpuBackend(Backend):
    """With `fuse` off, every layer takes and gives floats. The results are the same."""

    name = "cpu"

    def __init__(self, fuse: bool = True) -> None:
        self._fuse = fuse

    def batch_size(self, sample_elements: int) -> int:
        """Small samples need a larger batch to pay for Python; large ones should stay in cache."""
        return SAMPLES * (4 if sample_elements <= 1024 else 1)

    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        signs = binarizer(layer, Binarization(Thresholds.of_sign(), margin_for([layer])))
        kernel = to_floats(layer)
        return lambda x, batch: kernel(signs(x, batch), batch)

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        return fused_plan(graph) if self._fuse else super().plan(graph)
