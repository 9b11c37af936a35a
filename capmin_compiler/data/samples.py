"""Samples and labels, as read from a file and before any scaling."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.ops.errors import DataError, require

Split = Literal["train", "test"]
Index = slice | NDArray[np.int64]

_MOST_CACHED_BYTES = 2**29


class Rows(Protocol):
    """An array, a memory map, or anything else that can give some of its samples."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Any, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class _Subset:
    whole: Rows
    rows: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.whole.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return self.whole[self.rows[index]]


@dataclass(frozen=True, eq=False)
class Samples:
    """`inputs` holds one array per model input, samples first. `labels` are class numbers.

    `split` is the split that was read, if the source has any. `by_class` says that the samples
    are sorted by class, so that the first few would not be a fair share. `digits` marks
    SVHN, which has a recipe of its own.
    """

    inputs: Mapping[str, Rows]
    labels: NDArray[np.int64] | None = None
    name: str = "the data"
    split: Split | None = None
    by_class: bool = field(default=False, kw_only=True)
    digits: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for key, rows in self.inputs.items():
            require(
                rows.dtype.kind in "biuf" and len(rows.shape) >= 1,
                f"{self.name}: {key!r} holds {rows.dtype} of shape {list(rows.shape)}. Give an"
                " array of real numbers with the samples along its first axis.",
                DataError,
            )
        counts = {rows.shape[0] for rows in self.inputs.values()}
        require(
            len(counts) == 1 and 0 not in counts,
            f"{self.name}: the inputs hold {sorted(counts) or 'no'} samples. Give every input the"
            " same number of samples, at least one.",
            DataError,
        )
        if self.labels is not None:
            object.__setattr__(self, "labels", _class_numbers(self.labels, len(self), self.name))

    def __len__(self) -> int:
        return next(iter(self.inputs.values())).shape[0]

    def take(self, rows: NDArray[np.int64]) -> "Samples":
        inputs = {key: _Subset(whole, rows) for key, whole in self.inputs.items()}
        return replace(
            self, inputs=inputs, labels=None if self.labels is None else self.labels[rows]
        )

    def limit(self, count: int | None) -> "Samples":
        """The first `count` samples, or evenly spaced ones if they are sorted by class."""
        require(count is None or count >= 1, f"--limit must be at least 1, not {count}.")
        if count is None or count >= len(self):
            return self
        return self.take(
            np.arange(count) * len(self) // count if self.by_class else np.arange(count)
        )

    def shuffled(self, count: int) -> "Samples":
        """Up to `count` samples in a random order that never changes."""
        return self.take(np.random.default_rng(0).permutation(len(self))[:count])

    def in_memory(self) -> "Samples":
        return replace(self, inputs={key: np.array(rows[:]) for key, rows in self.inputs.items()})

    def cached(self) -> "Samples":
        """In memory, unless they are too large for that."""
        size = sum(math.prod(rows.shape) * rows.dtype.itemsize for rows in self.inputs.values())
        return self.in_memory() if size <= _MOST_CACHED_BYTES else self

    def split_off(self, count: int) -> tuple["Samples", "Samples"]:
        """The others in their order, and the last `count` of the shuffled samples."""
        require(
            0 < count < len(self),
            f"{self.name} has {len(self):,} samples. Hold out fewer than that, and at least 1.",
            DataError,
        )
        order = np.random.default_rng(0).permutation(len(self))
        return self.take(np.sort(order[:-count])), self.take(order[-count:])

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for rows in (*self.inputs.values(), *([] if self.labels is None else [self.labels])):
            digest.update(f"{rows.shape}{rows.dtype}".encode())
            for start in range(0, len(self), 1024):
                digest.update(np.ascontiguousarray(rows[start : start + 1024]).tobytes())
        return digest.hexdigest()


def _class_numbers(labels: ArrayLike, count: int, name: str) -> NDArray[np.int64]:
    y = np.asarray(labels)
    if y.shape == (1, count):
        y = y[0]
    require(
        y.shape[:1] == (count,) and y.ndim <= 2 and y.size,
        f"{name}: labels of shape {list(y.shape)} do not fit {count} samples. Give one class number"
        " or one one-hot row for each sample.",
        DataError,
    )
    whole = y.dtype.kind in "biuf" and bool(
        np.all((y >= 0) & (y < 2**31) & (np.floor(y * 1.0) == y))
    )
    require(
        whole, f"{name}: the labels are not class numbers. Give whole numbers from 0 up.", DataError
    )
    if y.ndim == 2 and y.shape[1] > 1:
        one_hot = y.sum(axis=1) == 1
        require(
            one_hot.all(),
            f"{name}: label row {one_hot.argmin()} is not one-hot. Give each sample exactly one"
            " class.",
            DataError,
        )
        y = y.argmax(axis=1)
    return y.reshape(count).astype(np.int64)
