"""This module collects what `capminc doctor` reports: versions, and a check of each back end."""

import platform
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import metadata

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise, Variation
from capmin_compiler.ops.errors import first_line
from capmin_compiler.options import EngineOptions
from capmin_compiler.simulation.engine import Engine

_PACKAGES = (
    *("capminc", "numpy", "onnx", "onnxruntime", "onnxruntime-gpu", "llvmlite", "torch", "triton"),
    *("nvidia-cudnn-cu13", "nvidia-cudnn-cu12"),
)
_COMPARED = 8
_VARIATIONS: tuple[Variation, ...] = ("read", "chip")


@dataclass(frozen=True)
class BackendCheck:
    """Holds the result of running one model on one back end.

    Attributes:
        backend: The back end's name.
        works: Whether it ran without an error.
        device: The hardware that it ran on.
        equals_reference: Whether its outputs equal those of the reference back end.
        images_per_second: Its speed.
        remark: Why it does not work, or what it warned of.
    """

    backend: str
    works: bool
    device: str | None = None
    equals_reference: bool | None = None
    images_per_second: float | None = None
    remark: str | None = None


def versions() -> dict[str, str]:
    """Return the versions of Python, the platform and the packages that matter to capminc.

    The result names no user, host or folder.
    """
    found = {"python": platform.python_version(), "platform": platform.platform()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _outputs(model: LoweredModel, samples: Samples, engine: Engine) -> np.ndarray:
    """Return the model's first output for the first few samples, under each kind of variation."""
    runs = (engine.stream(model, samples, Noise(0, variation)) for variation in _VARIATIONS)
    return np.array([np.concatenate([r.outputs[0] for r in run])[:_COMPARED] for run in runs])


def _examined(
    name: str, model: LoweredModel, samples: Samples, expected: np.ndarray
) -> BackendCheck:
    """Run one back end, compare its outputs with `expected`, and measure its speed."""
    engine = Engine.open(EngineOptions(name))
    if engine.backend.is_slow:
        samples = samples.limit(_COMPARED)
    same = np.array_equal(_outputs(model, samples, engine), expected)
    started = time.perf_counter()
    list(engine.stream(model, samples))
    rate = len(samples) / (time.perf_counter() - started)
    return BackendCheck(name, True, engine.backend.hardware, same, rate)


def check_backends(model: LoweredModel, samples: Samples) -> list[BackendCheck]:
    """Run the model on every back end, and return what each check found.

    The model should have variation, so that the random draws are compared too.
    """
    expected = _outputs(model, samples.limit(_COMPARED), Engine.open(EngineOptions("reference")))
    found = []
    for name in ("reference", "cpu", "triton"):
        with warnings.catch_warnings(record=True) as caught:
            try:
                finding = _examined(name, model, samples, expected)
            except Exception as error:  # the doctor must report every kind of failure
                finding = BackendCheck(name, False, remark=first_line(error, 400))
        remarks = [finding.remark, *(str(warning.message) for warning in caught)]
        found.append(replace(finding, remark=" ".join(filter(None, remarks)) or None))
    return found
