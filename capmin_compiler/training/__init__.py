"""Trains, retrains and exports binarized networks with PyTorch. It needs the [train] extra.

The binary layers can also be used in networks of your own.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from capmin_compiler.ops.errors import BackendError, require

if TYPE_CHECKING:
    from capmin_compiler.training.exporting import export
    from capmin_compiler.training.fine_tuning import attach_readouts
    from capmin_compiler.training.from_scratch.train import train
    from capmin_compiler.training.layers import (
        BinaryActivation,
        BinaryConv2d,
        BinaryLinear,
        binarize,
        clamp_weights,
        modified_hinge_loss,
    )
    from capmin_compiler.training.retraining.retrain import retrain

__all__ = [
    "BinaryActivation",
    "BinaryConv2d",
    "BinaryLinear",
    "attach_readouts",
    "binarize",
    "clamp_weights",
    "export",
    "modified_hinge_loss",
    "retrain",
    "train",
]

_MODULES = {
    "attach_readouts": "fine_tuning",
    "export": "exporting",
    "retrain": "retraining.retrain",
    "train": "from_scratch.train",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that importing the package does not need torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require(
        all(importlib.util.find_spec(needed) for needed in ("torch", "onnxscript")),
        "Training needs torch and onnxscript. Install the [train] extra: pip install '.[train]'"
        " in the checkout.",
        BackendError,
    )
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'layers')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
