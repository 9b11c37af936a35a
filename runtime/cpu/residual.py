"""The end of a residual block, inside the layer's kernel: BatchNorm, then add the skip path.

The skip path comes as the signs that entered the block, or as another layer's raw output.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.planes import COLUMNS, IDLE, SAMPLES, Planes, block_of
from capmin_compiler.runtime.cpu.vectors import F32, U32, Code, Memory, Value, transpose
from capmin_compiler.runtime.cpu.walk import Block, Place, Source, pad_groups


@dataclass(frozen=True)
class Affine:
    """x * gain + shift for each channel, rounded after each operation as onnxruntime does."""

    gain: Floats
    shift: Floats


@dataclass(frozen=True)
class _ResidualSource:
    inner: Source
    skips_signs: bool

    @property
    def rows(self) -> int:
        return self.inner.rows

    @property
    def width(self) -> int:
        return self.inner.width

    def at(self, code: Code, place: Place, arguments: Any) -> Block:
        inner_arguments, _, skip_arguments = arguments
        inner = self.inner.at(code, place, inner_arguments)
        factors: tuple[Memory, ...] = arguments[1]
        skip, pitch = (_signs_at if self.skips_signs else _floats_at)(code, place, *skip_arguments)

        def block(row: Value, channel: Value) -> list[list[Value]]:
            def joined(y: Value, r: int, lane: Value) -> Value:
                gain, shift, skip_gain, skip_shift, flips = (
                    (f + lane).load(y.lanes) for f in factors
                )
                other = (skip + (row + r) * pitch + lane).load(y.lanes)
                if self.skips_signs:
                    other = (other.to(U32) - IDLE).to(F32) * (1 / IDLE)
                return (y * gain + shift + (other * skip_gain + skip_shift)) * flips

            return [
                [joined(y, r, channel + v * y.lanes) for v, y in enumerate(vectors)]
                for r, vectors in enumerate(inner(row, channel))
            ]

        return block


def _floats_at(
    code: Code, place: Place, floats: Memory, positions: Value, pitch: Value
) -> tuple[Memory, Value]:
    return floats + (place.sample * positions + place.position) * pitch, positions * pitch


def _signs_at(
    code: Code,
    place: Place,
    planes: Memory,
    block: Value,
    pixels: Memory,
    offsets: Memory,
    pitch: Value,
    out: Memory,
) -> tuple[Memory, Value]:
    """Turn this position's signs from [channel, sample] to [sample, channel]."""
    source = block_of(planes, place.sample, block) + pixels[place.position]
    with code.loop(SAMPLES, step=COLUMNS) as row, code.loop(pitch, step=COLUMNS) as channel:
        square = [(source + offsets[channel + i] + row).load(COLUMNS) for i in range(COLUMNS)]
        for index, signs in enumerate(transpose(square)):
            (out + (row + index) * pitch + channel).store(signs)
    return out, pitch


@dataclass(frozen=True)
class Residual:
    """The layer's output goes through `own`, and the skip path through `skip`."""

    own: Affine
    skip: Affine

    def factors(self, flips: Floats, width: int) -> tuple[Floats, ...]:
        arrays = np.broadcast_arrays(
            self.own.gain, self.own.shift, self.skip.gain, self.skip.shift, flips
        )
        return tuple(pad_groups(array, 1, width) for array in arrays)


def with_skip(
    source: Source,
    arguments: Any,
    factors: tuple[Floats, ...],
    skip: Planes | ChannelsLast,
    shape: Shape,
) -> tuple[Source, tuple[Any, ...]]:
    """The source and arguments that also add `skip` to outputs of the given shape."""
    require(
        skip.shape == shape,
        f"A skip connection has the shape {list(skip.shape)}, not {list(shape)}. Compile the"
        " source model again.",
        ModelError,
    )
    if isinstance(skip, ChannelsLast):
        return _ResidualSource(source, False), (
            arguments,
            factors,
            (skip.data, *skip.data.shape[1:]),
        )
    layout, pitch = skip.layout, len(factors[0])
    offsets = np.minimum(np.arange(pitch), layout.channels) * layout.steps[0]
    scratch = np.empty((SAMPLES, pitch), np.uint8)
    skip_arguments = (skip.data, layout.block, layout.pixels, offsets, pitch, scratch)
    return _ResidualSource(source, True), (arguments, factors, skip_arguments)
