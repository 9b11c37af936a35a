"""Works out what `--data` names, and reads one split of it."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data import archives
from capmin_compiler.data.arrays import read_npy, read_npz
from capmin_compiler.data.downloads import DATA_SETS, fetch
from capmin_compiler.data.formats import FORMATS, SVHN
from capmin_compiler.data.images import image_splits, read_images, visible
from capmin_compiler.data.samples import Samples, Split
from capmin_compiler.ops.errors import DataError, require, suggestion

DataSource = PathLike | Samples | NDArray[Any] | Mapping[str, Any] | tuple[Any, Any]
"""A name, file or folder; or in memory: an array, arrays by input name, or a pair (x, y)."""

_SEARCH_DEPTH = 3
_FORMS = (
    "an .npz or .npy file, or a folder or archive of IDX, CIFAR or SVHN files or of class folders"
)


def load_data(
    source: DataSource,
    split: Split = "test",
    *,
    input_names: Sequence[str] = (),
    progress: Progress = silent,
) -> Samples:
    """Read a split. A source with only one split serves as it is."""
    require(split in ("train", "test"), f"The split must be train or test, not {split!r}.")
    if isinstance(source, Samples):
        return source
    if isinstance(source, tuple) and len(source) == 2:
        return Samples(_arrays(source[0]), source[1])
    if not isinstance(source, str | os.PathLike):
        return Samples(_arrays(source))
    path, name = Path(source).expanduser(), os.fspath(source)
    if not os.path.exists(path):
        path = fetch(_data_set_name(name), progress)
    if path.is_dir():
        return _read_folder(path, split, name)
    if path.name.lower().endswith(archives.SUFFIXES):
        return _read_folder(archives.unpacked(path), split, name)
    if found := _read_files([path], split, name):
        return found
    if path.suffix.lower() == ".npy":
        return Samples({"x": read_npy(path)}, name=name)
    require(
        path.suffix.lower() == ".npz",
        f"{name} is not a known kind of data. Give {_FORMS}.",
        DataError,
    )
    return read_npz(path, split, input_names)


def _arrays(x: Any) -> dict[str, NDArray[Any]]:
    arrays = x if isinstance(x, Mapping) else {"x": x}
    try:
        return {key: np.asarray(value) for key, value in arrays.items()}
    except ValueError as error:
        raise DataError("The samples differ in shape. Give one array for each input.") from error


def _data_set_name(text: str) -> str:
    names = {name.replace("-", ""): name for name in DATA_SETS}
    key = re.sub(r"[-_ ]", "", text.lower())
    if key in names:
        return names[key]
    hint = suggestion(
        key, names, f"Give a path, or one of {', '.join(DATA_SETS)}.", names.__getitem__
    )
    raise DataError(f"{text}: there is no such file, folder or data set. {hint}")


def _read_files(files: list[Path], split: Split, name: str) -> Samples | None:
    other: Split = "test" if split == "train" else "train"
    for wanted in (split, other):
        for form in FORMATS:
            if paths := [p for p in files if re.fullmatch(getattr(form, wanted), p.name)]:
                x, y = form.read(paths)
                return Samples({"x": x}, y, name, wanted, digits=form is SVHN)
    return None


def _holds_data(folder: Path) -> bool:
    pattern = "|".join(f"{form.train}|{form.test}" for form in FORMATS)
    return any(re.fullmatch(pattern, p.name) and p.is_file() for p in visible(folder)) or bool(
        image_splits(folder)
    )


def _read_folder(root: Path, split: Split, name: str) -> Samples:
    """The nearest folder that holds a data set, such as torchvision's FashionMNIST/raw."""
    level, found = [root], list[Path]()
    for _ in range(_SEARCH_DEPTH):
        found += filter(_holds_data, level)
        level = [
            p for folder in level if folder not in found for p in visible(folder) if p.is_dir()
        ]
    require(found, f"{name} holds no data set. Give {_FORMS}.", DataError)
    require(
        len(found) == 1,
        f"{name} holds several data sets"
        f" ({', '.join(str(p.relative_to(root)) for p in found[:4])}). Give the folder of one.",
        DataError,
    )
    if samples := _read_files([p for p in visible(found[0]) if p.is_file()], split, name):
        return samples
    splits = image_splits(found[0])
    return read_images(splits, split if split in splits else next(iter(splits)), name)
