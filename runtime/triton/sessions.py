"""This module runs standard ONNX nodes on torch tensors.

It uses onnxruntime's I/O binding, which avoids copies to the host.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np
import onnxruntime
import torch
from onnx import ModelProto, parser
from torch.utils.dlpack import from_dlpack

from capmin_compiler.ops.errors import CapminError, CapminWarning, ModelError, first_line
from capmin_compiler.ops.standard import (
    Provider,
    arena_settings,
    onnxruntime_errors,
    open_session,
    shrink_arena,
)

_CUDA = "CUDAExecutionProvider"
_HOST = torch.device("cpu")
_CUDA_MAJOR = "13"

# This model tests the CUDA provider. The Conv node loads cuDNN, which happens only at its first
# run. The Where node needs machine code for this GPU in onnxruntime's wheel, because the wheel has
# no PTX that could be compiled for a newer card.
_PROBE = """
<ir_version: 8, opset_import: ["": 17]>
probe (float[1, 1, 2, 2] x) => (float[1, 1, 2, 2] y) <float[1, 1, 1, 1] w = {2}, float zero = {0}>
{
    doubled = Conv(x, w)
    positive = Greater(x, zero)
    y = Where(positive, doubled, x)
}
"""


def cuda_providers(device: torch.device, stream: int) -> list[Provider]:
    """Return onnxruntime's providers for running on this GPU and stream, with a CPU fallback.

    TF32 is off because its rounding would move values across thresholds. cuDNN's algorithms are
    chosen by heuristic, because choosing them by timing would vary the rounding from run to run.
    """
    options = {
        "device_id": str(device.index),
        "user_compute_stream": str(stream),
        "use_tf32": "0",
        "cudnn_conv_algo_search": "HEURISTIC",
    }
    return [(_CUDA, options), "CPUExecutionProvider"]


@cache
def _share_arena(index: int) -> None:
    """Register one memory arena for all sessions on GPU `index` to share."""
    memory = onnxruntime.OrtMemoryInfo(
        "Cuda",
        onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR,
        index,
        onnxruntime.OrtMemType.DEFAULT,
    )
    with suppress(ModelError), onnxruntime_errors():  # fails if the program already registered one
        onnxruntime.create_and_register_allocator_v2(_CUDA, memory, {}, arena_settings())


class BoundSession:
    """A bound session runs an onnxruntime session directly on torch tensors.

    The session computes on the device `where`. Its inputs and outputs are on `device`.
    """

    def __init__(
        self, session: Any, model: ModelProto, where: torch.device, device: torch.device
    ) -> None:
        self._session = session
        self._where = where
        self._device = device
        self._options = onnxruntime.RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        self._inputs = [
            (value.name, value.type.tensor_type.elem_type) for value in model.graph.input
        ]
        self._outputs = [output.name for output in session.get_outputs()]
        self.output_types: list[str] = [output.type for output in session.get_outputs()]

    def __call__(self, inputs: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Run the session on these inputs and return its outputs."""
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
            self._session.run_with_iobinding(binding, self._options)
            outputs = [from_dlpack(value.__dlpack__()) for value in binding.get_outputs()]
        # DLPack may carry a bool as a byte.
        typed = (
            y.view(torch.bool) if kind == "tensor(bool)" else y
            for y, kind in zip(outputs, self.output_types, strict=True)
        )
        return [y.to(self._device) for y in typed]


class SessionFactory:
    """This factory opens onnxruntime sessions on a GPU's stream.

    If that fails, it opens them on the CPU and warns once.
    """

    def __init__(self, device: torch.device, stream: int) -> None:
        self._device = device
        self._providers = cuda_providers(device, stream)
        self._warned = False

    def _on_device(self, model: ModelProto) -> BoundSession:
        """Open a session on the GPU, or raise a ModelError."""
        _share_arena(self._device.index)
        session = open_session(model, self._providers)
        # A provider whose libraries do not load is dropped without an error.
        if _CUDA not in session.get_providers():
            raise ModelError("its libraries did not load")
        return BoundSession(session, model, self._device, self._device)

    @cached_property
    def fault(self) -> str | None:
        """Return the reason why digital layers cannot run on the GPU, or None if they can."""
        if self._device.type != "cuda":
            return "there is no GPU"
        if _CUDA not in onnxruntime.get_available_providers():
            return "this onnxruntime has no CUDA provider"
        x = np.array([[[[1, -2], [3, -4]]]], np.float32)
        try:
            (y,) = self._on_device(parser.parse_model(_PROBE))(
                [torch.tensor(x, device=self._device)]
            )
        except (CapminError, MemoryError) as error:
            built = torch.version.cuda or "ROCm"
            hint = "" if built.startswith(_CUDA_MAJOR) else f"; torch is built for {built}"
            return first_line(error.__cause__ or error, 300) + hint
        torch.cuda.synchronize(self._device)
        return None if np.array_equal(y.cpu(), np.where(x > 0, 2 * x, x)) else "it computes wrongly"

    def open(self, model: ModelProto) -> BoundSession:
        """Return a session for the model, on the GPU if possible and otherwise on the CPU."""
        if not self.fault:
            with suppress(ModelError):  # if the model is at fault, the CPU's session says so
                return self._on_device(model)
        session = open_session(model)
        if self._device.type == "cuda" and not self._warned:
            self._warned = True
            warnings.warn(
                "onnxruntime's CUDA provider is not usable, so digital layers run on the CPU:"
                f" {self.fault or 'it refuses this model'}. It needs onnxruntime-gpu, CUDA"
                f" {_CUDA_MAJOR} and cuDNN 9.",
                CapminWarning,
                stacklevel=2,
            )
        return BoundSession(session, model, _HOST, self._device)

    def release_memory(self) -> None:
        """Free the unused memory in onnxruntime's CPU and GPU arenas."""
        shrink_arena()
        if not self.fault:
            shrink_arena(f"gpu:{self._device.index}", self._providers)
