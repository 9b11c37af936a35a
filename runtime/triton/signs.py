"""This module defines how the GPU stores signs between layers, and converts floats to that form."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.fusion.planner import Binarization, pooled, require_declared_shape
from capmin_compiler.runtime.memo import Memo
from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.launching import (
    OPTIONS,
    check_size,
    launch,
    untuned_shape,
    uploaded,
)


@dataclass(frozen=True)
class Signs:
    """This class holds the signs of a tensor on the device, one byte each.

    Attributes:
        data: The bytes, as [channel, image, pixel]: 1 for +1, 2 for -1 and 0 for 0.
        shape: The shape that the tensor has in the ONNX model.
    """

    data: torch.Tensor
    shape: Shape

    @property
    def nbytes(self) -> int:
        """Return the size of the data in bytes."""
        return self.data.numel()

    @classmethod
    def allocate(cls, shape: Shape, after: Binarization, device: torch.device) -> "Signs":
        """Return uninitialised signs for a tensor of shape [image, channel, ...]."""
        (images, channels) = shape[:2]
        pixels = math.prod(shape[2:])
        data = torch.empty((channels, images, pixels), dtype=torch.uint8, device=device)
        return cls(data, (images, channels * pixels) if after.flatten else shape)


def padded(array: NDArray[Any], groups: int = 1) -> NDArray[Any]:
    """Pad each group's channels, along axis 0, with zeros to a multiple of `kernels.PITCH`."""
    grouped = array.reshape(groups, -1, *array.shape[1:])
    spare = [(0, 0), (0, -grouped.shape[1] % kernels.PITCH)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(grouped, spare).reshape(-1, *array.shape[1:])


def limits_of(after: Binarization, channels: int) -> NDArray[np.float32]:
    """Return the thresholds as a float32 array [channel, (low, high, falling)].

    The last column holds the bits of an int32, not a float.
    """
    low, high, falling = after.thresholds.arrays
    columns = low, high, falling.astype(np.int32).view(np.float32)
    return np.stack([np.broadcast_to(column, channels) for column in columns], axis=1)


class Binarizer:
    """A binarizer is the kernel that converts floats to the signs that a `consumer` layer takes."""

    def __init__(self, consumer: SubMacLayer, after: Binarization, device: torch.device) -> None:
        self._consumer = consumer
        self._after = after
        self._device = device
        self._memo = Memo()

    def _tables(self, channels: int, size: Shape) -> tuple[dict[str, torch.Tensor], Shape]:
        """Return the kernel's tables for an input of this size, and the output's spatial size."""
        after = self._after
        require_declared_shape(len(after.thresholds.low) in (1, channels), self._consumer)
        positions, output = pooled(size if after.pool else (math.prod(size),), after)
        arrays = {
            "flips": padded(np.broadcast_to(after.flips, channels)),
            "limits": padded(limits_of(after, channels)),
            "positions": positions.T.astype(np.int32),
        }
        tables = {name: uploaded(array, self._device) for name, array in arrays.items()}
        return tables, output[2 - len(size) :] if after.pool else size

    def __call__(self, x: torch.Tensor, batch: Batch) -> Signs:
        """Return the signs of `x`, after any negation and pooling."""
        as_matrix = not (self._consumer.window.rank or self._after.flatten)
        images, channels, *given = (math.prod(x.shape[:-1]), x.shape[-1]) if as_matrix else x.shape
        key = channels, tuple(given)
        tables, size = self._memo(key, partial(self._tables, *key))
        signs = Signs.allocate((images, channels, *size), self._after, self._device)
        check_size(x)
        taps, outputs = tables["positions"].shape
        down, across = untuned_shape(images * outputs, channels)
        launch(
            kernels.binarize,
            (triton.cdiv(images * outputs, down) * triton.cdiv(channels, across),),
            self._device,
            x=x.contiguous(),
            signs=signs.data,
            rows=images * outputs,
            channels=channels,
            pixels=math.prod(given),
            outputs=outputs,
            taps=taps,
            ROWS=down,
            CHANNELS=across,
            **tables,
            **OPTIONS,
        )
        return Signs(signs.data, tuple(x.shape)) if as_matrix else signs
