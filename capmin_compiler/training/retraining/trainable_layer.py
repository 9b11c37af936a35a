"""Wraps an analog layer of a lowered model as a PyTorch module with a trainable scale and bias."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.training.arrays import TrainableArray

LARGEST_LATENT = 0.1

_FEWEST_FOR_STATISTICS = 16
_EPSILON = 1e-2


class TrainableLayer(nn.Module):
    """Trains one analog layer's weights, scale and bias.

    During training, each channel is normalised over the batch and then given a learnt gain and
    shift. That keeps the thresholds that follow the layer valid while weights flip, whether or not
    the model has a BatchNorm there. `fold` turns all of this back into a scale and a bias.

    Attributes:
        latent: The real-valued weights whose signs the array holds.
        scale: Each channel's scale, as used outside training.
        bias: Each channel's bias, as used outside training.
        mean: The mean of each channel's sums.
        variance: The variance of each channel's sums.
        unit: Each channel's initial output size. `gain` and `shift` are multiples of it.
        momentum: The weight of a new batch in `mean` and `variance`. 0 leaves them unchanged.
        readings: The change in each level's mean value, if the layer's value table is trained.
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
        """Reshape one value per channel so that it broadcasts against the layer's output."""
        return values.view(-1, *[1] * self.layer.window.rank)

    @torch.no_grad()
    def start_from(self, mean: Tensor, variance: Tensor) -> None:
        """Set the gain and shift that reproduce the scale and bias, for sums with these moments."""
        self.mean.copy_(mean)
        self.variance.copy_(variance)
        size = self.scale * torch.sqrt(variance + _EPSILON)
        self.unit.copy_(torch.where(size != 0, size, 1e-3 * size.abs().mean() + 1e-12))
        self.gain.copy_(size / self.unit)
        self.shift.copy_((self.scale * mean + self.bias) / self.unit)

    @torch.no_grad()
    def fold(self) -> None:
        """Fold the normalisation, the gain and the shift into `scale` and `bias`."""
        self.scale.copy_(self.gain * self.unit / torch.sqrt(self.variance + _EPSILON))
        self.bias.copy_(self.shift * self.unit - self.scale * self.mean)

    def forward(self, x: Tensor) -> Tensor:
        """Return the layer's output: normalised in training, or else with its scale and bias."""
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
