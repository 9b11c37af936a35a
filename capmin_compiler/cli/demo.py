"""Defines `capminc demo`, which compares a few designs of the shipped model."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import in_thousands, percent, quantity

if TYPE_CHECKING:
    from capmin_compiler.costs.chip_figures import ChipCosts, ChipFigures
    from capmin_compiler.demo.designs import Outcome

_CHIPS = ("streaming", "resident")


def _row(outcome: "Outcome") -> list[str]:
    """Return one design's row of the printed table."""
    options = outcome.model.design.options
    costs = outcome.model.costs
    name = outcome.name + (f", k = {options.levels_kept}" if options.levels_kept else "")
    name += (
        f" merged to {(options.levels_kept or 0) - options.method.chosen_merges}"
        if options.method.chosen_merges
        else ""
    )
    return [
        name + " †" * options.lacks_a_circuit,
        percent(outcome.evaluation.accuracy),
        quantity(costs.capacitance_pf, "pF"),
        *_energies(chip.own for chip in _chips(outcome)),
    ]


def _chips(outcome: "Outcome") -> list["ChipCosts"]:
    """Return a design's costs on each of the built-in accelerators."""
    return [chip for name in _CHIPS if (chip := outcome.model.placed_on(name).costs.chip)]


def _energies(designs: Iterable["ChipFigures | None"]) -> list[str]:
    """Return the cells for the energy of an inference on each chip."""
    return [quantity(in_thousands(x.energy_per_inference_pj), "nJ") for x in designs if x]


@takes(run=(Flag("out", Path, "For the models and data. [default: capmin-demo]", "DIR"), f.JSON))
def command(out: Path = Path("capmin-demo"), json: bool = False) -> None:
    """Compile and simulate the shipped VGG3 on Fashion-MNIST. It needs no network."""
    from capmin_compiler.demo import designs
    from capmin_compiler.reports.columns import Table
    from capmin_compiler.reports.notes import no_known_circuit

    with progress_bar() as progress:
        outcomes, exact = designs.run_demo(out, progress)
    samples = outcomes[0].evaluation.samples
    if json:
        described = [
            {
                "name": x.name,
                "accuracy": x.evaluation.accuracy,
                "accuracies": x.evaluation.accuracies,
            }
            | {key: x.model.describe()[key] for key in ("options", "hardware", "accelerator")}
            for x in outcomes
        ]
        say_json({"samples": samples, "designs": described, "exact_accuracy": exact})
        return
    title = f"VGG3 on the first {samples:,} of Fashion-MNIST's 10,000 test images"
    header = ["design", "accuracy", "capacitance", *_CHIPS]
    chips = _chips(outcomes[-1])
    logic = [
        ["exact logic", percent(exact), "-", *_energies(chip.exact for chip in chips)],
        ["sign-only logic ‡", "-", "-", *_energies(chip.sign_only for chip in chips)],
    ]
    show(Table(title, header, [*map(_row, outcomes), *logic]))
    say(f"Each is the mean of {designs.CHIPS} chips in SKY130. Only the paper's need calibration.")
    say(
        "The energies are for one inference on a whole chip. A streaming chip loads its weights"
        " from memory, and a resident one has a cell for each."
    )
    say(f"† {no_known_circuit('paper')}")
    say("‡ It computes what the retrained race design does, without that design's errors.")
    model, data, retrained, page, study = (
        shlex.quote(str(out / name))
        for name in (designs.MODEL, designs.DATA, designs.RETRAINED, "vgg3.html", "sweep")
    )
    say()
    say("Try next:")
    say(f"  capminc run {retrained} --data {data} --repeats 20 --temperature -20,85")
    say(f"  capminc inspect {retrained} --html {page}")
    say(f"  capminc compile {model} --data {data} --levels 10")
    say(f"  capminc sweep {model} --data {data} --out {study}")
