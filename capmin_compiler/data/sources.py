"""This module works out what kind of source `--data` names, and reads one split of it."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.labels import class_order, names_in
from capmin_compiler.data.readers import archives
from capmin_compiler.data.readers.arrays import (
    NamedArrays,
    names_roles,
    preferred,
    read_arrays,
    read_npy,
    split_of,
    split_word,
)
from capmin_compiler.data.readers.csv_samples import read_csv
from capmin_compiler.data.readers.dataset_formats import FORMATS, SVHN
from capmin_compiler.data.readers.downloads import DATA_SETS, fetch
from capmin_compiler.data.readers.images import image_splits, read_images, visible
from capmin_compiler.data.readers.parquet import read_parquet
from capmin_compiler.data.samples import DataRequest, Samples, Split
from capmin_compiler.ops.errors import DataError, require, suggestion

DataSource = PathLike | Samples | NDArray[Any] | Mapping[str, Any] | tuple[Any, Any]
"""A data source is a data set's name, a file, a folder, or data in memory.

Data in memory is a Samples, an array, a mapping of arrays named as in an .npz, or a pair (x, y).
"""

_SEARCH_DEPTH = 3
_FORMS = (
    "an .npz, .npy, CSV or Parquet file, or a folder or archive of those, of IDX, CIFAR or SVHN"
    " files, or of class folders"
)
_CSV = (".csv", ".tsv", ".txt")
_TORCH = "x, y = torch.load(FILE); numpy.savez('data.npz', x=x.numpy(), y=y.numpy())"
_HDF5 = "f = h5py.File(FILE); numpy.savez('data.npz', x=f['x'][:], y=f['y'][:])"
_CONVERSIONS = {".pt": _TORCH, ".pth": _TORCH, ".h5": _HDF5, ".hdf5": _HDF5}


def load_data(
    source: DataSource,
    split: Split = "test",
    *,
    input_names: Sequence[str] = (),
    label: str | None = None,
    progress: Progress = silent,
) -> Samples:
    """Read one split of a data source. If the source has only one split, read that one.

    Args:
        source: The data, or where to find it.
        split: "train" or "test".
        input_names: The names of the model's inputs, which arrays may be named after.
        label: The column or array that holds the labels. By default it is found by its name.
        progress: A callback that reports the progress of a download.
    """
    require(split in ("train", "test"), f"The split must be train or test, not {split!r}.")
    if isinstance(source, Samples):
        return source
    if isinstance(source, tuple) and len(source) == 2:
        return Samples(_arrays(source[0]), source[1])
    wanted = DataRequest(split, tuple(input_names), label)
    if isinstance(source, Mapping) and names_roles(source, wanted):
        return read_arrays(NamedArrays.of(_arrays(source), "the data"), wanted)
    if not isinstance(source, str | os.PathLike):
        return Samples(_arrays(source))
    path = Path(source).expanduser()
    name = os.fspath(source)
    if not os.path.exists(path):
        path = fetch(_data_set_name(name), progress)
    if path.is_dir():
        return _read_folder(path, wanted, name)
    if path.name.lower().endswith(archives.SUFFIXES):
        return _read_folder(archives.unpacked(path), wanted, name)
    return _read_files([path], split, name) or _read_file(path, wanted, name)


def _read_file(path: Path, wanted: DataRequest, name: str) -> Samples:
    """Read a single .npy, .npz, CSV or Parquet file."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return Samples({"x": read_npy(path)}, name=name)
    if suffix == ".npz":
        return read_arrays(NamedArrays.in_npz(path), wanted)
    if suffix in (*_CSV, ".parquet"):
        return _read_tables({"": [path]}, wanted, name)
    if suffix in _CONVERSIONS:
        raise DataError(
            f"{name} is not read as it is. Convert it, with its own names: {_CONVERSIONS[suffix]}"
        )
    raise DataError(f"{name} is not a known kind of data. Give {_FORMS}.")


def _read_tables(splits: dict[str, list[Path]], wanted: DataRequest, name: str) -> Samples:
    """Read the best-matching split from CSV or Parquet files, given by the split in their names.

    If the labels are names, the other splits are read too, so that all number their classes alike.
    """

    def read(paths: list[Path]) -> tuple[Any, Any, Any]:
        if paths[0].suffix.lower() == ".parquet":
            return read_parquet(paths, wanted.label)
        require(
            len(paths) == 1,
            f"{name} holds {[p.name for p in paths[:4]]}. Give one of them.",
            DataError,
        )
        return *read_csv(paths[0], wanted.label), None

    word = preferred(splits, wanted.split)[0]
    x, y, classes = read(splits[word])
    if y is not None and names_in(y):
        others = {
            other: read(paths)[1] for other, paths in splits.items() if other not in ("", word)
        }
        classes = class_order(
            {key: names_in(one) for key, one in (others | {word: y}).items()}, name
        )
    return Samples({"x": x}, y, name, split_of(word), classes=classes)


