"""`capminc spice --pdk`: a design on chips of transistors."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.hardware.errors import conditions_of
from capmin_compiler.hardware.spice.process import Process
from capmin_compiler.hardware.spice.reads import PARTS
from capmin_compiler.hardware.spice.rig import Lab
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.misfits import check_fit, is_implausible
from capmin_compiler.ops.errors import require
from capmin_compiler.reports.notes import evaluation_lines
from capmin_compiler.reports.tables import Table, condition_table
from capmin_compiler.reports.text import percent, quantity
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulator import reference_of
from capmin_compiler.studies.transistor_chips import check_buildable, rig_for, run_chips


@dataclass(frozen=True)
class Request:
    pdk: str
    data: str | None = None
    chips: int = 3
    budget: float = 1.0
    limit: int | None = None
    threads: int | None = None
    pdk_root: Path | None = None
    template: Path | None = None
    temperature: Sequence[float] | None = None
    supply: Sequence[float] | None = None


def report(model: LoweredModel, request: Request, folder: Path, seed: int, json: bool) -> None:
    require(request.data, "--pdk scores the network on every chip. Add --data.")
    require(
        request.chips >= 1 and seed >= 0, "--chips must be at least 1, and --seed not negative."
    )
    require(
        0 <= request.budget <= 100, f"--budget must be from 0 to 100 points, not {request.budget}."
    )
    check_buildable(model)
    conditions = conditions_of(request.temperature, request.supply)
    rig = rig_for(model.design.circuit)
    process = Process.open(request.pdk, request.pdk_root, request.template, rig.template, rig.parts)
    with progress_bar() as progress:
        samples = model.load_data(request.data or "", "test", progress)
        samples = samples.limited(request.limit).cached()
        engine = Engine(open_backend(sub_macs=0), request.threads, progress=progress)
        exam = Exam.of(samples, engine.sharing_fronts(), model.unclipped())
        reference = reference_of(model, exam)
        if samples.labels is not None and is_implausible(float(np.mean(reference)), samples.labels):
            check_fit(model, samples, engine, refuse=True)
        lab = Lab(process, folder, request.threads, progress)
        found = run_chips(model, exam, request.chips, lab, conditions, seed)
    scored, costs = found.evaluation, model.costs
    target, loss = scored.against(reference, request.budget)
    energies = found.energies_pj.sum(axis=2)
    if json:
        result = scored.to_json(target, loss)
        for condition, own in zip(result["conditions"], energies.T, strict=True):
            condition["supply_energies_pj"] = own.tolist()
        result |= {
            "corners": found.corners,
            "supply_energy_pj": float(energies.mean()),
            "supply_energies_pj": energies.mean(axis=1).tolist(),
            "supply_energy_parts_pj": dict(
                zip(PARTS, found.energies_pj.mean(axis=(0, 1)).tolist(), strict=True)
            ),
            "model_supply_energy_pj": costs.supply_energy_pj,
            "baseline_supply_energy_pj": found.baseline_pj,
            "cycle_ns": found.cycle_ns,
            "residue_mv": found.residue_mv,
        }
        say_json(result)
        return
    rows = [
        [
            str(number),
            corner,
            percent(scored.accuracies[number]),
            quantity(energies[number].mean(), "pJ"),
        ]
        for number, corner in enumerate(found.corners)
    ]
    show(Table(f"{process.name} chips", ["chip", "corner", "accuracy", "supply energy"], rows, 2))
    if table := condition_table(scored):
        show(table)
    for line in evaluation_lines(scored, target, loss, "chips"):
        say(line)
    if not scored.share_meeting(target):
        say("THE DESIGN FAILS ON TRANSISTORS.")
    say(
        f"A sub-MAC draws {quantity(energies.mean(), 'pJ')} in ngspice, and"
        f" {quantity(costs.supply_energy_pj, 'pJ')} in the model. The baseline draws"
        f" {quantity(found.baseline_pj, 'pJ')} on the same bench."
    )
    say(
        f"Reads follow each other every {found.cycle_ns:g} ns, on at most {found.residue_mv:.1f} mV"
        " left over."
    )
    say("This is simulation: no silicon was made. docs/transistors.md lists what is ideal.")
    say(f"Netlists and reads are in {folder}")
