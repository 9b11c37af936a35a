"""Defines `capminc run`, which simulates a lowered model and reports its accuracy."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes

_OF_EVALUATE = ("seed", "repeats", "variation", "limit", "budget", "target_accuracy", "output")


@takes(
    start_here=(
        f.LOWERED,
        f.DATA,
        Flag("repeats", int, "Runs, or chips, with the seeds from --seed on. [default: 1]", "N"),
        f.BUDGET.but(help="Report the share that loses at most this."),
        f.OUTPUT.but(help="Save the first output as .npy, or all as .npz.", required=False),
    ),
    data=(f.LIMIT, *f.FEEDING),
    circuit=(
        f.CIRCUIT.but(help="Run on a circuit with these keys replaced."),
        f.OTHER_ACCELERATOR,
        *f.CHIPS,
        *f.CONDITIONS,
        Flag(
            "target_accuracy", float, "Report the share that reaches this, such as 0.88.", "SHARE"
        ),
    ),
    run=(
        *(f.SEED, *f.ENGINE, f.BATCH_SIZE),
        Flag("device", int, "The number of the GPU to use.", "N"),
        Flag("fuse", bool, "Keep activations as signs between layers. It never changes a result."),
        f.JSON,
    ),
)
def command(lowered: Path, data: str, json: bool = False, **options: Any) -> None:
    """Simulate a lowered model on the test split of the data."""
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
        note(f"note: {hint}")
    if json:
        say_json(result.to_json())
        return
    if result.accuracy is None:
        say(
            "The data has no labels, so there is no accuracy. --budget compares with the exact"
            " model." + ("" if output else " --output saves the outputs.")
        )
    elif not result.labelled:
        say("The data has no labels, so the exact model's outputs stand for them.")
    if table := condition_table(result):
        show(table)
    for line in evaluation_lines(result, simulator.model.design):
        say(line)
    say(f"{result.samples:,} samples on the {result.backend} back end in {result.seconds:.2f} s")
    if output:
        say(f"Wrote {output}")
