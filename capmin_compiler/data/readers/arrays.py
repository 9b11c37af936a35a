"""This module reads samples from named arrays, in NumPy files or a dict.

Pickled objects are never loaded. An array's name gives its role and its split, as in `x_train` and
`y_test`. The *split word* of a name is "train", "test" or "val", or "" if the name mentions no
split.
"""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.labels import LABEL_WORDS, class_order, names_in
from capmin_compiler.data.read_errors import check_expansion, reading
from capmin_compiler.data.samples import DataRequest, Samples, Split
from capmin_compiler.ops.errors import CapminWarning, DataError, require

_INPUT_KEYS = ("x", "images", "image", "imgs", "data", "inputs", "input", "features", "arr_0")
_LABEL_KEYS = (*LABEL_WORDS, "arr_1")
_SPLIT_WORD = re.compile(
    r"(?:^|[_\-. ]|(?<=^[xy]))(train|test|val)(?:ing|id|idation)?(?:$|[_\-. ]|(?=[xy]$))"
)
_PREFERRED = {"train": ("train", "", "val", "test"), "test": ("test", "val", "", "train")}


def read_npy(path: Path) -> NDArray[Any]:
    """Open a .npy file as a memory map, so that it may be larger than memory."""
    with reading(path, "a .npy file"):
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))


def npz_keys(path: Path) -> list[str]:
    """Return the names of the arrays in an .npz file, after checking its uncompressed size."""
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        check_expansion(path, sum(member.file_size for member in archive.infolist()))
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def read_npz_array(path: Path, key: str) -> NDArray[Any]:
    """Read one array of an .npz file into memory."""
    with (
        reading(path, "an .npz file"),
        zipfile.ZipFile(path) as archive,
        archive.open(f"{key}.npy") as stream,
    ):
        return np.asarray(np.lib.format.read_array(stream, allow_pickle=False))


def _npz_length(path: Path, key: str) -> int | None:
    """Return the length of an array's first axis from its header, or None for a scalar."""
    with (
        reading(path, "an .npz file"),
        zipfile.ZipFile(path) as archive,
        archive.open(f"{key}.npy") as stream,
    ):
        first = np.lib.format.read_magic(stream) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        return next(iter(header(stream)[0]), None)


@dataclass(frozen=True)
class NamedArrays:
    """This class gives uniform access to named arrays, whether they are in a file or in memory.

    Attributes:
        name: The name of the source, for messages.
        keys: The names of the arrays.
        read: A function that returns the array with a given name.
        length: A function that returns the length of an array's first axis without reading its
            values, or None for a scalar.
    """

    name: str
    keys: list[str]
    read: Callable[[str], NDArray[Any]]
    length: Callable[[str], int | None]

    @classmethod
    def in_npz(cls, path: Path) -> Self:
        """Return the arrays of an .npz file, which are read on demand."""
        return cls(
            str(path), npz_keys(path), partial(read_npz_array, path), partial(_npz_length, path)
        )

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]], name: str) -> Self:
        """Wrap a mapping from names to arrays."""
        return cls(
            name, list(arrays), arrays.__getitem__, lambda key: next(iter(arrays[key].shape), None)
        )


def split_word(key: str) -> tuple[str, str]:
    """Return the split word in a name ("" if there is none), and the name without it."""
    word = _SPLIT_WORD.search(key.lower())
    return (word[1], key[: word.start()] + key[word.end() :]) if word else ("", key)


def preferred(words: Iterable[str], split: Split) -> list[str]:
    """Return the split words that occur in `words`, with the best match for `split` first."""
    return [word for word in _PREFERRED[split] if word in words]


def split_of(word: str) -> Split | None:
    """Return the split that a split word stands for, or None for "". "val" counts as "test"."""
    if not word:
        return None
    return "train" if word == "train" else "test"


def names_roles(keys: Iterable[str], wanted: DataRequest) -> bool:
    """Return whether any name, other than a model input's, denotes labels or mentions a split."""
    others = [split_word(str(key)) for key in keys if key not in wanted.input_names]
    return any(word or rest.lower() in _LABEL_KEYS or rest == wanted.label for word, rest in others)


