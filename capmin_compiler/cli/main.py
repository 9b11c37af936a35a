"""Defines the `capminc` program.

Commands import what they need only when they run, so that `--help` is quick.
"""

import io
import logging
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from capmin_compiler.cli import (
    characterise,
    compile,
    demo,
    doctor,
    export,
    inspect,
    memory,
    retrain,
    run,
    spice,
    sweep,
    train,
)
from capmin_compiler.cli.console import note, say
from capmin_compiler.cli.ctrl_c import reliable_ctrl_c
from capmin_compiler.cli.declaring import GroupedCommand
from capmin_compiler.common.version import __version__
from capmin_compiler.ops.errors import CapminError, CapminWarning

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS = (
    demo,
    compile,
    run,
    inspect,
    export,
    sweep,
    train,
    retrain,
    spice,
    characterise,
    doctor,
)
for _module in _COMMANDS:
    app.command(_module.__name__.rpartition(".")[2], cls=GroupedCommand)(_module.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"capminc {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Compile a binarized neural network for analog hardware, and simulate it.

    Start with `capminc demo`. `capminc COMMAND -h` shows a command's main options with an example,
    and `capminc COMMAND --help` shows all its options.
    """


def _run(arguments: list[str] | None) -> int | str | None:
    """Run the command and return its exit code. Errors that `_explain` does not know propagate."""
    try:
        try:
            with reliable_ctrl_c():
                app(arguments, prog_name="capminc")
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if not _explain(error):
            raise
    return 1


def _explain(error: Exception) -> bool:
    """Print the error as one message if the user can fix it, and return whether that is so."""
    if memory.ran_out(error) and (memory.limit_bytes() or not isinstance(error, CapminError)):
        note(f"error: {memory.message()}")
    elif isinstance(error, CapminError):
        note(f"error: {error}")
    elif isinstance(error, OSError):
        if error.filename is None:  # stdout: what is still buffered would fail again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            note(
                f"error: {error.filename or 'The output'}: {error.strerror or error}. Check the"
                " path and the free space."
            )
    else:
        return False
    return True


class _Once(logging.Handler):
    """Prints each distinct warning and log message of the library once."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def _show(self, text: str) -> None:
        if text not in self._seen:
            self._seen.add(text)
            note(text)

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record as a note."""
        self._show(f"note: {record.getMessage()}")

    def warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning. This replaces `warnings.showwarning`."""
        self._show(f"warning: {message}")


def main(arguments: list[str] | None = None) -> int | str | None:
    """Run `capminc` and return its exit code.

    The code is 0 for success, 1 for bad input, 2 for a bad command line and 130 after Ctrl-C.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    logger = logging.getLogger("capmin_compiler")
    once = _Once()
    logger.setLevel(logging.INFO)
    logger.addHandler(once)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CapminWarning)
            warnings.showwarning = once.warning
            return _run(arguments)
    finally:
        logger.removeHandler(once)
