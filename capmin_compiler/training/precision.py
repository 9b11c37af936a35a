"""Chooses the number format in which training computes its largest products."""

from functools import cache

import torch


@cache
def fast_dtype(device: torch.device) -> torch.dtype:
    """Return bfloat16 if this device is a CPU that multiplies it natively, and else float32.

    bfloat16 holds -1, 0 and +1 exactly, and has enough digits for a gradient. It cannot hold the
    sum of a long dot product, so forward sums must not be stored in it.
    """
    known = hasattr(torch.cpu, "get_capabilities")  # an older torch lacks it
    capabilities = torch.cpu.get_capabilities() if known else {}
    native = any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return torch.bfloat16 if device.type == "cpu" and native else torch.float32
