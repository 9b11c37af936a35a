"""This module holds the byte-shuffle kernel's float output and transposes it to ONNX's layout."""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.vectors import KernelBuilder, Pointer, Value, transpose

_SIDE = 8


@dataclass(frozen=True)
class _TransposeKernel:
    """This kernel transposes [image, position, channel] to [image, channel, position]."""

    def emit(
        self,
        code: KernelBuilder,
        x: Pointer,
        out: Pointer,
        images: Value,
        positions: Value,
        channels: Value,
        pitch: Value,
    ) -> None:
        """Emit the transposition in squares of 8 × 8. `pitch` is the length of an input row.

        Where a size is not a multiple of 8, the last square moves back to overlap the one before.
        """
        with (
            code.loop(images) as image,
            code.loop(channels, step=_SIDE) as across,
            code.loop(positions, step=_SIDE) as down,
        ):
            channel = across.minimum(channels - _SIDE)
            position = down.minimum(positions - _SIDE)
            source = x + (image * positions + position) * pitch + channel
            target = out + (image * channels + channel) * positions + position
            for index, column in enumerate(
                transpose([(source + pitch * i).load(_SIDE) for i in range(_SIDE)])
            ):
                (target + positions * index).store(column)


@dataclass(frozen=True)
class ChannelsLast:
    """This class holds a layer's float output with the channels as the last axis.

    Attributes:
        data: The floats, as [image, position, channel]. The images and each group's channels are
            padded.
        groups: The number of convolution groups.
        channels: The number of real channels in all groups together.
        shape: The tensor's shape in the ONNX graph.
    """

    data: Floats
    groups: int
    channels: int
    shape: Shape

    def channels_first(self) -> Floats:
        """Return the floats in ONNX's layout, without the padding."""
        _, positions, pitch = self.data.shape
        images = int(np.prod(self.shape)) // (positions * self.channels)
        if self.groups == 1 and min(positions, self.channels) >= _SIDE:
            out = np.empty(self.shape, np.float32)
            call(
                _TransposeKernel(),
                self.data,
                out.reshape(-1),
                images,
                positions,
                self.channels,
                pitch,
            )
            return out
        grouped = self.data[:images].reshape(images, positions, self.groups, -1)
        kept = grouped[..., : self.channels // self.groups]
        return np.ascontiguousarray(kept.transpose(0, 2, 3, 1)).reshape(self.shape)
