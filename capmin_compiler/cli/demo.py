"""`capminc demo`."""

import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.reports.text import percent, quantity

if TYPE_CHECKING:
    from capmin_compiler.demo.designs import Outcome


def _row(outcome: "Outcome") -> list[str]:
    options, costs = outcome.model.design.options, outcome.model.costs
    levels = options.chosen_levels
    size = f"k = {levels}" if levels else f"T = {costs.charge_cycles:g}"
    return [
        outcome.name + (" †" if options.lacks_a_circuit else ""),
        size + (f" - {options.chosen_merges}" if options.chosen_merges else ""),
        percent(outcome.evaluation.accuracy),
        quantity(costs.capacitance_pf, "pF"),
        quantity(costs.supply_energy_pj, "pJ"),
        quantity(costs.latency_ns, "ns"),
    ]


@takes(run=(Flag("out", Path, "For the models and data. [default: capmin-demo]", "DIR"), f.JSON))
def command(out: Path = Path("capmin-demo"), json: bool = False) -> None:
    """Compile and simulate the shipped VGG3 on Fashion-MNIST. It needs no network."""
    from capmin_compiler.demo import designs
    from capmin_compiler.reports.columns import WIDTH
    from capmin_compiler.reports.notes import NO_KNOWN_CIRCUIT
    from capmin_compiler.reports.tables import Table

    with progress_bar() as progress:
        outcomes = designs.run_demo(out, progress)
    samples = outcomes[0].evaluation.samples
    if json:
        described = [
            {
                "name": x.name,
                "accuracy": x.evaluation.accuracy,
                "accuracies": x.evaluation.accuracies,
            }
            | {key: x.model.describe()[key] for key in ("options", "hardware")}
            for x in outcomes
        ]
        say_json({"samples": samples, "designs": described})
        return
    title = f"VGG3 on the first {samples:,} of Fashion-MNIST's 10,000 test images"
    header = ["design", "size", "accuracy", "capacitance", "supply energy", "latency"]
    show(Table(title, header, list(map(_row, outcomes)), 2))
    for text in (
        f"Accuracy is the mean of {designs.CHIPS} calibrated chips of the {designs.CIRCUIT} circuit"
        " model. Energy and latency are per sub-MAC. The retrained model is shipped.",
        f"† {NO_KNOWN_CIRCUIT['paper']}",
    ):
        for line in textwrap.wrap(text, WIDTH):
            say(line)
    model, data, retrained, page, study = (
        shlex.quote(str(out / name))
        for name in (designs.MODEL, designs.DATA, designs.RETRAINED, "vgg3.html", "sweep")
    )
    say()
    say("Try next:")
    say(f"  capminc run {retrained} --data {data} --calibrate --repeats 20")
    say(f"  capminc inspect {retrained} --html {page}")
    say(f"  capminc compile {model} --data {data} --levels 10")
    say(f"  capminc sweep {model} --data {data} --out {study}")
