"""The other ways to do this job: PyTorch tile by tile, and IBM's aihwkit.

aihwkit pins its own dependencies, so it runs in another environment: this file, as a script,
does one pass for each line that it reads.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from capmin_compiler.training.layers import binarize, binary_layers

ARRAY_SIZE = 32
LOW = 2 * 9 - ARRAY_SIZE
HIGH = 2 * 22 - ARRAY_SIZE


class _PerTile(nn.Module):
    """Unfold, then a matmul and a clamp for each tile."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.window = None
        if isinstance(layer, nn.Conv2d):
            self.window = (layer.kernel_size, layer.dilation, layer.padding, layer.stride)
        self.tiles = [
            tile.T.contiguous()
            for tile in binarize(layer.weight.detach()).flatten(1).split(ARRAY_SIZE, 1)
        ]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        rows = (
            functional.unfold(x, *self.window).transpose(1, 2).flatten(0, 1) if self.window else x
        )
        total = rows.new_zeros(len(rows), self.tiles[0].shape[1])
        for cells, weights in zip(rows.split(ARRAY_SIZE, 1), self.tiles, strict=True):
            total += (cells @ weights).clamp_(LOW, HIGH)
        if not self.window:
            return total
        side = round((len(rows) // len(x)) ** 0.5)
        return total.view(len(x), side, side, -1).permute(0, 3, 1, 2)


def _replace_layers(network: nn.Module, make: Callable[[Any], nn.Module]) -> nn.Module:
    analog = binary_layers(network)[1:]
    for name, module in list(network.named_modules()):
        if module in analog:
            network.set_submodule(name, make(module))
    return network.eval()


def _pass(network: nn.Module, x: torch.Tensor, batch_size: int) -> Callable[[], Any]:
    return torch.no_grad()(lambda: [network(batch) for batch in x.split(batch_size)])


def per_tile_pass(network: nn.Module, x: Any, batch_size: int) -> Callable[[], Any]:
    return _pass(_replace_layers(network, _PerTile), torch.from_numpy(x), batch_size)


@contextmanager
def aihwkit_pass(
    python: str, network: str, shape: tuple[int, ...], batch_size: int
) -> Iterator[Callable[[], Any]]:
    command = [python, "-m", "benchmarks.rivals", network, str(batch_size), *map(str, shape)]
    with subprocess.Popen(
        command,
        cwd=Path(__file__).parent.parent,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def run() -> None:
            print(file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise SystemExit(f"aihwkit failed in {python}.")

        yield run


def _serve_aihwkit(name: str, batch_size: int, shape: list[int]) -> None:
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig
    from aihwkit.simulator.parameters.enums import BoundManagementType, NoiseManagementType

    from capmin_compiler.training.from_scratch.networks import NETWORKS

    # Nothing but tiles of 32 inputs and an output bound, which is its least work.
    config = TorchInferenceRPUConfig()
    config.mapping.max_input_size = ARRAY_SIZE
    config.mapping.max_output_size = 0
    config.mapping.weight_scaling_omega = 0.0
    forward = config.forward
    forward.inp_res = -1
    forward.out_res = -1
    forward.out_noise = 0.0
    forward.out_bound = float(HIGH)
    forward.bound_management = BoundManagementType.NONE
    forward.noise_management = NoiseManagementType.NONE

    def analog(layer: Any) -> nn.Module:
        layer.weight.data = binarize(layer.weight.detach())
        layer.__class__ = nn.Conv2d if isinstance(layer, nn.Conv2d) else nn.Linear
        return convert_to_analog(nn.Sequential(layer), config)

    torch.set_num_threads(2)
    run = _pass(
        _replace_layers(NETWORKS[name](shape[1:], 10), analog), torch.rand(*shape), batch_size
    )
    for _ in sys.stdin:
        run()
        print("done", flush=True)


if __name__ == "__main__":
    _serve_aihwkit(sys.argv[1], int(sys.argv[2]), [int(size) for size in sys.argv[3:]])
