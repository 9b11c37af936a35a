"""This module defines capminc's exceptions, and helpers for their messages.

Each message names the file or option, the cause and the remedy.
"""

import difflib
from collections.abc import Callable, Iterable


class CapminError(Exception):
    """This is the base class of every error that the user can fix."""


class ModelError(CapminError):
    """A model cannot be read, lowered or run."""


class DataError(CapminError):
    """Samples or labels cannot be read, or do not fit the model."""


class OptionError(CapminError):
    """An option, circuit file or mapping table is wrong."""


class OutputError(CapminError):
    """A result cannot be written."""


class BackendError(CapminError):
    """A back end, extra or external program is missing or failed."""


class CapminWarning(UserWarning):
    """The result is still usable, but the user should know something about it."""


def require(condition: object, message: str, error: type[CapminError] = OptionError) -> None:
    """Raise `error` with `message` unless `condition` is true."""
    if not condition:
        raise error(message)


def suggestion(
    word: str,
    known: Iterable[str],
    otherwise: str,
    show: Callable[[str], str] = repr,
    cutoff: float = 0.6,
) -> str:
    """Return "Did you mean ...?" with the known name closest to `word`, or else `otherwise`.

    `show` formats the name, and `cutoff` is the least similarity, from 0 to 1, that counts as
    close.
    """
    close = difflib.get_close_matches(word, list(known), 1, cutoff)
    return f"Did you mean {show(close[0])}?" if close else otherwise


def first_line(error: BaseException, limit: int = 300) -> str:
    """Return the first line of an error's message, shortened so that ours can quote it."""
    lines = str(error).strip().splitlines()
    return lines[0][:limit].rstrip(". ") if lines else type(error).__name__
