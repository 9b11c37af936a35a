"""Reads a text file as editors and spreadsheets save it."""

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
    """Of a file that starts with these bytes. Only ASCII carries meaning in our files, so any
    legacy code page may pass for the commonest."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:
        return "cp1252" if encoding == "utf-8" else encoding
    return encoding


def plain(text: str) -> str:
    """With plain spaces, minus signs and quotes."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_text(path: Path) -> str:
    content = read_bytes(path)
    require(
        not is_workbook(content),
        f"{path} is a workbook or an archive, not text. Save it as plain text or CSV.",
    )
    return re.sub(r"\r+\n|\r", "\n", plain(content.decode(encoding_of(content), errors="replace")))
