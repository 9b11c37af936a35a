"""Turns a kernel's description into a cached Numba function that releases the GIL."""

import ctypes
import hashlib
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numba
import numpy as np
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from capmin_compiler.ops import draws
from capmin_compiler.runtime.cpu.vectors import Code, Memory, Target, Value


class Emitter(Protocol):
    """A frozen dataclass whose fields are all that the emitted code depends on."""

    def emit(self, code: Code, /, *arguments: Any) -> None: ...

    def __hash__(self) -> int: ...


_emitters: dict[str, Emitter] = {}
_lock = threading.Lock()


@cache
def target() -> Target:
    """What Numba compiles for, so that NUMBA_CPU_FEATURES restricts these kernels too."""
    features = config.CPU_FEATURES
    return Target.with_features(get_host_cpu_features() if features is None else features)


@cache
def _sources_digest() -> bytes:
    """Numba's cache watches this file alone, but the code comes from its neighbours."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(draws.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _wrap(context: Any, builder: Any, kind: Any, raw: Any) -> Any:
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, raw).data
        return Memory(builder, data, context.get_data_type(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, raw), strict=True)
        return tuple(_wrap(context, builder, *member) for member in members)
    return Value(builder, raw)


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit(typing_context: Any, name: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wrapped = _wrap(context, builder, arguments, values[1])
        _emitters[name.literal_value].emit(Code(builder, target()), *wrapped)
        return context.get_dummy_value()

    return types.none(name, arguments), generate


@cache
def _dispatcher(emitter: Emitter) -> Callable[..., None]:
    digest = hashlib.sha256(_sources_digest() + repr((emitter, target())).encode()).hexdigest()
    name = f"{type(emitter).__name__}_{digest[:24]}"
    _emitters[name] = emitter

    def kernel(*arguments: Any) -> None:
        _emit(name, arguments)

    # A name of its own gives each variant its own cache index, which processes cannot race on.
    kernel.__name__ = kernel.__qualname__ = name
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=False)(kernel)
    with suppress(RuntimeError):  # no folder is writable: compile in every process
        dispatcher.enable_caching()
    compiled: Callable[..., None] = dispatcher
    return compiled


def compiled(emitter: Emitter) -> Callable[..., None]:
    """The kernel. It takes C-contiguous arrays, ints and tuples of them, in `emit`'s order."""
    with _lock:
        return _dispatcher(emitter)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array on a cache line boundary, where vector loads are fastest."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # `raw.ctypes` is slow
    return np.ndarray(shape, dtype, raw, -address % 64)


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy
