"""This module selects a back end. Each back end is imported only when it is selected."""

import ctypes
import importlib.util
import math
import os
import sys
import warnings

from capmin_compiler.ops.errors import BackendError, CapminWarning, first_line, require
from capmin_compiler.runtime.backend import Backend
from capmin_compiler.runtime.executor import available_cores

BACKENDS = ("auto", "cpu", "triton", "reference")

_SUB_MACS_PER_CORE_SECOND = 2e9
_GPU_START_SECONDS = 10


def _gpu_is_present() -> bool:
    """Return whether there is a GPU by asking the driver, which is faster than importing torch."""
    if os.path.exists("/dev/kfd"):  # AMD
        return True
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return bool(driver.cuInit(0) == 0)


def _triton(device: int | None, fuse: bool, rank: int) -> Backend:
    """Return the Triton back end, or raise a BackendError that says what is missing."""
    require(
        sys.platform == "linux" or importlib.util.find_spec("triton"),
        "Triton is published for Linux only. On Windows, run capminc under WSL 2; or use --backend"
        " cpu.",
        BackendError,
    )
    missing = [name for name in ("torch", "triton") if importlib.util.find_spec(name) is None]
    require(
        not missing,
        f"The triton back end needs {' and '.join(missing)}. Install the [gpu] extra (pip install"
        " '.[gpu]' in the checkout), or use --backend cpu.",
        BackendError,
    )
    from capmin_compiler.runtime.triton.backend import TritonBackend

    return TritonBackend(device, fuse, rank)


def _checked_triton(fuse: bool, rank: int) -> Backend | None:
    """Return the Triton back end if it opens and passes its self-check, or warn and return None."""
    try:
        backend = _triton(None, fuse, rank)
        from capmin_compiler.runtime.triton.backend import self_check

        self_check(backend)
    except Exception as error:  # a GPU stack can fail in any way, and the CPU still works
        message = f"There is a GPU, but the CPU is used instead: {first_line(error)}."
        warnings.warn(message, CapminWarning, stacklevel=2)
        return None
    return backend


def is_small(sub_macs: float) -> bool:
    """Return whether the CPU would finish this many sub-MACs before a GPU is ready to start.

    The GPU back end must first import torch and compile its kernels.
    """
    return sub_macs <= _SUB_MACS_PER_CORE_SECOND * available_cores() * _GPU_START_SECONDS


def open_backend(
    name: str = "auto",
    device: int | None = None,
    fuse: bool = True,
    *,
    sub_macs: float = math.inf,
    rank: int = 0,
) -> Backend:
    """Return the back end with this name.

    "auto" selects the GPU if `device` is given, or if the job is large and a working GPU is
    present. Otherwise it selects the CPU.

    Args:
        name: One of BACKENDS.
        device: The index of the GPU to use.
        fuse: Whether to fuse the ops between layers into the kernels.
        sub_macs: The approximate size of the job, in sub-MACs.
        rank: The index of this process among those on its host, which spreads them over the GPUs.
    """
    require(name in BACKENDS, f"--backend must be one of {', '.join(BACKENDS)}, not {name!r}.")
    require(
        device is None or name in ("auto", "triton"),
        f"--device chooses a GPU, which --backend {name} does not use. Leave one of them out.",
    )
    if name == "reference":
        from capmin_compiler.runtime.reference import ReferenceBackend

        return ReferenceBackend()
    if name == "triton" or device is not None:
        return _triton(device, fuse, rank)
    wants_gpu = name == "auto" and not is_small(sub_macs)
    if wants_gpu and _gpu_is_present() and (backend := _checked_triton(fuse, rank)):
        return backend
    from capmin_compiler.runtime.cpu.backend import CpuBackend

    return CpuBackend(fuse)
