"""The tables of docs/results.md on the layer choice and on the best design for CNV.

    python -m benchmarks.best_design --out OUT --models DIR --cifar10 D --cifar10-test F --svhn F

The models are CNV_W1A1.onnx, CNV_W1A1_SVHN.onnx and FracBNN_ResNet20.onnx, anywhere under DIR.
Every finished command is kept in --out, and is not run again.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.commands import (
    Json,
    Lowered,
    Model,
    add_cifar10_flags,
    chip_cells,
    cifar10_file,
    svhn_file,
)
from benchmarks.timing import print_table
from capmin_compiler.common.text import percent, quantity

RACE = "--circuit sky130-race --accelerator resident"
EXTREMES = "--temperature -20,85 --supply 0.9,1.1"
SMALL_LAYERS = ("conv6", "fc1", "fc2", "fc3")
CANDIDATES = (
    (128, 4, ("fc3",)),
    (64, 5, SMALL_LAYERS),
    (32, 5, SMALL_LAYERS),
    (32, 5, ("fc3",)),
)
"""The array size, the input bits and the digital binary layers of each design for CNV."""


def _energy_pj(chip: Json) -> float:
    return float(chip["energy_per_inference_pj"])


def layer_choice(models: list[Model]) -> None:
    rows = []
    for model in models:
        design = model.compiled(f"{RACE} --budget 2")
        if not design.path.exists():
            rows.append([model.name, "none", *[""] * 5, f"{design.seconds:.0f} s"])
            continue
        found = design.run("--repeats 5 --budget 2")
        described = design.described()
        analog = [layer["name"] for layer in described["layers"]]
        binary = len(analog) + sum("--budget" in x["reason"] for x in described["skipped"])
        chip = described["accelerator"]
        row = [
            model.name,
            f"{len(analog)} of {binary}" + f": {', '.join(analog)}" * (len(analog) < 6),
        ]
        row.append(f"{_energy_pj(chip['digital']['exact']) / _energy_pj(chip):.2f}")
        row += [percent(found["exact_accuracy"]), *chip_cells(found)]
        rows.append([*row, f"{design.seconds:.0f} s"])
    header = ["network", "analog layers", "gain", "exact", "mean", "worst", "good chips", "search"]
    print_table(header, rows)


def _candidate(cnv: Model, size: int, bits: int, digital: tuple[str, ...]) -> Lowered:
    excluded = "".join(f" --exclude {name}" for name in digital)
    return cnv.compiled(f"{RACE} --array-size {size} --input-bits {bits}{excluded}").retrained()


def _least_exact_pj(cnv: Model, bits: int) -> float:
    """The energy of the best exact digital design with this input, over the array sizes."""
    chips = (
        cnv.compiled(f"{RACE} --array-size {size} --input-bits {bits}").chip()
        for size in (32, 64, 128)
    )
    return min(_energy_pj(chip["digital"]["exact"]) for chip in chips)


def _validation_score(design: Lowered) -> float:
    record = design.described()["retraining"]
    return float([record["start_merit"], *record["merits"]][record["epoch"]])


def candidates(models: list[Model]) -> None:
    cnv = models[0]
    rows = []
    for size, bits, digital in CANDIDATES:
        design = _candidate(cnv, size, bits, digital)
        energy = _energy_pj(design.chip())
        row = [str(size), str(bits), ", ".join(digital), quantity(energy / 1e3, "nJ")]
        exact = min(_least_exact_pj(cnv, bits), _energy_pj(design.chip()["digital"]["exact"]))
        row.append(f"{exact / energy:.2f}")
        row.append(percent(_validation_score(design)))
        rows.append([*row, percent(design.run("--repeats 3")["accuracy"])])
    header = ["cells", "input bits", "also digital", "energy", "gain", "validation", "test"]
    print_table(header, rows)


def winner(models: list[Model]) -> None:
    """The winner is chosen by its validation score, which comes from training images."""
    cnv = models[0]
    design = max((_candidate(cnv, *one) for one in CANDIDATES), key=_validation_score)
    fitted = design.run(f"--repeats 20 --budget 1.5 {EXTREMES}")
    transistors = design.spice(f"--chips 5 --budget 1.5 {EXTREMES}", "race")
    control = cnv.compiled("--method exact").retrained("--hold-out 0").run()["accuracy"]
    rows = []
    for name, found in (("fitted circuit", fitted), ("transistors in ngspice", transistors)):
        mean = float(np.mean(found["accuracies"]))
        loss = f"{found['loss']:.2f} ± {found['loss_error']:.2f}"
        rows.append([name, *chip_cells(found), loss, f"{100 * (control - mean):.2f}"])
    header = [
        "mean",
        "worst",
        "good chips",
        "loss",
        f"loss against the control, {percent(control)}",
    ]
    print_table([design.stem, *header], rows)


PARTS = {part.__name__: part for part in (layer_choice, candidates, winner)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--models", type=Path, required=True)
    add_cifar10_flags(parser)
    parser.add_argument("--svhn", default="svhn", help="its test split is divided")
    parser.add_argument("--parts", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--threads", type=int, default=1, help="retraining's rounding follows it")
    a = parser.parse_args()
    (out := a.out.resolve()).mkdir(parents=True, exist_ok=True)
    cifar10 = cifar10_file(out, a.cifar10, a.cifar10_test)
    svhn = svhn_file(out, a.svhn)
    known = (
        ("CNV", "CNV_W1A1.onnx", cifar10),
        ("CNV for SVHN", "CNV_W1A1_SVHN.onnx", svhn),
        ("FracBNN", "FracBNN_ResNet20.onnx", cifar10),
    )
    models = [
        Model(name, next(a.models.resolve().rglob(file)), data, out, a.threads)
        for name, file, data in known
    ]
    for part in a.parts.split(","):
        PARTS[part](models)


if __name__ == "__main__":
    main()
