"""The plain NumPy back end, which defines what the fast ones must compute."""

from onnx import NodeProto

from capmin_compiler.ops.submac import Floats, SubMacLayer, evaluate
from capmin_compiler.runtime.backend import Backend, Batch, Kernel, KernelStep
from capmin_compiler.runtime.graph import Graph


class ReferenceBackend(Backend):
    name = "reference"
    is_slow = True

    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        return 16

    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        def run(x: Floats, batch: Batch) -> Floats:
            rows = layer.image_shape(x.shape)[0] * layer.geometry(x.shape).positions
            return evaluate(layer, x, batch.noise, batch.first_row(rows), batch.histogram(layer))

        return run
