"""`capminc spice --pdk`: a design on chips of transistors."""

import statistics
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.hardware.spice.bench import WIRE_FF_PER_CELL, Process
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Evaluation
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.misfits import check_fit, is_implausible
from capmin_compiler.ops.errors import require
from capmin_compiler.reports.tables import Table
from capmin_compiler.reports.text import percent, quantity
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulator import Simulator
from capmin_compiler.studies.transistor_chips import Conditions, check_buildable, run_chips

_IDEAL = (
    "This is simulation: no silicon was made. The supplies, the reference and its trim's converter,"
    " the weights' storage, the input drivers, the capacitors, the clocked counter and the digital"
    f" sums are ideal. There is no noise, and the membrane's wire is {WIRE_FF_PER_CELL:g} fF a"
    " cell."
)


@dataclass(frozen=True)
class Request:
    data: str | None = None
    chips: int = 3
    budget: float = 1.0
    limit: int | None = None
    threads: int | None = None
    pdk_root: Path | None = None
    template: Path | None = None
    temperature: float = Conditions.celsius
    supply: float = Conditions.supply


def report(model: LoweredModel, request: Request, folder: Path, seed: int, json: bool) -> None:
    require(request.data, "--pdk scores the network on every chip. Add --data.")
    require(
        request.chips >= 1 and seed >= 0, "--chips must be at least 1, and --seed not negative."
    )
    require(
        0 <= request.budget <= 100, f"--budget must be from 0 to 100 points, not {request.budget}."
    )
    check_buildable(model)
    conditions, process = (
        Conditions(request.temperature, request.supply),
        Process.of(request.pdk_root, request.template),
    )
    with progress_bar() as progress:
        samples = (
            model.load_data(request.data or "", "test", progress).limited(request.limit).cached()
        )
        engine = Engine(
            open_backend(sub_macs=0), request.threads, progress=progress
        ).sharing_fronts()
        reference = Simulator(model, threads=request.threads, calibrate=True).reference_accuracy(
            samples
        )
        assert samples.labels is not None
        if is_implausible(reference, samples.labels):
            check_fit(model, samples, engine, refuse=True)
        chips = run_chips(model, samples, request.chips, process, conditions, folder, seed, engine)
    target = reference - request.budget / 100 - 1e-12
    scored = Evaluation(
        tuple(chip.accuracy for chip in chips), len(samples), engine.backend.name, 0
    )
    share, interval = scored.share_meeting(target), scored.yield_interval(target)
    energy, supply = statistics.fmean(c.supply_energy_pj for c in chips), model.costs
    if json:
        say_json(
            {
                "accuracy": scored.accuracy,
                "accuracies": scored.accuracies,
                "corners": [chip.corner for chip in chips],
                "samples": len(samples),
                "target_accuracy": target,
                "yield": share,
                "yield_interval": interval,
                "supply_energy_pj": energy,
                "supply_energies_pj": [chip.supply_energy_pj for chip in chips],
                "model_supply_energy_pj": supply.supply_energy_pj,
                "baseline_supply_energy_pj": supply.baseline_supply_energy_pj,
            }
        )
        return
    rows = [
        [str(number), chip.corner, percent(chip.accuracy), quantity(chip.supply_energy_pj, "pJ")]
        for number, chip in enumerate(chips)
    ]
    title = f"SKY130 chips at {conditions.celsius:g} °C and {conditions.supply:.0%} of the supply"
    show(Table(title, ["chip", "corner", "accuracy", "supply energy"], rows, 2))
    assert interval is not None
    good = sum(chip.accuracy >= target for chip in chips)
    say(
        f"{good} of {len(chips)} chips reach {percent(target)}: a yield of {interval[0]:.0%} to"
        f" {interval[1]:.0%}, with 95%"
        f" confidence.{'' if good else ' THE DESIGN FAILS ON TRANSISTORS.'}"
    )
    say(
        f"A sub-MAC draws {quantity(energy, 'pJ')} in ngspice. The circuit model gives"
        f" {quantity(supply.supply_energy_pj, 'pJ')}, and"
        f" {quantity(supply.baseline_supply_energy_pj, 'pJ')} for its baseline."
    )
    say(_IDEAL)
    say(f"Netlists and spike times are in {folder}")
