"""Tells a lack of memory from other failures. Under `ulimit -v` it comes in many disguises."""

import errno
import re
import sys

_SIGNS = re.compile(
    r"failed to map|cannot allocate|bad_alloc|out of memory|start new thread", re.IGNORECASE
)


def limit_bytes() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def ran_out(error: BaseException | None) -> bool:
    """Libraries wrap the cause, or under a limit drop it and only fail to load."""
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
    limit = limit_bytes()
    remedy = "Use a smaller --batch-size, fewer --threads or less data."
    if limit is None:
        return f"Out of memory. {remedy}"
    return f"Out of memory, under a limit of {limit >> 20:,} MiB. Raise `ulimit -v`. {remedy}"
