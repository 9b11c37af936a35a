"""Unpacks the shipped model and data, and compiles and scores the demo's designs."""

import hashlib
import lzma
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.design.compilation import compile
from capmin_compiler.design.readouts import with_method
from capmin_compiler.methods.method import Method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Variation
from capmin_compiler.ops.errors import OutputError, require
from capmin_compiler.simulation.evaluation import Evaluation
from capmin_compiler.simulation.simulator import Simulator

MODEL = "vgg3.onnx"
DATA = "fashion-mnist.npz"
LOWERED = "vgg3.capmin.onnx"
RETRAINED = "vgg3.race.onnx"
CHIPS = 3
CHIP = "streaming"

_PACKED = (MODEL, RETRAINED, "vgg3.one-cycle.onnx")
_SHIPPED_BEFORE = ("0ef120d15a8dfbc9218d1947b8beabcb90b8351cc7223624a9f2138c3d16d117",)
"""The SHA-256 of each file that an earlier release shipped, and that this one replaces."""

_OF_THE_PAPER: dict[str, dict[str, Any]] = {
    "baseline": {"levels": 32, "drive": "direct"},
    "CapMin": {"levels": 14},
    "CapMin-V": {"method": "capmin-v", "levels": 16, "merges": 2, "sigma": 0.01},
}


@dataclass(frozen=True)
class Outcome:
    """Holds the result of one of the demo's designs.

    Attributes:
        name: The design's name in the printed table.
        model: The lowered model.
        evaluation: Its accuracy on the demo's test images.
    """

    name: str
    model: LoweredModel
    evaluation: Evaluation


def _is_the_demos(found: bytes, shipped: bytes) -> bool:
    """Return whether a file's content is what this or an earlier release's demo wrote."""
    return found == shipped or hashlib.sha256(found).hexdigest() in _SHIPPED_BEFORE


def unpack(folder: Path) -> None:
    """Copy the shipped models and data to `folder`. Refuse to overwrite a file that differs."""
    shipped = files(__package__)
    contents = {name: lzma.decompress((shipped / f"{name}.xz").read_bytes()) for name in _PACKED}
    contents |= {name: (shipped / name).read_bytes() for name in (DATA, "CREDITS.md")}
    for name, content in contents.items():
        path = folder / name
        require(
            not path.exists() or (path.is_file() and _is_the_demos(path.read_bytes(), content)),
            f"{path} exists and is not the demo's. Move it, or choose another --out.",
            OutputError,
        )
    for name, content in contents.items():
        if not (folder / name).exists() or (folder / name).read_bytes() != content:
            write_file(folder / name, content)


def run_demo(folder: Path, progress: Progress = silent) -> tuple[list[Outcome], float]:
    """Compile and score the demo's designs, and return them with the exact model's accuracy.

    That is also the accuracy of the digital reference design: the same network in XNORs and adders.
    """
    unpack(folder)
    progress("Demo", 0, steps := len(_OF_THE_PAPER) + 2)
    source = folder / MODEL
    data = folder / DATA
    if not (folder / LOWERED).exists():
        compile(source, data=data).save(folder / LOWERED)
    exact = compile(source, data=data, method="exact", circuit="sky130", accelerator=CHIP)
    outcomes = []

    def score(name: str, model: LoweredModel) -> None:
        simulator = Simulator(model, calibrate=model.design.circuit.can_be_calibrated)
        variation: Variation = "chip" if model.design.options.method.sigma else "read"
        found = simulator.evaluate(data, repeats=CHIPS, variation=variation)
        outcomes.append(Outcome(name, model, found))
        progress("Demo", len(outcomes), steps)

    for name, settings in _OF_THE_PAPER.items():
        score(name, with_method(exact, Method.from_keywords(settings)))
    score("race", compile(source, data=data, circuit="sky130-race", accelerator=CHIP))
    score("race, retrained", LoweredModel.load(folder / RETRAINED))
    return outcomes, Simulator(exact, calibrate=True).reference_accuracy(data)
