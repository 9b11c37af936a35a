"""This module reads text files in the encodings that editors and spreadsheets use."""

import codecs
import re
from pathlib import Path

from capmin_compiler.ops.errors import OptionError, require
from capmin_compiler.ops.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212\u201c\u201d", '  -""', "\ufeff\u200b\x1a")


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or raise an OptionError if it is unreadable or too large."""
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    require(
        len(content) <= MAX_TEXT_BYTES,
        f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MiB. Check the path.",
    )
    return content


def encoding_of(start: bytes) -> str:
    """Guess the encoding of a file that starts with these bytes.

    Any legacy code page is treated as cp1252, the most common one. That is enough because only
    ASCII characters carry meaning in these files.
    """
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:
        return "cp1252" if encoding == "utf-8" else encoding
    return encoding


def plain(text: str) -> str:
    """Replace typographic spaces, minus signs and quotes with ASCII, and drop invisible marks."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def is_workbook(content: bytes) -> bool:
    """Return whether the bytes start like an .xlsx (or any other zip) file or an .xls file."""
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_text(path: Path) -> str:
    """Return a file's decoded text, with plain punctuation and Unix line endings."""
    content = read_bytes(path)
    require(
        not is_workbook(content),
        f"{path} is a workbook or an archive, not text. Save it as plain text or CSV.",
    )
    return re.sub(r"\r+\n|\r", "\n", plain(content.decode(encoding_of(content), errors="replace")))
