"""This module converts users' labels, in their various forms, to class indices or other targets."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.data.delimited_text import number
from capmin_compiler.data.text import read_text
from capmin_compiler.ops.errors import CapminWarning, DataError, require, suggestion

Classes = tuple[str, ...]

LABEL_WORDS = (
    *("y", "labels", "label", "targets", "target", "class", "category", "digit", "y_true", "truth"),
    *("gt", "ground_truth", "class_id", "classid", "fine_label"),
)
_WHOLE = re.compile(r"[+-]?\d{1,9}([.,]0*)?", re.ASCII)
_SHOWN = 60
_MOST_NUMBERS_AS_NAMES = 20


def listed(names: Iterable[str]) -> str:
    """Join names with commas, as `--classes` takes them, and shorten a long list."""
    names = list(names)
    return ",".join(names[:_SHOWN]) + (",…" if len(names) > _SHOWN else "")


def _words(y: NDArray[Any]) -> NDArray[np.str_]:
    """Return the labels as strings, stripped of white space and in Unicode normal form NFC."""
    text = np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y.astype(str)
    words, index = np.unique(np.char.strip(text), return_inverse=True)
    return np.array([unicodedata.normalize("NFC", word) for word in words.tolist()], str)[index]


def names_in(labels: ArrayLike) -> set[str]:
    """Return the distinct class names among the labels.

    The set is empty if the labels are not text, or are only numbers written as text: all whole
    numbers, or more than 20 different numbers.
    """
    y = np.asarray(labels)
    if y.dtype.kind not in "SU" and not (
        y.dtype == object and all(isinstance(v, str) for v in y.flat)
    ):
        return set()
    names = set(np.unique(_words(y)).tolist())
    measured = len(names) > _MOST_NUMBERS_AS_NAMES and None not in map(number, names)
    return set() if measured or all(map(_WHOLE.fullmatch, names)) else names


def class_order(by_split: dict[str, set[str]], name: str) -> Classes:
    """Return the class names of all splits together, sorted as in torchvision and scikit-learn.

    Warn if two names differ only in case or form, or if the splits have different classes.
    """
    everywhere: set[str] = set().union(*by_split.values())
    spellings: dict[str, str] = {}
    for word in sorted(everywhere):
        bare = " ".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".,;")
        if (other := spellings.setdefault(bare, word)) != word:
            message = (
                f"{name}: {other!r} and {word!r} differ only in case or form, and are taken as"
                " two classes. If they are one, spell them alike."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
    trained = by_split.get("train")
    others = [s for word, s in by_split.items() if word != "train" and s]
    if trained and (unknown := sorted(everywhere - trained)):
        hint = suggestion(
            unknown[0].lower(), trained, "Rename them, or set the order with --classes."
        )
        message = f"{name}: {listed(map(repr, unknown))} is not among the training classes. {hint}"
        warnings.warn(message, CapminWarning, stacklevel=2)
    elif absent := sorted(set().union(*(everywhere - names for names in others))):
        message = f"{name}: the test split lacks the training classes {listed(absent)}."
        warnings.warn(message, CapminWarning, stacklevel=2)
    return tuple(sorted(everywhere))


def _from_text(
    y: NDArray[Any], classes: Classes | None, name: str
) -> tuple[NDArray[Any], Classes | None]:
    """Convert text labels to numbers, and return those with the class names, if there are any."""
    words, index = np.unique(_words(y), return_inverse=True)
    if not (names := names_in(y)):
        return np.array([number(word) for word in words])[index], classes
    odd = [word for word in words if not _WHOLE.fullmatch(word)]
    require(
        "" not in names
        and not (len(odd) == 1 and len(words) > 2 and np.sum(_words(y) == odd[0]) == 1),
        f"{name}: one label is {str(odd[0])[:30]!r}, unlike the others. Give every sample its"
        " class, and remove rows of totals.",
        DataError,
    )
    classes = classes or tuple(sorted(names))
    return np.array([classes.index(word) for word in words])[index], classes


def read_labels(
    given: ArrayLike, count: int, classes: Classes | None, name: str
) -> tuple[NDArray[np.int64] | None, NDArray[Any] | None, Classes | None]:
    """Return (class indices, raw targets, class names) for the labels of `count` samples.

    Class indices come from whole numbers, names, ±1 or one-hot rows, and are None for any other
    labels. Raw targets are the labels as given, or None if those are already indices or names.
    """
    y = np.asarray(given)
    if y.shape == (1, count):
        y = y[0]
    require(
        y.shape[:1] == (count,) and y.size,
        f"{name}: labels of shape {list(y.shape)} do not fit {count} samples. Give the labels of"
        " each sample along the first axis.",
        DataError,
    )
    if y.dtype.kind in "SU" or (y.dtype == object and all(isinstance(v, str) for v in y.flat)):
        y, classes = _from_text(y, classes, name)
    require(
        y.dtype.kind in "biuf" and np.isfinite(y).all(),
        f"{name}: the labels are not all finite numbers or names. Give every sample its label.",
        DataError,
    )
    if y.size == count and np.array_equal(np.unique(y), [-1, 1]):
        return (y.reshape(count) > 0).astype(np.int64), y, ("-1", "1")
    if y.size == count and are_class_numbers(y):
        return y.reshape(count).astype(np.int64), None, classes
    if y.ndim == 2 and y.size > count and are_flags(y) and ((y > 0).sum(axis=1) == 1).all():
        return y.argmax(axis=1), y, classes
    return None, y, classes


def are_class_numbers(y: NDArray[Any]) -> bool:
    """Return whether all values are whole numbers from 0 to 2**31 - 1."""
    return bool(y.min() >= 0 and y.max() < 2**31 and (y.dtype.kind != "f" or not (y % 1).any()))


def are_flags(y: NDArray[Any]) -> bool:
    """Return whether the values are all 0 or 1, or all -1 or 1."""
    return bool(((y == 1) | (y == (-1 if y.min() == -1 else 0))).all())


def read_classes(source: str | os.PathLike[str] | Sequence[object]) -> Classes:
    """Return class names from a list, a comma-separated string or a file with one name per line."""
    if isinstance(source, str | os.PathLike):
        is_file = not isinstance(source, str) or os.path.isfile(source) or "," not in source
        text = read_text(Path(source)).strip() if is_file else str(source)
        parts = [part for part in text.split("\n") if part.strip(" \t,;")]
        source = (
            re.split("[,;\t]", text) if len(parts) == 1 else [part.strip(" \t,;") for part in parts]
        )
    bare = (str(name).strip().strip('"').strip() for name in source)
    names = tuple(unicodedata.normalize("NFC", name) for name in bare)
    require(
        len(set(names)) == len(names) > 1 and all(names),
        f"--classes needs two names or more, each once, and got {listed(names)!r}. List them in the"
        " order of the model's outputs.",
    )
    return names
