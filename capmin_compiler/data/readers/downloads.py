"""This module finds a data set by name, in a system package or else by a checksummed download."""

import logging
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.ops.errors import DataError, first_line


@dataclass(frozen=True)
class Download:
    """A download describes where the files of one data set come from.

    Attributes:
        url: The address to which each file name is appended.
        md5: The MD5 checksum of each file, by file name.
        installed: The folder in which a system package installs the files, if there is one.
    """

    url: str
    md5: dict[str, str]
    installed: Path | None = None


def _idx_files(*checksums: str) -> dict[str, str]:
    """Pair the four file names of an MNIST-style data set with their checksums.

    The order is training images, training labels, test images, test labels.
    """
    kinds = ("images-idx3", "labels-idx1")
    names = [f"{split}-{kind}-ubyte.gz" for split in ("train", "t10k") for kind in kinds]
    return dict(zip(names, checksums, strict=True))


# The addresses and checksums are those that torchvision 0.29 uses.
DATA_SETS = {
    "fashion-mnist": Download(
        "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
        _idx_files(
            "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "25c81989df183df01b3e8a0aad5dffbe",
            "bef4ecab320f06d8554ea6380940ec79",
            "bb300cfdad3c16e7a12a480ee83cd310",
        ),
        installed=Path("/usr/share/datasets/fashion-mnist"),  # Debian's dataset-fashion-mnist
    ),
    "mnist": Download(
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        _idx_files(
            "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "d53e105ee54ea40749a09fcbcd1e9432",
            "9fb629c4189551a2d022fa330f9573f3",
            "ec29112dd5afa0611ce80d1b7f02629c",
        ),
    ),
    "kmnist": Download(
        "http://codh.rois.ac.jp/kmnist/dataset/kmnist/",
        _idx_files(
            "bdb82020997e1d708af4cf47b453dcf7",
            "e144d726b3acfaa3e44228e80efcd344",
            "5c965bf0a639b31b8f53240b1b52f4d7",
            "7320c461ea6c1c855c0b718fb2a4b134",
        ),
    ),
    "svhn": Download(
        "http://ufldl.stanford.edu/housenumbers/",
        {
            "train_32x32.mat": "e26dedcc434d2e4c54c9b2d4a06d8373",
            "test_32x32.mat": "eb5a983be6a315427106f1b164d9cef3",
        },
    ),
    "cifar10": Download(
        "https://www.cs.toronto.edu/~kriz/",
        {"cifar-10-python.tar.gz": "c58f30108f718f92721af3b95e74349a"},
    ),
    "imagenette": Download(
        "https://s3.amazonaws.com/fast-ai-imageclas/",
        {"imagenette2-160.tgz": "e793b78cc4c9e9a4ccc0c1155377a412"},
    ),
}


def cache_folder() -> Path:
    """Return capminc's folder in the user's cache."""
    import pooch

    return Path(pooch.os_cache("capminc"))


def fetch(name: str, progress: Progress = silent) -> Path:
    """Return the data set's folder, or its archive if it is one file. Download it if necessary."""
    download = DATA_SETS[name]
    if download.installed and all((download.installed / file).is_file() for file in download.md5):
        return download.installed
    import pooch

    pooch.get_logger().setLevel(logging.ERROR)
    folder = cache_folder() / name
    for done, (file, md5) in enumerate(download.md5.items()):
        progress(f"Fetching {name}", done, len(download.md5))
        try:
            pooch.retrieve(download.url + file, f"md5:{md5}", fname=file, path=folder)
        except (OSError, ValueError) as error:
            raise DataError(
                f"Cannot download {download.url}{file} ({first_line(error, 120)}). Put the file in"
                f" {folder}, or give --data a folder that holds the data set."
            ) from error
    progress(f"Fetching {name}", len(download.md5), len(download.md5))
    return folder if len(download.md5) > 1 else folder / next(iter(download.md5))
