"""An analog layer's weights during training: the simulator's kernels, kept in step with them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Backend, Batch, Tunable
from capmin_compiler.runtime.select import open_backend


def backend_for(device: torch.device) -> Backend:
    return open_backend("auto" if device.type == "cuda" else "cpu")


class Array:
    """One kernel for each of `chips`, the same layer with other readouts.

    `signs` is [channel, cell].
    """

    def __init__(
        self, chips: Sequence[SubMacLayer], backend: Backend, device: torch.device
    ) -> None:
        ones = np.ones(chips[0].channels, np.float32)
        plain = (replace(layer, scale=ones, bias=0 * ones) for layer in chips)
        self._kernels = [cast(Tunable, backend.sub_mac(layer)) for layer in plain]
        self._on_device = backend.name == "triton"
        self.signs = torch.tensor(chips[0].weights, dtype=torch.float32, device=device)

    def _handed(self, tensor: Tensor) -> Any:
        return tensor if self._on_device else tensor.cpu().numpy()

    @torch.no_grad()
    def follow(self, latent: Tensor) -> None:
        """Take the signs of latent weights, where 0 counts as +1. Weights of 0 stay 0."""
        changed = (latent < 0) ^ (self.signs < 0)
        if changed.is_cuda:
            channels, cells = changed.nonzero(as_tuple=True)
        else:  # NumPy finds a few among millions several times as fast
            found = torch.from_numpy(np.flatnonzero(changed.numpy()))
            channels, cells = found // changed.shape[1], found % changed.shape[1]
        active = self.signs[channels, cells] != 0
        channels, cells = channels[active], cells[active]
        self.signs[channels, cells] = signs = -self.signs[channels, cells]
        for kernel in self._kernels:
            kernel.flip(*map(self._handed, (channels, cells, signs)))

    def sums(self, x: Tensor, noise: Noise, chip: int = 0) -> Tensor:
        """The layer's output before its scale and bias, without a gradient."""
        x = x.detach().float().contiguous()
        kernel = self._kernels[chip % len(self._kernels)]
        return torch.as_tensor(kernel(self._handed(x), Batch(0, len(x), noise))).to(x.device)
