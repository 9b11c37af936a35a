"""The tables of docs/results.md, by the commands that a user would type.

    python -m benchmarks.designs --out results --finn DIR --cifar10 D --mnist D

DIR holds CNV_W1A1.onnx and LFC_W1A1.onnx. It takes about four hours on one core. Every finished
command is kept in --out, and is not run again.
"""

import argparse
import json
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import model_file, print_table
from capmin_compiler import load_data
from capmin_compiler.reports.text import percent, quantity

CHIPS = 20
PARTS = ("claims", "chips", "transistors", "retraining")

ONE_CYCLE = "--method codesign --charge-cycles 11.8 --read-cycles 1"
NOISY = "--method codesign --drive direct --sigma 0.05"
CLAIMS = {
    "unclipped": "--method exact",
    "CapMin, k = 14": "--levels 14",
    "CapMin, k = 8": "--levels 8",
    "CapMin, k = 14, σ = 0.05": "--levels 14 --sigma 0.05",
    "CapMin-V, k = 16 less 2, σ = 0.05": "--method capmin-v --levels 16 --merges 2 --sigma 0.05",
}


@dataclass(frozen=True)
class Model:
    """`recipe` holds its flags for `retrain`."""

    name: str
    source: Path
    data: str
    recipe: str
    folder: Path
    threads: int

    def path(self, flags: str, ending: str = "") -> Path:
        return self.folder / f"{self.name}{flags.replace('--', '').replace(' ', '-')}{ending}"

    def capminc(self, kept: Path, *arguments: object) -> dict[str, Any]:
        """The command's JSON. A search that finds no design gives its message as `error`."""
        if not kept.exists():
            words = list(map(str, arguments))
            if words[0] != "inspect":
                words += ["--data", self.data, "--threads", str(self.threads)]
            print("capminc", shlex.join(words), file=sys.stderr, flush=True)
            command = [sys.executable, "-m", "capmin_compiler", *words, "--json"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode and "no design stays within" not in done.stderr:
                raise SystemExit(done.stderr)
            kept.write_text(done.stdout or json.dumps({"error": done.stderr.splitlines()[-1]}))
        found: dict[str, Any] = json.loads(kept.read_text())
        return found

    def compiled(self, flags: str, retrained: bool = False) -> tuple[Path, dict[str, Any]]:
        lowered, kept = (self.path(f" {flags}", ending) for ending in (".onnx", ".json"))
        found = self.capminc(kept, "compile", self.source, *flags.split(), "-o", lowered)
        if not retrained:
            return lowered, found
        out, kept = (self.path(f" {flags} retrained", ending) for ending in (".onnx", ".json"))
        self.capminc(kept, "retrain", lowered, *self.recipe.split(), "-o", out)
        return out, self.on(out, "inspect")

    def on(self, lowered: Path, command: str, flags: str = "") -> dict[str, Any]:
        name = f"{lowered.stem}-{command}{flags.replace(' ', '')}"
        out = ["-o", lowered.with_name(name)] if command == "spice" else []
        return self.capminc(
            lowered.with_name(f"{name}.json"), command, lowered, *flags.split(), *out
        )

    def accuracy(self, flags: str, retrained: bool = False) -> str:
        repeats = "--repeats 3" if "--sigma" in flags else ""
        return percent(self.on(self.compiled(flags, retrained)[0], "run", repeats)["accuracy"])


def _costs(hardware: dict[str, Any]) -> list[str]:
    units = {
        "capacitance_pf": "pF",
        "supply_energy_pj": "pJ",
        "area_um2": "µm²",
        "latency_ns": "ns",
    }
    return [quantity(hardware[key], unit) for key, unit in units.items()]


def _good(found: dict[str, Any]) -> str:
    return f"{round(found['yield'] * len(found['accuracies']))} of {len(found['accuracies'])}"


def claims(models: list[Model]) -> None:
    rows = [[name, *(model.accuracy(flags) for model in models)] for name, flags in CLAIMS.items()]
    print_table(["design", *(model.name for model in models)], rows)


def _chip_row(model: Model, name: str, flags: str, retrained: bool = False) -> list[str]:
    lowered, found = model.compiled(f"--circuit sky130 {flags}", retrained)
    if "error" in found:
        return [name, "none found", *[""] * 6]
    options, frozen = found["options"], " --variation chip" if "--sigma" in flags else ""
    size = f"k = {options['levels'] or 32}"
    if options["charge_cycles"]:
        size = f"T = {options['charge_cycles']:g}"
    if options["merges"]:
        size += f" less {options['merges']}"
    scored = model.on(lowered, "run", f"--calibrate --repeats {CHIPS} --budget 1{frozen}")
    row = [name, size, percent(scored["accuracy"]), _good(scored)]
    return row + _costs(found["hardware"])


def chips(model: Model) -> None:
    """No circuit is known for the rows with a dagger."""
    kept = model.compiled("--circuit sky130 --budget 1")[1].get("options", {}).get("levels") or 30
    # As in the paper, CapMin-V keeps as many levels as CapMin. Its sigma only chooses the merges:
    # frozen, it is trimmed out of every chip.
    merged = f"--method capmin-v --levels {min(kept + 2, 32)} --merges 2 --sigma 0.01"
    rows = [
        _chip_row(model, "baseline", "--levels 32"),
        _chip_row(model, "CapMin †", "--budget 1"),
        _chip_row(model, "CapMin-V †", merged),
        _chip_row(model, "co-design", "--method codesign --budget 1"),
        _chip_row(model, "one cycle", ONE_CYCLE),
        _chip_row(model, "one cycle, retrained", ONE_CYCLE, retrained=True),
    ]
    rows.append(["control", "", model.accuracy("--method exact", retrained=True), *[""] * 5])
    header = ["size", "accuracy", "good chips", "capacitance", "supply energy", "area", "latency"]
    print_table([model.name, *header], rows)


def transistors(model: Model) -> None:
    headline = model.compiled(f"--circuit sky130 {ONE_CYCLE}", retrained=True)[0]
    offset = model.compiled("--method codesign --charge-cycles 6.5")[0]
    rows = []
    for name, lowered, flags in (
        ("one cycle, retrained", headline, f"--chips {CHIPS}"),
        ("its first chip at 85 °C", headline, "--chips 1 --temperature 85"),
        ("its first chip, supply 5% low", headline, "--chips 1 --supply 0.95"),
        ("co-design with an offset, T = 6.5", offset, "--chips 1"),
    ):
        found = model.on(lowered, "spice", f"--pdk sky130 {flags}")
        accuracies = [percent(pick(found["accuracies"])) for pick in (np.mean, min)]
        energies = [quantity(found[f"{by}supply_energy_pj"], "pJ") for by in ("", "model_")]
        rows.append([name, *accuracies, _good(found), *energies])
    print_table(["design", "mean", "worst", "good chips", "ngspice's energy", "model's"], rows)


def retraining(models: list[Model]) -> None:
    rows = []
    for model in models:
        for cycles, reads in {"VGG3": [(15.5, 1)], "CNV": [(62, 5)]}.get(model.name, []):
            flags = f"{NOISY} --charge-cycles {cycles} --read-cycles {reads}"
            hardware = model.compiled(flags, retrained=True)[1]["hardware"]
            gain = hardware["baseline_supply_energy_pj"] / hardware["supply_energy_pj"]
            accuracies = [model.accuracy(flags, retrained) for retrained in (False, True)]
            control = model.accuracy("--method exact", retrained=True)
            rows.append([model.name, str(cycles), str(reads), f"{gain:.1f}×", *accuracies, control])
    print_table(["model", "T", "cycles", "less energy", "before", "retrained", "control"], rows)


def _halves(source: str, path: Path) -> str:
    """The even-numbered test images design, and the odd-numbered ones score."""
    samples = load_data(source, "test")
    x, y = next(iter(samples.inputs.values()))[:], np.asarray(samples.labels)
    if not path.exists():
        np.savez(path, x_train=x[::2], y_train=y[::2], x_test=x[1::2], y_test=y[1::2])
    return str(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--finn", type=Path, help="without it, only VGG3 is measured")
    parser.add_argument("--cifar10", default="cifar10")
    parser.add_argument("--mnist", default="mnist")
    parser.add_argument("--models", default="VGG3,CNV,LFC", help="default: %(default)s")
    parser.add_argument("--parts", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--threads", type=int, default=1, help="retraining's rounding follows it")
    a = parser.parse_args()
    a.out.mkdir(parents=True, exist_ok=True)
    known = {"VGG3": (model_file("vgg3", a.out), "fashion-mnist", "")}
    if a.finn:
        known["CNV"] = a.finn / "CNV_W1A1.onnx", a.cifar10, "--epochs 2 --batch-size 128"
        known["LFC"] = a.finn / "LFC_W1A1.onnx", _halves(a.mnist, a.out / "mnist.npz"), ""
    models = [Model(name, *known[name], a.out, a.threads) for name in known if name in a.models]
    for part in a.parts.split(","):
        if part in ("claims", "retraining"):
            (claims if part == "claims" else retraining)(models)
        for model in models:
            if part == "chips":
                chips(model)
            if part == "transistors" and model.name == "VGG3":
                transistors(model)


if __name__ == "__main__":
    main()
