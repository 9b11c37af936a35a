"""A sub-MAC layer that learns: the simulator's kernels forward, the exact product backward."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.training.arrays import Array

LARGEST_LATENT = 0.1

_FEWEST_FOR_STATISTICS = 16
_EPSILON = 1e-2


class _AsExact(torch.autograd.Function):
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
        return *owner.gradients(x, gradient, ctx.needs_input_grad[0]), None, None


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

    def __init__(self, layer: SubMacLayer, array: Array, latent: nn.Parameter) -> None:
        super().__init__()
        self.layer, self.array, self.latent = layer, array, latent
        self.noise, self.chip, self.momentum = Noise(), 0, 0.0
        for name, values in (("scale", layer.scale), ("bias", layer.bias)):
            self.register_buffer(name, torch.tensor(values))
        for name in ("mean", "variance", "unit"):
            self.register_buffer(name, torch.ones(layer.channels))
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
        y = _AsExact.apply(images, self.latent, y, self)  # type: ignore[no-untyped-call]
        enough = y.numel() >= _FEWEST_FOR_STATISTICS * layer.channels
        sizes = self.gain * self.unit, self.shift * self.unit
        y = y if layer.window.rank else y.flatten(1)
        y = functional.batch_norm(
            y, self.mean, self.variance, *sizes, enough, self.momentum, _EPSILON
        )
        return y.reshape(sums.shape)

    def gradients(self, x: Tensor, gradient: Tensor, wanted: bool) -> tuple[Tensor | None, Tensor]:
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