def _arrays(x: Any) -> dict[str, NDArray[Any]]:
    """Convert data in memory to NumPy arrays by name. A single array is named "x"."""
    arrays = x if isinstance(x, Mapping) else {"x": x}
    try:
        return {key: np.asarray(value) for key, value in arrays.items()}
    except ValueError as error:
        raise DataError("The samples differ in shape. Give one array for each input.") from error


def _data_set_name(text: str) -> str:
    """Return the known data set that `text` names, ignoring case and separators."""
    names = {name.replace("-", ""): name for name in DATA_SETS}
    key = re.sub(r"[-_ ]", "", text.lower())
    if key in names:
        return names[key]
    hint = suggestion(
        key, names, f"Give a path, or one of {', '.join(DATA_SETS)}.", names.__getitem__
    )
    raise DataError(f"{text}: there is no such file, folder or data set. {hint}")


def _read_files(files: list[Path], split: Split, name: str) -> Samples | None:
    """Read files in one of the FORMATS, or return None if no file name matches.

    The other split is read if the requested one is missing.
    """
    other: Split = "test" if split == "train" else "train"
    for wanted in (split, other):
        for form in FORMATS:
            if paths := [p for p in files if re.fullmatch(getattr(form, wanted), p.name)]:
                x, y = form.read(paths)
                return Samples({"x": x}, y, name, wanted, digits=form is SVHN)
    return None


def _loose_files(folder: Path, *suffixes: str) -> dict[str, Path]:
    """Return the folder's files with these suffixes, by name without the suffix.

    Files in a split's subfolder, such as train/, are included with that folder's name as a prefix.
    """
    found = {}
    for path in visible(folder):
        inner = visible(path) if path.is_dir() and split_word(path.name)[1] == "" else [path]
        for file in (p for p in inner if p.suffix.lower() in suffixes and p.is_file()):
            found[file.stem if file == path else f"{path.name}_{file.stem}"] = file
    return found


def _tables(folder: Path) -> dict[str, list[Path]]:
    """Return the folder's Parquet files, or else its CSV files, grouped by split.

    A CSV file whose name mentions no split is ignored, as it more often holds notes than samples.
    """
    splits: dict[str, list[Path]] = {}
    shards = _loose_files(folder, ".parquet")
    for key, path in (shards or _loose_files(folder, ".csv")).items():
        if (word := split_word(key)[0]) or shards:
            splits.setdefault(word, []).append(path)
    return splits


def _in_known_form(folder: Path) -> bool:
    """Return whether the folder holds files in one of the FORMATS, or class folders."""
    pattern = "|".join(f"{form.train}|{form.test}" for form in FORMATS)
    return any(re.fullmatch(pattern, p.name) and p.is_file() for p in visible(folder)) or bool(
        image_splits(folder)
    )


def _has_loose_files(folder: Path) -> bool:
    """Return whether the folder holds CSV, Parquet or .npy files that could be samples."""
    return bool(_tables(folder) or _loose_files(folder, ".npy"))


def _nearest(root: Path, holds_data: Callable[[Path], bool]) -> list[Path]:
    """Return the folders that hold data, from `root` down to two levels below it.

    The search does not descend into a folder that holds data.
    """
    level = [root]
    found = list[Path]()
    for _ in range(_SEARCH_DEPTH):
        found += filter(holds_data, level)
        level = [
            p for folder in level if folder not in found for p in visible(folder) if p.is_dir()
        ]
    return found


def _read_folder(root: Path, wanted: DataRequest, name: str) -> Samples:
    """Read the one data set in `root` or a subfolder, such as torchvision's FashionMNIST/raw."""
    found = _nearest(root, _in_known_form) or _nearest(root, _has_loose_files)
    split = wanted.split
    require(found, f"{name} holds no data set. Give {_FORMS}.", DataError)
    require(
        len(found) == 1,
        f"{name} holds several data sets"
        f" ({', '.join(str(p.relative_to(root)) for p in found[:4])}). Give the folder of one.",
        DataError,
    )
    if samples := _read_files([p for p in visible(found[0]) if p.is_file()], split, name):
        return samples
    if splits := image_splits(found[0]):
        return read_images(splits, split if split in splits else next(iter(splits)), name)
    if tables := _tables(found[0]):
        return _read_tables(tables, wanted, name)
    arrays = {key: read_npy(path) for key, path in _loose_files(found[0], ".npy").items()}
    return read_arrays(NamedArrays.of(arrays, name), wanted)
