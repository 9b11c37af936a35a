"""Finds the ngspice program, and runs a netlist with it.

ngspice always runs in batch mode, without standard input. It then needs no terminal, and it stops
with a message where it would otherwise ask a question.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.ops.errors import BackendError, OutputError

_ERROR = re.compile(
    r"(?i)\berror\b(?!.*graphics)|too small|undefined|unknown|could not|can't find|no space"
)
_MOST_LINES_SHOWN = 3


def find_ngspice() -> str:
    """Return the path of ngspice, or raise a BackendError that says how to install it."""
    program = shutil.which("ngspice")
    if program is None:
        raise BackendError(
            "ngspice is not installed. Install it with `sudo apt-get install ngspice` (Debian,"
            " Ubuntu) or `brew install ngspice` (macOS), or put it on the PATH."
        )
    return program


@dataclass(frozen=True)
class NgspiceRun:
    """Holds what one run of ngspice gave.

    Attributes:
        code: Its exit code, or None if it was stopped for taking too long.
        printed: All that it printed.
        result: The text of the file that was asked for, or None if it wrote none.
    """

    code: int | None
    printed: str
    result: str | None = None

    @property
    def errors(self) -> list[str]:
        """Return the printed lines that report an error."""
        lines = (line.strip() for line in self.printed.splitlines())
        return list(dict.fromkeys(filter(_ERROR.search, lines)))

    @property
    def explanation(self) -> str:
        """Return why the run failed, in ngspice's own words where it gave any."""
        if self.code is None:
            return "it was stopped because it took too long"
        last = [line.strip() for line in self.printed.splitlines() if line.strip()]
        shown = self.errors[:_MOST_LINES_SHOWN] or last[-_MOST_LINES_SHOWN:]
        words = " / ".join(line[:200] for line in shown) or "nothing"
        return f"it ended with code {self.code} and said: {words}"


def run_ngspice(
    netlist: str, seconds: float, files: Mapping[str, str] | None = None, result: str | None = None
) -> NgspiceRun:
    """Run a netlist in a temporary folder, for at most so many seconds.

    `files` are written beside the netlist, by name. `result` names a file that the netlist writes.
    """
    program = find_ngspice()
    try:
        with tempfile.TemporaryDirectory(prefix="capminc-") as folder:
            for name, text in {"netlist.cir": netlist, **(files or {})}.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            code, printed = _run(program, folder, seconds)
            if not shutil.disk_usage(folder).free:  # ngspice cuts its output short in silence
                raise OSError("No space left on device")
            path = Path(folder, result) if result else None
            return NgspiceRun(code, printed, path.read_text() if path and path.exists() else None)
    except OSError as error:
        raise OutputError(
            f"Cannot write ngspice's files in {tempfile.gettempdir()}: {error.strerror or error}."
            " Free some space, or set TMPDIR to another folder."
        ) from error


def _run(program: str, folder: str, seconds: float) -> tuple[int | None, str]:
    """Run the folder's netlist, and return the exit code and all that was printed."""
    # ngspice stops if a display does not answer, or if there is no home folder.
    environment = {name: x for name, x in os.environ.items() if name != "DISPLAY"}
    try:
        done = subprocess.run(
            [program, "--batch", "--no-spiceinit", "-D", "ngbehavior=hsa", "netlist.cir"],
            cwd=folder,
            env=environment | {"HOME": folder},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return None, ""
    except OSError as error:
        raise BackendError(f"{program} did not start ({error}). Check its installation.") from error
    if done.returncode in (126, 127):  # the codes of a program that could not be loaded
        explanation = NgspiceRun(done.returncode, done.stdout).explanation
        raise BackendError(f"{program} did not start: {explanation}. Check its installation.")
    return done.returncode, done.stdout
