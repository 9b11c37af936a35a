"""The plain NumPy back end, which defines what the fast ones must compute."""

from capmin_compiler.ops.submac import Floats, SubMacLayer, evaluate
from capmin_compiler.runtime.backend import Backend, Batch, Kernel


class ReferenceBackend(Backend):
    name = "reference"

    def batch_size(self, sample_elements: int) -> int:
        return 16

    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        def run(x: Floats, batch: Batch) -> Floats:
            rows = layer.image_shape(x.shape)[0] * layer.geometry(x.shape).positions
            return evaluate(layer, x, batch.noise, batch.first_row(rows), batch.histogram(layer))

        return run
