"""Compile binarized neural networks for analog integrate-and-fire arrays, and simulate them."""

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.common.version import __version__ as __version__

# onnxruntime keeps and sends telemetry unless it finds this when it loads.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

# In a checkout, ops/, passes/ and runtime/ stand beside this package, which links to them. Git on
# Windows may not make the links.
if not (Path(__file__).parent / "ops").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

if TYPE_CHECKING:
    from capmin_compiler.data.samples import Samples
    from capmin_compiler.data.sources import load_data
    from capmin_compiler.hardware.circuit import Circuit
    from capmin_compiler.model.evaluation import Evaluation
    from capmin_compiler.model.lowered import LoweredModel
    from capmin_compiler.ops.errors import (
        BackendError,
        CapminError,
        CapminWarning,
        DataError,
        ModelError,
        OptionError,
        OutputError,
    )
    from capmin_compiler.ops.readout import Readout
    from capmin_compiler.pipeline import compile
    from capmin_compiler.reports.model_page import plot_energy, plot_layer
    from capmin_compiler.simulator import Simulator
    from capmin_compiler.sweeper import sweep

__all__ = [
    "BackendError",
    "CapminError",
    "CapminWarning",
    "Circuit",
    "DataError",
    "Evaluation",
    "LoweredModel",
    "ModelError",
    "OptionError",
    "OutputError",
    "Readout",
    "Samples",
    "Simulator",
    "compile",
    "load_data",
    "plot_energy",
    "plot_layer",
    "sweep",
]

# Names load on first use, so that `capminc --help` does not wait for onnxruntime and LLVM.
_MODULES = {
    "Circuit": "hardware.circuit",
    "Evaluation": "model.evaluation",
    "LoweredModel": "model.lowered",
    "Readout": "ops.readout",
    "Samples": "data.samples",
    "Simulator": "simulator",
    "compile": "pipeline",
    "load_data": "data.sources",
    "plot_energy": "reports.model_page",
    "plot_layer": "reports.model_page",
    "sweep": "sweeper",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name, 'ops.errors')}")
    return getattr(module, name)
