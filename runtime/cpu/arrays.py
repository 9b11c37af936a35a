"""This module allocates the arrays of the CPU kernels.

The system maps each large array anew, and the page faults can take longer than the kernel that
fills it. Every batch needs arrays of the same sizes, so large ones are kept for the next.
"""

import ctypes
import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_LEAST_KEPT_BYTES = 2**22
_MOST_IDLE_BYTES = 2**28

_idle = deque[NDArray[np.uint8]]()
"""The buffers that no array uses, the oldest first. Threads share it without a lock."""


def _keep(buffer: NDArray[np.uint8]) -> None:
    _idle.append(buffer)
    with suppress(IndexError):
        while sum(map(len, _idle.copy())) > _MOST_IDLE_BYTES:
            _idle.popleft()


def _buffer(size: int) -> NDArray[np.uint8]:
    """Take an idle buffer of this size out of the queue, or allocate one."""
    with suppress(IndexError):
        for _ in range(len(_idle)):
            if len(found := _idle.pop()) == size:
                return found
            _idle.appendleft(found)
    return np.empty(size, np.uint8)


def address_of(array: NDArray[Any]) -> int:
    """Return the address of a C-contiguous array's first element."""
    if array.flags.writeable and array.size:  # three times as quick as `array.ctypes`
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    assert array.flags.c_contiguous
    return int(array.ctypes.data)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an uninitialised array aligned to a cache line, where vector loads are fastest."""
    size = math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE
    if size < _LEAST_KEPT_BYTES:
        small = np.empty(size, np.uint8)
        return np.ndarray(shape, dtype, small, -address_of(small) % _CACHE_LINE)
    buffer = _buffer(size)
    # The array and all its views refer to the lease, so it lives as long as the last of them.
    lease = (ctypes.c_char * size).from_buffer(buffer.data)
    weakref.finalize(lease, _keep, buffer).atexit = False
    return np.ndarray(shape, dtype, lease, -address_of(buffer) % _CACHE_LINE)  # type: ignore[arg-type]


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy of the array that is aligned to a cache line."""
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy
