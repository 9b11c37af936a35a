"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.reading import check_expansion, reading
from capmin_compiler.data.samples import Samples, Split
from capmin_compiler.ops.errors import DataError, require

_INPUT_KEYS = ("x", "images", "image", "imgs", "data", "inputs", "input", "features", "arr_0")
_LABEL_KEYS = ("y", "labels", "label", "targets", "target", "arr_1")
_SPLIT_WORD = re.compile(
    r"(?:^|[_\-. ]|(?<=^[xy]))(train|test|val)(?:ing|id|idation)?(?:$|[_\-. ]|(?=[xy]$))"
)
_PREFERRED = {"train": ("train", "", "val", "test"), "test": ("test", "val", "", "train")}


def read_npy(path: Path) -> NDArray[Any]:
    """Memory-mapped, so that its size does not matter."""
    with reading(path, "a .npy file"):
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))


def npz_keys(path: Path) -> list[str]:
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        check_expansion(path, sum(member.file_size for member in archive.infolist()))
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def read_npz_array(path: Path, key: str) -> NDArray[Any]:
    with (
        reading(path, "an .npz file"),
        zipfile.ZipFile(path) as archive,
        archive.open(f"{key}.npy") as stream,
    ):
        return np.asarray(np.lib.format.read_array(stream, allow_pickle=False))


def _by_split(keys: list[str], input_names: Sequence[str]) -> dict[str, dict[str, str]]:
    """split -> key without its split word -> key."""
    found: dict[str, dict[str, str]] = {}
    for key in keys:
        word = None if key in input_names else _SPLIT_WORD.search(key.lower())
        rest = key[: word.start()] + key[word.end() :] if word else key
        found.setdefault(word[1] if word else "", {})[rest] = key
    return found


def _with_role(keys: dict[str, str], words: tuple[str, ...], path: Path, role: str) -> list[str]:
    found = [rest for rest in keys if rest.lower() in words]
    require(
        len(found) <= 1,
        f"{path}: both {' and '.join(repr(keys[rest]) for rest in found)} could be the {role}. Save"
        " only one of them, as x or y.",
        DataError,
    )
    return found


def read_npz(path: Path, split: Split, input_names: Sequence[str]) -> Samples:
    all_keys = npz_keys(path)
    splits = _by_split(all_keys, input_names)

    def has_inputs(word: str) -> bool:
        return any(k in input_names or k.lower() in _INPUT_KEYS for k in splits.get(word, ()))

    order = [word for word in _PREFERRED[split] if word in splits]
    word = next(filter(has_inputs, order), order[0] if order else "")
    keys = splits.get(word, {})

    named = len(input_names) > 1 and set(input_names) <= keys.keys()
    inputs = list(input_names) if named else _with_role(keys, _INPUT_KEYS, path, "input")
    others = {rest: key for rest, key in keys.items() if rest not in inputs}
    labels = _with_role(others, _LABEL_KEYS, path, "labels")
    others = {rest: key for rest, key in others.items() if rest not in labels}
    if len(input_names) > 1 and not named:
        inputs = sorted(inputs + [rest for rest in others if re.fullmatch(r"x_?\d", rest)])
    inputs = inputs or [rest for rest in others if rest in input_names or len(others) == 1]
    require(
        inputs,
        f"{path}: cannot tell the input among the arrays {all_keys[:12]}. Name it x, or name each"
        " after the model's inputs, and name the labels y.",
        DataError,
    )
    found: Split | None = None if not word else "train" if word == "train" else "test"
    y = read_npz_array(path, keys[labels[0]]) if labels else None
    return Samples({rest: read_npz_array(path, keys[rest]) for rest in inputs}, y, str(path), found)
