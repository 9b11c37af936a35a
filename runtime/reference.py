"""This module is the plain NumPy back end, which defines what the fast ones must compute."""

from onnx import NodeProto

from capmin_compiler.ops.submac import Floats, SubMacLayer, evaluate
from capmin_compiler.runtime.backend import Backend, Batch, Kernel, KernelStep
from capmin_compiler.runtime.graph import Graph


class ReferenceBackend(Backend):
    """The reference back end computes each layer with `ops.submac.evaluate`, without fusion."""

    name = "reference"
    is_slow = True

    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        """Return the same small batch size for every plan."""
        return 16

    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        """Return a kernel that calls the reference arithmetic for this layer."""

        def run(x: Floats, batch: Batch) -> Floats:
            rows = layer.image_shape(x.shape)[0] * layer.geometry(x.shape).positions
            return evaluate(layer, x, batch.noise, batch.first_row(rows), batch.histogram(layer))

        return run
