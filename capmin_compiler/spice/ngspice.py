"""Finds the ngspice program and prepares the environment that it runs in."""

import os
import shutil
from pathlib import Path

from capmin_compiler.ops.errors import BackendError


def find_ngspice() -> str:
    """Return the path of ngspice, or raise a BackendError that says how to install it."""
    program = shutil.which("ngspice")
    if program is None:
        raise BackendError(
            "ngspice is not installed. Install it with `sudo apt-get install ngspice` (Debian,"
            " Ubuntu) or `brew install ngspice` (macOS), or put it on the PATH."
        )
    return program


def environment(folder: str | Path) -> dict[str, str]:
    """Return the environment variables for ngspice, with no DISPLAY and with `folder` as HOME.

    ngspice stops if the display does not answer, or if there is no home folder.
    """
    return {name: x for name, x in os.environ.items() if name != "DISPLAY"} | {"HOME": str(folder)}
