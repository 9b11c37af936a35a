"""This module reads the original file formats of MNIST-style data sets, SVHN and CIFAR-10."""

import gzip
import math
import pickle
import struct
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.read_errors import check_expansion, reading
from capmin_compiler.data.readers.arrays import npz_keys, read_npz_array
from capmin_compiler.data.readers.matlab import read_arrays
from capmin_compiler.ops.errors import DataError, require

ImagesAndLabels = tuple[NDArray[Any], NDArray[Any] | None]

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CIFAR_IMAGE = (3, 32, 32)


def read_idx(path: Path) -> NDArray[Any]:
    """Read an array from an IDX file, the format of MNIST. The file may be gzipped."""
    with reading(path, "an IDX file"), path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        zeros, kind, rank = struct.unpack(">HBB", stream.read(4))
        if zeros or kind not in _IDX_TYPES:
            raise ValueError("its first bytes are not an IDX header")
        shape = struct.unpack(f">{rank}I", stream.read(4 * rank))
        dtype = np.dtype(_IDX_TYPES[kind])
        size = math.prod(shape) * dtype.itemsize
        check_expansion(path, size)
        content = stream.read(size + 1)
        if len(content) != size:
            raise ValueError(f"its header promises {size} bytes, and another number follow")
        return np.frombuffer(content, dtype).reshape(shape)


def _sibling(path: Path, *names: str) -> Path | None:
    """Return the first of the named files that exists in the same folder as `path`, or None."""
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def _idx_pair(paths: list[Path]) -> ImagesAndLabels:
    """Read an IDX file of images, and the matching file of labels if it exists."""
    name = paths[0].name.replace("images", "labels").replace("idx3", "idx1").removesuffix(".gz")
    labels = _sibling(paths[0], name, f"{name}.gz")
    return read_idx(paths[0]), read_idx(labels) if labels else None


def _npz_pair(paths: list[Path]) -> ImagesAndLabels:
    """Read an "-imgs" .npz file, and the matching "-labels" file if it exists."""

    def only_array(path: Path) -> NDArray[Any]:
        keys = npz_keys(path)
        require(len(keys) == 1, f"{path} holds {len(keys)} arrays. It should hold one.", DataError)
        return read_npz_array(path, keys[0])

    labels = _sibling(paths[0], paths[0].name.replace("-imgs", "-labels"))
    return only_array(paths[0]), only_array(labels) if labels else None


def _svhn(paths: list[Path]) -> ImagesAndLabels:
    """Read SVHN's images and labels. The file labels the digit 0 as 10, which is mapped to 0."""
    with reading(paths[0], "SVHN's .mat file"):
        content = read_arrays(paths[0])
        labels = content["y"].ravel()
        return content["X"].transpose(3, 2, 0, 1), np.where(labels == 10, 0, labels)


def _cifar_binary(path: Path) -> tuple[NDArray[Any], NDArray[Any]]:
    """Read the flat images and the labels of one CIFAR-10 batch in the binary format."""
    records = np.fromfile(path, np.uint8).reshape(-1, 1 + math.prod(_CIFAR_IMAGE))
    return records[:, 1:], records[:, 0]


class _NumpyPlaceholder:
    """This placeholder replaces a NumPy object in a pickle, and only records its pickled data."""

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def pixels(self) -> NDArray[np.uint8]:
        """Build the uint8 array from the recorded data. Any other type raises a ValueError."""
        if self.state is None:  # protocol 5
            content, dtype, shape, order = self.arguments
        else:
            _, shape, dtype, fortran, content = self.state
            order = "F" if fortran else "C"
        if dtype.arguments[0] not in ("u1", b"u1"):
            raise ValueError("its pixels are not bytes")
        return np.frombuffer(content, np.uint8).reshape(shape, order=order)


class _DataOnlyUnpickler(pickle.Unpickler):
    """This unpickler loads plain data and NumPy arrays, and never runs code that a pickle names."""

    def find_class(self, module: str, name: str) -> Any:
        """Return a safe substitute for a global that arrays need, and refuse any other global."""
        if (module, name) == ("_codecs", "encode"):  # how protocol 2 encodes bytes
            return lambda text, _: text.encode("latin-1")
        if module.split(".")[0] == "numpy" and name in (
            "_reconstruct",
            "_frombuffer",
            "ndarray",
            "dtype",
        ):
            return _NumpyPlaceholder
        raise pickle.UnpicklingError(
            f"it asks to run {module}.{name}, and pickled code is never run"
        )


def _cifar_pickle(path: Path) -> tuple[NDArray[Any], NDArray[Any]]:
    """Read the flat images and the labels of one CIFAR-10 batch in the Python format."""
    with path.open("rb") as stream:
        batch = _DataOnlyUnpickler(stream, encoding="bytes").load()
    batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
    return batch["data"].pixels(), np.array([int(label) for label in batch["labels"]])


def _cifar(paths: list[Path]) -> ImagesAndLabels:
    """Read and concatenate the CIFAR-10 batches that have the same format as the first."""
    images = []
    labels = []
    for path in (path for path in paths if path.suffix == paths[0].suffix):
        with reading(path, "a CIFAR-10 batch"):
            x, y = _cifar_binary(path) if path.suffix == ".bin" else _cifar_pickle(path)
            images.append(x.reshape(len(y), *_CIFAR_IMAGE))
            labels.append(y)
    return np.concatenate(images), np.concatenate(labels)


@dataclass(frozen=True)
class Format:
    """A format describes how to recognise and read the files of a well-known data set.

    Attributes:
        train: A regular expression for the names of the training split's image files.
        test: The same for the test split.
        read: A function that reads the matching files and returns (images, labels or None).
    """

    train: str
    test: str
    read: Callable[[list[Path]], ImagesAndLabels]


_IDX_IMAGES = r"[-.]images[-.]idx3[-.]ubyte(\.gz)?"
SVHN = Format(r"train_32x32\.mat", r"test_32x32\.mat", _svhn)
FORMATS = (
    Format(f".*train{_IDX_IMAGES}", f".*(t10k|test){_IDX_IMAGES}", _idx_pair),
    Format(r".*-train-imgs\.npz", r".*-test-imgs\.npz", _npz_pair),
    Format(r"data_batch_\d(\.bin)?", r"test_batch(\.bin)?", _cifar),
    SVHN,
)
