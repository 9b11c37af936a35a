"""A sub-MAC layer of a lowered graph, with a scale and bias that learn."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.training.arrays import TrainableArray

LARGEST_LATENT = 0.1

_FEWEST_FOR_STATISTICS = 16
_EPSILON = 1e-2


class TrainableLayer(nn.Module):
    """While it trains, each channel is normalised by its batch, and then given a learnt size.

    That keeps the thresholds behind it in place while signs flip, whether or not the model has a
    BatchNorm there. It all folds back into the layer's scale and bias.
    """

    scale: Tensor
    bias: Tensor
    mean: Tensor
    variance: Tensor
    unit: Tensor

    def __init__(self, layer: SubMacLayer, array: TrainableArray, latent: nn.Parameter) -> None:
        super().__init__()
        self.layer = layer
        self.array = array
        self.latent = latent
        self.momentum = 0.0
        self.readings: Tensor | None = None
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

    def forward(self, x: Tensor) -> Tensor:
        layer = self.layer
        if not self.training:
            return self.array.sums(x) * self._per_channel(self.scale) + self._per_channel(self.bias)
        if (size := float(x.detach()[:8].abs().amax() or x.detach().abs().amax())) not in (0, 1):
            x = x / size
        sums = self.array.through(x, self.latent, self.readings)
        enough = sums.numel() >= _FEWEST_FOR_STATISTICS * layer.channels
        sizes = self.gain * self.unit, self.shift * self.unit
        y = sums if layer.window.rank else sums.reshape(-1, layer.channels)
        y = functional.batch_norm(
            y, self.mean, self.variance, *sizes, enough, self.momentum, _EPSILON
        )
        return y.reshape(sums.shape)
