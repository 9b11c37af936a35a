"""The one way to train through readouts: the simulator's kernels forward, the product backward."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Geometry
from capmin_compiler.runtime.backend import Backend, Batch, Tunable
from capmin_compiler.runtime.select import open_backend


def backend_for(device: torch.device) -> Backend:
    return open_backend("auto" if device.type == "cuda" else "cpu")


class _AsExact(torch.autograd.Function):
    """Gives `sums`, with the gradient of the exact product. `x` holds padded images."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, latent: Tensor, sums: Tensor, array: "Array", geometry: Geometry
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.array, ctx.geometry = array, geometry
        return sums.view_as(sums)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x,), signs, layer, geometry = (
            ctx.saved_tensors,
            ctx.array.signs,
            ctx.array.layer,
            ctx.geometry,
        )
        wanted, layout = ctx.needs_input_grad[0], torch.channels_last
        if layer.window.rank:
            of_x, of_weights, _ = torch.ops.aten.convolution_backward(
                *(gradient.contiguous(memory_format=layout), x.contiguous(memory_format=layout)),
                signs.view(len(signs), -1, *geometry.kernel).contiguous(memory_format=layout),
                *(None, geometry.strides, (0, 0), geometry.dilations, False, (0, 0), layer.groups),
                (wanted, True, False),
            )
        else:
            of_x = (gradient.flatten(1) @ signs).view_as(x) if wanted else None
            of_weights = gradient.flatten(1).T @ x.flatten(1)
        return of_x, of_weights.reshape(signs.shape), None, None, None


class Array:
    """One kernel for each of `chips`: the `layer` with other readouts, and perhaps faulty cells.

    `signs` is [channel, cell].
    """

    def __init__(
        self,
        layer: SubMacLayer,
        chips: Sequence[SubMacLayer],
        backend: Backend,
        device: torch.device,
    ) -> None:
        self.layer, ones = layer, np.ones(layer.channels, np.float32)
        plain = (replace(chip, scale=ones, bias=0 * ones) for chip in chips)
        self._kernels = [cast(Tunable, backend.sub_mac(chip)) for chip in plain]
        self._on_device = backend.name == "triton"
        self.signs = torch.tensor(layer.weights, dtype=torch.float32, device=device)
        # What a chip's faults multiply each weight by.
        self._faults = [
            None
            if chip.weights is layer.weights
            else torch.tensor(chip.weights * layer.weights, device=device)
            for chip in chips
        ]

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
        for kernel, faults in zip(self._kernels, self._faults, strict=True):
            held = signs if faults is None else signs * faults[channels, cells]
            kernel.flip(*(self._handed(x[held != 0]) for x in (channels, cells, held)))

    def sums(self, x: Tensor, noise: Noise, chip: int = 0) -> Tensor:
        """The layer's output before its scale and bias, without a gradient."""
        x = x.detach().float().contiguous()
        kernel = self._kernels[chip % len(self._kernels)]
        return torch.as_tensor(kernel(self._handed(x), Batch(0, len(x), noise))).to(x.device)

    def through(self, x: Tensor, latent: Tensor, noise: Noise, chip: int = 0) -> Tensor:
        """The sums, with gradients for `x` and `latent` as if every tile were read exactly."""
        layer, sums = self.layer, self.sums(x, noise, chip)
        geometry, images = (
            layer.geometry(tuple(x.shape)),
            x.reshape(layer.image_shape(tuple(x.shape))),
        )
        (top, left), (bottom, right) = geometry.before, geometry.after
        if top or left or bottom or right:
            images = functional.pad(images, (left, right, top, bottom))
        y: Tensor = sums.reshape(len(images), layer.channels, *geometry.output)
        y = y.contiguous(memory_format=torch.channels_last)
        y = _AsExact.apply(images.float(), latent, y, self, geometry)  # type: ignore[no-untyped-call]
        return y.reshape(sums.shape)
