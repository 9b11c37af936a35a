"""How fast the simulation is, against not simulating, other simulators and an earlier release.

    python -m benchmarks.speed [--cnv FILE] [--fracbnn FILE] [--release PYTHON] [--aihwkit PYTHON]

Every ratio is of medians that were measured in turn, in one run. Keep the machine otherwise idle.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import capmin_compiler
from benchmarks import processes, rivals, training
from benchmarks.timing import (
    SHAPES,
    THREADS,
    interleaved,
    machine,
    model_file,
    network,
    plain_pass,
    print_table,
)
from capmin_compiler import Simulator
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulation.engine import Engine

SAMPLES = {
    "vgg3": 8192,
    "cnv": 2048,
    "vgg7": 256,
    "resnet18": 64,
    "residual": 2048,
    "fracbnn": 2048,
}
# Samples of the slow rivals' pass, and their batch size.
RIVAL_SIZES = {"vgg3": (512, 32), "vgg7": (16, 8), "resnet18": (4, 2)}
PARTS = ("passes", "rivals", "chips", "memory", "release", "tuning", "training")


def _samples(path: Path) -> np.ndarray:
    return np.random.default_rng(0).random((SAMPLES[path.stem], *SHAPES[path.stem]), np.float32)


def _jobs(path: Path, x: np.ndarray, backend: str) -> dict[str, Callable[[], Any]]:
    """Each is one whole pass, the digital front included."""
    compiled = partial(capmin_compiler.compile, path)
    tuned = partial(compiled, data=x[:64], method="codesign")

    def run(model: Any, variation: str = "read", **options: Any) -> Callable[[], Any]:
        return partial(Simulator(model, backend, THREADS, **options).run, x, 0, variation)

    exact = compiled(method="exact")
    varied = compiled(sigma=0.05)
    one_cycle = partial(tuned, **processes.ONE_CYCLE)
    long = partial(tuned, circuit="sky130", charge_cycles=123.5)
    engine = Engine(open_backend(backend), THREADS)
    samples = exact.load_data(x, "test")
    stuck = {"stuck_on_share": 0.005, "stuck_off_share": 0.005}
    jobs = {"clipping": run(compiled())}
    if path.stem in ("vgg7", "resnet18"):
        return jobs
    if path.stem in ("residual", "fracbnn"):
        return jobs | {
            "a `sky130-race` chip": run(tuned(circuit="sky130-race")),
            "CapMin with σ = 0.05 in each read": run(varied),
        }
    return jobs | {
        "clipping, with alternating tiles": run(compiled(alternate=True)),
        "arrays of 128": run(compiled(array_size=128, levels=28)),
        "arrays of 256": run(compiled(array_size=256, levels=40)),
        "clipping, with 1% of the cells stuck": run(compiled(), circuit=stuck),
        "a `sky130-race` chip": run(tuned(circuit="sky130-race")),
        "a calibrated `sky130` chip, one cycle": run(one_cycle(), calibrate=True),
        "that, with σ = 0.05 in each read too": run(one_cycle(sigma=0.05), calibrate=True),
        "a calibrated `sky130` chip, T = 123.5": run(long(), calibrate=True),
        "that, with σ = 0.05 as well": run(long(sigma=0.05), calibrate=True),
        "a frozen chip of CapMin": run(varied, "chip"),
        "a co-designed table": run(tuned(charge_cycles=6.5)),
        "counting levels": lambda: list(engine.stream(exact, samples, count_levels=True)),
        "CapMin with σ = 0.05 in each read": run(varied),
    }


def passes(path: Path, rounds: int) -> dict[str, str]:
    x = _samples(path)
    jobs = _jobs(path, x, "cpu")
    if torch.cuda.is_available():
        jobs |= {f"{key}, triton": job for key, job in _jobs(path, x, "triton").items()}
    plain, best = plain_pass(path, x)
    times = interleaved(jobs | {"plain": plain}, rounds)
    return {key: f"{times['plain'] / times[key]:.1f}×" for key in jobs} | {
        "images a second, clipping": f"{len(x) / times['clipping']:,.0f}",
        "onnxruntime's best batch size": str(best),
    }


def against_rivals(path: Path, rounds: int, aihwkit: str | None) -> dict[str, str]:
    name = path.stem
    x = _samples(path)
    (few, batch_size) = RIVAL_SIZES[name]
    simulator = Simulator(capmin_compiler.compile(path), "cpu", THREADS)
    slow = {"per-tile PyTorch": rivals.per_tile_pass(network(name), x[:few], batch_size)}
    with ExitStack() as stack:
        if aihwkit:
            slow["aihwkit"] = stack.enter_context(
                rivals.aihwkit_pass(aihwkit, name, x[:few].shape, batch_size)
            )
        times = interleaved(slow | {"ours": partial(simulator.run, x)}, rounds)
    return {
        f"clipping, against {key}": f"{times[key] / few * len(x) / times['ours']:.0f}×"
        for key in slow
    }


def _against_release(path: Path, release: str, parts: list[str], rounds: int) -> dict[str, str]:
    found = {}
    if "release" in parts and path.stem in ("vgg3", "cnv", "resnet18"):
        found |= processes.against_release(path, release, min(rounds, 3))
    if "tuning" in parts and path.stem in ("residual", "fracbnn"):
        found |= processes.tuning_against_release(path, release)
    if "training" in parts and path.stem == "vgg3":
        found |= training.retraining_against_release(path, release)
        found |= training.accuracy_against_release(path, release)
    if "training" in parts and path.stem in training.BATCHES:
        found |= training.speed_against_release(path, release)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", default="vgg3,residual", help="also vgg7 and resnet18")
    parser.add_argument("--fracbnn", type=Path, metavar="FILE", help="also FracBNN's ResNet-20")
    parser.add_argument("--cnv", type=Path, metavar="FILE", help="also measure CNV_W1A1.onnx")
    parser.add_argument("--only", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--release", metavar="PYTHON", help="the interpreter of an earlier release")
    parser.add_argument("--aihwkit", metavar="PYTHON", help="an interpreter that has aihwkit")
    parser.add_argument("--rounds", type=int, default=5)
    a = parser.parse_args()
    parts = a.only.split(",")
    columns = {}
    torch.set_num_threads(THREADS)
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        paths = [model_file(model, Path(name)) for model in a.models.split(",") if model]
        for stem, file in (("cnv", a.cnv), ("fracbnn", a.fracbnn)):
            paths += [shutil.copyfile(file, Path(name, f"{stem}.onnx"))] if file else []
        for path in paths:
            found = columns[path.stem] = passes(path, a.rounds) if "passes" in parts else {}
            if "rivals" in parts and path.stem in RIVAL_SIZES:
                found |= against_rivals(path, a.rounds, a.aihwkit)
            if "chips" in parts and path.stem == "vgg3":
                found |= processes.chips(path)
            if "memory" in parts and path.stem in ("vgg3", "residual", "fracbnn"):
                found |= processes.memory(path)
            if a.release:
                found |= _against_release(path, a.release, parts, a.rounds)
    measures = dict.fromkeys(key for found in columns.values() for key in found)
    rows = [[key, *(found.get(key, "") for found in columns.values())] for key in measures]
    print_table(["measure", *columns], rows)


if __name__ == "__main__":
    main()
