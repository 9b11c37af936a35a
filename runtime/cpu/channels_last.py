"""A layer's floats as the kernels write them, and their transposition to ONNX's layout."""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.ops.submac import Floats
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.vectors import Code, Memory, Value, transpose

_SIDE = 8


@dataclass(frozen=True)
class _TransposeKernel:
    def emit(
        self,
        code: Code,
        x: Memory,
        out: Memory,
        images: Value,
        positions: Value,
        channels: Value,
        pitch: Value,
    ) -> None:
        """The last square of each axis steps back to overlap the one before it."""
        with (
            code.loop(images) as image,
            code.loop(channels, step=_SIDE) as across,
            code.loop(positions, step=_SIDE) as down,
        ):
            channel, position = across.minimum(channels - _SIDE), down.minimum(positions - _SIDE)
            source = x + (image * positions + position) * pitch + channel
            target = out + (image * channels + channel) * positions + position
            for index, column in enumerate(
                transpose([(source + pitch * i).load(_SIDE) for i in range(_SIDE)])
            ):
                (target + positions * index).store(column)


@dataclass(frozen=True)
class ChannelsLast:
    """`data[image, position, channel]`, with images and each group's channels padded."""

    data: Floats
    groups: int
    channels: int
    shape: Shape

    def channels_first(self) -> Floats:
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
