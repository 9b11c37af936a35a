"""Compiles a kernel's description with LLVM, keeps the machine code on disk, and calls it."""

import ctypes
import hashlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import llvmlite
import numpy as np
import platformdirs
from llvmlite import binding, ir
from numpy.typing import DTypeLike, NDArray

from capmin_compiler.ops import draws
from capmin_compiler.runtime.cpu.machine import Machine, host
from capmin_compiler.runtime.cpu.vectors import F32, U64, Code, Memory, Target, Value

Signature = tuple[Any, ...]
"""Nested as the arguments are: an array's dtype as a string, or "" for an int."""

_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_DIGEST_BYTES = 32


class Emitter(Protocol):
    """A frozen dataclass whose fields are all that the emitted code depends on."""

    def emit(self, code: Code, /, *arguments: Any) -> None: ...

    def __hash__(self) -> int: ...


@cache
def target() -> Target:
    return Target.with_features(host().features)


@cache
def _sources_digest() -> bytes:
    paths = [*sorted(Path(__file__).parent.rglob("*.py")), Path(draws.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def flattened(arguments: tuple[Any, ...], leaves: list[Any]) -> Signature:
    """The signature of the arguments, whose arrays and ints are appended to `leaves`."""
    kinds: list[Any] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            kinds.append(flattened(argument, leaves))
        else:
            kinds.append(argument.dtype.str if isinstance(argument, np.ndarray) else "")
            leaves.append(argument)
    return tuple(kinds)


def _unpacked(signature: Signature, words: Iterator[Value]) -> tuple[Any, ...]:
    def argument(kind: Any) -> Any:
        if isinstance(kind, tuple):
            return _unpacked(kind, words)
        word = next(words)
        if not kind:
            return word
        element = F32 if kind[1:] == "f4" else ir.IntType(8 * np.dtype(kind).itemsize)
        return Memory(word.builder, word.builder.inttoptr(word.raw, element.as_pointer()), element)

    return tuple(map(argument, signature))


def machine_code(emitter: Emitter, signature: Signature, name: str, machine: Machine) -> bytes:
    """An object file. Its function takes a pointer to one 64-bit word for each array and int."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [U64.as_pointer()]), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    words = Memory(builder, function.args[0], U64)
    arguments = _unpacked(signature, (words[index] for index in range(2**16)))
    emitter.emit(Code(builder, Target.with_features(machine.features)), *arguments)
    builder.ret_void()
    return machine.compiled(str(module))


_NO_FOLDER = (OSError, KeyError, RuntimeError)
"""None is writable, or the user has no home at all."""


def _cache_folder() -> Path:
    """Numba's variable counts, since clusters with a read-only home already set it."""
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(folder, "capminc")
    return platformdirs.user_cache_path("capminc") / "kernels"


def _stored(name: str, make: Callable[[], bytes]) -> bytes:
    """A file ends in its digest, so that one that is cut short or half written is made anew."""
    with suppress(*_NO_FOLDER):
        found = (_cache_folder() / name).read_bytes()
        if hashlib.sha256(found[:-_DIGEST_BYTES]).digest() == found[-_DIGEST_BYTES:]:
            return found[:-_DIGEST_BYTES]
    code = make()
    with suppress(*_NO_FOLDER):  # compile in every process, then
        _cache_folder().mkdir(parents=True, exist_ok=True)
        (_cache_folder() / name).write_bytes(code + hashlib.sha256(code).digest())
    return code


class _Loader:
    """Machine code stays loaded for as long as the process lives."""

    def __init__(self) -> None:
        self._lock, self._engine = threading.Lock(), host().engine()
        self._entries: dict[tuple[Emitter, Signature], Any] = {}

    def entry(self, emitter: Emitter, signature: Signature) -> Any:
        if (found := self._entries.get((emitter, signature))) is None:
            with self._lock:
                found = self._entries.get((emitter, signature)) or self._load(emitter, signature)
                self._entries[emitter, signature] = found
        return found

    def _load(self, emitter: Emitter, signature: Signature) -> Any:
        # The CPU is in the key, since the machines of a cluster share their home folders.
        key = repr((emitter, signature, host(), llvmlite.__version__)).encode()
        name = f"kernel_{hashlib.sha256(_sources_digest() + key).hexdigest()[:32]}"
        code = _stored(name, lambda: machine_code(emitter, signature, name, host()))
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        return _Entry(self._engine.get_function_address(name))


_loader = _Loader()


def call(emitter: Emitter, *arguments: Any) -> None:
    """Run a kernel, without the GIL. It takes C-contiguous arrays, ints and tuples of them."""
    leaves: list[Any] = []
    entry = _loader.entry(emitter, flattened(arguments, leaves))
    words = [_address(leaf) if isinstance(leaf, np.ndarray) else int(leaf) for leaf in leaves]
    entry((ctypes.c_int64 * len(words))(*words))


def _address(array: NDArray[Any]) -> int:
    if array.flags.writeable and array.size:  # three times as quick as `array.ctypes`
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    assert array.flags.c_contiguous
    return int(array.ctypes.data)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array on a cache line boundary, where vector loads are fastest."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -_address(raw) % 64)


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy
