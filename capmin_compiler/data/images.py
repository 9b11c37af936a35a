"""Class folders of images. Files are decoded when a batch asks for them."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.reading import reading
from capmin_compiler.data.samples import Index, Samples, Split
from capmin_compiler.ops.errors import CapminWarning, DataError

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
_SPLIT_FOLDERS = {
    "train": ("train", "training"),
    "test": ("test", "testing", "val", "valid", "validation"),
}
_MIXED_SIZE = (64, 64)
_FILES_SURVEYED = 64


def _open(path: Path) -> Any:
    from PIL import Image

    try:
        return Image.open(path, formats=_FORMATS)
    except Image.DecompressionBombError as error:
        raise DataError(f"{path} has too many pixels. Scale it down or remove it.") from error


@dataclass(frozen=True)
class ImageFiles:
    """uint8 [image, channel, y, x]. Other sizes are scaled to cover `size`, and centre-cropped."""

    paths: NDArray[np.object_]
    channels: int
    size: tuple[int, int]
    mixed: bool

    @classmethod
    def of(cls, paths: list[Path]) -> "ImageFiles":
        """Images of one size keep it. Mixed sizes become 64 x 64, as the paper's Imagenette."""
        sizes, bands = set(), set()
        for path in paths[:: -(-len(paths) // _FILES_SURVEYED)]:
            with reading(path, "an image"), _open(path) as image:
                sizes.add(image.size[::-1])
                bands.add(1 if image.mode in ("1", "L", "LA", "I", "I;16") else 3)
        mixed = len(sizes) > 1
        return cls(
            np.array(paths, object), max(bands), _MIXED_SIZE if mixed else sizes.pop(), mixed
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.paths), self.channels, *self.size)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def fitted(self, channels: int, size: tuple[int, int], name: str) -> "ImageFiles":
        if size != self.size and not self.mixed:
            message = f"{name}: images of {self.size} pixels are resized to the model's {size}."
            warnings.warn(message, CapminWarning, stacklevel=2)
        return replace(self, channels=channels, size=size)

    def __getitem__(self, index: Index) -> NDArray[np.uint8]:
        return np.stack([self._decode(path) for path in self.paths[index]])

    def _decode(self, path: Path) -> NDArray[np.uint8]:
        from PIL import Image, ImageOps

        with reading(path, "an image"), _open(path) as opened:
            image = opened
            if image.mode in ("I", "I;16"):  # convert() would clip 16-bit pixels, not scale them
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            image = image.convert("L" if self.channels == 1 else "RGB")
            if image.size[::-1] != self.size:
                image = ImageOps.fit(image, self.size[::-1], Image.Resampling.BILINEAR)
            return np.asarray(image).reshape(*self.size, self.channels).transpose(2, 0, 1)


def visible(folder: Path) -> list[Path]:
    with reading(folder, "a folder"):
        return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "__MACOSX")))


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")


def _classes(folder: Path) -> list[Path]:
    return [p for p in visible(folder) if p.is_dir() and any(map(_is_image, p.iterdir()))]


def image_splits(folder: Path) -> dict[Split | None, Path]:
    """The folders below `folder` whose subfolders are classes, by split."""
    children = {p.name.lower(): p for p in visible(folder) if p.is_dir()}
    found: dict[Split | None, Path] = {}
    for split in ("train", "test"):
        names = [
            name for name in _SPLIT_FOLDERS[split] if name in children and _classes(children[name])
        ]
        if names:
            found[split] = children[names[0]]
    return found or ({None: folder} if len(_classes(folder)) > 1 else {})


def read_images(splits: dict[Split | None, Path], split: Split | None, name: str) -> Samples:
    """Classes are numbered by their sorted names, as in torchvision, but over all splits."""
    names = sorted({found.name for folder in splits.values() for found in _classes(folder)})
    paths, labels = [], []
    for folder in _classes(splits[split]):
        files = sorted(filter(_is_image, folder.iterdir()), key=str)
        paths += files
        labels += [names.index(folder.name)] * len(files)
    return Samples({"x": ImageFiles.of(paths)}, np.array(labels), name, split, by_class=True)
