"""This module reads Parquet files, as Hugging Face stores data sets.

The samples may be encoded images, lists of numbers, or one column for each feature.
"""

import importlib.util
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.labels import Classes
from capmin_compiler.data.read_errors import check_expansion, reading
from capmin_compiler.data.readers.columns import (
    compact,
    feature_columns,
    label_column,
    pixels_or_numbers,
)
from capmin_compiler.data.readers.images import ImageFiles
from capmin_compiler.data.samples import SampleArray
from capmin_compiler.ops.errors import BackendError, DataError, require


def _class_names(schema: Any, column: str) -> Classes | None:
    """Return the class names that Hugging Face's metadata gives for a column, or None."""
    with suppress(KeyError, TypeError, ValueError):
        return tuple(
            map(
                str,
                json.loads(schema.metadata[b"huggingface"])["info"]["features"][column]["names"],
            )
        )
    return None


def _typed(values: NDArray[Any]) -> NDArray[Any]:
    """Return uint8 and float values unchanged, and convert other integers to pixels or float32.

    uint8 and floats mean the same as in NumPy files. Wider integers become uint8 if they look like
    pixels.
    """
    if values.dtype == np.uint8 or values.dtype.kind == "f":
        return values
    return pixels_or_numbers(compact(values.astype(np.float32)))


def _holds_files(kind: Any) -> bool:
    """Return whether a column of this Arrow type can hold encoded images."""
    from pyarrow import types

    tests = (types.is_struct, types.is_binary, types.is_large_binary, types.is_binary_view)
    return any(test(kind) for test in tests)


def _samples(table: Any, label: int | None, name: str) -> SampleArray:
    """Return the table's inputs: its one column of images or lists, or its feature columns."""
    from pyarrow import FixedShapeTensorType, types

    kinds = [getattr(kind, "storage_type", kind) for kind in table.schema.types]
    columns = feature_columns(table.column_names, label, lambda i: "string" in str(kinds[i]))
    nested = [i for i in columns if types.is_nested(kinds[i]) or _holds_files(kinds[i])]
    require(
        len(nested) == 1 or (columns and not nested),
        f"{name}: cannot tell the input among {table.column_names[:12]}. Keep one column of images"
        " or lists, or columns of numbers.",
        DataError,
    )
    if not nested:
        return _typed(np.stack([table.column(i).to_numpy() for i in columns], axis=1))
    column = table.column(nested[0])
    if _holds_files(column.type):
        cells = column.to_pylist()
        images = [cell["bytes"] if isinstance(cell, dict) else cell for cell in cells]
        require(
            all(images), f"{name} names its images without holding them. Embed them.", DataError
        )
        return ImageFiles.of(images)
    require(not column.null_count, f"{name}: some rows have no input. Remove them.", DataError)
    values = column.combine_chunks()
    shape = [len(column)]
    if isinstance(values.type, FixedShapeTensorType):
        return _typed(values.to_numpy_ndarray())
    values = getattr(values, "storage", values)
    while types.is_nested(values.type):
        lengths = np.unique(values.value_lengths().to_numpy())
        require(len(lengths) == 1, f"{name}: its lists differ in length. Pad them.", DataError)
        values = values.flatten()
        shape = [*shape, int(lengths[0])]
    return _typed(values.to_numpy(zero_copy_only=False).reshape(shape))


def read_parquet(
    paths: list[Path], label: str | None
) -> tuple[SampleArray, NDArray[Any] | None, Classes | None]:
    """Return (samples, labels, class names) of all shards. The last two are None if absent."""
    require(
        importlib.util.find_spec("pyarrow"),
        f"{paths[0]}: Parquet needs pyarrow. Install the [parquet] extra: pip install '.[parquet]'"
        " in the checkout.",
        BackendError,
    )
    import pyarrow.parquet

    with reading(paths[0], "Parquet"):
        files = [pyarrow.parquet.ParquetFile(path) for path in paths]
        groups = (f.metadata.row_group(i) for f in files for i in range(f.num_row_groups))
        check_expansion(paths[0], sum(group.total_byte_size for group in groups))
        table = pyarrow.concat_tables([file.read() for file in files])
        column = label_column(table.column_names, label, str(paths[0]))
        x = _samples(table, column, str(paths[0]))
        y = None if column is None else np.array(table.column(column).to_pylist())
    if column is None or y is None or (y.dtype.kind == "i" and (y == -1).all()):
        return x, None, None  # Hugging Face hides a test split's labels as -1
    names = _class_names(table.schema, table.column_names[column])
    return x, y, names if names and y.dtype.kind == "i" and y.max() < len(names) else None
