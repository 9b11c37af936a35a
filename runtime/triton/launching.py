"""This module launches kernels, one thread at a time, in the fastest block shape for the size."""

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

BLOCK_SHAPES = ((128, 16), (256, 16), (64, 32), (32, 64))
"""The block shapes, as (rows, channels). The first is the default; the autotuner tries them all."""

OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
"""The compiler options for every launch.

Fused multiply-add is off because it would round once when applying the scale and bias, whereas the
reference rounds twice.
"""

_INTERPRETED_ROWS = 4096
_MOST_ELEMENTS = 2**31 - 1
_launching = threading.Lock()


def autotuned(do_bench: Callable[..., Any] | None = None) -> Any:
    """Return the `sub_mac` kernel wrapped in an autotuner that selects its block shape.

    The choices are saved in Triton's disk cache, unless a custom timer `do_bench` is given.
    """
    configs = [
        triton.Config({"ROWS": rows, "CHANNELS": channels}, num_warps=OPTIONS["num_warps"])
        for rows, channels in BLOCK_SHAPES
    ]
    key = ["row_class", "taps", "groups", "channels", "tiles"]
    key += ["WORDS", "ZEROS", "TABLE", "DEPTH", "NEURONS", "BY_SUM", "STUCK", "OUTPUT"]
    tune = triton.autotune(configs, key, do_bench=do_bench, cache_results=do_bench is None)
    return tune(kernels.sub_mac)


shared_tuner = cache(autotuned)


def is_interpreted() -> bool:
    """Return whether kernels run in Triton's interpreter instead of being compiled."""
    return bool(triton.knobs.runtime.interpret)


def untuned_shape(rows: int, channels: int) -> tuple[int, int]:
    """Return the block shape, as (rows, channels), for a launch without autotuning.

    The interpreter gets larger blocks, because its run time depends on the number of blocks and it
    has no registers to run out of.
    """
    shape = BLOCK_SHAPES[0]
    if not is_interpreted():
        return shape
    wanted = min(rows, _INTERPRETED_ROWS), min(channels, PITCH)
    down, across = map(max, shape, map(triton.next_power_of_2, wanted))
    return down, across


def launch(kernel: Any, grid: Any, device: torch.device, **arguments: Any) -> None:
    """Launch a kernel on `device`.

    Launches hold a lock, because an autotuner stores the arguments of the current launch in itself.
    """
    # Triton launches on the thread's current device.
    with _launching, torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](**arguments)


def uploaded(array: NDArray[Any], device: torch.device) -> torch.Tensor:
    """Return a contiguous copy of the array on `device`."""
    return torch.from_numpy(np.array(array, order="C")).to(device)


def check_size(*tensors: torch.Tensor) -> None:
    """Raise a MemoryError if a tensor is too large for the kernels' 32-bit offsets.

    The executor responds by halving the batch.
    """
    if any(tensor.numel() > _MOST_ELEMENTS for tensor in tensors):
        raise MemoryError(f"A tensor has more than {_MOST_ELEMENTS:,} elements.")
