"""This module compiles kernels with LLVM, caches their machine code on disk, and calls them."""

import ctypes
import hashlib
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

from capmin_compiler.ops import draws
from capmin_compiler.runtime.cpu.arrays import address_of
from capmin_compiler.runtime.cpu.machine import Machine, host
from capmin_compiler.runtime.cpu.vectors import F32, U64, KernelBuilder, Pointer, Target, Value

Signature = tuple[Any, ...]
"""A signature is nested like the arguments: a dtype string for an array, and "" for an int."""

_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_DIGEST_BYTES = 32


class Emitter(Protocol):
    """An emitter describes one variant of a kernel and generates its code.

    It must be a frozen dataclass, and the code may depend only on its fields, because they are the
    key under which the machine code is cached.
    """

    def emit(self, code: KernelBuilder, /, *arguments: Any) -> None:
        """Emit the kernel's body. Arrays arrive as `Pointer` objects, and ints as `Value`s."""

    def __hash__(self) -> int: ...


@cache
def target() -> Target:
    """Return the vector width and the byte-shuffle instruction of the host CPU."""
    return Target.with_features(host().features)


@cache
def _sources_digest() -> bytes:
    """Return a hash of the kernels' source files, so that any edit invalidates the cache."""
    paths = [*sorted(Path(__file__).parent.rglob("*.py")), Path(draws.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def flattened(arguments: tuple[Any, ...], leaves: list[Any]) -> Signature:
    """Return the signature of the arguments, and append their arrays and ints to `leaves`."""
    kinds: list[Any] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            kinds.append(flattened(argument, leaves))
        else:
            kinds.append(argument.dtype.str if isinstance(argument, np.ndarray) else "")
            leaves.append(argument)
    return tuple(kinds)


def _unpacked(signature: Signature, words: Iterator[Value]) -> tuple[Any, ...]:
    """Rebuild the nested arguments inside the kernel from one 64-bit word each."""

    def argument(kind: Any) -> Any:
        if isinstance(kind, tuple):
            return _unpacked(kind, words)
        word = next(words)
        if not kind:
            return word
        element = F32 if kind[1:] == "f4" else ir.IntType(8 * np.dtype(kind).itemsize)
        return Pointer(word.builder, word.builder.inttoptr(word.raw, element.as_pointer()), element)

    return tuple(map(argument, signature))


def machine_code(emitter: Emitter, signature: Signature, name: str, machine: Machine) -> bytes:
    """Compile the kernel and return it as an object file.

    The function `name` in it takes a pointer to a list of 64-bit words, one for each array and int.
    """
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [U64.as_pointer()]), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    words = Pointer(builder, function.args[0], U64)
    arguments = _unpacked(signature, (words[index] for index in range(2**16)))
    emitter.emit(KernelBuilder(builder, Target.with_features(machine.features)), *arguments)
    builder.ret_void()
    return machine.compiled(str(module))


_NO_FOLDER = (OSError, KeyError, RuntimeError)
"""These errors mean that the cache folder is unusable, or that the user has no home folder."""


def _cache_folder() -> Path:
    """Return the folder in which compiled kernels are cached.

    NUMBA_CACHE_DIR overrides the default, because clusters with read-only home folders already set
    it.
    """
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(folder, "capminc")
    return platformdirs.user_cache_path("capminc") / "kernels"


def _stored(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the cached machine code called `name`, or build it with `make` and cache it.

    Each file ends with its own hash, so that a truncated or half-written file is rebuilt.
    """
    with suppress(*_NO_FOLDER):
        found = (_cache_folder() / name).read_bytes()
        if hashlib.sha256(found[:-_DIGEST_BYTES]).digest() == found[-_DIGEST_BYTES:]:
            return found[:-_DIGEST_BYTES]
    code = make()
    with suppress(*_NO_FOLDER):  # without a cache, every process compiles for itself
        _cache_folder().mkdir(parents=True, exist_ok=True)
        (_cache_folder() / name).write_bytes(code + hashlib.sha256(code).digest())
    return code


class _Loader:
    """The loader loads each kernel once, and keeps its machine code until the process ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._engine = host().engine()
        self._entries: dict[tuple[Emitter, Signature], Any] = {}

    def entry(self, emitter: Emitter, signature: Signature) -> Any:
        """Return the kernel as a callable C function, compiling and loading it if necessary."""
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
    words = [address_of(leaf) if isinstance(leaf, np.ndarray) else int(leaf) for leaf in leaves]
    entry((ctypes.c_int64 * len(words))(*words))
