"""Unpacks the shipped model and data, and compiles and scores the demo's designs."""

import lzma
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.tuning import Tuner
from capmin_compiler.methods.method import Method
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import OutputError, require
from capmin_compiler.pipeline import compile
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulator import Evaluation, Simulator

MODEL = "vgg3.onnx"
DATA = "fashion-mnist.npz"
LOWERED = "vgg3.capmin.onnx"
SIGMA = 0.05
REPEATS = 3

_DESIGNS: dict[str, dict[str, Any]] = {
    "baseline": {"levels": 32},
    "CapMin": {},
    "CapMin, with variation": {"sigma": SIGMA},
    "CapMin-V, with variation": {"method": "capmin-v", "levels": 16, "sigma": SIGMA},
    "co-design": {"method": "codesign", "charge_cycles": 6.5},
    "co-design, with variation": {"method": "codesign", "charge_cycles": 6.5, "sigma": SIGMA},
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
    progress("Demo", 0, len(_DESIGNS))
    exact = compile(folder / MODEL, data=folder / DATA, method="exact")
    engine, outcomes = Engine(open_backend()), []
    tuner = Tuner.prepare(exact, exact.load_data(folder / DATA, "train"), engine)
    for name, settings in _DESIGNS.items():
        method = Method.from_json(settings)
        model = tuner.design(method, engine) if method.tuned else with_method(exact, method)
        if not settings and not (folder / LOWERED).exists():
            model.save(folder / LOWERED)
        evaluation = Simulator(model).evaluate(
            folder / DATA, repeats=REPEATS if model.is_random else 1
        )
        outcomes.append(Outcome(name, model, evaluation))
        progress("Demo", len(outcomes), len(_DESIGNS))
    return outcomes
