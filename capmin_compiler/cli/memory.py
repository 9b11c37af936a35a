"""Recognises and explains out-of-memory errors, and tunes the allocator for training.

Under `ulimit -v`, a lack of memory shows up as many kinds of exception besides `MemoryError`.
"""

import ctypes
import errno
import platform
import re
import sys

_SIGNS = re.compile(
    r"failed to map|cannot allocate|bad_alloc|out of memory|start new thread", re.IGNORECASE
)


def limit_bytes() -> int | None:
    """Return the limit on the address space that `ulimit -v` sets, or None if there is none."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def ran_out(error: BaseException | None) -> bool:
    """Return whether this error, or one that caused it, comes from a lack of memory.

    Libraries wrap the original error. Under a memory limit they may also drop it and only fail to
    load, so such failures count when a limit is set.
    """
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        loading = isinstance(error, ImportError | SystemError) and not isinstance(
            error, ModuleNotFoundError
        )
        unnamed = isinstance(error, OSError) and error.errno is None
        if limit_bytes() and (loading or unnamed or _SIGNS.search(str(error))):
            return True
        error = error.__cause__ or error.__context__
    return False


def message() -> str:
    """Return the out-of-memory message, with advice on what to change."""
    limit = limit_bytes()
    remedy = "Use a smaller --batch-size, fewer --threads or less data."
    if limit is None:
        return f"Out of memory. {remedy}"
    return f"Out of memory, under a limit of {limit >> 20:,} MiB. Raise `ulimit -v`. {remedy}"


def keep_freed_memory() -> None:
    """Tell glibc to reuse freed memory instead of returning it to the system.

    By default it maps each large tensor anew, and the page faults take a quarter of a training
    step.
    """
    if platform.libc_ver()[0] == "glibc":
        most_mappings = -4
        trim_threshold = -1
        ctypes.CDLL(None).mallopt(most_mappings, 0)
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
