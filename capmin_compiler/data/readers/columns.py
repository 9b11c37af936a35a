"""This module decides which columns of a table of samples hold the labels and the features."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.delimited_text import REMARKS
from capmin_compiler.data.labels import LABEL_WORDS
from capmin_compiler.ops.errors import DataError, require, suggestion

_INDEX = re.compile(r"|id|index|idx|row|row_?id|image_?id|unnamed_0|index_level_0")
_FEWEST_PIXELS = 64


def _plain(name: str) -> str:
    """Normalise a column name to lower-case words joined by underscores."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def label_column(header: Sequence[str], label: str | None, name: str) -> int | None:
    """Return the index of the label column, or None if the table has none.

    `label` is the column's name or its number, counted from 1. If it is None, the column is found
    by a usual name such as "label". `name` identifies the table in error messages.
    """
    names = list(map(_plain, header))
    if label is None:
        found = [index for index, column in enumerate(names) if column in LABEL_WORDS]
        # In a table of coordinates, y is a feature.
        found = [i for i in found if names[i] != "y" or ("x" not in names and len(found) == 1)]
        require(
            len(found) <= 1,
            f"{name}: each of {[header[i] for i in found]} could be the labels. Choose with"
            " --label.",
            DataError,
        )
        return next(iter(found), None)
    if _plain(label) in names:
        return names.index(_plain(label))
    if label.isdecimal() and 1 <= int(label) <= len(header):
        return int(label) - 1
    hint = suggestion(label, header, f"Give a name, or a number from 1 to {len(header)}.")
    raise DataError(f"{name} has no column {label!r} for --label. {hint}")


def feature_columns(
    header: Sequence[str], label: int | None, is_text: Callable[[int], bool]
) -> list[int]:
    """Return the indices of the feature columns.

    These are all columns except the labels, text columns of remarks, and the row numbers or IDs
    that pandas and Kaggle add.
    """
    return [
        index
        for index, name in enumerate(header)
        if index != label
        and not _INDEX.fullmatch(_plain(name))
        and not (REMARKS.search(name) and is_text(index))
    ]


def compact(values: NDArray[np.float32]) -> NDArray[np.float32] | NDArray[np.uint8]:
    """Return the values as uint8 if that loses nothing, and otherwise unchanged."""
    with np.errstate(invalid="ignore"):
        small = values.astype(np.uint8)
    return small if np.array_equal(small, values) else values


def pixels_or_numbers(values: NDArray[np.float32] | NDArray[np.uint8]) -> NDArray[np.generic]:
    """Return the values as uint8 if they look like pixels, and otherwise as float32.

    They look like pixels if they are uint8, a sample has at least 64 of them, and some exceed 127.
    The type matters because uint8 samples are later divided by 255, and floats are not.
    """
    pixels = values.dtype == np.uint8 and values[0].size >= _FEWEST_PIXELS and values.max() > 127
    return values if pixels else values.astype(np.float32, copy=False)
