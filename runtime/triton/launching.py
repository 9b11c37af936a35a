"""Launches kernels: one thread at a time, and in the block shape that is fastest for the size."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.kernels import PITCH

TILE_SHAPES = ((128, 16), (256, 16), (64, 32), (32, 64))
"""Rows by channels of a block. The first is the default; the autotuner tries them all."""

OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
"""A fused multiply-add would round the scale and bias once, and the reference rounds twice."""

_INTERPRETED_ROWS = 4096
_MOST_ELEMENTS = 2**31 - 1
_launching = threading.Lock()


def autotuned(do_bench: Callable[..., Any] | None = None) -> Any:
    """Its choices are kept in Triton's cache on disk, unless it is given another timer."""
    configs = [
        triton.Config({"ROWS": rows, "CHANNELS": channels}, num_warps=OPTIONS["num_warps"])
        for rows, channels in TILE_SHAPES
    ]
    key = ["row_class", "taps", "groups", "channels", "tiles"]
    key += ["WORDS", "ZEROS", "TABLE", "DEPTH", "NEURONS", "BY_SUM", "STUCK", "OUTPUT"]
    tune = triton.autotune(configs, key, do_bench=do_bench, cache_results=do_bench is None)
    return tune(kernels.sub_mac)


shared_tuner = cache(autotuned)


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)


def untuned_shape(rows: int, channels: int) -> tuple[int, int]:
    """The default. The interpreter pays by the block and has no registers to run out of."""
    shape = TILE_SHAPES[0]
    if not is_interpreted():
        return shape
    wanted = min(rows, _INTERPRETED_ROWS), min(channels, PITCH)
    down, across = map(max, shape, map(triton.next_power_of_2, wanted))
    return down, across


def launch(kernel: Any, grid: Any, device: torch.device, **arguments: Any) -> None:
    """An autotuner keeps a launch's arguments in itself, so threads must take turns."""
    # Triton launches on the thread's current device.
    with _launching, torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](**arguments)


def uploaded(array: NDArray[Any], device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.array(array, order="C")).to(device)


def check_size(*tensors: torch.Tensor) -> None:
    """The kernels' offsets have 32 bits. The executor halves a batch that is too large."""
    if any(tensor.numel() > _MOST_ELEMENTS for tensor in tensors):
        raise MemoryError(f"A tensor has more than {_MOST_ELEMENTS:,} elements.")
