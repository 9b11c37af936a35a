"""`capminc run`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.files import check_output
from capmin_compiler.ops.errors import require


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
def command(
    lowered: Path,
    data: str,
    output: Path | None = None,
    target_accuracy: float | None = None,
    budget: float | None = None,
    limit: int | None = None,
    json: bool = False,
    **options: Any,
) -> None:
    """Simulate a lowered model on the test split of the data."""
    from capmin_compiler.data.outputs import saving_outputs
    from capmin_compiler.reports.notes import could_alternate, evaluation_lines
    from capmin_compiler.reports.tables import condition_table
    from capmin_compiler.simulator import Simulator

    require(
        target_accuracy is None or 0 <= target_accuracy <= 1,
        f"--target-accuracy must be a fraction from 0 to 1, such as 0.88, not {target_accuracy}.",
    )
    require(
        budget is None or (0 <= budget <= 100 and target_accuracy is None),
        "--budget takes 0 to 100 points, and sets what --target-accuracy does. Give one of them.",
    )
    if output:
        check_output(output, [lowered, data, options.get("circuit"), options.get("classes")])
    settings = {key: options.pop(key) for key in ("seed", "repeats", "variation") if key in options}
    with progress_bar() as progress:
        simulator = Simulator(lowered, progress=progress, **options)
        samples = simulator.model.load_data(data, "test", progress).limited(limit)
        names = simulator.model.graph().outputs
        with saving_outputs(output, names, len(samples)) if output else nullcontext() as save:
            compare = budget is not None or "measure" in options
            result = simulator.evaluate(samples, on_outputs=save, compare=compare, **settings)
        loss = None
        if budget is not None and result.accuracy is not None:
            target_accuracy, loss = result.against(simulator.reference(samples), budget)
    if samples.split == "train":
        note(f"note: {data} has no test split, so its training split was run.")
    if simulator.has_chips and (hint := could_alternate(simulator.model.layers)):
        note(f"note: {hint}")
    if json:
        say_json(result.to_json(target_accuracy, loss) | {"classes": samples.classes})
        return
    runs = "chips" if settings.get("variation") == "chip" or simulator.has_chips else "runs"
    if result.accuracy is None:
        say(
            "The data has no labels, so there is no accuracy. --budget compares with the exact"
            " model." + ("" if output else " --output saves the outputs.")
        )
    elif samples.answers is None:
        say("The data has no labels, so the exact model's outputs stand for them.")
    if table := condition_table(result):
        show(table)
    for line in evaluation_lines(result, target_accuracy, loss, runs):
        say(line)
    say(f"{result.samples:,} samples on the {result.backend} back end in {result.seconds:.2f} s")
    if output:
        say(f"Wrote {output}")
