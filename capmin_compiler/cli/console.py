"""Prints results to stdout, and progress, warnings and errors to stderr.

Control characters are escaped, so that text from a user's files cannot act on the terminal.
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from capmin_compiler.common.progress import Progress
from capmin_compiler.common.text import printable

if TYPE_CHECKING:
    from capmin_compiler.reports.columns import Table

_LOG_SECONDS = 10


def say(text: str = "") -> None:
    """Print one line of results to stdout."""
    sys.stdout.write(printable(text) + "\n")


def say_json(value: Any) -> None:
    """Print a value to stdout as one line of JSON."""
    sys.stdout.write(json.dumps(value) + "\n")


def note(text: str) -> None:
    """Print a message to stderr. Line breaks are escaped, except before an indented list item."""
    sys.stderr.write("\n  ".join(map(printable, text.split("\n  "))) + "\n")


def show(table: "Table") -> None:
    """Print a table to stdout."""
    from capmin_compiler.reports.columns import lines_of

    for line in lines_of(table):
        say(line)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a progress callback that draws a bar on the terminal.

    If stderr is not a terminal, as in a log, it prints a line at most every 10 seconds instead.
    """
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(task: str, done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > _LOG_SECONDS:
                last = time.monotonic()
                note(f"{task}: {done:,} of {total:,}")

        yield log
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        tasks: dict[str, bars.TaskID] = {}

        def draw(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bar.add_task(printable(task))
            bar.update(tasks[task], completed=done, total=total, visible=done < total)

        yield draw
