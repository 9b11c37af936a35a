"""The GPU back end. Under TRITON_INTERPRET=1 the same code runs, slowly, on CPU tensors."""

from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray
from onnx import ModelProto

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer, evaluate
from capmin_compiler.ops.window import Window
from capmin_compiler.runtime.backend import Backend, Batch, Session, Tunable
from capmin_compiler.runtime.triton.layer import TritonLayer, shared_tuner
from capmin_compiler.runtime.triton.sessions import Sessions


def _choose_device(index: int | None) -> torch.device:
    if triton.knobs.runtime.interpret:
        return torch.device("cpu")
    require(
        torch.cuda.is_available(),
        "The triton back end needs a GPU, and torch finds none. Use --backend cpu, or set"
        " TRITON_INTERPRET=1 to run the kernels slowly in Triton's interpreter.",
        BackendError,
    )
    count = torch.cuda.device_count()
    require(
        0 <= (index or 0) < count,
        f"There is no GPU {index}. Give --device 0 to {count - 1}.",
        BackendError,
    )
    return torch.device("cuda", index or 0)


class TritonBackend(Backend):
    name = "triton"
    concurrent = False
    out_of_memory = (MemoryError, torch.OutOfMemoryError)

    def __init__(self, device: int | None = None) -> None:
        self.device = _choose_device(device)
        self._sessions = Sessions(self.device)

    def batch_size(self, sample_elements: int) -> int:
        return 512 if sample_elements <= 4096 else 128

    def sub_mac(self, layer: SubMacLayer) -> Tunable:
        tuner = shared_tuner() if self.device.type == "cuda" else None
        return TritonLayer(layer, self.device, tuner)

    def session(self, model: ModelProto) -> tuple[Session, list[str]]:
        session = self._sessions.open(model)
        return session, session.output_types

    def upload(self, array: NDArray[Any]) -> torch.Tensor:
        return torch.tensor(array, device=self.device)

    def download(self, tensor: torch.Tensor) -> NDArray[Any]:
        return tensor.to("cpu", copy=True).numpy()


def self_check(backend: Backend) -> None:
    """Run one tiny padded, noisy convolution against the reference."""
    rng = np.random.default_rng(0)
    layer = SubMacLayer(
        name="self-check",
        index=0,
        weights=rng.choice(np.array([-1, 1], np.int8), (5, 45)),
        scale=rng.random(5, np.float32),
        bias=rng.random(5, np.float32),
        readout=Readout(rng.dirichlet(np.ones(4), 33), [12, 15.5, 17, 20]),
        window=Window((3, 3), pads=(1, 1, 1, 1)),
    )
    x = rng.integers(-1, 2, (2, 5, 4, 4)).astype(np.float32)
    found = backend.download(backend.sub_mac(layer)(backend.upload(x), Batch(0, len(x), Noise())))
    require(
        np.array_equal(found, evaluate(layer, x, Noise())),
        "its kernels disagree with the reference",
        BackendError,
    )
