"""Picks a back end. Each is imported only when it is chosen."""

import ctypes
import importlib.util
import os
import warnings

from capmin_compiler.ops.errors import BackendError, CapminWarning, first_line, require
from capmin_compiler.runtime.backend import Backend

BACKENDS = ("auto", "cpu", "triton", "reference")


def _gpu_is_present() -> bool:
    """Asks the driver, which is far quicker than importing torch."""
    if os.path.exists("/dev/kfd"):  # AMD
        return True
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return bool(driver.cuInit(0) == 0)


def _triton(device: int | None) -> Backend:
    missing = [name for name in ("torch", "triton") if importlib.util.find_spec(name) is None]
    require(
        not missing,
        f"The triton back end needs {' and '.join(missing)}. Install the [gpu] extra (pip install"
        " '.[gpu]' in the checkout), or use --backend cpu.",
        BackendError,
    )
    from capmin_compiler.runtime.triton.backend import TritonBackend

    return TritonBackend(device)


def _checked_triton() -> Backend | None:
    try:
        backend = _triton(None)
        from capmin_compiler.runtime.triton.backend import self_check

        self_check(backend)
    except Exception as error:  # a GPU stack can fail in any way, and the CPU still works
        message = f"There is a GPU, but the CPU is used instead: {first_line(error)}."
        warnings.warn(message, CapminWarning, stacklevel=2)
        return None
    return backend


def open_backend(name: str = "auto", device: int | None = None, fuse: bool = True) -> Backend:
    require(name in BACKENDS, f"--backend must be one of {', '.join(BACKENDS)}, not {name!r}.")
    require(
        device is None or name in ("auto", "triton"),
        f"--device chooses a GPU, which --backend {name} does not use. Leave one of them out.",
    )
    if name == "reference":
        from capmin_compiler.runtime.reference import ReferenceBackend

        return ReferenceBackend()
    if name == "triton" or device is not None:
        return _triton(device)
    if name == "auto" and _gpu_is_present() and (backend := _checked_triton()):
        return backend
    from capmin_compiler.runtime.cpu.backend import CpuBackend

    return CpuBackend(fuse)
