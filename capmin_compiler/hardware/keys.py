"""Declares and checks the keys of a circuit, which are the settings in a circuit file.

Each key is a dataclass field. Its unit and range are stated once, in the field's metadata.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from capmin_compiler.ops.errors import CapminWarning, require

Drawn = Literal["chip", "neuron", "cell", "read"]

SMALLEST = 1e-6
LARGEST = 1e6
LARGEST_SIGMA = 0.25


@dataclass(frozen=True)
class KeyRule:
    """Describes the values that one numeric key may take.

    Attributes:
        least: The smallest allowed value.
        most: The largest allowed value.
        remedy: The advice that an error message gives for a refused value.
        unit: The unit's name, for warnings.
        usual: The plausible range. A number outside it was probably meant in another unit.
        drawn: How often the random error that the key describes is drawn. None for other keys.
        whole: Whether the value must be an integer.
    """

    least: float
    most: float
    remedy: str
    unit: str = ""
    usual: tuple[float, float] = (-LARGEST, LARGEST)
    drawn: Drawn | None = None
    whole: bool = False


def number(
    default: float | None,
    unit: str,
    usual: tuple[float, float],
    least: float = 0,
    drawn: Drawn | None = None,
    most: float = LARGEST,
) -> Any:
    """Return a dataclass field for a number with a unit. `KeyRule` explains the arguments."""
    remedy = f"Give a plain number from {least:g} to {most:g}, in the unit that ends its name."
    return field(
        default=default, metadata={KeyRule: KeyRule(least, most, remedy, unit, usual, drawn)}
    )


def fraction(drawn: Drawn, most: float = LARGEST_SIGMA) -> Any:
    """Return a dataclass field for a relative error or a fault rate, which is 0 by default."""
    remedy = f"Give a share from 0 to {most}, where 0.05 means 5%."
    return field(default=0.0, metadata={KeyRule: KeyRule(0, most, remedy, drawn=drawn)})


def count(default: int | None, most: int) -> Any:
    """Return a dataclass field for a whole number from 1 to `most`."""
    remedy = f"Give a whole number from 1 to {most:,}."
    return field(default=default, metadata={KeyRule: KeyRule(1, most, remedy, whole=True)})


def keys_of(record: Any) -> dict[str, KeyRule]:
    """Return the rule of each field of a dataclass that has one, by the field's name."""
    return {one.name: one.metadata[KeyRule] for one in fields(record) if KeyRule in one.metadata}


def within(value: Any, least: float, most: float, whole: bool = False) -> bool:
    """Return whether `value` is a number, and not a bool, from `least` to `most`."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    return isinstance(value, kinds) and not isinstance(value, bool) and bool(least <= value <= most)


def check_keys(record: Any) -> None:
    """Refuse any key that breaks its rule. A key may be None only if that is its default."""
    for name, key in keys_of(record).items():
        value = getattr(record, name)
        optional = getattr(type(record), name) is None
        require(
            (optional and value is None) or within(value, key.least, key.most, key.whole),
            f"{name} is {value!r}. {key.remedy}",
        )


def warn_of_units(record: Any, given: Mapping[str, Any], name: object) -> None:
    """Warn of each given key that lies outside its usual range, and so may be in another unit."""
    for key, rule in keys_of(record).items():
        if given.get(key) and not rule.usual[0] <= given[key] <= rule.usual[1]:
            message = f"the unit of {key} = {given[key]:g} looks wrong. It is in {rule.unit}."
            warnings.warn(f"{name}: {message}", CapminWarning, stacklevel=3)
