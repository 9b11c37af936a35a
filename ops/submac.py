"""This module defines the analog layer that SubMacConv and SubMacGemm compute.

It holds the layer's attributes, validation, shapes and reference arithmetic.

A *cell* multiplies one input sign by one weight, and an analog *array* has a cells. The products of
one output are split into *tiles* of a products each. A *sub-MAC* is the sum s of one tile. The
array reports it as a *level*, floor((s + a) / 2), which is the number of matching cells if no
product is 0. A Readout maps each level to a value, and the tiles' results are added digitally.
"""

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
    """A SubMacLayer is a binary convolution or matrix product that runs on an analog array.

    Attributes:
        name: The name of the layer's ONNX node.
        index: The layer's number among the analog layers. Its random draws are keyed by it.
        weights: The weights -1, 0 or +1, indexed [output channel, cell]. The cells are in (input
            channel, kh, kw) order.
        scale: The factor by which each output channel's sum is multiplied.
        bias: The number that is then added to each output channel.
        readout: The mapping from a tile's level to the value that is read.
        window: The convolution's window. If it has no dimensions, the layer is a matrix product
            over the input's last axis.
        groups: The number of groups of a grouped convolution.
        parity: Whether the low bit of s + a, which the level loses, is added back digitally. If
            false, it is dropped, as in the SPICE-Torch simulator.
        order: The cells in the order in which they fill the tiles, or None for their own order.
        neurons: The readouts of a simulated chip's neurons. If given, they replace `readout`.
            A readout with an `odd_p_map` is put here too, since only these tables go by the sum.
        shares: The index of an earlier layer whose array, and so whose chip errors, this layer
            shares. None if it has its own array.
        alternate: Whether the array holds the odd tiles negated, and their results are subtracted.
        stuck: What a simulated chip's stuck cells add to s, indexed [channel, tile]. A stuck cell
            has the weight 0 in `weights`.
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
        if self.neurons is None or self.neurons.is_typical:
            object.__setattr__(self, "neurons", ChipReadouts.typical(self.readout, self.channels))
        values = self.neurons.fixed_values / ONE if self.neurons else self.readout.values
        largest = np.abs(2 * values - self.array_size).max() + 1
        require(
            self.tiles * largest * ONE < 2**31,
            f"A reduction length of {self.reduction_length} overflows the 32-bit sums.",
            ModelError,
        )

    @property
    def array(self) -> int:
        """Return the index that identifies this layer's array: `shares` if set, else `index`."""
        return self.index if self.shares is None else self.shares

    def draw_key(self, noise: Noise) -> int:
        """Return the layer number that keys this layer's random draws.

        Read noise is independent in every layer, so it uses `index`. A chip's fixed errors belong
        to the array, so layers that share an array use the same number.
        """
        return self.array if noise.variation == "chip" else self.index

    @property
    def draws_in_strips(self) -> bool:
        """Return whether the reads are random and draw in strips, as ops/draws.py defines."""
        return bool(self.neurons and self.neurons.in_strips and not self.neurons.is_deterministic)

    def row_keys(
        self, noise: Noise, rows: Counts, positions: int
    ) -> tuple[Words, NDArray[np.uint16] | None]:
        """Return each row's key for `draw`, and its factor for `advanced`.

        A row is one output position of one sample, and a sample has `positions` of them. The
        factors are None unless the layer draws in strips.
        """
        if self.draws_in_strips:
            return noise.in_strips(self.draw_key(noise), rows, positions)
        return noise.row_keys(self.draw_key(noise), rows), None

    @property
    def channels(self) -> int:
        """Return the number of output channels."""
        return len(self.weights)

    @property
    def reduction_length(self) -> int:
        """Return the number of products that are summed into one output."""
        return int(self.weights.shape[1])

    @property
    def array_size(self) -> int:
        """Return a, the number of cells in the array and so in one tile."""
        return self.readout.array_size

    @property
    def tiles(self) -> int:
        """Return the number of tiles per output, counting a partly filled last one."""
        return -(-self.reduction_length // self.array_size)

    @cached_property
    def has_zero_weights(self) -> bool:
        """Return whether any weight is 0, or any cell is stuck, which the kernels treat alike."""
        return self.stuck is not None or not self.weights.all()

    @property
    def fixed_scale(self) -> Floats:
        """Return `scale` divided by ONE, the factor to apply to a fixed-point sum."""
        return self.scale * np.float32(1 / ONE)

    def image_shape(self, shape: Shape) -> tuple[int, int, int, int]:
        """Check an input's shape, and return it as (images, channels, height, width).

        Each row of a matrix counts as a 1 x 1 image.
        """
        rank = self.window.rank
        channels = self.reduction_length // self.window.taps * self.groups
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
        """Check an input's shape, and return the window's padding and output size for it."""
        self.image_shape(shape)
        return self.window.on(shape[2:] if self.window.rank else ())

    def output_shape(self, shape: Shape) -> Shape:
        """Return the shape of the output for an input of the given shape."""
        output = self.geometry(shape).output
        if not self.window.rank:
            return (*shape[:-1], self.channels)
        return (shape[0], self.channels, *output[-self.window.rank :])

    @cached_property
    def places(self) -> NDArray[np.int64]:
        """Return each cell's position in the order that fills the tiles (`order` inverted)."""
        return np.arange(self.reduction_length) if self.order is None else np.argsort(self.order)

    @property
    def tile_signs(self) -> NDArray[np.int8]:
        """Return -1 for each tile that the array holds negated, and +1 for the others."""
        return np.where(np.arange(self.tiles) % 2 & self.alternate, -1, 1).astype(np.int8)

    @property
    def cell_signs(self) -> NDArray[np.int8]:
        """Return, for each cell, the sign of the tile that it belongs to."""
        return self.tile_signs[self.places // self.array_size]

    @property
    def array_weights(self) -> NDArray[np.int8]:
        """Return the weights as the array holds them, with odd tiles negated if `alternate`."""
        return self.weights * self.cell_signs if self.alternate else self.weights

    def tiled(self, cells: NDArray[Any], idle: float = 0) -> NDArray[Any]:
        """Apply `order` to an array [..., cell] and split it into [..., tile, cell of the tile].

        The unused cells of the last tile are filled with the value `idle`.
        """
        if self.order is not None:
            cells = np.take(cells, self.order, axis=-1)
        if short := self.tiles * self.array_size - self.reduction_length:
            cells = np.pad(cells, [(0, 0)] * (cells.ndim - 1) + [(0, short)], constant_values=idle)
        return cells.reshape(*cells.shape[:-1], self.tiles, self.array_size)


def patches_of(images: NDArray[np.int8], geometry: Geometry) -> NDArray[np.int8]:
    """Return the zero-padded input patch of every output position (im2col).

    The result has one row for each image and position, and its columns are in (channel, kh, kw)
    order.
    """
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
    """Compute a layer's output with the reference arithmetic, which every back end must equal.

    The arguments are those of `fixed_sums`.
    """
    sums = fixed_sums(layer, x, noise, first_row, histogram)
    y = sums.reshape(-1, layer.geometry(x.shape).positions, layer.channels).astype(np.float32)
    y = y * layer.fixed_scale + layer.bias
    return np.ascontiguousarray(y.swapaxes(1, 2)).reshape(layer.output_shape(x.shape))


def fixed_sums(
    layer: SubMacLayer,
    x: Floats,
    noise: Noise,
    first_row: int = 0,
    histogram: Counts | None = None,
    reads: Counts | None = None,
) -> Counts:
    """Return the sums of the tiles' results as [row, channel], in units of 1 / ONE.

    Args:
        layer: The layer to compute.
        x: The input. Only its signs are used.
        noise: The source of random draws.
        first_row: The number of the batch's first row in the whole data set, which keys the draws.
            A row is one output position of one sample.
        histogram: If given, the number of times that each level occurs is added to it in place.
        reads: If given, it receives each level and each value read, as [2, row, channel, tile].
    """
    a = layer.array_size
    geometry = layer.geometry(x.shape)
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
            level = (s + a) >> 1
            parity = (s + a) & layer.parity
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
            if reads is not None:
                reads[:, rows, own] = np.moveaxis(np.stack([level, value]), 1, -1)
            results = 2 * value + (parity - a) * ONE
            if layer.alternate:
                results[1::2] *= -1
            sums[rows, group] = results.sum(axis=0)
    return sums.reshape(-1, layer.channels)