def _with_role(keys: dict[str, str], words: tuple[str, ...], name: str, role: str) -> list[str]:
    """Return the key that is one of `words` as a list of at most one. Several are an error."""
    found = [rest for rest in keys if rest.lower() in words]
    require(
        len(found) <= 1,
        f"{name}: both {' and '.join(repr(keys[rest]) for rest in found)} could be the {role}. Save"
        " only one of them, as x or y" + (", or choose with --label." if role == "labels" else "."),
        DataError,
    )
    return found


def _label_key(keys: dict[str, str], wanted: DataRequest, name: str) -> str | None:
    """Return the full name of the array of labels, or None if there is none.

    `keys` maps each name without its split word to the full name.
    """
    if wanted.label is not None:
        return next((key for rest, key in keys.items() if wanted.label in (rest, key)), None)
    found = _with_role(keys, ("y",), name, "labels") or _with_role(
        keys, _LABEL_KEYS, name, "labels"
    )
    return keys[found[0]] if found else None


def _input_keys(keys: dict[str, str], wanted: DataRequest, arrays: NamedArrays) -> list[str]:
    """Return the names, without split words, of the arrays that hold the model's inputs."""
    names = wanted.input_names
    if len(names) > 1 and set(names) <= keys.keys():
        return list(names)
    inputs = _with_role(keys, _INPUT_KEYS, arrays.name, "input")
    label = _label_key({r: k for r, k in keys.items() if r not in inputs}, wanted, arrays.name)
    others = [rest for rest, key in keys.items() if rest not in inputs and key != label]
    if len(names) > 1:
        inputs = sorted(inputs + [rest for rest in others if re.fullmatch(r"x_?\d", rest)])
    inputs = inputs or [rest for rest in others if rest in names or len(others) == 1]
    require(
        inputs and "arr_2" not in keys,
        f"{arrays.name}: cannot tell the input among the arrays {arrays.keys[:12]}. Name it x, or"
        " name each after the model's inputs, and name the labels y. For two splits, save them as"
        " x_train, y_train, x_test and y_test.",
        DataError,
    )
    return inputs


def read_arrays(arrays: NamedArrays, wanted: DataRequest) -> Samples:
    """Read the split that best matches the request, finding its inputs and labels by name."""
    splits: dict[str, dict[str, str]] = {}  # split word -> key without it -> key
    for key in arrays.keys:
        word, rest = ("", key) if key in wanted.input_names else split_word(key)
        splits.setdefault(word, {})[rest] = key
    order = preferred(splits, wanted.split)
    with_inputs = [
        word
        for word in order
        if any(k in wanted.input_names or k.lower() in _INPUT_KEYS for k in splits[word])
    ]
    word = next(iter(with_inputs or order), "")
    keys = splits.get(word, {})
    inputs = {rest: arrays.read(keys[rest]) for rest in _input_keys(keys, wanted, arrays)}
    count = arrays.length(keys[next(iter(inputs))])

    spare = {rest: key for rest, key in keys.items() if rest not in inputs}
    if len(with_inputs) == 1:  # such as x_test beside y_true
        spare = {
            r: k for r, k in splits.get("", {}).items() if word and arrays.length(k) == count
        } | spare
    label = _label_key(spare, wanted, arrays.name)
    require(
        label or wanted.label is None,
        f"{arrays.name} has no array {wanted.label!r} for --label. It holds {arrays.keys[:12]}.",
        DataError,
    )
    if ignored := [key for key in spare.values() if key != label and arrays.length(key) == count]:
        message = f"{arrays.name}: the arrays {ignored[:12]} are ignored. --label names the labels."
        warnings.warn(message, CapminWarning, stacklevel=2)

    y = None if label is None else arrays.read(label)
    classes = None
    if label is not None and y is not None and names_in(y):
        rest = split_word(label)[1]
        found = {word: names_in(arrays.read(k[rest])) for word, k in splits.items() if rest in k}
        classes = class_order(found, arrays.name)
    return Samples(inputs, y, arrays.name, split_of(word), classes=classes)
