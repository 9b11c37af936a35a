"""This module holds samples and their labels as they were read, before any scaling."""

import hashlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.delimited_text import number
from capmin_compiler.data.labels import Classes, listed, read_labels
from capmin_compiler.ops.errors import CapminWarning, DataError, require, suggestion

Split = Literal["train", "test"]
Index = slice | NDArray[np.int64]

_MOST_CACHED_BYTES = 2**29


@dataclass(frozen=True)
class DataRequest:
    """This request tells a data reader which split and which arrays to read.

    Attributes:
        split: The split to read, if the source has it.
        input_names: The names of the model's inputs, which arrays may be named after.
        label: The column or array that holds the labels, or None to find it by its name.
    """

    split: Split
    input_names: tuple[str, ...] = ()
    label: str | None = None


class SampleArray(Protocol):
    """This protocol describes an array of samples that can be indexed along its first axis.

    It may be a NumPy array, a memory map, or an object that loads samples on demand.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape, with the number of samples first."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the element type."""

    def __getitem__(self, index: Any, /) -> NDArray[Any]:
        """Return the samples that a slice or an array of indices selects."""


@dataclass(frozen=True)
class _Subset:
    """A subset is a view of selected samples, which reads them only when it is indexed.

    Attributes:
        whole: All the samples.
        rows: The indices of the selected ones.
    """

    whole: SampleArray
    rows: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape, with the number of selected samples first."""
        return (len(self.rows), *self.whole.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the element type."""
        return self.whole.dtype

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return self.whole[self.rows[index]]


