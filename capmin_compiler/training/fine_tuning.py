"""Fine-tuning through a Readout: the simulator's kernels forward, the plain gradient backward."""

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
from capmin_compiler.runtime.backend import Backend, Batch
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.training.layers import BinaryConv2d, BinaryLinear


class _ThroughReadout:
    """A forward hook. Every call takes new draws."""

    def __init__(self, layer: SubMacLayer, backend: Backend, first_seed: int) -> None:
        self._layer, self._backend, self._seeds = layer, backend, count(first_seed)

    def __call__(self, module: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        layer, backend = self._layer, self._backend
        with torch.no_grad():
            weights = (module.weight.flatten(1) >= 0).to(torch.int8).mul_(2).sub_(1).cpu().numpy()
            bias = 0 * layer.bias if module.bias is None else module.bias.float().cpu().numpy()
            kernel = backend.sub_mac(replace(layer, weights=weights, bias=bias))
            x = inputs[0].detach().float().contiguous()
            batch = Batch(0, len(x), Noise(next(self._seeds)))
            simulated = kernel(x if backend.name == "triton" else x.cpu().numpy(), batch)
        return torch.as_tensor(simulated).to(output) + (output - output.detach())


def attach_readouts(
    network: nn.Module, lowered: LoweredModel | ModelSource, seed: int = 0
) -> list[RemovableHandle]:
    """Make the network's binary layers compute what the layers of the same names in `lowered` do.

    Call `remove()` on the returned handles before exporting.
    """
    model = LoweredModel.of(lowered)
    require(
        not model.design.options.tuned,
        f"{model.name}: a co-design fits the weights as they are. Fine-tune through CapMin,"
        " CapMin-V or a --mapping.",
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
    backend = open_backend("auto" if next(network.parameters()).is_cuda else "cpu")
    return [
        modules[layer.name].register_forward_hook(_ThroughReadout(layer, backend, seed))
        for layer in model.layers
    ]
