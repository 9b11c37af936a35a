"""This module is the GPU back end. With TRITON_INTERPRET=1 it runs, slowly, on CPU tensors."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import BackendError, first_line, require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer, evaluate
from capmin_compiler.ops.window import Window
from capmin_compiler.runtime.backend import (
    Backend,
    Batch,
    Kernel,
    KernelFactory,
    KernelStep,
    Session,
    TrainableKernel,
)
from capmin_compiler.runtime.fusion.planner import Binarization, FusionPlanner
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.memo import WeightCache
from capmin_compiler.runtime.triton.launching import is_interpreted, shared_tuner
from capmin_compiler.runtime.triton.layer import TritonLayer
from capmin_compiler.runtime.triton.sessions import SessionFactory
from capmin_compiler.runtime.triton.signs import Binarizer


def _triton_device() -> torch.device:
    """Return Triton's active device, or raise a BackendError that says why there is none.

    This can fail even with a GPU, because Triton builds its launcher with a C compiler the first
    time that it uses the driver.
    """
    try:
        device: torch.device = triton.runtime.driver.active.get_active_torch_device()
    except Exception as error:  # Triton passes on any error from the compiler or the driver
        require(
            torch.cuda.is_available(),
            "The triton back end needs a GPU, and torch finds none. Use --backend cpu, or set"
            " TRITON_INTERPRET=1 to run the kernels slowly in Triton's interpreter.",
            BackendError,
        )
        raise BackendError(
            f"Triton cannot build its launcher ({first_line(error, 120)}). Install a C compiler and"
            " Python's headers (apt-get install gcc python3-dev), or use --backend cpu."
        ) from error
    return device


def _choose_device(index: int | None, rank: int) -> torch.device:
    """Return GPU `index`, by default the GPU for this `rank`, or the CPU if Triton runs there."""
    if is_interpreted() or _triton_device().type == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    require(
        0 <= (index or 0) < count,
        f"There is no GPU {index}. Give --device 0 to {count - 1}.",
        BackendError,
    )
    return torch.device("cuda", rank % count if index is None else index)


class _UnfusedLayer:
    """This callable runs one layer on the GPU from floats to floats, taking their signs first."""

    def __init__(self, layer: SubMacLayer, device: torch.device, tuner: Any) -> None:
        self._signs = Binarizer(layer, Binarization.of_sign([layer]), device)
        self._kernel = TritonLayer(layer, device, tuner)

    def flip(self, channels: Any, cells: Any, signs: Any) -> None:
        """Negate the weights at (`channels`, `cells`), whose new values are `signs`."""
        self._kernel.flip(channels, cells, signs)

    def __call__(self, x: torch.Tensor, batch: Batch) -> Any:
        return self._kernel(self._signs(x, batch), batch)


class _Planner(FusionPlanner):
    """This planner supplies the Triton kernels for a fused plan."""

    binarizer_pools = True

    def __init__(self, graph: Graph, device: torch.device, tuner: Any) -> None:
        super().__init__(graph)
        self._device = device
        self._tuner = tuner

    def binarizer(self, consumer: SubMacLayer, after: Binarization) -> Kernel:
        """Return a kernel that converts floats to the signs that the layer `consumer` takes."""
        return Binarizer(consumer, after, self._device)

    def analog(self, after: Binarization | None) -> KernelFactory:
        """Return a kernel factory whose kernels share packed weights while those do not change."""
        memos = WeightCache()
        return lambda layer: TritonLayer(layer, self._device, self._tuner, after, memos.of(layer))


class TritonBackend(Backend):
    """The Triton back end runs a model on one GPU.

    If no `device` is given, the processes of one host are assigned its GPUs round-robin by their
    `rank`. The kernels and onnxruntime share one CUDA stream, so the host waits only for a batch's
    outputs.
    """

    name = "triton"
    concurrent = False
    out_of_memory = (MemoryError, torch.OutOfMemoryError)

    def __init__(self, device: int | None = None, fuse: bool = True, rank: int = 0) -> None:
        self.device = _choose_device(device, rank)
        self._fuse = fuse
        self.is_slow = self.device.type != "cuda"
        self.tuner = None if is_interpreted() else shared_tuner()
        # Avoid the default stream: its handle is 0, which tells onnxruntime to create its own.
        self._stream = torch.cuda.Stream(self.device) if self.device.type == "cuda" else None  # type: ignore[no-untyped-call]
        self.sessions = SessionFactory(self.device, self._stream.cuda_stream if self._stream else 0)

    @property
    def hardware(self) -> str:
        """Describe the GPU, its compute capability and the version of its runtime."""
        if self.device.type != "cuda":
            return "no GPU: the kernels are interpreted"
        card = torch.cuda.get_device_properties(self.device)
        runtime = torch.version.cuda or torch.version.hip
        return f"{card.name}, capability {card.major}.{card.minor}, runtime {runtime}"

    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        """Return the default batch size, which is smaller for models with large inputs."""
        return 512 if graph.input_elements <= 4096 else 128

    def sub_mac(self, layer: SubMacLayer) -> TrainableKernel:
        """Return the unfused kernel of one layer, which maps floats to floats."""
        return _UnfusedLayer(layer, self.device, self.tuner)

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        """Return the steps in execution order, fused unless fusion is switched off."""
        return (
            _Planner(graph, self.device, self.tuner).plan() if self._fuse else super().plan(graph)
        )

    def session(self, model: ModelProto) -> tuple[Session, list[str]]:
        """Return a function that runs standard nodes on torch tensors, and its output types."""
        session = self.sessions.open(model)
        return session, session.output_types

    def running(self) -> AbstractContextManager[Any]:
        """Return a context manager that makes this back end's CUDA stream the current one."""
        return torch.cuda.stream(self._stream) if self._stream else nullcontext()

    def upload(self, array: NDArray[Any]) -> torch.Tensor:
        """Copy an array to the device, through pinned memory so that the copy is asynchronous."""
        tensor = torch.tensor(array)
        return tensor.pin_memory().to(self.device, non_blocking=True) if self._stream else tensor

    def wait(self) -> None:
        """Block until the GPU has finished all work queued on the current stream."""
        if self._stream:
            torch.cuda.current_stream(self.device).synchronize()

    def download(self, tensors: Sequence[torch.Tensor]) -> list[NDArray[Any]]:
        """Copy tensors to the host, wait for the copies, and return them as NumPy arrays."""
        copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
        self.wait()
        return [copy.numpy().copy() for copy in copies]  # results must not hold pinned memory

    def release_memory(self) -> None:
        """Free the memory that onnxruntime and torch hold in reserve."""
        self.sessions.release_memory()
        torch.cuda.empty_cache()


def self_check(backend: Backend) -> None:
    """Run a tiny padded, noisy convolution, and raise a BackendError if the result is wrong."""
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
    with backend.running():
        y = backend.sub_mac(layer)(backend.upload(x), Batch(0, len(x), Noise()))
        (found,) = backend.download([y])
    require(
        np.array_equal(found, evaluate(layer, x, Noise())),
        "its kernels disagree with the reference",
        BackendError,
    )
