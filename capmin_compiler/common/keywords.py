"""Turns the keyword arguments of a public function into option records."""

import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from capmin_compiler.common.records import Record, parse_fields
from capmin_compiler.ops.errors import OptionError, require, suggestion

_PLAINER_NAMES = {"calibration_samples": "design_samples"}
"""The options that have been renamed. Records and stored files keep the earlier name."""


def flag(name: str) -> str:
    """Return the command-line flag of an option, for use in a message."""
    return f"--{_PLAINER_NAMES.get(name, name).removeprefix('target_').replace('_', '-')}"


def _words(name: str, value: Any) -> list[str]:
    """Return the command-line words that give one option this value."""
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if name in ("exclude", "binary_input"):
        return [word for layer in value for word in (flag(name), layer)]
    if isinstance(value, list | tuple):
        value = (":" if name == "input_range" else ",").join(map(str, value))
    return [flag(name), str(value)]


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """Return the command-line words that give these keywords. Those that are None are left out."""
    given = {name: value for name, value in keywords.items() if value is not None}
    return [word for name, value in given.items() for word in _words(name, value)]


def names_of(*kinds: Any) -> list[str]:
    """Return the names of the fields of these dataclasses."""
    return [field.name for kind in kinds for field in fields(kind)]


def given_keywords(
    keywords: Mapping[str, Any], function: Callable[..., Any], known: Iterable[str]
) -> dict[str, Any]:
    """Return the keywords that are not None, since None means "use the default".

    A keyword that is not `known` is refused. The error suggests the nearest name, which may also
    be one of the parameters that `function` spells out. A renamed option is taken under either
    name, and returned under the earlier one.
    """
    names = list(dict.fromkeys(known))
    renamed = {new: old for old, new in _PLAINER_NAMES.items() if old in names}
    names += renamed
    for key in keywords.keys() - set(names):
        parameters = inspect.signature(function).parameters.values()
        names += [one.name for one in parameters if one.kind != one.VAR_KEYWORD]
        hint = suggestion(key, names, f"The settings are {', '.join(names)}.")
        raise OptionError(f"There is no setting {key!r}. {hint}")
    given = {key: value for key, value in keywords.items() if value is not None}
    for new, old in renamed.items():
        require(
            not {new, old} <= given.keys(), f"{old} is an earlier name of {new}. Give only one."
        )
    return {renamed.get(key, key): value for key, value in given.items()}


def _is_list(annotation: Any) -> bool:
    """Return whether a field takes a tuple of any length."""
    choices = (annotation, *typing.get_args(annotation))
    return any(Ellipsis in typing.get_args(choice) for choice in choices)


def _as_list(value: Any) -> Any:
    """Return an iterable or a single value as a list. None and booleans stay as they are."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def pick(kind: type[Record], keywords: Mapping[str, Any]) -> Record:
    """Build the dataclass `kind` from those keywords that name its fields.

    A field that takes a list also takes any other iterable, or a single entry.
    """
    values = {
        field.name: _as_list(keywords[field.name]) if _is_list(field.type) else keywords[field.name]
        for field in fields(kind)  # type: ignore[arg-type]
        if field.name in keywords
    }
    return parse_fields(kind, values)
