"""Defines `capminc run`, which simulates a lowered model and reports its accuracy."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import HINT, counted

_OF_EVALUATE = ("seed", "repeats", "variation", "limit", "budget", "target_accuracy", "output")


@takes(
    "capminc run design.onnx --data data.npz",
    "capminc run design.onnx --data data.npz --repeats 20 --budget 1 --temperature -20,85",
    main_options=(
        f.LOWERED,
        f.DATA.but(help=f"{f.DATA.help} Its test split is scored."),
        Flag(
            "repeats",
            int,
            "How many chips to simulate. If the circuit has no manufacturing errors, this repeats"
            " the run with new draws of --sigma. [default: 1]",
            "N",
        ),
        f.BUDGET.but(
            help="Report the yield: the share of chips that lose at most this many percentage"
            " points of accuracy."
        ),
        *f.CONDITIONS,
        f.OTHER_ACCELERATOR,
        f.LIMIT,
        f.OUTPUT.but(
            help="Save what the network computes for each sample. A network with several outputs"
            " needs .npz, because .npy holds only the first.",
            required=False,
        ),
    ),
    data=f.FEEDING,
    chips=(
        f.CIRCUIT.but(help="A circuit file whose values replace the design's.", metavar="FILE"),
        *f.CHIPS,
        Flag(
            "target_accuracy",
            float,
            "Report the share of chips that reach this accuracy, such as 0.88.",
            "SHARE",
        ),
    ),
    running=(
        *(f.SEED, *f.ENGINE, f.BATCH_SIZE),
        Flag("device", int, "Which GPU to use, counted from 0.", "N"),
        Flag(
            "fuse",
            bool,
            "Keep activations as bits between layers, for speed. It never changes a result.",
        ),
        f.JSON,
    ),
)
def command(lowered: Path, data: str, json: bool = False, **options: Any) -> None:
    """Simulate a design on test data, and print its accuracy."""
    from capmin_compiler.reports.notes import could_alternate, evaluation_lines
    from capmin_compiler.reports.tables import condition_table
    from capmin_compiler.simulation.simulator import Simulator

    of_run = {name: value for name, value in options.items() if name in _OF_EVALUATE}
    of_simulator = {name: value for name, value in options.items() if name not in of_run}
    output = options.get("output")
    with progress_bar() as progress:
        simulator = Simulator(lowered, progress=progress, **of_simulator)
        result = simulator.evaluate(data, compare="measure" in options, with_exact=True, **of_run)
    if simulator.has_chips and (hint := could_alternate(simulator.model.layers)):
        note(hint)
    if json:
        say_json(result.to_json())
        return
    if result.accuracy is None:
        say("The data has no labels, so there is no accuracy.")
        say(
            f"{HINT}To compare with the exact model's outputs instead, add --budget 1."
            + ("" if output else " To save the outputs, add --output FILE.")
        )
    elif not result.labelled:
        say("The data has no labels, so the exact model's outputs stand for them.")
    if table := condition_table(result):
        show(table)
    for line in evaluation_lines(result, simulator.model.design):
        say(line)
    samples = counted(result.samples, "sample")
    say(f"Ran {samples} on the {result.backend} back end in {result.seconds:.2f} s")
    if output:
        say(f"Wrote {output}")
