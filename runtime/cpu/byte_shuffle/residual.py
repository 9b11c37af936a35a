"""This module fuses the end of a residual block into the byte-shuffle kernel.

The kernel applies the BatchNorm to the layer's output and then adds the skip path. The skip path is
either the signs that entered the block or another layer's raw output.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
from capmin_compiler.runtime.cpu.byte_shuffle.loops import Block, LoopBody, LoopIndices, pad_groups
from capmin_compiler.runtime.cpu.packed_signs import COLUMNS, IDLE, SAMPLES, PackedSigns, block_of
from capmin_compiler.runtime.cpu.vectors import F32, U32, KernelBuilder, Pointer, Value, transpose


@dataclass(frozen=True)
class Affine:
    """An Affine computes x * gain + shift, rounding after each operation as onnxruntime does.

    Attributes:
        gain: The factor for each channel.
        shift: The offset for each channel.
    """

    gain: Floats
    shift: Floats


@dataclass(frozen=True)
class _ResidualBody:
    """This `LoopBody` (see `loops.py`) adds a skip connection to the outputs of another one.

    Attributes:
        inner: The loop body that computes the layer itself.
        skips_signs: Whether the skip path holds packed signs instead of floats.
    """

    inner: LoopBody
    skips_signs: bool

    @property
    def rows(self) -> int:
        """Return the number of samples in a register block."""
        return self.inner.rows

    @property
    def width(self) -> int:
        """Return the number of channels in a register block."""
        return self.inner.width

    def at(self, code: KernelBuilder, place: LoopIndices, arguments: Any) -> Block:
        """Emit the set-up of both paths at one place, and return the emitter of their sum."""
        inner_arguments, _, skip_arguments = arguments
        inner = self.inner.at(code, place, inner_arguments)
        factors: tuple[Pointer, ...] = arguments[1]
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
    code: KernelBuilder, place: LoopIndices, floats: Pointer, positions: Value, pitch: Value
) -> tuple[Pointer, Value]:
    """Return the address of the skip path's floats at this place, and the stride of a sample."""
    return floats + (place.sample * positions + place.position) * pitch, positions * pitch


def _signs_at(
    code: KernelBuilder,
    place: LoopIndices,
    planes: Pointer,
    block: Value,
    pixels: Pointer,
    offsets: Pointer,
    pitch: Value,
    out: Pointer,
) -> tuple[Pointer, Value]:
    """Emit the transposition of this position's signs from [channel, sample] to [sample, channel].

    Return the address of the result, and the stride of a sample.
    """
    source = block_of(planes, place.sample, block) + pixels[place.position]
    with code.loop(SAMPLES, step=COLUMNS) as row, code.loop(pitch, step=COLUMNS) as channel:
        square = [(source + offsets[channel + i] + row).load(COLUMNS) for i in range(COLUMNS)]
        for index, signs in enumerate(transpose(square)):
            (out + (row + index) * pitch + channel).store(signs)
    return out, pitch


@dataclass(frozen=True)
class Residual:
    """A Residual holds the scale and shift of the two inputs of a residual Add.

    Attributes:
        own: What is applied to the layer's output.
        skip: What is applied to the skip path.
    """

    own: Affine
    skip: Affine

    def factors(self, flips: Floats, width: int) -> tuple[Floats, ...]:
        """Return both gains and shifts and the `flips`, each padded to a multiple of `width`.

        `flips` is -1 for the channels whose sum is negated before pooling, and +1 for the others.
        """
        arrays = np.broadcast_arrays(
            self.own.gain, self.own.shift, self.skip.gain, self.skip.shift, flips
        )
        return tuple(pad_groups(array, 1, width) for array in arrays)


def with_skip(
    source: LoopBody,
    arguments: Any,
    factors: tuple[Floats, ...],
    skip: PackedSigns | ChannelsLast,
    shape: Shape,
) -> tuple[LoopBody, tuple[Any, ...]]:
    """Return a loop body and arguments that also add `skip` to outputs of the given shape."""
    require(
        skip.shape == shape,
        f"A skip connection has the shape {list(skip.shape)}, not {list(shape)}. Compile the"
        " source model again.",
        ModelError,
    )
    if isinstance(skip, ChannelsLast):
        return _ResidualBody(source, False), (
            arguments,
            factors,
            (skip.data, *skip.data.shape[1:]),
        )
    layout = skip.layout
    pitch = len(factors[0])
    offsets = np.minimum(np.arange(pitch), layout.channels) * layout.steps[0]
    scratch = np.empty((SAMPLES, pitch), np.uint8)
    skip_arguments = (skip.data, layout.block, layout.pixels, offsets, pitch, scratch)
    return _ResidualBody(source, True), (arguments, factors, skip_arguments)
