"""`capminc run`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import note, progress_bar, say, say_json
from capmin_compiler.common.files import check_output
from capmin_compiler.ops.errors import require
from capmin_compiler.reports.text import percent


def command(
    lowered: Annotated[Path, Argument(help="A model that `capminc compile` wrote.")],
    data: a.Data,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the first output as .npy, or all as .npz.")
    ] = None,
    backend: a.Backend = "auto",
    device: Annotated[int | None, Option(help="The number of the GPU to use.")] = None,
    seed: a.Seed = 0,
    repeats: Annotated[int, Option(help="Runs, or chips, with the seeds from --seed on.")] = 1,
    variation: a.Variation = "read",
    target_accuracy: Annotated[
        float | None, Option(help="Report the share of runs that reach this, such as 0.88.")
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="POINTS", help="Report the share that loses at most this.")
    ] = None,
    circuit: Annotated[
        Path | None, Option(metavar="FILE.toml", help="Run on a circuit with these keys replaced.")
    ] = None,
    calibrate: a.Calibrate = False,
    batch_size: a.BatchSize = None,
    threads: a.Threads = None,
    input_range: a.InputRange = None,
    bgr: a.Bgr = None,
    classes: a.Classes = None,
    score: a.Score = None,
    label: a.Label = None,
    limit: a.Limit = None,
    fuse: Annotated[
        bool, Option(help="Keep activations as signs between layers. It never changes a result.")
    ] = True,
    json: a.Json = False,
) -> None:
    """Simulate a lowered model on the test split of the data."""
    from capmin_compiler.data.outputs import saving_outputs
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
        check_output(output, [lowered, data, circuit, classes])
    with progress_bar() as progress:
        simulator = Simulator(
            lowered,
            backend,
            threads,
            batch_size=batch_size,
            device=device,
            fuse=fuse,
            circuit=circuit,
            calibrate=calibrate,
            progress=progress,
            **a.given(input_range=input_range, bgr=bgr, classes=classes, score=score, label=label),
        )
        samples = simulator.model.load_data(data, "test", progress).limited(limit)
        names = simulator.model.graph().outputs
        settings: dict[str, Any] = {"seed": seed, "repeats": repeats, "variation": variation}
        with saving_outputs(output, names, len(samples)) if output else nullcontext() as save:
            result = simulator.evaluate(samples, on_outputs=save, **settings)
        if budget is not None and result.accuracy is not None:
            target_accuracy = simulator.reference_accuracy(samples) - budget / 100 - 1e-12
    if samples.split == "train":
        note(f"note: {data} has no test split, so its training split was run.")
    share = interval = None
    if target_accuracy is not None:
        share, interval = (
            result.share_meeting(target_accuracy),
            result.yield_interval(target_accuracy),
        )
    if json:
        extra = {
            "accuracy_std": result.spread,
            "accuracy_worst": result.worst,
            "share_meeting_target": share,
            "target_accuracy": target_accuracy,
            "classes": samples.classes,
            "yield": share,
            "yield_interval": interval,
        }
        say_json({"accuracy": result.accuracy, **vars(result), **extra})
        return
    runs = "chips" if variation == "chip" or simulator.has_chips else "runs"
    if result.accuracy is None:
        say(
            "The data has no labels, so there is no accuracy."
            + ("" if output else " --output saves the outputs.")
        )
    elif result.spread is None:
        say(f"Accuracy {percent(result.accuracy)}")
    else:
        say(
            f"Accuracy {percent(result.accuracy)} ± {percent(result.spread)} over {repeats}"
            f" {runs}, worst {percent(result.worst)}"
        )
    if interval is not None:
        say(
            f"{share:.0%} of the {runs} reach {percent(target_accuracy)}: a yield of"
            f" {interval[0]:.0%} to {interval[1]:.0%}, with 95% confidence"
        )
    say(f"{result.samples:,} samples on the {result.backend} back end in {result.seconds:.2f} s")
    if output:
        say(f"Wrote {output}")
