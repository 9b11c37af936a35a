"""Puts a lowered model's readouts into a user's own PyTorch network."""

from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Backend
from capmin_compiler.training.arrays import TrainableArray, backend_for
from capmin_compiler.training.layers import BinaryConv2d, BinaryLinear


class _ThroughReadout:
    """Replaces a binary layer's output with the simulated one, as a forward hook.

    Every call uses a new seed for its random draws.
    """

    def __init__(self, layer: SubMacLayer, module: Any, backend: Backend, first_seed: int) -> None:
        device = module.weight.device
        full = replace(layer, weights=layer.weights | 1)
        self._array = TrainableArray(full, backend, device)
        self._seeds = count(first_seed)
        self._channels = (-1, *[1] * layer.window.rank)
        self._scale = torch.tensor(layer.scale, device=device).view(self._channels)

    def __call__(self, module: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        self._array.follow(latent := module.weight.flatten(1))
        self._array.draws = Noise(next(self._seeds))
        y = self._array.through(inputs[0], latent.float()) * self._scale
        return (y if module.bias is None else y + module.bias.view(self._channels)).to(output)


def attach_readouts(
    network: nn.Module, lowered: LoweredModel | ModelSource, seed: int = 0
) -> list[RemovableHandle]:
    """Make the network's binary layers compute what the layers of the same names in `lowered` do.

    Call `remove()` on the returned handles before exporting.
    """
    model = LoweredModel.of(lowered)
    require(
        not model.design.options.method.tuned,
        f"{model.name}: a co-design fits the weights as they are. Use `capminc retrain` on it,"
        " or fine-tune through CapMin, CapMin-V or a --mapping.",
        ModelError,
    )
    modules = dict(network.named_modules())
    for layer in model.layers:
        module = modules.get(layer.name)
        require(
            isinstance(module, BinaryConv2d | BinaryLinear)
            and module.weight.flatten(1).shape == layer.weights.shape,
            f"{model.name}: the network has no binary layer {layer.name!r} of that shape. Compile"
            " this network's own export.",
            ModelError,
        )
    backend = backend_for(next(network.parameters()).device)
    return [
        modules[layer.name].register_forward_hook(
            _ThroughReadout(layer, modules[layer.name], backend, seed)
        )
        for layer in model.layers
    ]