@dataclass(frozen=True, eq=False)
class Samples:
    """This class holds the inputs and labels of a set of samples.

    Attributes:
        inputs: One array per model input, with the samples along the first axis.
        labels: The class index of each sample. The constructor accepts any form that `read_labels`
            does, and converts it.
        name: The name of the source, for messages.
        split: The split that was read, if the source has splits.
        by_class: Whether the samples are sorted by class, so that the first few are not
            representative.
        digits: Whether the data set is SVHN, which has its own training recipe.
        classes: The name of each class, if the classes have names.
        targets: The labels as given, if they were neither class indices nor names.
        places: The index of each sample in its source. None means 0, 1, 2 and so on.
    """

    inputs: Mapping[str, SampleArray]
    labels: NDArray[np.int64] | None = None
    name: str = "the data"
    split: Split | None = None
    by_class: bool = field(default=False, kw_only=True)
    digits: bool = field(default=False, kw_only=True)
    classes: Classes | None = field(default=None, kw_only=True)
    targets: NDArray[Any] | None = field(default=None, kw_only=True)
    places: NDArray[np.int64] | None = field(default=None, kw_only=True)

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
            labels, targets, classes = read_labels(self.labels, len(self), self.classes, self.name)
            object.__setattr__(self, "targets", self.targets if targets is None else targets)
            object.__setattr__(self, "labels", labels)
            object.__setattr__(self, "classes", classes)

    def __len__(self) -> int:
        return next(iter(self.inputs.values())).shape[0]

    def take(self, rows: NDArray[np.int64]) -> "Samples":
        """Return the samples at these indices, without reading or copying their inputs."""
        inputs = {key: _Subset(whole, rows) for key, whole in self.inputs.items()}
        labels, targets = (None if y is None else y[rows] for y in (self.labels, self.targets))
        places = self.place_of(rows)
        return replace(self, inputs=inputs, labels=labels, targets=targets, places=places)

    def place_of(self, rows: Index) -> NDArray[np.int64]:
        """Return the indices that the selected samples have in their source."""
        return (np.arange(len(self)) if self.places is None else self.places)[rows]

    @property
    def ground_truth(self) -> NDArray[Any] | None:
        """Return the ground truth: the class indices if there are any, or else the targets."""
        return self.targets if self.labels is None else self.labels

    def unlabelled(self) -> "Samples":
        """Return the same samples without labels or targets."""
        return replace(self, labels=None, targets=None)

    def as_quantities(self) -> "Samples":
        """Return the samples with their labels as regression targets instead of classes.

        Raise a DataError if the classes have names that are not numbers.
        """
        if self.labels is None or self.targets is not None:
            return replace(self, labels=None, classes=None)
        values = np.array(list(map(number, self.classes or ())), np.float64)
        require(
            np.isfinite(values).all(),
            f"{self.name}: its labels are names, so there is no R². Give --measure accuracy.",
            DataError,
        )
        targets = values[self.labels] if self.classes else self.labels
        return replace(self, labels=None, classes=None, targets=targets)

    def limit(self, count: int | None) -> "Samples":
        """Return the first `count` samples, or evenly spaced ones if they are sorted by class."""
        require(count is None or count >= 1, f"--limit must be at least 1, not {count}.")
        if count is None or count >= len(self):
            return self
        return self.take(
            np.arange(count) * len(self) // count if self.by_class else np.arange(count)
        )

    def limit_with_warning(self, count: int | None) -> "Samples":
        """Apply a user's --limit as `limit` does, and warn if that leaves out any class."""
        kept = self.limit(count)
        if self.labels is None or kept.labels is None or kept is self:
            return kept
        if left := [self.name_of(label) for label in np.setdiff1d(self.labels, kept.labels)]:
            message = (
                f"{self.name}: --limit {count} leaves out the classes {listed(left)}. Raise it, or"
                " shuffle the samples."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        return kept

    def name_of(self, label: int) -> str:
        """Return the name of a class, or its index as text if the classes have no names."""
        return self.classes[label] if self.classes else str(label)

    def with_classes(self, classes: Classes) -> "Samples":
        """Return the samples with their classes renumbered in the order of `classes`.

        A label without a name is matched by its number, written as text. If the data has no class
        names and none of `classes` is a number, the labels keep their indices and only gain names.
        """
        if self.labels is None or classes == self.classes:
            return self
        labels, index = np.unique(self.labels, return_inverse=True)
        names = list(map(self.name_of, labels))
        numbers = {name: i for i, name in enumerate(classes)}
        if self.classes is None and not any(name.isdigit() for name in classes):
            numbers = {str(place): place for place in numbers.values()}  # keep the indices
        for name in names:
            if name not in numbers:
                hint = suggestion(name, classes, f"The data has the classes {listed(names)}.")
                raise DataError(f"{self.name}: the class {name!r} is not among --classes. {hint}")
        return replace(
            self, labels=np.array([numbers[name] for name in names])[index], classes=classes
        )

    def shuffled(self, count: int) -> "Samples":
        """Return up to `count` samples in a random order that is the same on every call."""
        return self.take(np.random.default_rng(0).permutation(len(self))[:count])

    def in_memory(self) -> "Samples":
        """Return the samples with all their inputs loaded into memory."""
        return replace(self, inputs={key: np.array(rows[:]) for key, rows in self.inputs.items()})

    def cached(self) -> "Samples":
        """Return the samples loaded into memory, or unchanged if they are larger than 512 MiB."""
        size = sum(math.prod(rows.shape) * rows.dtype.itemsize for rows in self.inputs.values())
        return self.in_memory() if size <= _MOST_CACHED_BYTES else self

    def split_off(self, count: int) -> tuple["Samples", "Samples"]:
        """Hold out `count` samples, and return (remaining samples, held-out samples).

        The held-out samples are the last `count` in the order of `shuffled`. The remaining ones
        keep their original order.
        """
        require(
            0 < count < len(self),
            f"{self.name} has {len(self):,} samples. Hold out fewer than that, and at least 1.",
            DataError,
        )
        order = np.random.default_rng(0).permutation(len(self))
        return self.take(np.sort(order[:-count])), self.take(order[-count:])

    def fingerprint(self) -> str:
        """Return a SHA-256 hash of the inputs and the ground truth, in hexadecimal."""
        digest = hashlib.sha256()
        for rows in (
            *self.inputs.values(),
            *([] if self.ground_truth is None else [self.ground_truth]),
        ):
            digest.update(f"{rows.shape}{rows.dtype}".encode())
            for start in range(0, len(self), 1024):
                digest.update(np.ascontiguousarray(rows[start : start + 1024]).tobytes())
        return digest.hexdigest()
