"""This module converts samples to a model's inputs in layout, type, scaling and normalisation."""

import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.readers.images import ImageFiles
from capmin_compiler.data.samples import Index, SampleArray, Samples
from capmin_compiler.ops.errors import CapminWarning, DataError, require

Array = NDArray[Any]
SampleShape = tuple[int | None, ...]

_SAMPLES_AT_ONCE = 256
_SAMPLES_SURVEYED = 256


@dataclass(frozen=True)
class InputSpec:
    """An input spec describes one input of a model.

    Attributes:
        name: The input's name in the model.
        shape: Its shape without the batch axis, with None for an axis of any size.
        dtype: Its element type.
    """

    name: str
    shape: SampleShape
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Preprocessing:
    """Preprocessing turns raw samples into the values that a model expects.

    The steps are, in order: reverse the colours, divide uint8 by 255, map 0..1 to `input_range`,
    and compute (x - mean) / std.

    Attributes:
        mean: One number, or one for each channel.
        std: One number, or one for each channel.
        input_range: The values that 0 (black) and 1 (white) are mapped to.
        bgr: Whether to reverse the order of the three colour channels.
        values: The only values that may result, if the model was lowered for binary data.
        binary_inputs: The inputs to which `values` applies. None means all inputs.
    """

    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    input_range: tuple[float, float] | None = None
    bgr: bool = False
    values: tuple[float, ...] | None = None
    binary_inputs: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        require(
            self.mean and all(map(math.isfinite, self.mean)),
            f"--mean must be finite, not {self.mean}.",
        )
        require(
            self.std and all(0 < value < math.inf for value in self.std),
            f"--std must be above 0, not {self.std}.",
        )
        require(
            self.input_range is None or self.input_range[0] != self.input_range[1],
            f"--input-range needs two different numbers, such as 0:255, not {self.input_range}.",
        )

    def values_of(self, name: str) -> tuple[float, ...] | None:
        """Return the only values that the named input may hold, or None if it may hold any."""
        return self.values if name in (self.binary_inputs or [name]) else None

    def check(self, spec: InputSpec) -> None:
        """Raise an OptionError if this preprocessing cannot be applied to the input."""
        self.for_shape(spec.shape)
        require(
            spec.dtype.kind == "f" or (self.mean, self.std, self.input_range) == ((0,), (1,), None),
            f"The input {spec.name!r} takes {spec.dtype}, which cannot be normalised. Leave out"
            " --mean, --std and --input-range.",
        )
        require(
            not self.bgr or has_colours(spec),
            f"The input {spec.name!r} has no three colours to reverse. Leave out --bgr.",
        )

    def applied(self, raw: Array, dtype: np.dtype[Any]) -> Array:
        """Return a preprocessed batch for an input of type `dtype`, scaled only if a float."""
        if self.bgr:
            raw = np.flip(raw, 1 if raw.shape[1] == 3 else -1)
        if dtype.kind != "f":
            return raw
        x = raw.astype(np.promote_types(dtype, np.float32), copy=False)
        low, high = self.input_range or (0, 1)
        if self.input_range:  # multiply before dividing, so that 0:255 gives whole numbers
            x = x * np.float32(high - low)
        if raw.dtype == np.uint8:
            x = x / np.float32(255)
        if low:
            x = x + np.float32(low)
        if (self.mean, self.std) == ((0,), (1,)):
            return x
        mean, std = self.for_shape(x.shape[1:])
        return np.asarray((x - mean) / std)

    def for_shape(self, shape: Sequence[int | None]) -> tuple[Array, Array]:
        """Return the mean and std, shaped to broadcast against samples of this shape."""

        def placed(option: str, values: tuple[float, ...]) -> Array:
            array = np.array(values, np.float32)
            if len(values) > 1 and shape and shape[0] == len(values):
                return array.reshape(-1, *(1,) * (len(shape) - 1))
            require(
                len(values) == 1 or (shape and shape[-1] == len(values)),
                f"{option} has {len(values)} numbers, but samples have the shape {list(shape)}."
                " Give one number, or one for each channel.",
            )
            return array

        return placed("--mean", self.mean), placed("--std", self.std)


def has_colours(spec: InputSpec) -> bool:
    """Return whether the input is an image with three channels on its first or last axis."""
    return len(spec.shape) == 3 and 3 in (spec.shape[0], spec.shape[2])


def _matches(have: Sequence[int], want: SampleShape) -> bool:
    return len(have) == len(want) and all(w in (None, h) for h, w in zip(have, want, strict=True))


def _layout(have: tuple[int, ...], spec: InputSpec, name: str) -> Callable[[Array], Array]:
    """Return a function that reshapes or transposes samples of shape `have` to the input's shape.

    Raise a DataError unless exactly one conversion makes sense.
    """
    want = spec.shape
    if _matches(have, want):
        return lambda x: x
    solid = [size for size in have if size != 1]
    for shape in ((1, *have), (*have, 1)):
        if _matches(shape, want):
            return lambda x: x.reshape(-1, *shape)
    fixed = [size for size in want if size is not None]
    if len(fixed) == len(want) and math.prod(fixed) == math.prod(have):
        wanted = [size for size in fixed if size != 1]
        # A flattened greyscale image has only one possible order. A flattened colour image is
        # ambiguous, because its channels may come first or last.
        if solid == wanted or sorted([len(solid), len(wanted)]) == [1, 2]:
            return lambda x: x.reshape(-1, *fixed)
    if len(have) == 3:
        moves = [
            order
            for order, channels in (((2, 0, 1), have[2]), ((1, 2, 0), have[0]))
            if channels <= 4 and _matches([have[axis] for axis in order], want)
        ]
        if len(moves) == 1:
            return lambda x: x.transpose(0, *(axis + 1 for axis in moves[0]))
    shown = ["any" if size is None else size for size in want]
    raise DataError(
        f"{name}: samples have the shape {list(have)}, but the model's input {spec.name!r} takes"
        f" {shown}. Give data of that shape, with the samples along one more axis in front."
        + (
            " If one column holds labels, name it with --label."
            if have == (math.prod(fixed) + 1,)
            else ""
        )
    )


