"""Lets a network's binary convolutions train on the simulator's kernels, which is faster on a CPU.

Those kernels add whole numbers, so the forward sums are exact. Only the gradients are then left to
PyTorch, which takes them in bfloat16 where the CPU has it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from torch import Tensor, nn

from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Window
from capmin_compiler.training.arrays import TrainableArray, backend_for
from capmin_compiler.training.layers import BinaryConv2d, binary_layers

_ARRAY_SIZE = 96
"""Any size gives the same sums. This one is about the largest that the kernel adds up in bytes."""


def _exact_array(module: BinaryConv2d) -> TrainableArray:
    """Return an array that computes the convolution with an exact readout."""
    weights = np.where(module.weight.detach().flatten(1).numpy() < 0, -1, 1).astype(np.int8)
    ones = np.ones(len(weights), np.float32)
    pads = tuple(int(side) for side in module.padding) * 2
    window = Window(module.kernel_size, module.stride, module.dilation, pads)
    exact = Readout.clipping(_ARRAY_SIZE, 0, _ARRAY_SIZE)
    layer = SubMacLayer("", 0, weights, ones, 0 * ones, exact, window, module.groups)
    return TrainableArray(layer, backend_for(module.weight.device), module.weight.device)


def _forward(module: BinaryConv2d, array: TrainableArray, x: Tensor) -> Tensor:
    array.follow(latent := module.weight.flatten(1))
    return array.through(x, latent)


@contextmanager
def fast_products(network: nn.Module) -> Iterator[None]:
    """Run the convolutions of one of the paper's networks on our kernels, if it is on the CPU.

    The first layer takes real numbers, and is left as it is. All others take signs.
    """
    convolutions = [x for x in binary_layers(network)[1:] if isinstance(x, BinaryConv2d)]
    changed = [module for module in convolutions if module.weight.device.type == "cpu"]
    for module in changed:
        vars(module)["forward"] = partial(_forward, module, _exact_array(module))
    try:
        yield
    finally:
        for module in changed:
            del vars(module)["forward"]
