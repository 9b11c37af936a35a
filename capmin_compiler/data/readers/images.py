"""This module reads data sets that have one folder of images or NumPy files for each class.

A file is decoded only when a batch needs it.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.labels import class_order
from capmin_compiler.data.read_errors import reading
from capmin_compiler.data.readers.arrays import npz_keys, read_npy, read_npz_array, split_word
from capmin_compiler.data.samples import Index, SampleArray, Samples, Split
from capmin_compiler.ops.errors import CapminWarning, DataError

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_ARRAY_SUFFIXES = (".npy", ".npz")
_SAMPLE_KEYS = ("frames", "x", "image", "data")
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
_SPLIT_FOLDERS = {
    "train": ("train", "training"),
    "test": ("test", "testing", "val", "valid", "validation"),
}
_MIXED_SIZE = (64, 64)
_FILES_SURVEYED = 64


_WHITE = {"I": 65535, "I;16": 65535, "I;16B": 65535, "I;16L": 65535, "F": 1}
"""The value of white in each Pillow mode with more than 8 bits, which convert() would clip."""

_SWAPS_SIDES = (5, 6, 7, 8)
_ORIENTATION = 0x0112


@contextmanager
def _opened(source: Path | bytes) -> Iterator[Any]:
    """Open an image from a file or from bytes, and report any failure as a DataError."""
    from PIL import Image

    path = source if isinstance(source, Path) else Path("An embedded image")
    try:
        with (
            reading(path, "an image"),
            Image.open(
                source if isinstance(source, Path) else io.BytesIO(source), formats=_FORMATS
            ) as image,
        ):
            yield image
    except Image.DecompressionBombError as error:
        raise DataError(f"{path} has too many pixels. Scale it down or remove it.") from error


def _picture(image: Any, channels: int) -> Any:
    """Return the image rotated upright, and converted to greyscale or RGB if it has 8 bits.

    A drawing in one colour on a transparent background is replaced by its alpha channel, which
    holds all of its content.
    """
    from PIL import ImageOps

    if image.getexif().get(_ORIENTATION, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode in _WHITE:
        return image
    if image.has_transparency_data:
        *colours, alpha = image.convert("RGBA").split()
        if (
            all(len(set(band.getextrema())) == 1 for band in colours)
            and len(set(alpha.getextrema())) > 1
        ):
            image = alpha
    return image.convert("L" if channels == 1 else "RGB")


@dataclass(frozen=True)
class ImageFiles:
    """This class presents image files as an [image, channel, y, x] array, decoding them on demand.

    An image of another size is scaled to cover `size` and then centre-cropped.

    Attributes:
        paths: The path or the encoded bytes of each image.
        channels: 1 for greyscale or 3 for RGB.
        size: The (height, width) of the decoded images.
        mixed: Whether the inspected files differ in size.
        deep: Whether some inspected files have more than 8 bits per channel. Pixels are then
            float32 with 1 as white, instead of uint8.
    """

    paths: NDArray[np.object_]
    channels: int
    size: tuple[int, int]
    mixed: bool
    deep: bool

    @classmethod
    def of(cls, paths: Sequence[Path | bytes]) -> "ImageFiles":
        """Inspect up to 64 of the images to choose the channels, size and type of the array.

        Images of one size keep it. Mixed sizes become 64 x 64, as Imagenette does in the paper.
        """
        sizes = set()
        modes = set()
        for path in paths[:: -(-len(paths) // _FILES_SURVEYED)]:
            with _opened(path) as image:
                turned = image.getexif().get(_ORIENTATION) in _SWAPS_SIDES
                sizes.add(image.size if turned else image.size[::-1])
                modes.add(image.mode)
        channels = 1 if modes <= {"1", "L", "LA", *_WHITE} else 3
        mixed = len(sizes) > 1
        size = _MIXED_SIZE if mixed else sizes.pop()
        return cls(np.array(paths, object), channels, size, mixed, bool(modes & _WHITE.keys()))

    @property
    def shape(self) -> tuple[int, ...]:
        """Return (images, channels, height, width)."""
        return (len(self.paths), self.channels, *self.size)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the type of the decoded pixels."""
        return np.dtype(np.float32 if self.deep else np.uint8)

    def fitted(self, channels: int, size: tuple[int, int], name: str) -> "ImageFiles":
        """Return a copy that decodes to these channels and size. Warn if a uniform size changes."""
        if size != self.size and not self.mixed:
            message = f"{name}: images of {self.size} pixels are resized to the model's {size}."
            warnings.warn(message, CapminWarning, stacklevel=2)
        return replace(self, channels=channels, size=size)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return np.stack([self._decode(path) for path in self.paths[index]])

    def _decode(self, path: Path | bytes) -> NDArray[Any]:
        from PIL import Image, ImageOps

        with _opened(path) as opened:
            image = _picture(opened, self.channels)
            if image.mode in _WHITE:
                image = Image.fromarray(np.asarray(image, np.float32) / _WHITE[image.mode])
            if image.size[::-1] != self.size:
                image = ImageOps.fit(image, self.size[::-1], Image.Resampling.BILINEAR)
            pixels = np.asarray(image).reshape(*self.size, -1).transpose(2, 0, 1)
        if self.deep and pixels.dtype == np.uint8:
            pixels = pixels / np.float32(255)
        elif not self.deep and pixels.dtype != np.uint8:
            pixels = np.rint(pixels.clip(0, 1) * 255).astype(np.uint8)
        return np.broadcast_to(pixels, self.shape[1:])


