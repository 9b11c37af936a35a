"""Provides binarized PyTorch layers, whose ONNX export capminc can lower.

A binary layer trains real-valued *latent* weights, and computes with their signs.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class _StraightThroughSign(torch.autograd.Function):
    """Computes the sign (+1 for zero), and passes the gradient through unchanged."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        """Return +1 where x >= 0 and -1 elsewhere."""
        # Adding 0.0 turns -0.0 into +0.0. This is several times faster than torch.where.
        result = x + 0.0
        return torch.copysign(x.new_ones(()), result, out=result)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        """Return the gradient unchanged."""
        return gradient


def binarize(x: Tensor) -> Tensor:
    """Return +1 where x >= 0 and -1 elsewhere. The gradient passes straight through."""
    if torch.is_grad_enabled() and x.requires_grad and not torch.onnx.is_in_onnx_export():
        result: Tensor = _StraightThroughSign.apply(x)  # type: ignore[no-untyped-call]
        return result
    return torch.where(x >= 0, 1.0, -1.0).to(x.dtype)


class BinaryActivation(nn.Module):
    """Binarizes activations. The gradient passes where |x| < 1."""

    def forward(self, x: Tensor) -> Tensor:
        """Return the sign of `x`, as ±1."""
        return binarize(functional.hardtanh(x) if self.training else x)


class BinaryConv2d(nn.Conv2d):
    """Extends `nn.Conv2d` to binarize its latent weights. It does not binarize its input."""

    def forward(self, x: Tensor) -> Tensor:
        """Return the convolution of `x` with the signs of the weights."""
        result: Tensor = self._conv_forward(x, binarize(self.weight), self.bias)
        return result


class BinaryLinear(nn.Linear):
    """Extends `nn.Linear` to binarize its latent weights. It does not binarize its input."""

    def forward(self, x: Tensor) -> Tensor:
        """Return the product of `x` with the signs of the weights."""
        return functional.linear(x, binarize(self.weight), self.bias)


def binary_layers(network: nn.Module) -> list[BinaryConv2d | BinaryLinear]:
    """Return every `BinaryConv2d` and `BinaryLinear` in a network."""
    return [m for m in network.modules() if isinstance(m, BinaryConv2d | BinaryLinear)]


@torch.no_grad()
def clamp_weights(network: nn.Module) -> None:
    """Keep latent weights in [-1, 1], so that they can still flip. Call after every step."""
    for layer in binary_layers(network):
        layer.weight.clamp_(-1, 1)


def modified_hinge_loss(outputs: Tensor, labels: Tensor, margin: float = 128.0) -> Tensor:
    """Return the paper's modified hinge loss (MHL).

    It pushes the true class's output above +margin, and all others below -margin.
    """
    signs = 2 * functional.one_hot(labels, outputs.shape[1]) - 1
    return functional.relu(margin - signs * outputs).mean()
