"""The tables of docs/results.md, by the commands that a user would type.

    python -m benchmarks.designs --out results --finn DIR --cifar10 D --cifar10-test F --mnist D

DIR holds CNV_W1A1.onnx and LFC_W1A1.onnx. Every finished command is kept in --out, and is not run
again.
"""

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.commands import (
    Json,
    Lowered,
    Model,
    add_cifar10_flags,
    chip_cells,
    cifar10_file,
    good_chips,
    split_file,
)
from benchmarks.timing import model_file, print_table
from capmin_compiler.common.text import percent, quantity
from capmin_compiler.hardware.circuit import circuit_of
from capmin_compiler.hardware.logic import count_bits
from capmin_compiler.spice import logic_tile
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.testbench import SimulationPool
from capmin_compiler.spice.testbenches.race import RaceTestbench

RACE = "--circuit sky130-race --accelerator streaming"
RESIDENT = "--accelerator resident"
ONE_CYCLE = "--circuit sky130 --method codesign --charge-cycles 11.8 --read-cycles 1"
EXTREMES = "--temperature -20,85 --supply 0.9,1.1"
# CapMin-V's sigma only chooses its merges: frozen, it is trimmed out of every chip.
CALIBRATED = {
    "baseline": "--circuit sky130 --levels 32",
    "CapMin †": "--circuit sky130 --levels 14",
    "CapMin-V †": "--circuit sky130 --method capmin-v --levels 16 --merges 2 --sigma 0.01",
    "co-design": "--circuit sky130 --method codesign --charge-cycles 123.5",
    "one cycle": ONE_CYCLE,
}


def _mean(design: Lowered, flags: str = "") -> str:
    return percent(design.run(flags)["accuracy"])


def _race(model: Model) -> Lowered:
    """CNV keeps its last layer digital: 16 bits for each class are too coarse a score."""
    return model.compiled(RACE + " --exclude fc3" * (model.name == "CNV"))


def design_points(model: Model) -> dict[str, tuple[Json, Json]]:
    """Each design's run on five chips, and its costs."""
    points = {}
    chips = "--repeats 5 --budget 1"
    for name, flags in CALIBRATED.items():
        design = model.compiled(flags)
        frozen = " --variation chip" * ("sigma" in flags)
        points[name] = design.run(f"{chips} --calibrate{frozen}"), design.hardware()
    races = {"race": model.compiled(RACE), "race, retrained": _race(model).retrained()}
    for name, design in races.items():
        points[name] = design.run(chips), design.hardware()
    return points


def _over_logic(costs: Json, key: str) -> str:
    keys = (key, f"low_supply_{key}")
    return ", ".join(f"{costs[f'digital_{one}'] / costs[one]:.2g}" for one in keys)


def designs(models: list[Model]) -> None:
    for model in models:
        rows = []
        points = design_points(model)
        for name, (found, costs) in points.items():
            row = [name, percent(found["accuracy"]), quantity(costs["capacitance_pf"], "pF")]
            row += [quantity(costs[f"{key}_energy_pj"], "pJ") for key in ("supply", "tile")]
            row.append(quantity(costs["total_energy_per_inference_pj"] / 1e3, "nJ"))
            keys = ("tile_energy_pj", "total_energy_per_inference_pj")
            rows.append(row + [_over_logic(costs, key) for key in keys])
        costs = points["race"][1]
        row = ["exact logic", _mean(model.compiled("--method exact")), "", ""]
        row.append(quantity(costs["digital_tile_energy_pj"], "pJ"))
        row.append(quantity(costs["digital_total_energy_per_inference_pj"] / 1e3, "nJ"))
        header = [model.name, "accuracy", "capacitance", "read", "tile", "inference"]
        print_table([*header, "gain, tile", "gain, inference"], [*rows, [*row, "", ""]])


def _gains(chip: Json, logic: str) -> str:
    """The digital design's energy over the design's, at the full and at the low supply."""
    keys = ("energy_per_inference_pj", "low_supply_energy_per_inference_pj")
    return ", ".join(f"{chip['digital'][logic][key] / chip[key]:.2f}" for key in keys)


def chips(models: list[Model]) -> None:
    rows = []
    for model in models:
        design = _race(model)
        batch = model.accelerator(batch=64)
        for name, flag in (("streaming", ""), ("batch of 64", batch), ("resident", RESIDENT)):
            chip = design.chip(flag)
            row = [f"{model.name}, {name}", quantity(chip["energy_per_inference_pj"] / 1e3, "nJ")]
            row += [quantity(chip["latency_us"], "µs"), quantity(chip["area_mm2"], "mm²")]
            row.append(quantity(chip["tops_per_w"]))
            rows.append([*row, _gains(chip, "exact"), _gains(chip, "sign_only")])
    gains = ["gain over exact logic", "gain over sign-only logic"]
    print_table(["race", "energy", "time", "area", "TOPS/W", *gains], rows)


def retraining(models: list[Model]) -> None:
    """Retrain VGG3 with three seeds, with the default choice of epoch and with the last epoch."""
    rows = []
    for hold_out, seed in product(("", "--hold-out 0"), range(3)):
        design = _race(models[0]).retrained(f"--seed {seed} " * bool(seed) + hold_out)
        epoch = design.described()["retraining"]["epoch"]
        row = [f"`{hold_out}`" if hold_out else "default", str(seed), str(epoch)]
        rows.append([*row, *chip_cells(design.run("--repeats 20 --budget 1"))])
    print_table(["settings", "seed", "epoch kept", "mean", "worst", "good chips"], rows)


