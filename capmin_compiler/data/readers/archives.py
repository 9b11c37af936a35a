"""This module unpacks a data set's archive into the cache, once, extracting only regular files."""

import hashlib
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from capmin_compiler.data.read_errors import check_expansion, reading
from capmin_compiler.data.readers.downloads import cache_folder
from capmin_compiler.ops.errors import DataError, OutputError, require
from capmin_compiler.ops.limits import MAX_ARCHIVE_MEMBERS

SUFFIXES = (".tar", ".tar.bz2", ".tar.gz", ".tar.xz", ".tgz", ".zip")


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    """Yield each member's name, size and content.

    The content is None for folders, and for the links and devices of a tar file.
    """
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                yield info.filename, info.file_size, None if info.is_dir() else archive.open(info)
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                yield member.name, member.size, tar.extractfile(member) if member.isfile() else None


def _extract(path: Path, folder: Path) -> None:
    """Extract the regular files. Refuse an archive that is too large or escapes `folder`."""
    total = 0
    for count, (name, size, content) in enumerate(_members(path), 1):
        check_expansion(path, total := total + size)
        relative = PureWindowsPath(name)  # understands both kinds of slash, and drives
        require(
            count <= MAX_ARCHIVE_MEMBERS and not relative.anchor and ".." not in relative.parts,
            f"{path} has over {MAX_ARCHIVE_MEMBERS:,} members or one outside its folder ({name!r})."
            " Unpack it yourself and give the folder.",
            DataError,
        )
        if content is not None:
            target = folder.joinpath(*relative.parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            with content, target.open("wb") as stream:
                shutil.copyfileobj(content, stream)


def unpacked(path: Path) -> Path:
    """Return the cache folder with the archive's files, unpacking the archive if necessary.

    The folder is keyed by the archive's path, size and modification time.
    """
    status = path.stat()
    key = hashlib.sha256(repr((path.resolve(), status.st_size, status.st_mtime_ns)).encode())
    folder = cache_folder() / "unpacked" / key.hexdigest()[:24]
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial:
            content = Path(partial, "content")
            content.mkdir()
            with reading(path, "an archive"):
                _extract(path, content)
            content.rename(folder)
    except OSError as error:
        if not folder.is_dir():  # if it exists, another process unpacked the archive first
            raise OutputError(
                f"Cannot unpack {path} into {folder.parent}: {error.strerror}. Unpack it yourself"
                " and give the folder."
            ) from error
    return folder
