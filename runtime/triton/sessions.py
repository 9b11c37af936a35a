"""Standard nodes on torch tensors, through onnxruntime's I/O binding and without host copies."""

import warnings
from collections.abc import Sequence
from typing import Any

import onnxruntime
import torch
from onnx import ModelProto
from torch.utils.dlpack import from_dlpack

from capmin_compiler.ops.errors import CapminWarning, ModelError
from capmin_compiler.ops.standard import Provider, onnxruntime_errors, open_session

_CUDA = "CUDAExecutionProvider"
_HOST = torch.device("cpu")


def cuda_providers(device: torch.device) -> list[Provider]:
    """TF32 would flip thresholds, and timing cuDNN's algorithms would vary the rounding by run."""
    options = {
        "device_id": str(device.index),
        "use_tf32": "0",
        "cudnn_conv_algo_search": "HEURISTIC",
    }
    return [(_CUDA, options), "CPUExecutionProvider"]


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()


class BoundSession:
    """Runs on `where`, and takes and gives tensors on `device`."""

    def __init__(
        self, session: Any, model: ModelProto, where: torch.device, device: torch.device
    ) -> None:
        self._session, self._where, self._device = session, where, device
        self._inputs = [
            (value.name, value.type.tensor_type.elem_type) for value in model.graph.input
        ]
        self._outputs = [output.name for output in session.get_outputs()]
        self.output_types: list[str] = [output.type for output in session.get_outputs()]

    def __call__(self, inputs: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        place = (self._where.type, self._where.index or 0)
        tensors = [tensor.to(self._where).contiguous() for tensor in inputs]
        with onnxruntime_errors():
            binding = self._session.io_binding()
            for (name, element_type), tensor in zip(self._inputs, tensors, strict=True):
                binding.bind_input(
                    name, *place, element_type, list(tensor.shape), tensor.data_ptr()
                )
            for name in self._outputs:
                binding.bind_output(name, *place)
            # onnxruntime has a stream of its own: each side waits for the other's work.
            _synchronise(self._where)
            self._session.run_with_iobinding(binding)
            binding.synchronize_outputs()
            outputs = [from_dlpack(value.__dlpack__()) for value in binding.get_outputs()]
        # DLPack may carry a bool as a byte.
        typed = (
            y.view(torch.bool) if kind == "tensor(bool)" else y
            for y, kind in zip(outputs, self.output_types, strict=True)
        )
        return [y.to(self._device) for y in typed]


class Sessions:
    """Opens sessions on the device, or on the CPU with one warning if its provider is missing."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._on_device = device.type == "cuda"

    def _try_device(self, model: ModelProto) -> Any:
        if _CUDA not in onnxruntime.get_available_providers():
            return None
        try:
            session = open_session(model, cuda_providers(self._device))
        except ModelError:
            return None  # if the model is at fault, the CPU session says so
        # A provider whose libraries do not load is dropped without an error.
        return session if _CUDA in session.get_providers() else None

    def open(self, model: ModelProto) -> BoundSession:
        if self._on_device and (session := self._try_device(model)):
            return BoundSession(session, model, self._device, self._device)
        session = open_session(model)
        if self._on_device:
            self._on_device = False
            warnings.warn(
                "onnxruntime's CUDA provider is not usable, so the digital layers run on the CPU."
                " It needs onnxruntime-gpu built for the same CUDA version as torch.",
                CapminWarning,
                stacklevel=2,
            )
        return BoundSession(session, model, _HOST, self._device)
