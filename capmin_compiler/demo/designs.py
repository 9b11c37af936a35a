"""Unpacks the shipped model and data, and compiles and scores the demo's designs."""

import lzma
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.design.designer import Designer
from capmin_compiler.methods.method import Method
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Evaluation
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import OutputError, require
from capmin_compiler.pipeline import compile
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulator import Simulator

MODEL = "vgg3.onnx"
DATA = "fashion-mnist.npz"
LOWERED = "vgg3.capmin.onnx"
RETRAINED = "vgg3.one-cycle.onnx"
CIRCUIT = "sky130"
CHIPS = 3

_TUNED = {"method": "codesign", "drive": "direct"}
_DESIGNS: dict[str, dict[str, Any]] = {
    "baseline": {"levels": 32, "drive": "direct"},
    "CapMin": {"levels": 14},
    "CapMin-V": {"method": "capmin-v", "levels": 16, "merges": 2, "sigma": 0.01},
    "co-design": _TUNED | {"charge_cycles": 123.5},
    "one cycle": _TUNED | {"charge_cycles": 11.8, "read_cycles": 1},
}


@dataclass(frozen=True)
class Outcome:
    name: str
    model: LoweredModel
    evaluation: Evaluation


def unpack(folder: Path) -> None:
    """Copy the model and data out, but never over another file of the same name."""
    shipped = files(__package__)
    contents = {
        MODEL: lzma.decompress((shipped / f"{MODEL}.xz").read_bytes()),
        RETRAINED: lzma.decompress((shipped / f"{RETRAINED}.xz").read_bytes()),
        DATA: (shipped / DATA).read_bytes(),
        "CREDITS.md": (shipped / "CREDITS.md").read_bytes(),
    }
    for name, content in contents.items():
        path = folder / name
        require(
            not path.exists() or (path.is_file() and path.read_bytes() == content),
            f"{path} exists and is not the demo's. Move it, or choose another --out.",
            OutputError,
        )
    for name, content in contents.items():
        if not (folder / name).exists():
            write_file(folder / name, content)


def run_demo(folder: Path, progress: Progress = silent) -> list[Outcome]:
    unpack(folder)
    progress("Demo", 0, len(_DESIGNS) + 1)
    source, data = folder / MODEL, folder / DATA
    if not (folder / LOWERED).exists():
        compile(source, data=data).save(folder / LOWERED)
    exact = compile(source, data=data, method="exact", circuit=CIRCUIT)
    engine, outcomes = Engine(open_backend(sub_macs=0)), []
    designer = Designer(exact).tuning_on(exact.load_data(data, "train"), engine)

    def score(name: str, model: LoweredModel) -> None:
        evaluation = Simulator(model, calibrate=True).evaluate(
            data, repeats=CHIPS, variation="chip"
        )
        outcomes.append(Outcome(name, model, evaluation))
        progress("Demo", len(outcomes), len(_DESIGNS) + 1)

    for name, settings in _DESIGNS.items():
        score(name, designer.design(Method.from_json(settings), engine))
    score("one cycle, retrained", LoweredModel.load(folder / RETRAINED))
    return outcomes
