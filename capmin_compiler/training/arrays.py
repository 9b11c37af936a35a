"""Trains a binary layer through its readout. Fine-tuning and retraining both use this module.

The forward pass runs the simulator's own kernels. The backward pass uses the gradient of the exact
product, as if the readout made no errors.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer, patches_of
from capmin_compiler.ops.window import Geometry
from capmin_compiler.runtime.backend import Backend, Batch, TrainableKernel
from capmin_compiler.runtime.cpu.unfused import UnfusedLayer
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.training.precision import fast_dtype

_Layer = TypeVar("_Layer", bound=SubMacLayer)

_SAMPLED_CHANNELS = 32
_SAMPLED_READS = 2**18


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def backend_for(device: torch.device) -> Backend:
    """Return the simulator back end that suits tensors on this device."""
    if device.type != "cuda":
        return open_backend("cpu")
    return open_backend("auto", device.index or None)  # the first GPU is the default


class _AsExact(torch.autograd.Function):
    """Passes the simulated `sums` forward, and the gradient of the exact product backward.

    `x` holds images that `geometry` pads alike on both sides, and `latent` the real-valued weights
    whose signs the array holds. `readings` has an entry for the mean value of each level if the
    layer's value table is trained, and is None otherwise. `latent` and `readings` are arguments
    only so that they receive gradients.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        latent: Tensor,
        readings: Tensor | None,
        sums: Tensor,
        array: "TrainableArray",
        geometry: Geometry,
    ) -> Tensor:
        """Return `sums` unchanged, and save what the backward pass needs."""
        ctx.save_for_backward(x.to(fast_dtype(x.device), memory_format=torch.channels_last))
        ctx.array = array
        ctx.geometry = geometry
        return sums.view_as(sums)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients of `x`, `latent` and `readings`."""
        (x,) = ctx.saved_tensors
        signs = ctx.array.signs
        layer = ctx.array.layer
        geometry = ctx.geometry
        wanted = ctx.needs_input_grad[0]
        if layer.window.rank:
            kernels = signs.view(len(signs), -1, *geometry.kernel)
            of_x, of_weights, _ = torch.ops.aten.convolution_backward(
                *(
                    tensor.to(x.dtype, memory_format=torch.channels_last)
                    for tensor in (gradient, x, kernels)
                ),
                *(
                    None,
                    geometry.strides,
                    geometry.before,
                    geometry.dilations,
                    False,
                    (0, 0),
                    layer.groups,
                ),
                (wanted, True, False),
            )
        else:
            rows = gradient.flatten(1).to(x.dtype)
            of_x = (rows @ signs.to(x.dtype)).view(x.shape) if wanted else None
            of_weights = rows.T @ x.flatten(1)
        of_readings = (
            _by_level(ctx.array, x, gradient, geometry) if ctx.needs_input_grad[2] else None
        )
        return of_x, of_weights.reshape(signs.shape), of_readings, None, None, None


def _by_level(array: "TrainableArray", x: Tensor, gradient: Tensor, geometry: Geometry) -> Tensor:
    """Estimate the gradient of each level's mean value, from a few images and channels."""
    layer = array.layer
    rng = np.random.default_rng(array.draws.seed)
    per_group = layer.channels // layer.groups
    group = int(rng.integers(layer.groups))
    channels = group * per_group + rng.permutation(per_group)[:_SAMPLED_CHANNELS]
    images = max(1, _SAMPLED_READS // (len(channels) * layer.tiles * geometry.positions))
    signs = x[:images].sign().to(torch.int8).cpu().numpy()
    patches = patches_of(signs, geometry)
    cells = layer.tiled(patches.reshape(len(patches), layer.groups, -1)[:, group]).swapaxes(0, 1)
    weights = layer.tiled(array.signs[channels].cpu().numpy() * layer.cell_signs)
    sums = torch.from_numpy(cells.astype(np.float32)) @ torch.from_numpy(weights).permute(1, 2, 0)
    rows = gradient[:images, channels].movedim(1, -1).reshape(1, -1, len(channels)).cpu()
    pulls = 2 * rows * torch.from_numpy(layer.tile_signs).view(-1, 1, 1)
    levels = (sums.long() + layer.array_size) >> 1
    return torch.bincount(levels.flatten(), pulls.flatten(), layer.array_size + 1).to(gradient)


class TrainableArray:
    """Holds a layer's binary weights during training, and the kernel that simulates them on a chip.

    Attributes:
        layer: The layer as it was before training.
        signs: The current weights, indexed by [channel, cell].
        draws: The seed of the random draws for the next forward pass.
    """

    def __init__(self, layer: SubMacLayer, backend: Backend, device: torch.device) -> None:
        self.layer = layer
        self._backend = backend
        self._on_device = backend.name == "triton"
        self.signs = torch.tensor(layer.weights, dtype=torch.float32, device=device)
        self.draws = Noise()
        self._weights = layer.weights.copy()
        self._kernel: TrainableKernel | None = None
        self._faults: Tensor | None = None

    def now(self, layer: _Layer) -> _Layer:
        """Return a copy of `layer` with the current weights."""
        return replace(layer, weights=self._weights.copy())

    def put_on(self, chip: SubMacLayer) -> None:
        """Build the kernel for one chip's version of the layer.

        `chip` must be derived from the result of `now`. It may have other readouts and faulty
        cells.
        """
        ones = np.ones(chip.channels, np.float32)
        self._kernel = cast(
            TrainableKernel, self._backend.sub_mac(replace(chip, scale=ones, bias=0 * ones))
        )
        self._faults = None
        if not np.array_equal(chip.weights, self._weights):  # what each weight is multiplied by
            self._faults = torch.tensor(chip.weights * self._weights, device=self.signs.device)

    def _handed(self, tensor: Tensor) -> Any:
        """Return a tensor as the kernel takes it: unchanged for Triton, or else as NumPy."""
        return tensor if self._on_device else tensor.cpu().numpy()

    @torch.no_grad()
    def follow(self, latent: Tensor) -> None:
        """Set the binary weights to the signs of the latent (real-valued) weights.

        A latent weight of 0 counts as +1. Weights that are 0 in the layer stay 0.
        """
        if latent.is_cuda:
            channels, cells = ((latent < 0) ^ (self.signs < 0)).nonzero(as_tuple=True)
        else:  # NumPy finds the few changed signs among millions several times as fast as torch
            changed = np.flatnonzero((latent.detach().numpy() < 0) ^ (self._weights < 0))
            channels, cells = map(torch.from_numpy, np.divmod(changed, latent.shape[1]))
        active = self.signs[channels, cells] != 0
        channels = channels[active]
        cells = cells[active]
        self.signs[channels, cells] = signs = -self.signs[channels, cells]
        self._weights[channels.cpu().numpy(), cells.cpu().numpy()] *= -1
        if self._kernel:
            held = signs if self._faults is None else signs * self._faults[channels, cells]
            self._kernel.flip(*(self._handed(x[held != 0]) for x in (channels, cells, held)))

    def sums(self, x: Tensor) -> Tensor:
        """Return the layer's output before its scale and bias, without a gradient."""
        if self._kernel is None:
            self.put_on(self.now(self.layer))
        assert self._kernel is not None
        kernel = self._kernel
        x = x.detach().float()
        if x.is_cuda or not isinstance(kernel, UnfusedLayer):
            y = kernel(self._handed(x.contiguous()), Batch(0, len(x), self.draws))
            return torch.as_tensor(y).to(x.device)
        shape = self.layer.output_shape(tuple(x.shape))
        layout = torch.channels_last if x.dim() == 4 else torch.contiguous_format
        out = torch.empty(shape, memory_format=layout)
        source, target = x.numpy(), out.numpy()
        size = kernel.part_size(len(x), torch.get_num_threads())

        def run(first: int) -> None:
            part = source[first : first + size]
            target[first : first + size] = kernel(part, Batch(first, len(part), self.draws))

        list(_threads(torch.get_num_threads()).map(run, range(0, len(x), size)))
        return out

    def through(self, x: Tensor, latent: Tensor, readings: Tensor | None = None) -> Tensor:
        """Return the sums, with gradients for `x` and `latent` as if every tile were exact."""
        layer = self.layer
        sums = self.sums(x)
        geometry = layer.geometry(tuple(x.shape))
        images = x.reshape(layer.image_shape(tuple(x.shape)))
        if geometry.before != geometry.after:  # PyTorch's gradient pads only evenly
            (top, left), (bottom, right) = geometry.before, geometry.after
            images = functional.pad(images, (left, right, top, bottom))
            geometry = replace(geometry, before=(0, 0), after=(0, 0))
        y: Tensor = sums.reshape(len(images), layer.channels, *geometry.output)
        y = y.contiguous(memory_format=torch.channels_last)
        y = _AsExact.apply(images.float(), latent, readings, y, self, geometry)  # type: ignore[no-untyped-call]
        return y.reshape(sums.shape)
