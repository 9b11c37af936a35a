"""This module gives all data readers one error for damaged files and one decompression limit."""

import lzma
import pickle
import struct
import tarfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from capmin_compiler.ops.errors import DataError, first_line, require
from capmin_compiler.ops.limits import MAX_EXPANDED_BYTES

_DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, OSError),
    *(RuntimeError, SyntaxError, TypeError, ValueError),
    *(lzma.LZMAError, pickle.UnpicklingError, struct.error, tarfile.TarError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn the exceptions that a damaged file can cause into a DataError.

    `kind` completes the message "cannot be read as ...".
    """
    try:
        yield
    except _DAMAGE as error:
        raise DataError(
            f"{path} cannot be read as {kind} ({first_line(error, 150)}). Save or download it"
            " again, with plain numbers in it."
        ) from error


def check_expansion(path: Path, size: int) -> None:
    """Raise a DataError if `size`, the file's decompressed size in bytes, exceeds the limit."""
    require(
        size <= MAX_EXPANDED_BYTES,
        f"{path} expands past the limit of {MAX_EXPANDED_BYTES >> 30} GiB. Save the samples as an"
        " uncompressed .npy, which may have any size.",
        DataError,
    )
