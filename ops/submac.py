"""SubMacConv and SubMacGemm: their attributes, validation, shapes and reference arithmetic."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise, Words, advanced, draw
from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.readout import ONE, Readout
from capmin_compiler.ops.window import Geometry, Shape, Window

Floats = NDArray[np.float32]
Counts = NDArray[np.int64]

_SUB_MACS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class SubMacLayer:
    """One analog layer. `weights[channel, cell]` holds -1, 0 or +1 in (channel, kh, kw) order.

    `index` keys the layer's random draws. Without a `window` the layer is a matrix product over
    the input's last axis. With `parity` off, the digital parity is dropped as in SPICE-Torch.
    An `order` lists the cells in the sequence in which they fill the tiles. On a chip, `neurons`
    read in the place of `readout`. A layer that `shares` an earlier one's array has its errors.

    With `alternate`, the array holds the odd tiles negated, and their results are subtracted.
    On a chip, a stuck cell has the weight 0, and `stuck[channel, tile]` adds what those give to s.
    """

    name: str
    index: int
    weights: NDArray[np.int8]
    scale: Floats
    bias: Floats
    readout: Readout
    window: Window = field(default_factory=Window)
    groups: int = 1
    parity: bool = True
    order: NDArray[np.int64] | None = None
    neurons: ChipReadouts | None = None
    shares: int | None = None
    alternate: bool = False
    stuck: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        require(
            self.weights.ndim == 2
            and self.weights.size > 0
            and self.scale.shape == self.bias.shape == (self.channels,)
            and self.groups >= 1
            and self.channels % self.groups == 0
            and (self.window.rank > 0 or self.groups == 1)
            and self.reduction_length % self.window.taps == 0,
            f"The sizes of weights {self.weights.shape}, scale {self.scale.shape}, bias"
            f" {self.bias.shape}, kernel {self.window.kernel_shape} and {self.groups} groups"
            " disagree.",
            ModelError,
        )
        require(
            np.isfinite(self.scale).all() and np.isfinite(self.bias).all(),
            "A scale or bias is NaN or infinite.",
            ModelError,
        )
        require(
            self.order is None
            or np.array_equal(np.sort(self.order), np.arange(self.reduction_length)),
            "The order of the cells is not a permutation.",
            ModelError,
        )
        assert self.stuck is None or self.has_zero_weights
        values = self.neurons.fixed_values / ONE if self.neurons else self.readout.values
        largest = np.abs(2 * values - self.array_size).max() + 1
        require(
            self.tiles * largest * ONE < 2**31,
            f"A reduction length of {self.reduction_length} overflows the 32-bit sums.",
            ModelError,
        )

    @property
    def array(self) -> int:
        return self.index if self.shares is None else self.shares

    def draw_key(self, noise: Noise) -> int:
        """Reads vary anew in every layer, while a chip's errors belong to the array."""
        return self.array if noise.variation == "chip" else self.index

    @property
    def draws_in_strips(self) -> bool:
        return bool(self.neurons and self.neurons.in_strips and not self.neurons.is_deterministic)

    def row_keys(
        self, noise: Noise, rows: Counts, positions: int
    ) -> tuple[Words, NDArray[np.uint16] | None]:
        """With each row's factor, if it draws in strips."""
        if self.draws_in_strips:
            return noise.in_strips(self.draw_key(noise), rows, positions)
        return noise.row_keys(self.draw_key(noise), rows), None

    @property
    def channels(self) -> int:
        return len(self.weights)

    @property
    def reduction_length(self) -> int:
        return int(self.weights.shape[1])

    @property
    def array_size(self) -> int:
        return self.readout.array_size

    @property
    def tiles(self) -> int:
        return -(-self.reduction_length // self.array_size)

    @cached_property
    def has_zero_weights(self) -> bool:
        return not self.weights.all()

    @property
    def fixed_scale(self) -> Floats:
        """What a fixed-point sum is multiplied by."""
        return self.scale * np.float32(1 / ONE)

    def image_shape(self, shape: Shape) -> tuple[int, int, int, int]:
        """An input's shape as (images, channels, height, width). A matrix row is a 1 x 1 image."""
        rank, channels = self.window.rank, self.reduction_length // self.window.taps * self.groups
        fits = (
            (len(shape) == rank + 2 and shape[1] == channels) if rank else shape[-1:] == (channels,)
        )
        require(
            fits,
            f"Layer {self.name!r} takes {channels} channels and got an input of shape"
            f" {list(shape)}. Give data of the size that the model was made for.",
            ModelError,
        )
        if not rank:
            return math.prod(shape[:-1]), channels, 1, 1
        return shape[0], channels, shape[2] if rank == 2 else 1, shape[-1]

    def geometry(self, shape: Shape) -> Geometry:
        self.image_shape(shape)
        return self.window.on(shape[2:] if self.window.rank else ())

    def output_shape(self, shape: Shape) -> Shape:
        output = self.geometry(shape).output
        if not self.window.rank:
            return (*shape[:-1], self.channels)
        return (shape[0], self.channels, *output[-self.window.rank :])

    @cached_property
    def places(self) -> NDArray[np.int64]:
        """Where each cell stands in the sequence that fills the tiles."""
        return np.arange(self.reduction_length) if self.order is None else np.argsort(self.order)

    @property
    def tile_signs(self) -> NDArray[np.int8]:
        return np.where(np.arange(self.tiles) % 2 & self.alternate, -1, 1).astype(np.int8)

    @property
    def cell_signs(self) -> NDArray[np.int8]:
        return self.tile_signs[self.places // self.array_size]

    @property
    def array_weights(self) -> NDArray[np.int8]:
        """The weights as the array holds them."""
        return self.weights * self.cell_signs if self.alternate else self.weights

    def tiled(self, cells: NDArray[Any], idle: int = 0) -> NDArray[Any]:
        """[..., cell] to [..., tile, cell of the tile]. Idle cells fill the last tile."""
        if self.order is not None:
            cells = np.take(cells, self.order, axis=-1)
        if short := self.tiles * self.array_size - self.reduction_length:
            cells = np.pad(cells, [(0, 0)] * (cells.ndim - 1) + [(0, short)], constant_values=idle)
        return cells.reshape(*cells.shape[:-1], self.tiles, self.array_size)


def patches_of(images: NDArray[np.int8], geometry: Geometry) -> NDArray[np.int8]:
    """[image and position, (channel, kh, kw)]."""
    padded = np.pad(images, [(0, 0), (0, 0), *zip(geometry.before, geometry.after, strict=True)])
    y, x = (
        np.arange(geometry.output[axis])[:, None] * geometry.strides[axis]
        + np.arange(geometry.kernel[axis]) * geometry.dilations[axis]
        for axis in (0, 1)
    )
    patches = padded[:, :, y[:, None, :, None], x[None, :, None, :]]
    return np.moveaxis(patches, 1, 3).reshape(len(images) * geometry.positions, -1)


def evaluate(
    layer: SubMacLayer, x: Floats, noise: Noise, first_row: int = 0, histogram: Counts | None = None
) -> Floats:
    """The arithmetic that every back end must equal. Levels are counted into `histogram`."""
    a, geometry = layer.array_size, layer.geometry(x.shape)
    signs = (x > 0).astype(np.int8) - (x < 0).astype(np.int8)
    patches = patches_of(signs.reshape(layer.image_shape(x.shape)), geometry)
    patches = patches.reshape(len(patches), layer.groups, layer.reduction_length)
    channels = layer.channels // layer.groups
    weights = layer.tiled(layer.array_weights).reshape(layer.groups, channels, layer.tiles, a)
    row_keys, factors = layer.row_keys(
        noise, first_row + np.arange(len(patches)), geometry.positions
    )
    channel_keys = noise.channel_keys(layer.draw_key(noise), layer.groups, channels)

    sums = np.empty((len(patches), layer.groups, channels), np.int64)
    step = max(1, _SUB_MACS_AT_ONCE // (channels * layer.tiles))
    for group in range(layer.groups):
        # float32 holds these small integers exactly, and multiplies them far faster.
        own = slice(group * channels, (group + 1) * channels)
        w = weights[group].transpose(1, 2, 0).astype(np.float32, order="C")
        for start in range(0, len(patches), step):
            rows = slice(start, start + step)
            cells = layer.tiled(patches[rows, group]).swapaxes(0, 1).astype(np.float32, order="C")
            s = (cells @ w).astype(np.int64)  # [tile, row, channel]
            if layer.stuck is not None:
                s += layer.stuck[own].T[:, None]
            level, parity = (s + a) >> 1, (s + a) & layer.parity
            if histogram is not None:
                histogram += np.bincount(level.ravel(), minlength=a + 1)
            draws: Counts | int = 0
            if not (layer.neurons or layer.readout).is_deterministic:
                draws = draw(row_keys[rows], channel_keys[group], channels, layer.tiles)
                draws = draws if factors is None else advanced(draws, factors[rows, None])
            if layer.neurons:
                row = s + a if layer.neurons.by_sum else level
                value = layer.neurons.read(layer.neurons.assignment[own].T[:, None], row, draws)
            else:
                value = layer.readout.read(level, draws)
            results = 2 * value + (parity - a) * ONE
            if layer.alternate:
                results[1::2] *= -1
            sums[rows, group] = results.sum(axis=0)

    y = sums.reshape(-1, geometry.positions, layer.channels).astype(np.float32)
    y = y * layer.fixed_scale + layer.bias
    return np.ascontiguousarray(y.swapaxes(1, 2)).reshape(layer.output_shape(x.shape))