def _sample_in(path: Path) -> NDArray[Any]:
    """Return the one sample that a .npy or .npz file holds."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    keys = npz_keys(path)
    is_events = {"t", "x", "y"} <= set(keys)
    named = keys if len(keys) == 1 else [key for key in _SAMPLE_KEYS if key in keys]
    if is_events or not named:
        raise DataError(
            f"{path} holds the arrays {keys[:12]}, and none is clearly the sample. Save it under"
            " the name `frames` or `x`. Events must be summed into frames first."
        )
    return read_npz_array(path, named[0])


@dataclass(frozen=True)
class _ArrayFiles:
    """This class presents one NumPy file per sample as a single array, reading files on demand.

    Attributes:
        paths: The path of each sample's file.
        shape: The shape of the whole array, samples first.
        dtype: The type that every file must have.
    """

    paths: NDArray[np.object_]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: Index) -> NDArray[Any]:
        found = np.empty((len(self.paths[index]), *self.shape[1:]), self.dtype)
        for row, path in enumerate(self.paths[index]):
            array = _sample_in(path)
            if (array.shape, array.dtype) != (self.shape[1:], self.dtype):
                raise DataError(
                    f"{path} differs in shape or type from {self.paths[0]}. Save them alike."
                )
            found[row] = array
        return found


def _rows_of(paths: list[Path]) -> SampleArray:
    """Return an array-like view of image files or NumPy files, with one sample per file."""
    if paths[0].suffix.lower() not in _ARRAY_SUFFIXES:
        return ImageFiles.of(paths)
    first = _sample_in(paths[0])
    return _ArrayFiles(np.array(paths, object), (len(paths), *first.shape), first.dtype)


def visible(folder: Path) -> list[Path]:
    """Return a folder's entries in sorted order, without hidden files and macOS metadata."""
    with reading(folder, "a folder"):
        return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "__MACOSX")))


def _is_image(path: Path) -> bool:
    """Return whether the path names an image or a NumPy file that is not hidden."""
    return path.suffix.lower() in (*_SUFFIXES, *_ARRAY_SUFFIXES) and not path.name.startswith(".")


def _classes(folder: Path) -> list[Path]:
    """Return the subfolders that contain images or NumPy files."""
    return [p for p in visible(folder) if p.is_dir() and any(map(_is_image, p.iterdir()))]


def image_splits(folder: Path) -> dict[Split | None, Path]:
    """Return, for each split, the folder whose subfolders are the classes.

    If `folder` itself holds the classes, its key is None. The result is empty if there are no class
    folders.
    """
    children = {p.name.lower(): p for p in visible(folder) if p.is_dir()}
    found: dict[Split | None, Path] = {}
    for split in ("train", "test"):
        names = [
            name for name in _SPLIT_FOLDERS[split] if name in children and _classes(children[name])
        ]
        if names:
            found[split] = children[names[0]]
    others = [one for one in _classes(folder) if not split_word(one.name)[0]]
    return found or ({None: folder} if len(others) > 1 else {})


def read_images(splits: dict[Split | None, Path], split: Split | None, name: str) -> Samples:
    """Return the samples of one split, with classes numbered consistently across all `splits`."""
    found = {str(word): {one.name for one in _classes(folder)} for word, folder in splits.items()}
    names = class_order(found, name)
    paths = []
    labels = []
    for folder in _classes(splits[split]):
        files = sorted(filter(_is_image, folder.iterdir()), key=str)
        files = [path for path in files if path.suffix.lower() in _SUFFIXES] or files
        paths += files
        labels += [names.index(folder.name)] * len(files)
    return Samples(
        {"x": _rows_of(paths)}, np.array(labels), name, split, by_class=True, classes=names
    )
