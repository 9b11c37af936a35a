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
_EXPLANATION = (
    "The first three designs are the paper's. They tell k of an array's 33 sums apart, and each"
    " chip must be calibrated. The race neuron reads only the sign of a sum, and needs no"
    " calibration.",
    "An accuracy is the mean of {chips} simulated chips. The last two columns give the energy of"
    " one inference on a whole chip. A streaming chip loads its weights from memory, and a resident"
    " chip has a cell for every weight.",
    "The circuits here are fitted to transistors of the SKY130 process. `capminc compile` assumes"
    " ideal parts unless you add --circuit sky130, so its figures for k = 14 differ from these.",
    "† This design needs a circuit that the paper does not show, and that we do not know.",
    "‡ This is digital logic that computes what the retrained race design does, without its"
    " errors.",
)


def _row(outcome: "Outcome") -> list[str]:
    """Return one design's row of the printed table."""
    options = outcome.model.design.options
    costs = outcome.model.costs
    name = outcome.name + (f", k = {options.levels_kept}" if options.levels_kept else "")
    if merges := options.method.chosen_merges:
        name += f" merged to {(options.levels_kept or 0) - merges}"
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


@takes(
    "capminc demo",
    main_options=(
        Flag("out", Path, "The folder for its networks and data. [default: capmin-demo]", "DIR"),
        f.JSON,
    ),
)
def command(out: Path = Path("capmin-demo"), json: bool = False) -> None:
    """Compile and simulate a network that comes with capminc.

    It compares five designs of a small network for Fashion-MNIST, and leaves the files that the
    manual's examples use. It downloads nothing.
    """
    from capmin_compiler.demo import designs
    from capmin_compiler.reports.columns import Table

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
    for line in _EXPLANATION:
        say(line.format(chips=designs.CHIPS))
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
