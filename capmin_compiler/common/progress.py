"""How long work reports its progress. The library never prints; the CLI draws a bar."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of the task, the steps done and the steps in all."""


def silent(task: str, done: int, total: int) -> None:
    """The default: report nothing."""
