"""Compile binarized neural networks for analog integrate-and-fire arrays, and simulate them."""

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.common.notebook import ShownInNotebooks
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
    from capmin_compiler.design.compilation import compile
    from capmin_compiler.export.folder import export_design
    from capmin_compiler.hardware.accelerator import Accelerator
    from capmin_compiler.hardware.circuit import Circuit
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
    from capmin_compiler.reports.comparison import compare_designs
    from capmin_compiler.reports.inspection import inspect_model
    from capmin_compiler.reports.model_page import plot_energy, plot_layer
    from capmin_compiler.simulation.evaluation import Evaluation
    from capmin_compiler.simulation.simulator import Simulator
    from capmin_compiler.spice.characterisation import characterise
    from capmin_compiler.spice.timing_check import check_timing
    from capmin_compiler.spice.transistor_study import simulate_transistors
    from capmin_compiler.sweeps.sweep import sweep

__all__ = [
    "Accelerator",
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
    "characterise",
    "check_timing",
    "compare_designs",
    "compile",
    "export_design",
    "inspect_model",
    "load_data",
    "plot_energy",
    "plot_layer",
    "simulate_transistors",
    "sweep",
]

# Names load on first use, so that `capminc --help` does not wait for onnxruntime and LLVM.
# Those that are not listed here are the errors.
_MODULES = {
    "Accelerator": "capmin_compiler.hardware.accelerator",
    "Circuit": "capmin_compiler.hardware.circuit",
    "Evaluation": "capmin_compiler.simulation.evaluation",
    "LoweredModel": "capmin_compiler.model.lowered",
    "Readout": "capmin_compiler.ops.readout",
    "Samples": "capmin_compiler.data.samples",
    "Simulator": "capmin_compiler.simulation.simulator",
    "characterise": "capmin_compiler.spice.characterisation",
    "check_timing": "capmin_compiler.spice.timing_check",
    "compare_designs": "capmin_compiler.reports.comparison",
    "compile": "capmin_compiler.design.compilation",
    "export_design": "capmin_compiler.export.folder",
    "inspect_model": "capmin_compiler.reports.inspection",
    "load_data": "capmin_compiler.data.sources",
    "plot_energy": "capmin_compiler.reports.model_page",
    "plot_layer": "capmin_compiler.reports.model_page",
    "simulate_transistors": "capmin_compiler.spice.transistor_study",
    "sweep": "capmin_compiler.sweeps.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES.get(name, "capmin_compiler.ops.errors")), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _notebook_html(shown: Any) -> str:
    from capmin_compiler.reports.notebook import to_html

    return to_html(shown)


ShownInNotebooks.renderer = _notebook_html
