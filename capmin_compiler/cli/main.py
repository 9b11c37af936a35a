"""The `capminc` program. Commands import what they need when they run, so `--help` is quick."""

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from capmin_compiler.cli import compile, demo, inspect, retrain, run, spice, sweep, train
from capmin_compiler.cli.console import note, say
from capmin_compiler.common.version import __version__
from capmin_compiler.ops.errors import CapminError, CapminWarning

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (demo, compile, run, inspect, sweep, train, retrain, spice):
    app.command(_module.__name__.rpartition(".")[2])(_module.command)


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
    """Compile a BNN for an analog integrate-and-fire accelerator, and simulate it."""


def _run(arguments: list[str] | None) -> int | str | None:
    try:
        try:
            app(arguments, prog_name="capminc")
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code
    except CapminError as error:
        note(f"error: {error}")
    except MemoryError:
        note("error: Out of memory. Use a smaller --batch-size, fewer --threads or less data.")
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        if error.filename is None:  # stdout: what is still buffered would fail again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            note(
                f"error: {error.filename or 'The output'}: {error.strerror}. Check the path and"
                " the free space."
            )
    return 1


def main(arguments: list[str] | None = None) -> int | str | None:
    """Returns the exit code: 1 for bad input, 2 for a bad command line, 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    seen: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", CapminWarning)
        warnings.showwarning = show_warning
        return _run(arguments)
