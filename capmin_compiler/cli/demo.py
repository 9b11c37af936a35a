"""`capminc demo`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from capmin_compiler.cli.console import progress_bar, say, show
from capmin_compiler.reports.text import percent, quantity


def command(
    out: Annotated[Path, Option(metavar="DIR", help="Where to leave the model and data.")] = Path(
        "capmin-demo"
    ),
) -> None:
    """Compile and simulate the shipped VGG3 on Fashion-MNIST. It needs no network."""
    from capmin_compiler.demo import designs
    from capmin_compiler.reports.notes import NO_KNOWN_CIRCUIT
    from capmin_compiler.reports.tables import Table

    with progress_bar() as progress:
        outcomes = designs.run_demo(out, progress)
    rows = []
    for outcome in outcomes:
        options, costs = outcome.model.design.options, outcome.model.design.costs
        levels = options.chosen_levels
        size = f"k = {levels}" if levels else f"T = {costs.charge_cycles:g}"
        rows.append(
            [
                outcome.name,
                size + (f" - {options.chosen_merges}" if options.chosen_merges else ""),
                options.chosen_drive,
                percent(outcome.evaluation.accuracy),
                quantity(costs.capacitance_pf, "pF"),
                quantity(costs.latency_ns, "ns"),
                quantity(outcome.model.description().supply.supply_energy_pj, "pJ"),
            ]
        )
    title = f"VGG3 on {outcomes[0].evaluation.samples:,} Fashion-MNIST test images, array size 32"
    header = ["design", "size", "drive", "accuracy", "capacitance", "latency", "supply energy"]
    show(Table(title, header, rows, 3))
    say(
        f"Variation assumes σ = {designs.SIGMA} and is the mean of {designs.REPEATS} runs. Latency"
        " and energy are per sub-MAC,"
    )
    say("from the circuit model. Co-design's offset source is counted, but is hard to build.")
    say(NO_KNOWN_CIRCUIT)
    say()
    model, data, lowered, page, study = (
        shlex.quote(str(out / name))
        for name in (designs.MODEL, designs.DATA, designs.LOWERED, "vgg3.html", "sweep")
    )
    say("Try next:")
    say(f"  capminc compile {model} --data {data} --levels 10")
    say(f"  capminc run {lowered} --data {data}")
    say(f"  capminc inspect {lowered} --html {page}")
    say(f"  capminc sweep {model} --data {data} --out {study}")
