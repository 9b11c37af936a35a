"""Where ngspice is, and what it needs to start."""

import os
import shutil
from pathlib import Path

from capmin_compiler.ops.errors import BackendError


def find_ngspice() -> str:
    program = shutil.which("ngspice")
    if program is None:
        raise BackendError(
            "ngspice is not installed. Install it with `sudo apt-get install ngspice` (Debian,"
            " Ubuntu) or `brew install ngspice` (macOS), or put it on the PATH."
        )
    return program


def environment(folder: str | Path) -> dict[str, str]:
    """ngspice stops at a display that does not answer, and without a home folder."""
    return {name: x for name, x in os.environ.items() if name != "DISPLAY"} | {"HOME": str(folder)}
