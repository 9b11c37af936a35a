"""The exceptions of capminc. Each message names the file or option, the cause and the remedy."""

import difflib
from collections.abc import Callable, Iterable


class CapminError(Exception):
    """Base of every error that the user can mend."""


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
    """The result stands, but the user should know something about it."""


def require(condition: object, message: str, error: type[CapminError] = OptionError) -> None:
    if not condition:
        raise error(message)


def suggestion(
    word: str,
    known: Iterable[str],
    otherwise: str,
    show: Callable[[str], str] = repr,
    cutoff: float = 0.6,
) -> str:
    """The remedy for a misspelt name: the closest known one, if any is close."""
    close = difflib.get_close_matches(word, list(known), 1, cutoff)
    return f"Did you mean {show(close[0])}?" if close else otherwise


def first_line(error: BaseException, limit: int = 300) -> str:
    """A library's message, cut to what fits inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:limit].rstrip(". ") if lines else type(error).__name__
