"""This module stores tensors with the samples as their last axis, and converts from and to that.

Each element of a sample has one *row*, which holds that element of all samples. A per-channel
constant is then the same along a vector. A table says which row holds which element, so
broadcasting and reshaping move no data.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.packed_signs import SAMPLES, Offsets
from capmin_compiler.runtime.cpu.vectors import KernelBuilder, Pointer, Value, transpose

_SIDE = 16
"""Floats are transposed in squares of this size, so that whole cache lines are moved."""


def padded_width(images: int) -> int:
    """Return the length of a row for so many samples, which is a whole number of blocks."""
    return images + -images % SAMPLES


@lru_cache(maxsize=256)
def channels_last_rows(channels: int, positions: int) -> Offsets:
    """Return each element's row, if the rows go through all channels of one position at a time."""
    return (np.arange(channels)[:, None] + np.arange(positions) * channels).ravel()


@dataclass(frozen=True)
class _TransposeKernel:
    """This kernel transposes squares of floats whose places come from tables.

    Attributes:
        lines_outside: Whether the outer loop goes over the input's lines, and not its columns.
    """

    lines_outside: bool

    def emit(
        self,
        code: KernelBuilder,
        x: Pointer,
        lines: Pointer,
        columns: Pointer,
        out: Pointer,
        places: Pointer,
        sizes: tuple[Value, ...],
    ) -> None:
        """Emit the loops over groups of 16 `lines` of `x`, and groups of 16 of their columns.

        `columns` has the start of each group of columns, which becomes 16 lines of `out`. `places`
        says where in those lines each group of input lines goes.
        """
        line_groups, column_groups, pitch = sizes
        counts = (line_groups, column_groups)[:: 1 if self.lines_outside else -1]
        with code.loop(counts[0]) as outer, code.loop(counts[1]) as inner:
            i, j = (outer, inner) if self.lines_outside else (inner, outer)
            square = [(x + lines[i * _SIDE + k] + columns[j]).load(_SIDE) for k in range(_SIDE)]
            for k, column in enumerate(transpose(square)):
                (out + (j * _SIDE + k) * pitch + places[i]).store(column)


def _group_starts(count: int) -> Offsets:
    """Return where each group of 16 starts. The last overlaps the one before, to end at `count`."""
    return np.minimum(np.arange(0, count, _SIDE), count - _SIDE)


@lru_cache(maxsize=256)
def _rows_of_groups(count: int) -> Offsets:
    """Return the row that each of `count` columns goes to, if they are cut by `_group_starts`."""
    columns = np.arange(count)
    return columns + (columns >= count - count % _SIDE) * (-count % _SIDE)


def _into_rows(x: Floats, columns: Offsets, out: Floats, first: int) -> None:
    """Transpose groups of columns of `x` [sample, column] into `out`, from sample `first` on."""
    samples = np.minimum(np.arange(padded_width(len(x))), len(x) - 1)
    places = np.arange(first, first + len(samples), _SIDE)
    sizes = len(places), len(columns), out.shape[1]
    call(_TransposeKernel(True), x, samples * x.shape[1], columns, out, places, sizes)


@dataclass(frozen=True)
class FloatRows:
    """FloatRows hold a tensor of floats with one row of samples for each element.

    Attributes:
        data: The floats, as [row, sample]. The samples are padded to whole blocks.
        rows: The row of each element of a sample, in ONNX's order of the elements.
        images: The number of real samples.
    """

    data: Floats
    rows: Offsets
    images: int

    @property
    def nbytes(self) -> int:
        return self.data.nbytes

    @classmethod
    def of(cls, tensor: NDArray[Any]) -> "FloatRows":
        """Convert a tensor of floats or booleans from ONNX's layout."""
        x = np.require(tensor, np.float32, ["C", "A"]).reshape(len(tensor), -1)
        x = np.pad(x, [(0, 0), (0, _SIDE - x.shape[1])]) if x.shape[1] < _SIDE else x
        columns = _group_starts(x.shape[1])
        data = aligned((len(columns) * _SIDE, padded_width(len(x))), np.float32)
        _into_rows(x, columns, data, 0)
        return cls(data, _rows_of_groups(x.shape[1]), len(x))

    @classmethod
    def for_layer(cls, part: ChannelsLast, images: int) -> "FloatRows":
        """Return room for a layer's output on so many samples, of which `part` holds some."""
        positions = part.data.shape[1]
        own = part.channels // part.groups
        kept = own + -own % _SIDE
        channels = (np.arange(part.groups)[:, None] * kept + np.arange(own)).reshape(-1, 1)
        rows = (channels + np.arange(positions) * part.groups * kept).ravel()
        data = aligned((positions * part.groups * kept, padded_width(images)), np.float32)
        return cls(data, rows, images)

    def fill(self, part: ChannelsLast, first: int) -> None:
        """Copy a layer's output for whole blocks of samples, from sample `first` on."""
        _, positions, pitch = part.data.shape
        groups = np.arange(0, positions * pitch, pitch // part.groups)
        columns = (groups[:, None] + np.arange(0, part.channels // part.groups, _SIDE)).ravel()
        _into_rows(part.data.reshape(len(part.data), -1), columns, self.data, first)

    def to_onnx(self, shape: Shape) -> Floats:
        """Return the tensor in ONNX's layout. A sample has this `shape`, and 16 or more floats."""
        count = math.prod(shape)
        width = self.data.shape[1]
        places = _group_starts(count)
        lines = self.rows[(places[:, None] + np.arange(_SIDE)).ravel()] * width
        columns = np.arange(0, self.images, _SIDE)
        out = aligned((len(columns) * _SIDE, count), np.float32)
        sizes = len(places), len(columns), count
        call(_TransposeKernel(False), self.data, lines, columns, out, places, sizes)
        return out[: self.images].reshape(self.images, *shape)


@dataclass(frozen=True)
class SumRows:
    """SumRows hold a layer's output as the sample-parallel kernel leaves it, as integers.

    The output is float32(base + step · integer) · scale + bias. In this form it takes about a
    quarter of the memory.

    Attributes:
        data: The integers, as [slab, row, bit, word]. A word holds one bit of 32 samples.
        bits: The number of bits that can be set.
        whole_terms: Each row's base and step.
        real_terms: Each row's scale and bias.
        rows: The row of each element of a sample, in ONNX's order of the elements.
        images: The number of real samples.
    """

    data: NDArray[np.uint32]
    bits: int
    whole_terms: NDArray[np.int32]
    real_terms: Floats
    rows: Offsets
    images: int

    @property
    def nbytes(self) -> int:
        return self.data.nbytes
