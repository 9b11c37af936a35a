"""The back end that `auto` picks without a GPU."""

from typing import Any

from onnx import NodeProto

from capmin_compiler.ops.submac import Floats, SubMacLayer
from capmin_compiler.runtime.backend import Backend, Batch, KernelStep, Tunable
from capmin_compiler.runtime.cpu.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.fusion import binarizer, fused_plan, margin_for
from capmin_compiler.runtime.cpu.layer import SubMacKernel
from capmin_compiler.runtime.cpu.planes import SAMPLES
from capmin_compiler.runtime.cpu.walk import Binarization
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.thresholds import Thresholds


class _Unfused:
    def __init__(self, layer: SubMacLayer) -> None:
        self._signs = binarizer(layer, Binarization(Thresholds.of_sign(), margin_for([layer])))
        self._kernel = SubMacKernel(layer)

    def flip(self, channels: Any, cells: Any, signs: Any) -> None:
        self._kernel.flip(channels, cells)

    def __call__(self, x: Floats, batch: Batch) -> Floats:
        y = self._kernel(self._signs(x, batch), batch)
        assert isinstance(y, ChannelsLast)
        return y.channels_first()


class CpuBackend(Backend):
    """With `fuse` off, every layer takes and gives floats. The results are the same."""

    name = "cpu"

    def __init__(self, fuse: bool = True) -> None:
        self._fuse = fuse

    def batch_size(self, sample_elements: int) -> int:
        """Small samples need a larger batch to pay for Python; large ones should stay in cache."""
        return SAMPLES * (4 if sample_elements <= 1024 else 1)

    def sub_mac(self, layer: SubMacLayer) -> Tunable:
        return _Unfused(layer)

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        return fused_plan(graph) if self._fuse else super().plan(graph)