def race(models: list[Model]) -> None:
    """A chip's accuracy is that of its worst condition."""
    rows = []
    for model in (model for model in models if model.name != "CNV"):
        for name, flag in (("alternating", ""), ("plain", " --no-alternate")):
            design = model.compiled(RACE + flag)
            found = design.spice(f"--chips 10 {EXTREMES}", "race")
            row = [f"{model.name}, {name}", *chip_cells(found)[:2]]
            rows.append([*row, _mean(design, f"--repeats 10 {EXTREMES}")])
    print_table(["race", "mean", "worst", "fitted circuit's mean"], rows)


def one_cycle(models: list[Model]) -> None:
    rows = []
    conditions = "--temperature 27,85 --supply 1,0.95 --budget 3"
    for name, flag in (("plain", ""), ("alternating", " --alternate")):
        design = models[0].compiled(ONE_CYCLE + flag)
        found = design.spice(f"--chips 5 {conditions}", "threshold")
        fitted = design.run(f"--repeats 5 --calibrate {conditions}")
        for pair in zip(found["conditions"], fitted["conditions"], strict=True):
            row = [f"{name}, {pair[0]['temperature']:g} °C, {pair[0]['supply']:g}"]
            for own in (one["accuracies"] for one in pair):
                row += [
                    percent(float(np.mean(own))),
                    str(good_chips(own, found["target_accuracy"])),
                ]
            rows.append([*row, quantity(float(np.mean(pair[0]["supply_energies_pj"])), "pJ")])
    header = [f"{x}, {by}" for by in ("ngspice", "fitted") for x in ("accuracy", "good chips")]
    print_table(["one cycle", *header, "read"], rows)


def alternation(models: list[Model]) -> None:
    rows = []
    currents = (90, 95, 100, 105, 110)
    for model in models:
        levels = 18 if model.name == "CNV" else 14
        for name, flag in (("plain", ""), ("alternating", " --alternate")):
            design = model.compiled(f"--drive direct --levels {levels}{flag}")
            row = [_mean(design, model.circuit(i_on_ua=current)) for current in currents]
            rows.append([f"{model.name}, k = {levels}, {name}", *row])
    print_table(["`i_on_ua`", *map(str, currents)], rows)


def faults(models: list[Model]) -> None:
    rows = []
    shares = (0.002, 0.01, 0.02, 0.05, 0.1)
    for model in (model for model in models if model.name != "LFC"):
        circuits = [model.circuit(stuck_on_share=x / 2, stuck_off_share=x / 2) for x in shares]
        for name, flag in (("plain", ""), ("alternating", " --alternate")):
            design = model.compiled(f"--method exact{flag}")
            row = [_mean(design, f"{circuit} --repeats 3") for circuit in circuits]
            rows.append([f"{model.name}, {name}", *row])
    print_table(["stuck cells", *(f"{100 * share:g}%" for share in shares)], rows)


def logic(models: list[Model]) -> None:
    """The constants come from a tile of 16 cells, so this one tests how they scale."""
    sky130 = Process.open("sky130", None, None, RaceTestbench.template, RaceTestbench.parts)
    cells = logic_tile.standard_cells(sky130)
    tile = logic_tile.LogicTile(32, 12)
    assert cells is not None
    pool = SimulationPool(cells, models[0].folder / "logic", 1)
    cycles_pj = logic_tile.simulate(tile, pool).total_pj
    error = cycles_pj.std(ddof=1) / np.sqrt(len(cycles_pj))
    priced = circuit_of("sky130")
    counted = priced.tree_pj(tile.size, tile.activity)
    counted += priced.accumulator_pj(count_bits(tile.size), tile.sum_bits)
    row = [str(tile.size), quantity(counted, "pJ"), f"{cycles_pj.mean():.2f} ± {error:.2f} pJ"]
    print_table(["inputs", "from the prices", "ngspice"], [row])


PARTS: dict[str, Callable[[list[Model]], None]] = {
    part.__name__: part
    for part in (
        *(chips, designs, retraining, race, one_cycle),
        *(alternation, faults, logic),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--finn", type=Path, help="without it, only VGG3 is measured")
    add_cifar10_flags(parser)
    parser.add_argument("--mnist", default="mnist")
    parser.add_argument("--models", default="VGG3,CNV,LFC", help="default: %(default)s")
    parser.add_argument("--parts", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--threads", type=int, default=1, help="retraining's rounding follows it")
    a = parser.parse_args()
    (out := a.out.resolve()).mkdir(parents=True, exist_ok=True)
    known = {"VGG3": (model_file("vgg3", out), "fashion-mnist")}
    if a.finn:
        cifar10 = cifar10_file(out, a.cifar10, a.cifar10_test)
        known["CNV"] = a.finn.resolve() / "CNV_W1A1.onnx", cifar10
        # The even-numbered test images design, and the odd-numbered ones score.
        even, odd = ((a.mnist, "test", slice(start, None, 2)) for start in (0, 1))
        known["LFC"] = a.finn.resolve() / "LFC_W1A1.onnx", split_file(out / "mnist.npz", even, odd)
    models = [Model(name, *known[name], out, a.threads) for name in known if name in a.models]
    for part in a.parts.split(","):
        PARTS[part](models)


if __name__ == "__main__":
    main()
