"""This module reads numeric arrays from a version 5 MAT-file, the format of SVHN.

SciPy's reader is not used because a damaged file can crash it, and it decompresses without a size
limit.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.read_errors import check_expansion

_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "<i2",
    4: "<u2",
    5: "<i4",
    6: "<u4",
    7: "<f4",
    9: "<f8",
    12: "<i8",
    13: "<u8",
}
_NUMERIC_CLASSES = range(6, 16)


def _elements(content: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the bytes of each data element in `content`."""
    while len(content):
        kind, size = struct.unpack_from("<II", content)
        if kind >> 16:  # a small element: its tag and up to four bytes of data fill eight bytes
            yield kind & 0xFFFF, content[4 : 4 + (kind >> 16)]
            content = content[8:]
        else:
            yield kind, content[8 : 8 + size]
            content = content[8 + size + (-size % 8 if kind != _COMPRESSED else 0) :]


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Return the file's numeric arrays by name. Variables of other kinds are skipped."""
    content = memoryview(path.read_bytes())
    arrays = {}
    expanded = 0
    if bytes(content[_HEADER - 4 : _HEADER]) != b"\x00\x01IM":
        raise ValueError("it is not a little-endian MAT-file of version 5 to 7")
    for kind, data in _elements(content[_HEADER:]):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            kind, size = struct.unpack("<II", inflater.decompress(data, 8))
            check_expansion(path, expanded := expanded + size)
            data = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 1))
        parts = _elements(data)
        if kind == _MATRIX and next(parts, (0, b"\0"))[1][0] in _NUMERIC_CLASSES:
            (_, shape), (_, name), (element, values) = parts
            array = np.frombuffer(values, _TYPES[element])
            arrays[bytes(name).decode()] = array.reshape(np.frombuffer(shape, "<i4"), order="F")
    return arrays