def _fit_images(rows: SampleArray, spec: InputSpec, name: str) -> SampleArray:
    """Make image files decode to the input's channels and size. Other samples are unchanged."""
    if isinstance(rows, ImageFiles) and len(spec.shape) == 3:
        for channels, height, width in (spec.shape, (spec.shape[2], *spec.shape[:2])):
            if channels in (1, 3):
                return rows.fitted(channels, (height or rows.size[0], width or rows.size[1]), name)
    return rows


def matched(samples: Samples, specs: Sequence[InputSpec]) -> Samples:
    """Return the samples with one array per model input, named and ordered as in the model."""
    keys = list(samples.inputs)
    if all(spec.name in samples.inputs for spec in specs):
        keys = [spec.name for spec in specs]
    by_position = len(specs) == 1 or all(key.rstrip("_0123456789") == "x" for key in keys)
    require(
        keys == [spec.name for spec in specs] or (by_position and len(keys) == len(specs)),
        f"{samples.name}: it holds {keys}, but the model's inputs are"
        f" {[spec.name for spec in specs]}. Give an .npz with one array under the name of each"
        " input.",
        DataError,
    )
    pairs = zip(keys, specs, strict=True)
    return replace(
        samples, inputs={s.name: _fit_images(samples.inputs[k], s, samples.name) for k, s in pairs}
    )


class Feed:
    """A feed supplies the model's preprocessed inputs for any range of samples."""

    def __init__(
        self, samples: Samples, specs: Sequence[InputSpec], preprocessing: Preprocessing
    ) -> None:
        self.samples = samples = matched(samples, specs)
        self._specs = specs
        self._preprocessing = preprocessing
        self._layouts = [_layout(samples.inputs[s.name].shape[1:], s, samples.name) for s in specs]
        for spec in specs:
            rows = samples.inputs[spec.name]
            if (
                rows.dtype != np.uint8
                and spec.dtype.kind == "f"
                and max(preprocessing.std) < 2
                and not preprocessing.input_range
            ):
                _warn_of_unscaled_pixels(rows[:_SAMPLES_SURVEYED], samples.name)

    def __len__(self) -> int:
        return len(self.samples)

    def __call__(self, start: int, stop: int) -> list[Array]:
        """Return one array per model input for the samples from `start` up to `stop`."""
        return self.rows(slice(start, stop))

    def rows(self, index: Index) -> list[Array]:
        """Return one array per model input for the samples that a slice or index array selects."""
        return [
            self._convert(layout(self.samples.inputs[spec.name][index]), spec, index)
            for spec, layout in zip(self._specs, self._layouts, strict=True)
        ]

    def digest(self) -> str:
        """Return a SHA-256 of what the model gets, which is the same from any format of file."""
        found = hashlib.sha256()
        for start in range(0, len(self), _SAMPLES_AT_ONCE):
            for x in self(start, start + _SAMPLES_AT_ONCE):
                rounded = x.astype(np.float32).view(np.uint32) + np.uint32(2**11) >> 12
                found.update(rounded.tobytes())
        return found.hexdigest()

    def _convert(self, raw: Array, spec: InputSpec, index: Index) -> Array:
        """Preprocess a batch and cast it to the input's type. Invalid values raise a DataError."""
        with np.errstate(all="ignore"):
            x = self._preprocessing.applied(raw, spec.dtype)
            raw = x
            x = np.ascontiguousarray(x, spec.dtype)
            sound = np.isfinite(x) if spec.dtype.kind == "f" else x == raw
        if not sound.all():
            sample = self.samples.place_of(index)[sound.reshape(len(x), -1).all(axis=1).argmin()]
            raise DataError(
                f"{self.samples.name}: sample {sample}, counted from 0, holds NaN, infinity or a"
                f" number that {spec.dtype} cannot hold. Mend or remove that sample."
            )
        values = self._preprocessing.values_of(spec.name)
        if values and not (claimed := np.isin(x, values)).all():
            raise DataError(
                f"{self.samples.name}: it gives the model {x[~claimed][0]:g}, but --binary-input"
                f" said that it holds only {', '.join(f'{value:g}' for value in values)}. Give such"
                " data, scale it with --input-range, or compile without that flag."
            )
        return x


def _warn_of_unscaled_pixels(x: Array, name: str) -> None:
    """Warn if values that will not be divided by 255 look like pixels from 0 to 255."""
    if x.size and x.min() >= 0 and 127 < x.max() <= 255:
        warnings.warn(
            f"{name}: the {x.dtype} values run to {x.max():g} and are taken as they are. If the"
            " model expects pixels from 0 to 1, save them as uint8 or compile with --std 255.",
            CapminWarning,
            stacklevel=3,
        )
