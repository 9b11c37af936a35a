"""Converts frozen dataclasses to JSON and back, checking values against the type annotations.

A class can change how it is stored by defining `stored_form` for writing and `from_json` for
reading.
"""

import math
import types
import typing
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from capmin_compiler.ops.errors import OptionError, suggestion

Record = TypeVar("Record")


def parse(kind: type[Record], data: Any, name: str = "The record") -> Record:
    """Build a dataclass from plain values. Fields that `data` lacks take their defaults."""
    result: Record = _convert(kind, data, name)
    return result


def _convert(kind: Any, data: Any, name: str) -> Any:
    """Return `data` as the annotated type `kind`, or raise an `OptionError` about `name`."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if isinstance(data, np.generic | np.ndarray):
        data = data.tolist()
    if origin in (types.UnionType, typing.Union):
        lists = [one for one in arguments if typing.get_origin(one) is tuple]
        chosen = lists[0] if lists and isinstance(data, list | tuple) else arguments[0]
        return None if data is None and type(None) in arguments else _convert(chosen, data, name)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(data, dict):
        return getattr(kind, "from_json", partial(parse_fields, kind))(data)
    if origin is tuple and isinstance(data, list | tuple):
        kinds = [arguments[0]] * len(data) if arguments[-1] is Ellipsis else arguments
        if len(kinds) == len(data):
            return tuple(_convert(*pair, name) for pair in zip(kinds, data, strict=True))
    if origin is Literal:
        if data in arguments:
            return data
        raise OptionError(f"{name} must be one of {', '.join(arguments)}, not {data!r}.")
    if kind is float and type(data) in (int, float):
        if abs(data) < 1e300 and math.isfinite(data):
            return float(data)
        raise OptionError(f"{name} must be a finite number, not {data!r}.")
    if type(data) is (origin or kind):
        return data
    raise OptionError(
        f"{name} must be of type {getattr(kind, '__name__', kind)}, not {data!r:.60}."
    )


def parse_fields(kind: type[Record], data: dict[str, Any]) -> Record:
    """Build a dataclass field by field, without calling its `from_json`. Refuse unknown keys."""
    known = {one.name: one.type for one in fields(kind)}  # type: ignore[arg-type]
    for key in data.keys() - known.keys():
        hint = suggestion(key, known, f"The settings are {', '.join(known)}.")
        raise OptionError(f"There is no setting {key!r}. {hint}")
    return kind(**{key: _convert(known[key], value, key) for key, value in data.items()})


def to_json(record: Any) -> Any:
    """Return a record as the plain lists, dicts and scalars that `parse` reads back."""
    if isinstance(record, list | tuple):
        return [to_json(item) for item in record]
    if not is_dataclass(record):
        return record
    values = {one.name: to_json(getattr(record, one.name)) for one in fields(record)}
    return record.stored_form(values) if hasattr(record, "stored_form") else values
