"""A sub-MAC layer that learns: the simulator's kernels forward, a smooth stand-in backward."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.training.arrays import Array

Gradient = Literal["plain", "tile"]

LARGEST_LATENT = 0.1

_MOMENTUM = 0.05
_FEWEST_FOR_STATISTICS = 16
_EPSILON = 1e-2
_SMOOTHING_LEVELS = 1.5


def _slopes(layer: SubMacLayer) -> Tensor:
    """By a tile's sum + a: how fast the smoothed mean reading rises there."""
    levels, readout = np.arange(layer.array_size + 1), layer.readout
    rises, sums = np.diff(readout.p_map @ readout.values), np.arange(2 * layer.array_size + 1)
    width = _SMOOTHING_LEVELS * np.sqrt(layer.array_size / 32)
    nearness = np.exp(-0.5 * ((sums[:, None] / 2 - levels[:-1] - 0.5) / width) ** 2)
    return torch.tensor(nearness @ rises / nearness.sum(axis=1), dtype=torch.float32)


class _Plain(torch.autograd.Function):
    """Gives `sums`, with the gradient of the exact product.

    `x` is padded, [image, channel, y, x].
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, latent: Tensor, sums: Tensor, owner: "AnalogLayer") -> Tensor:
        ctx.save_for_backward(x)
        ctx.owner = owner
        return sums.view_as(sums)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x,), owner = ctx.saved_tensors, ctx.owner
        backward = owner.by_tile if owner.slopes is not None else owner.as_exact
        return *backward(x, gradient, ctx.needs_input_grad[0]), None, None


class AnalogLayer(nn.Module):
    """While it trains, each channel is normalised by its batch, and then given a learnt size.

    That keeps the thresholds behind it in place while signs flip, whether or not the model has a
    BatchNorm there. It all folds back into the layer's scale and bias.
    """

    scale: Tensor
    bias: Tensor
    mean: Tensor
    variance: Tensor
    unit: Tensor
    slopes: Tensor | None

    def __init__(
        self, layer: SubMacLayer, array: Array, latent: nn.Parameter, gradient: Gradient
    ) -> None:
        super().__init__()
        self.layer, self.array, self.latent = layer, array, latent
        self.noise, self.chip = Noise(), 0
        for name, values in (("scale", layer.scale), ("bias", layer.bias)):
            self.register_buffer(name, torch.tensor(values))
        for name in ("mean", "variance", "unit"):
            self.register_buffer(name, torch.ones(layer.channels))
        self.register_buffer("slopes", _slopes(layer) if gradient == "tile" else None)
        self.gain, self.shift = (nn.Parameter(torch.zeros(layer.channels)) for _ in range(2))

    def _per_channel(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * self.layer.window.rank)

    @torch.no_grad()
    def start_from(self, mean: Tensor, variance: Tensor) -> None:
        """Given the moments of its sums, make training begin at the layer's scale and bias."""
        self.mean.copy_(mean)
        self.variance.copy_(variance)
        size = self.scale * torch.sqrt(variance + _EPSILON)
        self.unit.copy_(torch.where(size != 0, size, 1e-3 * size.abs().mean() + 1e-12))
        self.gain.copy_(size / self.unit)
        self.shift.copy_((self.scale * mean + self.bias) / self.unit)

    @torch.no_grad()
    def fold(self) -> None:
        self.scale.copy_(self.gain * self.unit / torch.sqrt(self.variance + _EPSILON))
        self.bias.copy_(self.shift * self.unit - self.scale * self.mean)

    def sums(self, x: Tensor) -> Tensor:
        return self.array.sums(x, self.noise, self.chip)

    def forward(self, x: Tensor) -> Tensor:
        sums, layer = self.sums(x), self.layer
        if not self.training:
            return sums * self._per_channel(self.scale) + self._per_channel(self.bias)
        self.geometry = geometry = layer.geometry(tuple(x.shape))
        images = (x / x.detach().abs().amax().clamp_min(1e-30)).reshape(
            layer.image_shape(tuple(x.shape))
        )
        (top, left), (bottom, right) = geometry.before, geometry.after
        if top or left or bottom or right:
            images = functional.pad(images, (left, right, top, bottom))
        y = sums.reshape(len(images), layer.channels, *geometry.output)
        y = y.contiguous(memory_format=torch.channels_last)
        y = _Plain.apply(images, self.latent, y, self)  # type: ignore[no-untyped-call]
        enough = y.numel() >= _FEWEST_FOR_STATISTICS * layer.channels
        sizes = self.gain * self.unit, self.shift * self.unit
        y = y if layer.window.rank else y.flatten(1)
        y = functional.batch_norm(y, self.mean, self.variance, *sizes, enough, _MOMENTUM, _EPSILON)
        return y.reshape(sums.shape)

    def as_exact(self, x: Tensor, gradient: Tensor, wanted: bool) -> tuple[Tensor | None, Tensor]:
        """The gradients of the input and the weights, as if every tile were read exactly."""
        signs, geometry = self.array.signs, self.geometry
        if not self.layer.window.rank:
            gradient = gradient.flatten(1)
            return (gradient @ signs).view_as(x) if wanted else None, gradient.T @ x.flatten(1)
        layout = torch.channels_last
        of_x, of_weights, _ = torch.ops.aten.convolution_backward(
            *(gradient.contiguous(memory_format=layout), x.contiguous(memory_format=layout)),
            signs.view(len(signs), -1, *geometry.kernel).contiguous(memory_format=layout),
            *(None, geometry.strides, (0, 0), geometry.dilations, False, (0, 0), self.layer.groups),
            (wanted, True, False),
        )
        return of_x, of_weights.reshape(signs.shape)

    def by_tile(self, x: Tensor, gradient: Tensor, wanted: bool) -> tuple[Tensor | None, Tensor]:
        """The same, but a tile passes less the further it lies in the readout's flat ends."""
        assert self.slopes is not None
        layer, geometry, size = self.layer, self.geometry, self.layer.array_size
        window = (geometry.kernel, geometry.dilations, 0, geometry.strides)
        # [group, cell, row], [group, cell, channel] and [group, channel, row].
        cells = (
            functional.unfold(x, *window)
            .transpose(0, 1)
            .reshape(layer.groups, layer.reduction_length, -1)
        )
        signs = self.array.signs.view(layer.groups, -1, layer.reduction_length).mT
        gradient = gradient.transpose(0, 1).reshape(layer.groups, signs.shape[2], -1)
        of_cells, of_signs = torch.empty_like(cells), signs.new_empty(signs.shape)
        for tile in torch.split(torch.tensor(np.argsort(layer.places), device=x.device), size):
            inputs, weights = cells[:, tile], signs[:, tile]
            sums = (weights.mT @ inputs).add_(size + 0.5).int()
            passed = self.slopes.index_select(0, sums.flatten()).view_as(gradient).mul_(gradient)
            of_signs[:, tile] = inputs @ passed.mT
            of_cells[:, tile] = weights @ passed
        of_cells = of_cells.view(-1, len(x), geometry.positions).transpose(0, 1)
        of_x = functional.fold(of_cells, (x.shape[2], x.shape[3]), *window) if wanted else None
        return of_x, of_signs.mT.reshape(self.array.signs.shape)
