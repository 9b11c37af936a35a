"""Defines the callback through which long tasks report progress.

The library never prints. The CLI passes a callback that draws a bar.
"""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""A callback that takes the name of the task, the steps done and the total number of steps."""


def silent(task: str, done: int, total: int) -> None:
    """Ignore the progress. This is the default callback."""
